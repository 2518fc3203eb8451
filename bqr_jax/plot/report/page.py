"""What every report is made of: pictures with their words, cells of tables, and a template."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bqr_jax.errors import FitWarning, InputError
from bqr_jax.plot import style
from bqr_jax.plot.canvas import Sheets

# The browser sets the text, since it has letters that Matplotlib's font lacks.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "bqr-jax"}
_ESTIMATES = ("mean", "sd", "lower", "upper")


class Picture(NamedTuple):
    source: str
    words: str
    width: int
    height: int


class Topic(NamedTuple):
    """A section that is yet to be drawn. Each of its `drawings` is a function that takes `ax`."""

    heading: str
    words: str
    drawings: Sequence[Callable[..., Any]]


class Section(NamedTuple):
    heading: str
    words: str
    pictures: list[Picture]
    notes: list[str]


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(template).render(**values)


def first(most: int, items: Sized, noun: str) -> str:
    return f" These are the first {most} of {len(items)} {noun}." * (len(items) > most)


@contextmanager
def collecting_warnings(notes: list[str]) -> Iterator[None]:
    """Collect each new FitWarning's message in `notes`, and pass other warnings on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
        yield
    for each in caught:
        if each.category is not FitWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif str(each.message) not in notes:
            notes.append(str(each.message))


def draw(topic: Topic, known: list[str]) -> Section:
    """Its notes are the warnings that are not `known`, and the reasons for any refused picture."""
    sheets, notes = Sheets(), list[str]()
    with matplotlib.style.context(["default", _SVG]), collecting_warnings(notes):
        for drawing in topic.drawings:
            try:
                drawing(ax=sheets)
            except InputError as refusal:
                notes.append(f"A picture was left out. {refusal}")
        pictures = [_picture(figure) for figure in sheets.figures]
    return Section(topic.heading, topic.words, pictures, [x for x in notes if x not in known])


def _picture(figure: Figure) -> Picture:
    """Embed a figure as an SVG image, so that a browser never takes its text for markup."""
    figure.savefig(svg := io.BytesIO(), format="svg", dpi=120, metadata={"Date": None})
    ax = figure.axes[0]
    words = f"{ax.get_ylabel()} against {ax.get_xlabel()}. {ax.get_title()}"
    return Picture(
        f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}",
        " ".join(words.replace(r"\$", "$").split()),
        *(round(96 * inches) for inches in figure.get_size_inches()),
    )


def cells(table: pd.DataFrame) -> Iterator[tuple[list[str], list[str]]]:
    """The labels and the numbers of each row of a summary."""
    for (*keys, quantile, term), row in table.iterrows():
        at = "all" if np.isnan(quantile) else f"{quantile:g}"
        numbers = [number(name, value, row["sd"]) for name, value in row.items()]
        yield [*map(style.in_full, keys), at, style.term(term)], numbers


def number(column: str, value: float, sd: float) -> str:
    """Format a table cell. Estimates get enough decimals to show three digits of their sd."""
    if np.isnan(value):
        return ""
    if column not in _ESTIMATES:
        return f"{value:.0f}" if column == "ess_bulk" else f"{value:.3f}"
    places = 2 - int(np.floor(np.log10(sd))) if 0 < sd < np.inf else np.inf
    return f"{value:.{max(places, 0)}f}" if abs(places) <= 8 else f"{value:.5g}"
