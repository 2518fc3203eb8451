"""Cubic B-spline bases: for smooth terms, and R's natural splines."""

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform
from jaxtyping import Float
from scipy.interpolate import BSpline

DEGREE = 3


def quantile_knots(values: np.ndarray, size: int) -> Float[np.ndarray, " knot"]:
    """Knots for at most `size` functions. They follow the distinct values, and so are distinct."""
    distinct = np.unique(values)
    return np.quantile(distinct, np.linspace(0, 1, max(min(size, len(distinct)) - 2, 2)))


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
