"""Small data sets with every kind of row, and the distances by which fits of them are judged."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bqr_jax as bqr
from tests.agreement import chains
from tests.reference import mean_error

QUANTILE, LIMIT, KNOTS = 0.3, 0.0, (0.0, 0.5, 1.5, 2.0)
# In standard errors.
FAILURE = 4.5


class Case(NamedTuple):
    options: Any
    is_censored: bool = False
    has_replicates: bool = False

    @property
    def is_tobit(self) -> bool:
        return getattr(self.options, "tobit", False)

    @property
    def formula(self) -> str:
        return f"censored(y, left={LIMIT}) ~ x" if self.is_tobit else "interval(lower, upper) ~ x"


def covariate(case: Case, rows: int) -> np.ndarray:
    return np.resize(KNOTS, rows) if case.has_replicates else np.linspace(0, 2, rows)


def observe(case: Case, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a censored row, only its cell is seen: below -0.5, above 1.5, or one of four between."""
    if case.is_tobit:
        return np.where(y > LIMIT, y, -np.inf), np.maximum(y, LIMIT)
    edges = np.r_[-np.inf, np.linspace(-0.5, 1.5, 5), np.inf]
    cell, is_hidden = np.searchsorted(edges, y), case.is_censored * np.arange(y.shape[-1]) % 2 == 1
    return np.where(is_hidden, edges[cell - 1], y), np.where(is_hidden, edges[cell], y)


def table(case: Case, rows: int) -> pd.DataFrame:
    """A fixed data set, with rows in every kind of cell."""
    x = covariate(case, rows)
    y = 0.6 + 0.1 * x + np.resize([0.3, -1.4, -0.7, 1.2, 0.9, 0.1, -0.2, -0.4], rows)
    y += 0.2 * np.random.default_rng(0).normal(size=rows)
    lower, upper = observe(case, y)
    return pd.DataFrame({"x": x, "y": y, "lower": lower, "upper": upper})


def fit(case: Case, data: pd.DataFrame, **settings: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        settings = {"model": case.options, "quantiles": QUANTILE, "seed": 0} | settings
        return bqr.fit(case.formula, data, progress=False, **settings)


def weighted_distance(found: np.ndarray, prior: np.ndarray) -> tuple[float, float]:
    """Set four chains' summaries beside prior draws', whose first column is the log likelihood.

    This gives the importance weights' effective size, and the most standard errors between them.
    """
    weights, distances = np.exp(prior[:, 0]) / np.exp(prior[:, 0]).sum(), []
    for ours, theirs in zip(found.T, prior.T, strict=True):
        is_binary = np.isin(ours, [0, 1]).all()
        for cut in [0.5] if is_binary else np.quantile(ours, [0.2, 0.8]):
            share, below = weights @ (theirs < cut), (ours < cut).reshape(4, -1).astype(float)
            error = np.linalg.norm(
                [*(weights * ((theirs < cut) - share)), mean_error(below, np.inf)]
            )
            distances.append(abs(below.mean() - share) / error)
    return 1 / (weights @ weights), np.max(distances)


def invariance_distances(case: Case, idata: Any, data: pd.DataFrame) -> list[float]:
    """Standard errors moved by reversing the rows, and by merging copies into weights."""
    doubled = pd.concat([data, data[::3]])
    counted = data.assign(copies=1 + (np.arange(len(data)) % 3 == 0))
    pairs = [
        (idata, fit(case, data[::-1], seed=1)),
        (fit(case, doubled, seed=2), fit(case, counted, weights="copies", seed=3)),
    ]
    return [distance(*pair) for pair in pairs]


def units_distance(case: Case, data: pd.DataFrame) -> float:
    """The same for other units of the response and the covariate. The priors must be defaults."""
    moved = fit(case, (1000 * data).assign(x=10 * data["x"] + 1980), seed=1)
    beta, sigma = (chains(moved)[name].values for name in ("beta", "sigma"))
    beta[:], sigma[:] = beta @ np.array([[1, 0], [1980, 10]]) / 1000, sigma / 1000
    return distance(fit(case, data), moved)


def distance(*fits: Any) -> float:
    def columns(idata: Any) -> np.ndarray:
        beta, sigma = (chains(idata)[name].values for name in ("beta", "sigma"))
        return np.dstack([beta[:, :, 0], np.log(sigma).reshape(*beta.shape[:2], -1)]).T

    return gap(*map(columns, fits))


def gap(first: np.ndarray, second: np.ndarray) -> float:
    """The most standard errors between two fits' means, from draws of (quantity, draw, chain)."""
    distances = [
        abs(a.mean() - b.mean()) / np.hypot(mean_error(a.T, np.inf), mean_error(b.T, np.inf))
        for a, b in zip(first, second, strict=True)
    ]
    return np.max(distances)


def rank_shift(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """For Geweke's test, from the summaries of independent chains before and after their sweeps.

    A right sampler leaves parameters and data with the joint distribution that they had. This
    gives the most standard errors by which any summary's rank or squared rank moved, and the
    greatest correlation between a summary before and after.
    """
    ranks = stats.rankdata(np.vstack([before, after]), axis=0) / (2 * len(before)) - 0.5
    first, second = np.split(ranks, 2)
    changes = np.hstack([second - first, second**2 - first**2])
    correlation = stats.pearsonr(first, second).statistic.max()
    return np.abs(changes.mean(axis=0) / stats.sem(changes)).max(), correlation
