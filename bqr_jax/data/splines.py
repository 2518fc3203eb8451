"""Cubic B-spline bases: for smooth terms, and R's natural splines."""

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform
from jaxtyping import Float, Int
from scipy.interpolate import BSpline

DEGREE = 3
_MOST_GAPS, _FEWEST_NARROW, _TIMES_MEAN = 4, 6, 10


def quantile_knots(values: np.ndarray, size: int) -> Float[np.ndarray, " knot"]:
    """Knots for about `size` functions, which follow the distinct values.

    Each end of a wide gap has a triple knot, so that the curve on one side does not bind the other.
    """
    distinct = np.unique(values)
    count, wide = max(min(size, len(distinct)) - 2, 2), _wide_gaps(distinct)
    ranks, step = np.linspace(0, len(distinct) - 1, count, retstep=True)
    is_clear = (abs(ranks[:, None] - wide - 0.5) > (1 + step) / 2).all(axis=1)
    ends = np.setdiff1d([wide, wide + 1], ranks[[0, -1]]).repeat(DEGREE)
    ranks = np.sort(np.r_[ranks[[0, -1]], ranks[1:-1][is_clear[1:-1]], ends])
    return np.interp(ranks, np.arange(len(distinct)), distinct)


def ramps(values: np.ndarray, knots: Any) -> tuple[Float[np.ndarray, " k"], list[np.ndarray]]:
    """The coefficients of x with its wide gaps closed up, and of a ramp across each of those."""
    distinct, every = np.unique(values), clamped(knots).t[1:-1]
    wide = _wide_gaps(distinct) if len(set(knots)) < len(knots) else np.array([], int)
    starts, widths = distinct[wide], distinct[wide + 1] - distinct[wide]
    climbs = np.clip((every - starts[:, None]) / widths[:, None], 0, 1)
    usual = (np.ptp(distinct) - widths.sum()) / len(knots)
    closed = every - every[0] - (widths - DEGREE * usual) @ climbs
    # A straight line's coefficients are its means over three neighbouring knots.
    line, *others = (np.convolve(x, np.ones(DEGREE) / DEGREE, "valid") for x in (closed, *climbs))
    return line, others


def _wide_gaps(distinct: np.ndarray) -> Int[np.ndarray, " gap"]:
    """The few gaps, as before a stray, that are wider than half of all narrower ones together."""
    order = np.argsort(gaps := np.diff(distinct))
    ranks = np.arange(max(len(gaps) - _MOST_GAPS, _FEWEST_NARROW), len(gaps))
    # Among a few values chance makes such gaps, so one must also be many times the mean.
    least = gaps[order].cumsum()[ranks - 1] * np.maximum(0.5, _TIMES_MEAN / ranks)
    return order[ranks][np.logical_or.accumulate(gaps[order][ranks] > least)]


def clamped(knots: Any) -> BSpline:
    """All the B-splines on these knots, as one function with a value for each."""
    every = np.pad(knots, DEGREE, mode="edge")
    return BSpline(every, np.eye(len(every) - DEGREE - 1), DEGREE)


def basis(values: np.ndarray, knots: Any) -> Float[np.ndarray, "n k"]:
    """Beyond the first and last knots, each function goes on straight."""
    splines, inside = clamped(knots), np.clip(values, knots[0], knots[-1])
    found, is_beyond = splines(inside), values != inside
    found[is_beyond] += (values - inside)[is_beyond, None] * splines(inside[is_beyond], nu=1)
    return found


def periodic_basis(values: np.ndarray, period: float, size: int) -> Float[np.ndarray, "n size"]:
    knots = np.arange(-DEGREE, size + DEGREE + 1.0)
    wrapped = np.eye(size)[np.arange(size + DEGREE) % size]
    return BSpline(knots, wrapped, DEGREE)(values / period % 1 * size)


@stateful_transform
def natural(x: Any, df: int = 1, knots: Any = None, _state: Any = None) -> dict:
    """R's `ns`: a cubic spline that is straight beyond the data, without its constant."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        if df != max(int(df), 1):
            raise ValueError("`df` must be a whole number from 1")
        inner = np.quantile(x, np.arange(1, df) / df) if knots is None else np.sort(knots)
        _state["knots"] = np.r_[x.min(), inner, x.max()]
        if not (np.diff(_state["knots"]) > 0).all():
            raise ValueError(
                "its knots are tied, or lie beyond the data. Give fewer, or write s(x), which "
                "allows for ties"
            )
    bends = clamped(knots := _state["knots"])(knots[[0, -1]], nu=2)[:, 1:]
    columns = basis(x, knots)[:, 1:] @ np.linalg.qr(bends.T, mode="complete").Q[:, 2:]
    return dict(enumerate(columns.T, start=1))
