"""The bias and coverage of M1 and M2 on ordinary errors, whose mode is not the fitted quantile.

python -m kernels.mixture_coverage [--datasets N] [--models NAME ...]
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import bqr_jax as bqr
from models.report import heading, show

ROWS = 200
# Each has an sd of 1. The gamma's mode is its 0.26 quantile.
ERRORS = {
    "Normal": (stats.norm(), (0.5, 0.75, 0.95)),
    "Gamma(2)": (stats.gamma(2, scale=0.5**0.5), (0.05, 0.5, 0.95)),
}
MODELS = {
    "laplace": "laplace",
    "laplace_mixture": "laplace_mixture",
    "uniform_mixture": bqr.models.UniformMixture(resolution=0),
    "rounded": "uniform_mixture",
}


def one_data_set(
    models: list[str], errors: str, index: int
) -> dict[tuple[float, str], list[float]]:
    """The intercept's error, whether its interval and the slope's cover, and any bias warning."""
    (distribution, quantiles), found = ERRORS[errors], {}
    rng = np.random.default_rng([list(ERRORS).index(errors), index])
    x = rng.uniform(-1, 1, ROWS)
    data = {"x": x, "y": x + distribution.rvs(ROWS, random_state=rng)}
    for model in models:
        lengths = {} if model == "laplace" else {"chains": 1, "draws": 300, "warmup": 150}
        with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
            idata = bqr.fit(
                "y ~ x", data, quantiles=quantiles, model=MODELS[model], seed=index, **lengths
            )
        said = idata["posterior"].attrs["warnings"].splitlines()
        for quantile in quantiles:
            table, truth = bqr.summary(idata, quantiles=quantile), [distribution.ppf(quantile), 1]
            is_warned = any(f"quantile {quantile:g}," in w and "biased" in w for w in said)
            covers = (table["lower"] <= truth) & (truth <= table["upper"])
            found[quantile, f"`{model}`"] = [table["mean"].iloc[0] - truth[0], *covers, is_warned]
    for quantile in set(quantiles) - {0.5}:
        row = bqr.percentiles(idata, {"x": [0]}, quantile, quantile=0.5).iloc[0]
        row -= distribution.ppf(quantile)
        covers = row["lower"] <= 0 <= row["upper"]
        found[quantile, "the same at 0.5, by `percentiles`"] = [
            row["median"],
            covers,
            *[np.nan] * 2,
        ]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:3])
    options = parser.parse_args()
    heading("Errors", "Quantile", "Fit", "Bias", "Intercept covered, %", "Slope, %", "Warned, %")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for errors in ERRORS:
            found = list(
                pool.map(partial(one_data_set, options.models, errors), range(options.datasets))
            )
            for key in sorted(found[0], key=lambda key: key[0]):
                error, *shares = np.transpose([each[key] for each in found])
                cells = (f"{100 * each.mean():.0f}".replace("nan", "") for each in shares)
                show(errors, *key, f"{error.mean():.2f} ± {stats.sem(error):.2f}", *cells)


if __name__ == "__main__":
    main()
