"""How often 95% intervals from default fits hold the true coefficients.

python -m kernels.coverage [--datasets 500] [--scenarios normal t3 ...]
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bqr_jax as bqr
from tests.designs import SCENARIOS, heteroscedastic_tobit_target

QUANTILES = (0.1, 0.5, 0.9)
ROWS = 500
METHODS = ("Default", "Posterior", "Sandwich, normal", "Jackknife, normal", "Jackknife, t")


def jackknife_errors(idata: Any, groups: pd.Series | None) -> np.ndarray:
    """The infinitesimal jackknife of Giordano and Broderick, as Ji, Lee and Rabe-Hesketh use it."""
    beta = idata["posterior"]["beta"].values.reshape(-1, 3)
    rows = bqr.log_likelihood(idata)["log_likelihood"]["y"].values.reshape(len(beta), -1)
    influence = pd.DataFrame(rows.T @ (beta - beta.mean(axis=0)) / len(beta))
    influence = influence if groups is None else influence.groupby(groups).sum()
    return (influence.std() * len(influence) ** 0.5).to_numpy()


def one_fit(name: str, quantile: float, index: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The estimate, each method's interval as (method, end, term), and whether the fit warned."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([list(SCENARIOS).index(name), round(100 * quantile), index])
    data = scenario.simulate(rng, ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bqr.FitWarning)
        idata = bqr.fit(
            scenario.formula,
            data,
            quantiles=quantile,
            model=scenario.model,
            cluster=scenario.cluster,
            seed=index,
            progress=False,
        )
    default, raw = bqr.summary(idata), bqr.summary(idata, interval="posterior")
    mean, sandwich = default["mean"].to_numpy(), default["sd"].to_numpy()
    jackknife = jackknife_errors(idata, data.get(scenario.cluster))
    normal, student = stats.norm.ppf(0.975), (default["upper"].to_numpy() - mean) / sandwich
    halves = (normal * sandwich, normal * jackknife, student * jackknife)
    intervals = [table[["lower", "upper"]].to_numpy().T for table in (default, raw)]
    intervals += [[mean - half, mean + half] for half in halves]
    return mean, np.array(intervals), bool(idata["posterior"].attrs["warnings"])


def report(label: str, quantile: float, truth: np.ndarray, fits: list) -> None:
    means, intervals, warned = (np.array(part) for part in zip(*fits, strict=True))
    covered = 100 * ((intervals[:, :, 0] <= truth) & (truth <= intervals[:, :, 1])).mean(axis=0)
    cells = [" ".join(f"{share:.1f}" for share in method) for method in covered[:2]]
    cells += [f"{method.mean():.1f}" for method in covered[2:]]
    bias = np.abs((means.mean(axis=0) - truth) / means.std(axis=0)).max()
    print(
        f"| {label} | {quantile} | {' | '.join(cells)} | {bias:.2f} | {warned.sum()} |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    options = parser.parse_args()
    columns = ["Design", "Quantile", *METHODS, "Bias / sd", "Warned"]
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in options.scenarios:
            for quantile in QUANTILES:
                fits = list(pool.map(partial(one_fit, name, quantile), range(options.datasets)))
                report(name, quantile, SCENARIOS[name].truth(quantile), fits)
                if name == "tobit-heteroscedastic" and quantile > 0.5:
                    report("its best plane", quantile, heteroscedastic_tobit_target(quantile), fits)


if __name__ == "__main__":
    main()
