"""The shape that the result tables share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """Mean and equal-tailed interval over the first axis, stacked along a new first axis."""
    return np.stack(
        [draws.mean(axis=0), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0)]
    )


def table(
    columns: Mapping[str, np.ndarray], axes: Mapping[str, Any], interval: str, level: float
) -> pd.DataFrame:
    """Lay out arrays over two axes as a frame whose heading says which intervals it holds."""
    outer, inner = (pd.Index(labels).to_flat_index() for labels in axes.values())
    index = pd.MultiIndex.from_arrays(
        [outer.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(outer))]], names=axes
    )
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
    frame.columns.name = f"{100 * level:g}% {interval}"
    frame.attrs = {"interval": interval, "level": level}
    return frame
