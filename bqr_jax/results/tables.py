"""Posterior means and intervals, and the layout that the result tables share."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from bqr_jax.data.table import cross
from bqr_jax.results.frames import Results

BAND = ("mean", "lower", "upper")
ESTIMATES = ("mean", "sd", "lower", "upper", "p_positive")
Centre: TypeAlias = Literal["mean", "median"]


def band(draws: np.ndarray, level: float, centre: Centre = "mean") -> np.ndarray:
    """Centre and equal-tailed interval over the first axis, stacked along a new first axis.

    Draws that are NaN are left out.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]
    middle, nan_middle = (np.mean, np.nanmean) if centre == "mean" else (np.median, np.nanmedian)
    if not np.isnan(found := middle(draws, axis=0)).any():
        return np.stack([found, *_ends(np.moveaxis(draws, 0, -1).copy(), level)])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.stack([nan_middle(draws, axis=0), *np.nanquantile(draws, tails, 0)])


def estimates(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns that summarise posterior draws, which lie along the first axis."""
    if not draws.size:
        return dict.fromkeys(ESTIMATES, np.empty(draws.shape[1:]))
    mean, lower, upper = band(draws, level)
    values = (mean, draws.std(axis=0, ddof=1), lower, upper, (draws > 0).mean(axis=0))
    return dict(zip(ESTIMATES, values, strict=True))


def estimates_by_row(level: float, draws: Float[Any, "... sample"]) -> Float[Any, "column ..."]:
    """The same for finite draws along the last axis, in NumPy or JAX."""
    moments = draws.mean(axis=-1), draws.std(axis=-1, ddof=1)
    positive = (draws > 0).mean(axis=-1, dtype=float)
    return draws.__array_namespace__().stack([*moments, *_ends(draws, level), positive])


def _ends(draws: Float[Any, "... sample"], level: float) -> Float[Any, "2 ..."]:
    """A whole sort along the last axis is several times quicker than NumPy's selection."""
    xp, places = draws.__array_namespace__(), (1 + np.array([-level, level])) / 2
    ordered, places = xp.sort(draws), places * (draws.shape[-1] - 1)
    below, above = (ordered[..., x(places).astype(int)] for x in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        ends = xp.where(below == above, below, below + places % 1 * (above - below))
    return xp.moveaxis(ends, -1, 0)


def table(
    columns: Mapping[str, np.ndarray], axes: Mapping[str, Any], interval: str, level: float
) -> pd.DataFrame:
    """Lay out arrays over two axes as a frame whose heading says which intervals it holds."""
    outer, inner = (pd.Index(labels).to_flat_index() for labels in axes.values())
    index = cross(outer, inner).set_names(list(axes))
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
    return headed(frame, interval, level)


def headed(frame: pd.DataFrame, interval: str, level: float) -> pd.DataFrame:
    frame = Results(frame)
    frame.columns.name = f"{100 * level:g}% {interval}"
    frame.attrs = {"interval": interval, "level": level}
    return frame
