"""How far to spread tied values, on which a component's variance would otherwise fall to zero."""

import numpy as np
from jaxtyping import Float

# In spreads: the widest cell, so that a repeated outlier does not get the whole gap beside it, and
# how far apart arithmetic may leave values that were meant to be equal.
_WIDEST, _SAME = 2, 1e-9
# A share of the residuals' variance.
_NEGLIGIBLE = 0.03


def spread(values: Float[np.ndarray, " n"], weights: np.ndarray) -> float:
    """The standard deviation with the outer twentieths drawn in, unless that leaves none."""
    values, weights = values[~np.isnan(values)], weights[~np.isnan(values)]
    low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
    values = np.clip(values, low, high) if low < high else values
    return np.average((values - np.average(values, weights=weights)) ** 2, weights=weights) ** 0.5


def widths(values: Float[np.ndarray, " n"], weights: np.ndarray, spread: float) -> np.ndarray:
    """The width of the cell that each value stands for, which is zero unless it is tied.

    A rounded value's cell reaches as far as its nearest neighbour. A heap's is wider: the share of
    the rows that it holds, times the spread, so that it is about as dense as the rest.
    """
    found, seen = np.zeros(len(values)), np.argsort(values)[: (~np.isnan(values)).sum()]
    if not len(seen):
        return found
    is_new = np.diff(values[seen], prepend=-np.inf) > _SAME * spread
    place = np.cumsum(is_new) - 1
    counts = np.bincount(place, weights[seen])
    gaps = np.diff(values[seen][is_new], prepend=-np.inf, append=np.inf)
    nearest = np.minimum(np.minimum(gaps[:-1], gaps[1:]), _WIDEST * spread)
    cells = np.maximum(nearest, spread * counts / counts.sum())
    found[seen] = np.where(counts > 1, cells, 0)[place]
    return found


def is_inert(
    values: Float[np.ndarray, " n"],
    cells: Float[np.ndarray, " n"],
    slope: float,
    residuals: Float[np.ndarray, " n"],
    weights: np.ndarray,
) -> bool:
    """Whether a covariate moves the response so little that its `cells` can be made twice as wide.

    A wider cell flattens the response's `slope` on it, and blends neighbouring values. Both add to
    the variance of the `residuals` of a linear fit, the second by what differs between the values.
    """
    _, places = np.unique(values, return_inverse=True)
    counts, variance = np.bincount(places, weights), np.average(residuals**2, weights=weights)
    between = np.bincount(places, weights * residuals) ** 2 / counts - variance
    added = between[counts > 1].sum() + slope**2 * (weights @ cells**2) / 4
    error = variance * np.sqrt(2 * (counts > 1).sum())
    return added + error < _NEGLIGIBLE * variance * weights.sum()
