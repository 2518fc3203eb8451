"""How often the 95% intervals of smooth and group terms hold the truth.

    python -m kernels.term_coverage [--only curves groups] [--datasets 100]

Each fit is one chain of 800 draws, at the quantiles 0.1, 0.5 and 0.9.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import bqr_jax as bqr
from models.report import heading, show

QUANTILES = np.array([0.1, 0.5, 0.9])
_GRID = np.linspace(0.02, 0.98, 25)
_GROUPS, _GROUP_SD = 60, 0.5
# Per design: the rows, the errors' distribution, their spread at 0 and at 1, and the mean of each
# row's normal censoring limit.
CURVES = {
    "Normal, constant spread": (400, stats.norm, (0.5, 0.5), None),
    "Normal, changing spread": (400, stats.norm, (0.15, 0.85), None),
    "Gamma(3), changing spread": (400, stats.gamma(3, -1.7, 0.58), (0.15, 0.85), None),
    "Normal, a quarter censored": (400, stats.norm, (0.5, 0.5), 1.15),
}


def _fit(formula: str, data: Any, index: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        settings = {"chains": 1, "draws": 800, "warmup": 200, "seed": index, "progress": False}
        return bqr.fit(formula, data, quantiles=QUANTILES, **settings)


def _curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) + np.exp(-((8 * (x - 0.5)) ** 2))


def one_curve(name: str, index: int) -> np.ndarray:
    """By quantile, the share of the grid that is covered, and the band's mean width."""
    (rows, errors, ends, limit), rng = (
        CURVES[name],
        np.random.default_rng([list(CURVES).index(name), index, 1]),
    )
    x = rng.uniform(size=rows)
    y = _curve(x) + np.interp(x, [0, 1], ends) * errors.rvs(size=rows, random_state=rng)
    limits = np.inf if limit is None else rng.normal(limit, size=rows)
    data = {"x": x, "y": np.minimum(y, limits), "is_seen": y <= limits}
    idata = _fit(f"{'y' if limit is None else 'censored(y, event=is_seen)'} ~ s(x)", data, index)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        _, lower, upper = bqr.predict(idata, {"x": _GRID}).to_numpy().T.reshape(3, len(_GRID), -1)
    truth = _curve(_GRID)[:, None] + np.outer(np.interp(_GRID, [0, 1], ends), errors.ppf(QUANTILES))
    return np.array(
        [((lower <= truth) & (truth <= upper)).mean(axis=0), (upper - lower).mean(axis=0)]
    )


def one_panel(size: int, index: int) -> np.ndarray:
    """By quantile: whether each row of the summary is covered, and the groups' estimated sd."""
    rng, group = np.random.default_rng([size, index, 2]), np.repeat(np.arange(_GROUPS), size)
    within, between = rng.normal(size=len(group)), rng.normal(size=_GROUPS)[group]
    y = within + between + _GROUP_SD * rng.normal(size=_GROUPS)[group] + rng.normal(size=len(group))
    data = {"y": y, "within": within, "between": between, "g": group}
    table = bqr.summary(_fit("y ~ within + between + (1 | g)", data, index))
    mean, lower, upper = (
        table[name].to_numpy().reshape(3, 4) for name in ("mean", "lower", "upper")
    )
    truth = np.array([[stats.norm.ppf(quantile), 1, 1, _GROUP_SD] for quantile in QUANTILES])
    return np.column_stack([(lower <= truth) & (truth <= upper), mean[:, -1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=("curves", "groups"), default=("curves", "groups")
    )
    parser.add_argument("--datasets", type=int, default=100)
    options = parser.parse_args()
    indices = range(options.datasets)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        if "curves" in options.only:
            heading("Errors", "Covered, %", "Width")
            for name in CURVES:
                covered, widths = np.mean(list(pool.map(partial(one_curve, name), indices)), axis=0)
                show(
                    name,
                    ", ".join(f"{100 * x:.1f}" for x in covered),
                    ", ".join(f"{x:.2f}" for x in widths),
                )
        if "groups" in options.only:
            heading(
                "Rows a group",
                "Quantile",
                "Intercept",
                "Within",
                "Between",
                "Groups' sd",
                "Its mean",
            )
            for size in (5, 30):
                found = np.mean(list(pool.map(partial(one_panel, size), indices)), axis=0)
                for quantile, (*covered, sd) in zip(QUANTILES, found, strict=True):
                    show(size, quantile, *(f"{100 * x:.0f}" for x in covered), f"{sd:.2f}")


if __name__ == "__main__":
    main()
