"""How often the 95% intervals of smooth, group and shrunken terms hold the truth.

    python -m validation.term_coverage [--only PART ...]

Each fit is one chain of 800 draws, at the quantiles 0.1, 0.5 and 0.9.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bqr_jax as bqr
from models.report import heading, run_parts, show
from tests.designs import RATING, spread_quantile
from tests.heaps import HEAPS
from tests.panels import PANELS
from validation.pool import each_quietly

QUANTILES = np.array([0.1, 0.5, 0.9])
_GRID = np.linspace(0.02, 0.98, 25)
_GROUPS, _GROUP_SD = 60, 0.5
_ROWS, _DATASETS = 400, 40
_SLOPES = np.r_[1, -0.5, 0.25, np.zeros(27)]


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
}
# The same with one limit for all, and the number of rows.
HIDDEN = {
    "Changing skew, 400 rows": (_turning, (1.2, 0), 400),
    "Changing skew, 2,000 rows": (_turning, (1.2, 0), 2000),
    "Tails that grow heavier, 1,000 rows": (
        lambda x: stats.t(2.5 + 30 * x**2, 0, 0.5),
        (0.9, 0),
        1000,
    ),
}
LONG_PANELS = {"30 rows": (30, None), "30 rows, 30% censored": (30, (1.1, 1))}


def _observed(y: np.ndarray, limit: Any, rng: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """The formula's left side, and its columns."""
    if limit is None:
        return "y", {"y": y}
    limits = rng.normal(*limit, len(y))
    return "censored(y, event=is_seen)", {"y": np.minimum(y, limits), "is_seen": y <= limits}


def _fit(
    formula: str, data: Any, index: int, model: Any = "laplace", quantiles: Any = QUANTILES
) -> Any:
    settings = {"chains": 1, "draws": 800, "warmup": 200, "seed": index, "progress": False}
    return bqr.fit(formula, data, quantiles=quantiles, model=model, **settings)


def _curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) + np.exp(-((8 * (x - 0.5)) ** 2))


def one_curve(name: str, index: int) -> np.ndarray:
    """By quantile, the share of the grid that is covered, and the band's mean width."""
    (errors, limit), rng = CURVES[name], np.random.default_rng([list(CURVES).index(name), index, 1])
    x = rng.uniform(size=_ROWS)
    left, data = _observed(_curve(x) + errors(x).rvs(random_state=rng), limit, rng)
    idata = _fit(f"{left} ~ s(x)", data | {"x": x}, index)
    _, lower, upper = bqr.predict(idata, {"x": _GRID}).to_numpy().T.reshape(3, len(_GRID), -1)
    truth = _curve(_GRID)[:, None] + errors(_GRID[:, None]).ppf(QUANTILES)
    return np.array(
        [((lower <= truth) & (truth <= upper)).mean(axis=0), (upper - lower).mean(axis=0)]
    )


def one_hidden(name: str, index: int) -> np.ndarray:
    """By quantile: the share of the grid that is covered, the width and the squared error."""
    (errors, limit, rows), rng = HIDDEN[name], np.random.default_rng([index, 6])
    x = rng.uniform(size=rows)
    left, data = _observed(_curve(x) + errors(x).rvs(random_state=rng), limit, rng)
    table = bqr.predict(_fit(f"{left} ~ s(x)", data | {"x": x}, index), {"x": _GRID})
    truth = _curve(_GRID)[:, None] + errors(_GRID[:, None]).ppf(QUANTILES)
    return _judged(table, truth).mean(axis=1)


def one_short_panel(name: str, index: int) -> np.ndarray:
    """The same by quantile and term."""
    panel = PANELS[name]
    data = panel.simulate(np.random.default_rng([index, 7]))
    table = bqr.summary(_fit(panel.formula, data, index))
    truth = pd.DataFrame(map(panel.truth, QUANTILES), QUANTILES)
    return _judged(table.loc[truth.stack().index], truth.to_numpy())


def _judged(table: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    mean, lower, upper = table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, *truth.shape)
    return np.array([(lower <= truth) & (truth <= upper), upper - lower, (mean - truth) ** 2])


def one_panel(name: str, index: int) -> np.ndarray:
    """By quantile: whether each row of the summary is covered, and the groups' estimated sd."""
    size, limit = LONG_PANELS[name]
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


def one_sparse(prior: Any, index: int) -> np.ndarray:
    """By quantile, the share of the slopes that are covered: those that are zero, and the rest."""
    x, errors = np.split(np.random.default_rng([index, 3]).normal(size=(200, 31)), [30], axis=1)
    data = pd.DataFrame(x).add_prefix("x").assign(y=x @ _SLOPES + errors[:, 0])
    table = bqr.summary(_fit("y ~ .", data, index, bqr.models.Laplace(prior=prior)))
    lower, upper = (table[name].to_numpy().reshape(3, -1)[:, 1:-1] for name in ("lower", "upper"))
    is_covered = (lower <= _SLOPES) & (upper >= _SLOPES)
    return np.array([is_covered[:, 3:].mean(axis=1), is_covered[:, :3].mean(axis=1)])


