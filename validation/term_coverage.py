"""How often the 95% intervals of smooth and group terms hold the truth.

    python -m validation.term_coverage [--only curves groups] [--datasets 100]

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
_ROWS = 400


def _normal(x: np.ndarray) -> Any:
    return stats.norm(0 * x, 0.5)


def _turning(x: np.ndarray) -> Any:
    return stats.skewnorm(8 - 16 * x, 0, 0.8)


# Per design: the errors' distribution at x, and the mean and sd of each row's censoring limit.
CURVES = {
    "Normal, constant spread": (_normal, None),
    "Normal, changing spread": (lambda x: stats.norm(0, 0.15 + 0.7 * x), None),
    "Gamma(3), changing spread": (
        lambda x: stats.gamma(3, -1.7 * (0.15 + 0.7 * x), 0.58 * (0.15 + 0.7 * x)),
        None,
    ),
    "Normal, 40% censored at random": (_normal, (0.6, 1)),
    "Changing skew, 30% censored at random": (_turning, (1.15, 1)),
    "Changing skew, 30% censored at one limit": (_turning, (1.2, 0)),
}
PANELS = {"5 rows": (5, None), "30 rows": (30, None), "30 rows, 30% censored": (30, (1.1, 1))}


def _observed(y: np.ndarray, limit: Any, rng: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """The formula's left side, and its columns."""
    if limit is None:
        return "y", {"y": y}
    limits = rng.normal(*limit, len(y))
    return "censored(y, event=is_seen)", {"y": np.minimum(y, limits), "is_seen": y <= limits}


def _fit(formula: str, data: Any, index: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        settings = {"chains": 1, "draws": 800, "warmup": 200, "seed": index, "progress": False}
        return bqr.fit(formula, data, quantiles=QUANTILES, **settings)


def _curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) + np.exp(-((8 * (x - 0.5)) ** 2))


def one_curve(name: str, index: int) -> np.ndarray:
    """By quantile, the share of the grid that is covered, and the band's mean width."""
    (errors, limit), rng = CURVES[name], np.random.default_rng([list(CURVES).index(name), index, 1])
    x = rng.uniform(size=_ROWS)
    left, data = _observed(_curve(x) + errors(x).rvs(random_state=rng), limit, rng)
    idata = _fit(f"{left} ~ s(x)", data | {"x": x}, index)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        _, lower, upper = bqr.predict(idata, {"x": _GRID}).to_numpy().T.reshape(3, len(_GRID), -1)
    truth = _curve(_GRID)[:, None] + errors(_GRID[:, None]).ppf(QUANTILES)
    return np.array(
        [((lower <= truth) & (truth <= upper)).mean(axis=0), (upper - lower).mean(axis=0)]
    )


def one_panel(name: str, index: int) -> np.ndarray:
    """By quantile: whether each row of the summary is covered, and the groups' estimated sd."""
    size, limit = PANELS[name]
    rng, group = np.random.default_rng([size, index, 2]), np.repeat(np.arange(_GROUPS), size)
    within, between = rng.normal(size=len(group)), rng.normal(size=_GROUPS)[group]
    y = within + between + _GROUP_SD * rng.normal(size=_GROUPS)[group] + rng.normal(size=len(group))
    left, data = _observed(y, limit, rng)
    data |= {"within": within, "between": between, "g": group}
    table = bqr.summary(_fit(f"{left} ~ within + between + (1 | g)", data, index))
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
                "Each group has",
                "Quantile",
                "Intercept",
                "Within",
                "Between",
                "Groups' sd",
                "Its mean",
            )
            for name in PANELS:
                found = np.mean(list(pool.map(partial(one_panel, name), indices)), axis=0)
                for quantile, (*covered, sd) in zip(QUANTILES, found, strict=True):
                    show(name, quantile, *(f"{100 * x:.0f}" for x in covered), f"{sd:.2f}")


if __name__ == "__main__":
    main()
