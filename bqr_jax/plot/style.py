"""How lines and words look: legible in greyscale, with the user's names as plain text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from bqr_jax.results.record import Fit

INK, GREY = "#14284b", "#8c8c8c"
# Light enough at both ends for black lines to show on it.
SHADES = LinearSegmentedColormap.from_list("shades", colormaps["Blues"](np.linspace(0.03, 0.6, 8)))
MARKERS = "osD^vP"

# Lightness rises all the way along it.
_COLOURS = LinearSegmentedColormap.from_list("lines", [INK, "#1f7a8c", "#e08e0b"])
_DASHES = ((), (5, 2), (1.2, 1.4), (6, 1.6, 1.2, 1.6), (10, 2), (4, 1.4, 1, 1.4, 1, 1.4))
_MOST_LINES = 3


def text(words: object, width: int = 60) -> str:
    """Wrap and escape text for Matplotlib, which would read what lies between two $ as TeX."""
    printable = "".join(each if each.isprintable() else " " for each in str(words))
    # A line does not break between a name and its value.
    joined = printable.replace(" = ", "\0=\0")
    wrapped = textwrap.fill(joined, width, max_lines=_MOST_LINES, placeholder=" …")
    return wrapped.replace("\0", " ").replace("$", r"\$")


def value(given: Any) -> str:
    if isinstance(given, pd.Timestamp | np.datetime64):
        return pd.Timestamp(given).isoformat(" ", "minutes").removesuffix(" 00:00")
    if isinstance(given, pd.Timedelta):
        return f"{value(given / pd.Timedelta(days=1))} days"
    if isinstance(given, float | np.floating):
        return f"{given:.0f}" if 1e3 <= abs(float(given)) < 1e9 else f"{given:.4g}"
    return str(given)


def in_full(given: Any) -> str:
    """A group's label. Rounding could give two groups one name."""
    return f"{given:.15g}" if isinstance(given, float) else value(given)


def term(name: str) -> str:
    """A term without the backticks that only a formula needs."""
    return name.replace("`", "")


def response(fit: Fit, scale: str = "model") -> str:
    return term(fit.transform(scale).name)


def interval(frame: pd.DataFrame) -> str:
    """Say which intervals a result holds."""
    words = f"{100 * frame.attrs['level']:g}% {frame.attrs['interval']} intervals"
    return f"{words}, fit at {frame.attrs['quantile']:g}" if "quantile" in frame.attrs else words


def lines(count: int, solid: int = 0) -> list[dict[str, Any]]:
    """Styles that run from dark to light, with no dashes on the one at `solid`."""
    shades = np.linspace(0, 1, count) if count > 1 else [0.0]
    return [
        {"color": _COLOURS(shade), "dashes": _DASHES[(index - solid) % len(_DASHES)]}
        for index, shade in enumerate(shades)
    ]


def banded(ax: Axes, along: Any, frame: pd.DataFrame, look: dict[str, Any]) -> Line2D:
    """A result's mean as a line, and its interval as a band."""
    ax.fill_between(along, frame["lower"], frame["upper"], color=look["color"], alpha=0.17, lw=0)
    return ax.plot(along, frame["mean"].to_numpy(), linewidth=1.7, **look)[0]


def barred(ax: Axes, along: Any, frame: pd.DataFrame, colour: Any, marker: str = "o") -> Line2D:
    """A result's means as points, and its intervals as bars."""
    ax.vlines(along, frame["lower"], frame["upper"], color=colour, linewidth=1.7)
    return ax.plot(along, frame["mean"].to_numpy(), marker, color=colour)[0]


def zero(ax: Axes) -> None:
    """Zero is worth showing, unless reaching it would flatten the curves."""
    least, most = ax.get_ylim()
    if least - (most - least) < 0 < most + (most - least):
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")


def label(ax: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    width, height = ax.bbox.size / ax.figure.dpi
    ax.set_xlabel(text(x, max(20, int(12 * width))))
    ax.set_ylabel(text(y, max(20, int(12 * height))))
    ax.set_title(text(title, max(20, int(12 * width))), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def categories(ax: Axes, names: Sequence[Any]) -> None:
    """Label the positions 0, 1, ... on the x axis, and rotate the labels if they would not fit."""
    words = [value(name) for name in names]
    room = max(1, int(9 * ax.bbox.width / ax.figure.dpi / len(words)))
    is_crowded = any(len(textwrap.wrap(word, room)) > 2 for word in words)
    is_crowded |= any(len(part) > room for word in words for part in word.split())
    aslant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    labels = [text(word, 24 if is_crowded else room) for word in words]
    ax.set_xticks(range(len(words)), labels, **aslant)
    ax.set_xlim(-0.6, len(words) - 0.4)
