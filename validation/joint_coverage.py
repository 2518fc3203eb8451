"""The joint models under the papers' priors, beside separate fits, on small data sets.

python -m validation.joint_coverage [--datasets N] [--truths NAME ...] [--models joint ...]
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import registry
from models.report import heading, show
from tests.classical import quantile_regression
from tests.designs import SHAPES

QUANTILES = (0.05, 0.5, 0.95)
DATASETS = {"joint": 150, "joint_planes": 60}
MODELS = tuple(DATASETS)


def simulate(truth: str, rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    return SHAPES[truth].formula, SHAPES[truth].simulate(rng, SHAPES[truth].rows)


def one_fit(truth: str, model: str, index: int) -> dict[str, np.ndarray]:
    """Errors and coverage, as (quantile, term)."""
    formula, data = simulate(truth, np.random.default_rng([list(SHAPES).index(truth), index]))
    true = np.array([SHAPES[truth].truth(quantile) for quantile in QUANTILES])
    fit = partial(bqr.fit, formula, data, quantiles=QUANTILES, seed=index, progress=False)
    options = replace(registry.options_of(model), loose=False)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        joint, separate = fit(model=options, chains=1, draws=400, warmup=200), fit()

    def columns(table: pd.DataFrame, *names: str) -> list[np.ndarray]:
        return [table[name].to_numpy().reshape(true.shape) for name in names]

    mean, lower, upper = columns(bqr.summary(joint), "mean", "lower", "upper")
    band = columns(bqr.simultaneous_bands(joint, quantiles=QUANTILES), "lower", "upper")
    matrix = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    return {
        "joint": mean - true,
        "classical": [quantile_regression(matrix, data["y"].values, q) for q in QUANTILES] - true,
        "laplace": columns(bqr.summary(separate), "mean")[0] - true,
        "covered": (lower <= true) & (true <= upper),
        "banded": ((band[0] <= true) & (true <= band[1])).all(axis=0),
        "warned": np.array("still changes" in joint["posterior"].attrs["warnings"]),
        "turns": bqr.heteroscedasticity(joint).iloc[-1, :2].to_numpy(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--truths", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    options = parser.parse_args()
    heading(
        *("Truth", "Model", "Error / classical", "Error / laplace", "Coverage, %", "Overall, %"),
        *("Least, %", "Bands, %", "Warned, %", "Heteroscedasticity, prior"),
    )
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for truth in options.truths:
            for model in options.models:
                indices = range(options.datasets or DATASETS[model])
                fits = list(pool.map(partial(one_fit, truth, model), indices))
                report(truth, model, {key: np.array([f[key] for f in fits]) for key in fits[0]})


def report(truth: str, model: str, found: dict[str, np.ndarray]) -> None:
    def error(name: str) -> np.ndarray:
        return np.sqrt((found[name] ** 2).mean(axis=(0, 2)))

    def each(values: np.ndarray, form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    cells = [each(error("joint") / error(other), ".2f") for other in ("classical", "laplace")]
    covered = 100 * found["covered"].mean(axis=0)
    shares = 100 * found["covered"].mean(axis=(1, 2))
    overall = f"{shares.mean():.1f} ± {stats.sem(shares):.1f}"
    cells += [each(covered.mean(axis=1), ".1f"), overall, f"{covered.min():.0f}"]
    cells += [f"{100 * found[name].mean():.0f}" for name in ("banded", "warned")]
    show(truth, f"`{model}`", *cells, each(np.median(found["turns"], axis=0), ".2f"))


if __name__ == "__main__":
    main()
