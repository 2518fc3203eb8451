"""Legends that cover no data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bqr_jax.plot import style

# Where a legend starts, as a share of the width that it leaves free.
_SIDES = {"left": 0.0, "right": 1.0, "center": 0.5}
# The figure's layout may yet shrink the axes a little, and a marker is wider than its point.
_SLACK, _GAP = 1.08, 0.04
_MOST_STRETCH = 1.6
_LEAST_VERTICES = 200
_LOOK = {"fontsize": "small", "title_fontsize": "small", "handlelength": 3, "edgecolor": "0.88"}


def add(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "", **options: Any) -> None:
    """Put a legend in an empty corner, or raise the y axis to make one, or else beside the axes.

    Call this once the data and the axes' limits are in place.
    """
    key = beside(ax, entries, title, **options)
    width, height = _SLACK * key.get_window_extent().size / ax.bbox.size + _GAP
    stretches = _stretches(ax, width, height) if height < 1 else {}
    if min(stretches.values(), default=np.inf) > _MOST_STRETCH:
        return
    key.set_bbox_to_anchor(None)
    key.set_loc(place := min(stretches, key=stretches.__getitem__))
    if stretches[place] > 1:
        ax.set_ylim(top=(ax.transAxes - ax.transData).transform((0, stretches[place]))[1])


def beside(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "", **options: Any) -> Any:
    handles, names = zip(*entries, strict=True)
    look = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "title": style.text(title, 40)}
    key = ax.legend(handles, [" "] * len(handles), **look | _LOOK | options)
    # Set afterwards, since some versions of Matplotlib leave out a name that starts with _.
    for entry, name in zip(key.get_texts(), names, strict=True):
        entry.set_text(style.text(name, 36))
    return key


def _stretches(ax: Axes, width: float, height: float) -> dict[str, float]:
    """By place, how many times as long the y axis must be for a box of this size to be clear."""
    # Asking for the limits applies any that are pending.
    ax.get_xlim(), ax.get_ylim()
    x, y = ax.transAxes.inverted().transform(np.vstack([np.empty((0, 2)), *_vertices(ax)])).T
    found = {}
    for side, share in _SIDES.items():
        start = share * (1 - width)
        heights = y[(start <= x) & (x <= start + width) & np.isfinite(y)].clip(0, 1)
        found[f"upper {side}"] = max(1, heights.max(initial=0) / (1 - height))
        found[f"lower {side}"] = 1 if heights.min(initial=1) > height else np.inf
    return found


def _vertices(ax: Axes) -> Iterator[np.ndarray]:
    """Points along all that is drawn, in pixels."""
    shapes = [(each, each.get_path()) for each in (*ax.lines, *ax.patches)]
    shapes += [(each, path) for each in ax.collections for path in each.get_paths()]
    for artist, path in shapes:
        points = artist.get_transform().transform(path.vertices)
        if artist.get_linestyle() != "None" and 1 < len(points) < _LEAST_VERTICES:
            steps = 1 + _LEAST_VERTICES // len(points)
            points = np.linspace(points[:-1], points[1:], steps).reshape(-1, 2)
        yield points
