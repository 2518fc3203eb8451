"""Get the axes to draw on: the user's, a new figure's, or a separate figure for each panel."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqr_jax.data import limits
from bqr_jax.errors import InputError

MOST_PANELS = 60
_SIZE, _PANEL = (6.4, 4.4), (3.9, 3.0)
_COLUMNS = 3


@dataclass
class Sheets:
    """Stands in for `ax`, and gives each panel a figure of its own that pyplot never sees."""

    figures: list[Figure] = field(default_factory=list)

    def new(self, size: tuple[float, float]) -> Axes:
        self.figures.append(Figure(size, layout="constrained"))
        return self.figures[-1].subplots()


def one(ax: Any) -> Axes:
    if ax is None:
        return _figure(_SIZE).subplots()
    return ax.new(_SIZE) if isinstance(ax, Sheets) else _given(ax, 1)[0]


def panels(ax: Any, count: int) -> np.ndarray:
    """A vector of `count` axes."""
    limits.check(count, MOST_PANELS, "The picture would have {} panels", "Choose some `terms`.")
    if isinstance(ax, Sheets):
        return np.array([ax.new(_PANEL) for _ in range(count)])
    if ax is not None:
        return _given(ax, count)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = _figure((columns * _PANEL[0], rows * _PANEL[1]))
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def _figure(size: tuple[float, float]) -> Figure:
    # Importing pyplot chooses a backend, which a report or a server has no use for.
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def _given(ax: Any, count: int) -> np.ndarray:
    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(each, Axes) for each in axes):
        raise InputError("`ax` must be Matplotlib axes, as in `figure, ax = plt.subplots()`.")
    if len(axes) < count:
        raise InputError(
            f"This picture has {count} panels, and `ax` holds {len(axes)}. Give one axes for "
            "each, or choose fewer `terms`."
        )
    return axes[:count]
