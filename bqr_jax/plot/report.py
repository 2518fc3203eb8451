"""A fit as a file: an HTML report that needs nothing else and runs nothing, or one picture."""

import base64
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bqr_jax.data.files import check_writable, replacing
from bqr_jax.errors import FitWarning, InputError
from bqr_jax.models import registry
from bqr_jax.models.protocols import HasCoefficients
from bqr_jax.plot import curves, fitted, gallery, parameters, style
from bqr_jax.plot.canvas import Sheets
from bqr_jax.plot.covariates import covariates
from bqr_jax.results import diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit
from bqr_jax.results.summary import summary

# The browser sets the text, since it has letters that Matplotlib's font lacks.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "bqr-jax"}
_ESTIMATES = ("mean", "sd", "lower", "upper")


class Picture(NamedTuple):
    source: str
    words: str
    width: int
    height: int


def report(
    idata: InferenceData,
    path: str | os.PathLike[str],
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Literal["auto", "calibrated", "posterior"] = "auto",
) -> None:
    """Write one HTML file with the model, its convergence, table, pictures and priors.

    The pictures show the fitted rows, so share the file only with those who may see the data. Any
    warning is written into it. The other arguments are as for `summary`, except that a joint model
    that was fitted at only one quantile shows five.
    """
    fit = Fit.of(idata)
    check_writable(path)
    messages = fit.posterior.attrs.get("warnings", "").splitlines()
    with _collecting_warnings(messages):
        chosen = fitted.several(fit, quantiles)
        table = summary(fit, quantiles=chosen, level=level, interval=interval)
    with matplotlib.style.context(["default", _SVG]):
        topics = gallery.topics(fit, quantiles, level, interval)
        drawn = [(topic, *_draw(topic.drawings, messages)) for topic in topics]
    page = _template().render(
        fit=fit,
        model=registry.name_of(fit.model.options),
        has_coefficients=isinstance(fit.model, HasCoefficients),
        is_uncalibrated=fit.is_calibrated and table.attrs["interval"] == "posterior",
        about=fit.posterior.attrs,
        rows=_rows(fit),
        mixing=diagnostics.mixing(fit),
        most_r_hat=diagnostics.MOST_R_HAT,
        least_size=diagnostics.LEAST_EFFECTIVE_SIZE,
        messages=messages,
        intervals=style.interval(table),
        table=table,
        cells=_cells(table),
        topics=drawn,
        priors=re.split(r"(?<=\.) (?=[\w ]+: )", fit.model.priors),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def save_fan(idata: InferenceData, path: str, **bands: Any) -> None:
    """Save the fan of quantile curves or, if there is no covariate, the response's quantiles."""
    fit, sheets = Fit.of(idata), Sheets()
    (curves.fan if covariates(fit) else parameters.coefficients)(fit, ax=sheets, **bands)
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(path) as scratch:
        sheets.figures[0].savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=300)


def _template() -> jinja2.Template:
    text = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    return jinja2.Template(
        text,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


@contextmanager
def _collecting_warnings(notes: list[str]) -> Iterator[None]:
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


def _draw(
    drawings: Sequence[Callable[..., Any]], known: list[str]
) -> tuple[list[Picture], list[str]]:
    """Return the pictures and their new warnings. A picture that is refused becomes a note."""
    sheets, notes = Sheets(), list[str]()
    with _collecting_warnings(notes):
        for drawing in drawings:
            try:
                drawing(ax=sheets)
            except InputError as refusal:
                notes.append(f"A picture was left out. {refusal}")
        pictures = [_picture(figure) for figure in sheets.figures]
    return pictures, [note for note in notes if note not in known]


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


def _rows(fit: Fit) -> str:
    design = fit.design
    lower, upper = design.response
    counts = {
        "censored from below": np.isinf(lower).sum(),
        "censored from above": np.isinf(upper).sum(),
        "known only to lie in a range": (design.response.is_bounded & (lower < upper)).sum(),
    }
    words = [f"{len(lower):,}", *(f"{count:,} {how}" for how, count in counts.items() if count)]
    if (design.weights != 1).any():
        words.append(f"weights add up to {style.value(design.weights.sum())}")
    if design.clusters is not None:
        words.append(f"{design.clusters.max() + 1:,} clusters")
    return "; ".join(words)


def _cells(table: pd.DataFrame) -> Iterator[tuple[str, str, list[str]]]:
    for (quantile, term), row in table.iterrows():
        numbers = [_number(name, number, row["sd"]) for name, number in row.items()]
        yield "all" if np.isnan(quantile) else f"{quantile:g}", style.term(term), numbers


def _number(column: str, number: float, sd: float) -> str:
    """Format a table cell. Estimates get enough decimals to show three digits of their sd."""
    if np.isnan(number):
        return ""
    if column not in _ESTIMATES:
        return f"{number:.0f}" if column == "ess_bulk" else f"{number:.3f}"
    places = 2 - int(np.floor(np.log10(sd))) if 0 < sd < np.inf else np.inf
    return f"{number:.{max(places, 0)}f}" if abs(places) <= 8 else f"{number:.5g}"