def one_count_curve(mean: float, index: int) -> np.ndarray:
    """As `one_curve`, for Poisson counts."""
    rng, edges = np.random.default_rng([index, 4]), np.arange(-0.5, 60)
    x = rng.uniform(size=_ROWS)
    idata = _fit("y ~ s(x)", {"x": x, "y": rng.poisson(mean * np.exp(_curve(x) / 2))}, index)
    _, lower, upper = bqr.predict(idata, {"x": _GRID}).to_numpy().T.reshape(3, len(_GRID), -1)
    levels = stats.poisson.cdf(edges[1:], mean * np.exp(_curve(_GRID)[:, None] / 2))
    truth = np.array([spread_quantile(each, QUANTILES, edges) for each in levels])
    return np.array([(lower <= truth) & (truth <= upper), upper - lower]).mean(axis=1)


def one_rated_panel(groups: int, index: int) -> np.ndarray:
    """By quantile, whether the gap between two identical arms is covered, and the width."""
    y, places = RATING.rvs(size=_ROWS, random_state=index), np.arange(_ROWS)
    data = {"y": y, "arm": places % 2, "g": places * groups // _ROWS}
    _, lower, upper = (
        bqr.summary(_fit("y ~ arm + (1 | g)", data, index))
        .xs("arm", level="term")[["mean", "lower", "upper"]]
        .to_numpy()
        .T
    )
    return np.array([(lower <= 0) & (upper >= 0), upper - lower])


def one_heap(name: str, index: int) -> np.ndarray:
    """By quantile, where the truth is off the heap: the share covered, width and squared error."""
    design = HEAPS[name]
    data = design.simulate(np.random.default_rng([index, 5]))
    idata, truth = _fit(design.formula, data, index, quantiles=design.quantiles), design.truth()
    table = bqr.predict(idata, {"x": design.grid}, groups=False)
    return _judged(table, truth).mean(axis=1, where=truth > 0)


def _mean(function: Callable, design: Any) -> np.ndarray:
    return np.mean(each_quietly(partial(function, design), range(_DATASETS)), axis=0)


def _listed(values: np.ndarray, digits: int) -> str:
    return ", ".join(f"{each:.{digits}f}" for each in values)


def _coverage_and_width(covered: Any, widths: Any, squares: Any) -> tuple[str, str]:
    """The width is over that of intervals which the estimates' own error would call for."""
    return _listed(100 * covered, 1), _listed(widths / (3.92 * np.sqrt(squares)), 2)


def curves() -> None:
    heading("Errors", "Covered, %", "Width")
    for name in CURVES:
        covered, widths = _mean(one_curve, name)
        show(name, _listed(100 * covered, 1), _listed(widths, 2))


def groups() -> None:
    heading("Each group has", "Intercept", "Within", "Between", "Groups' sd", "Its mean")
    for name in LONG_PANELS:
        *covered, sds = _mean(one_panel, name).T
        show(name, *(_listed(100 * each, 0) for each in covered), _listed(sds, 2))


def hidden() -> None:
    heading("Design", "Covered, %", "Relative width")
    for name in HIDDEN:
        show(name, *_coverage_and_width(*_mean(one_hidden, name)))


def short_groups() -> None:
    heading("Design", "Term", "Covered, %", "Relative width")
    for name, panel in PANELS.items():
        found = _mean(one_short_panel, name).transpose(2, 0, 1)
        for term, each in zip(panel.truth(0.5), found, strict=True):
            show(name, term, *_coverage_and_width(*each))


def shrinkage() -> None:
    heading("Prior", "27 slopes that are zero", "3 that are not")
    for name, prior in (("Lasso", bqr.models.Lasso(learn=True)), ("Horseshoe", "horseshoe")):
        show(name, *(_listed(100 * each, 0) for each in _mean(one_sparse, prior)))


def whole_numbers() -> None:
    heading("Design", "Covered, %", "Width")
    for name, *study in (
        ("A curve in counts", one_count_curve, 2),
        ("Ratings in groups", one_rated_panel, 10),
    ):
        covered, widths = _mean(*study)
        show(name, _listed(100 * covered, 1), _listed(widths, 2))


def zeros() -> None:
    heading("Design", "Quantiles", "Covered off the heap, %", "Relative width")
    for name, design in HEAPS.items():
        show(name, _listed(design.quantiles, 2), *_coverage_and_width(*_mean(one_heap, name)))


if __name__ == "__main__":
    run_parts(__doc__, curves, hidden, groups, short_groups, shrinkage, whole_numbers, zeros)
