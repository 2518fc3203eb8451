"""How often 95% intervals from default fits of `laplace` and `tobit` hold the true coefficients.

    python -m kernels.coverage [--datasets 200] [--scenarios normal t3 ...] [--out FILE]

With `--out`, each row of the table is saved as it comes, and a later run goes on from there.
"""

import argparse
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import bqr_jax as bqr
from models.report import heading, show
from tests.designs import SCENARIOS, heteroscedastic_tobit_target

COLUMNS = (
    "Covered, %",
    "Raw posterior, %",
    "Width",
    "Bias / sd",
    "Warned, %",
    "Unwarned covered, %",
)
_FEWEST_UNWARNED = 20


def one_fit(name: str, quantile: float, index: int) -> tuple[np.ndarray, bool]:
    """The default and raw estimates, as (kind, mean or end, term), and whether the fit warned."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([list(SCENARIOS).index(name), round(100 * quantile), index])
    data, options = scenario.simulate(rng, scenario.rows), {"quantiles": quantile, "seed": index}
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(
            scenario.formula, data, model=scenario.model, **scenario.arguments, **options
        )
    tables = [bqr.summary(idata, interval=kind) for kind in ("auto", "posterior")]
    estimates = [table[["mean", "lower", "upper"]].to_numpy().T for table in tables]
    return np.array(estimates), bool(idata["posterior"].attrs["warnings"])


def cells(truth: np.ndarray, fits: list) -> list[str]:
    estimates, warned = (np.array(part) for part in zip(*fits, strict=True))
    mean, lower, upper = estimates.transpose(2, 1, 0, 3)
    default, raw = 100.0 * ((lower <= truth) & (truth <= upper))
    return [
        " ".join(f"{share:.0f}" for share in default.mean(axis=0)),
        f"{raw.mean():.0f}",
        f"{np.median(upper[0] - lower[0], axis=0).mean():.3g}",
        f"{np.abs((mean[0].mean(axis=0) - truth) / mean[0].std(axis=0)).max():.2f}",
        f"{100 * warned.mean():.0f}",
        f"{default[~warned].mean():.1f}" if (~warned).sum() >= _FEWEST_UNWARNED else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    saved = json.loads(options.out.read_text()) if options.out and options.out.exists() else {}
    heading("Design", "Quantile", *COLUMNS)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, quantile in ((x, at) for x in options.scenarios for at in SCENARIOS[x].quantiles):
            if (key := f"{name} at {quantile}, {options.datasets} times") not in saved:
                fits = list(pool.map(partial(one_fit, name, quantile), range(options.datasets)))
                saved[key] = {name: cells(SCENARIOS[name].truth(quantile), fits)}
                if name == "tobit-heteroscedastic" and quantile > 0.5:
                    saved[key]["its best plane"] = cells(
                        heteroscedastic_tobit_target(quantile), fits
                    )
                if options.out:
                    options.out.write_text(json.dumps(saved, indent=1))
            for label, row in saved[key].items():
                show(label, quantile, *row)


if __name__ == "__main__":
    main()
