"""The report on a batch. Its size is bounded, however many groups there are."""

import re
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_jax.models import registry
from bqr_jax.plot import canvas, legends, linear, style
from bqr_jax.plot.report import page
from bqr_jax.results.record import Fit
from bqr_jax.storage.fits import Fits

_MOST_TERMS, _MOST_QUANTILES = 12, 5
_MOST_NAMED, _MOST_POINTS = 20, 200
_MOST_KINDS, _MOST_EXAMPLES, _MOST_ROWS = 12, 8, 500
_PARTICULARS = re.compile(r"'.*?'|\[.*?\]|\d[\d.,]*(e[-+]?\d+)?")
_OPENING_WORDS = 7


class Kind(NamedTuple):
    """Messages that are alike but for their numbers and names, by group."""

    example: str
    groups: list[str]


def render(fits: Fits, quantiles: Any, level: float, interval: Any) -> str:
    with page.collecting_warnings(messages := list[str]()):
        table = fits.summary(quantiles=quantiles, level=level, interval=interval)
    first, by = Fit.of(fits[next(iter(fits))]), table.index.names[:-2]
    # Each group has knots of its own, so its spline's coefficients are not another's.
    curved = {name for term in linear.terms(first) if term.curved for name in term.coefficients}
    flat = table.reset_index(["quantile", "term"]).dropna(subset="quantile")
    flat = flat[~flat["term"].isin(curved)]
    flat = flat.set_axis(pd.Index(map(_name, flat.index), name="group"))

    names = flat["term"].value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    levels = np.unique(flat["quantile"])
    some = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_QUANTILES)).round().astype(int)
    shown = flat[flat["quantile"].isin(levels[some])]
    words = (
        f"Each group's estimate with its {style.interval(table).removesuffix('s')}. Each is fitted "
        "alone, so the estimates spread more widely than the groups' true values do."
        + page.first(_MOST_TERMS, names, "terms")
        + f" They show {len(some)} of the {len(levels)} quantiles." * (len(some) < len(levels))
        + " Splines' coefficients are left out, since their knots differ by group." * bool(curved)
    )
    drawings = [partial(_across, shown[shown["term"] == name]) for name in names[:_MOST_TERMS]]
    warned = [(key, message) for key, each in fits.warnings.items() for message in each]
    return page.render(
        "batch.html",
        fits=fits,
        fit=first,
        by=by,
        model=registry.name_of(first.model.options),
        is_uncalibrated=first.is_calibrated and table.attrs["interval"] == "posterior",
        messages=messages[:_MOST_KINDS],
        failures=_kinds(fits.failures.items()),
        warnings=_kinds(warned),
        most_kinds=_MOST_KINDS,
        most_examples=_MOST_EXAMPLES,
        section=page.draw(page.Topic("Estimates across groups", words, drawings), messages),
        intervals=style.interval(table),
        overview=list(_overview(flat[flat["term"].isin(names[: _MOST_ROWS // len(levels)])])),
        table=table,
        labels=[*by, "quantile", "term"],
        cells=list(page.cells(table[:_MOST_ROWS])),
    )


def _name(key: Hashable) -> str:
    return ", ".join(map(style.in_full, key if isinstance(key, tuple) else [key]))


def _kinds(messages: Iterable[tuple[Hashable, str]]) -> list[Kind]:
    """The commonest first."""
    found: dict[tuple[str, ...], dict[Hashable, str]] = {}
    for key, message in messages:
        opening = _PARTICULARS.sub("", message).split()[:_OPENING_WORDS]
        found.setdefault(tuple(opening), {}).setdefault(key, message)
    kinds = [Kind(next(iter(each.values())), list(map(_name, each))) for each in found.values()]
    return sorted(kinds, key=lambda kind: -len(kind.groups))


def _across(rows: pd.DataFrame, ax: Any) -> None:
    """One term. A few groups are named, and many are ranked at each quantile by itself."""
    order = rows.groupby("group", sort=False)["mean"].mean().sort_values().index
    is_named, by_quantile = len(order) <= _MOST_NAMED, rows.groupby("quantile")
    panel, entries = canvas.one(ax) if is_named else canvas.panels(ax, 1)[0], []
    for index, (quantile, some) in enumerate(by_quantile):
        look = style.lines(len(by_quantile))[index]
        if is_named:
            places = order.get_indexer(some.index) + 0.7 * ((index + 0.5) / len(by_quantile) - 0.5)
            line = style.barred(panel, places, some, look["color"], style.MARKERS[index])
            line.set_markersize(4)
        else:
            ranks = np.unique(np.linspace(0, len(some) - 1, _MOST_POINTS).round().astype(int))
            some, places = some.sort_values("mean").iloc[ranks], ranks + 1
            ends = some["lower"], some["upper"]
            panel.vlines(places, *ends, color=look["color"], alpha=0.25, lw=0.8)
            line = panel.plot(places, some["mean"].to_numpy(), **look)[0]
        entries.append((line, f"{quantile:g}"))
    # One group's very wide interval should not flatten the others.
    low, high = np.quantile(rows["lower"], 0.2), np.quantile(rows["upper"], 0.8)
    least, most = min(rows["mean"].min(), 2 * low - high), max(rows["mean"].max(), 2 * high - low)
    (bottom, top), margin = panel.get_ylim(), 0.04 * (most - least)
    if margin > 0:
        panel.set_ylim(max(bottom, least - margin), min(top, most + margin))
    style.zero(panel)
    if is_named:
        style.categories(panel, order)
    x = "Group" if is_named else "Group's rank at each quantile"
    style.label(panel, x=x, y="Estimate", title=style.term(rows["term"].iloc[0]))
    legends.add(panel, entries, "Quantile", ncols=min(len(entries), 3), handlelength=2)


def _overview(flat: pd.DataFrame) -> Iterator[tuple[list[str], list[str]]]:
    for term, of_term in flat.groupby("term", sort=False):
        for quantile, rows in of_term.groupby("quantile"):
            sd, centres = rows["sd"].median(), rows["mean"].quantile([0.1, 0.5, 0.9])
            counts = (len(rows), (rows["upper"] < 0).sum(), (rows["lower"] > 0).sum())
            total, below, above = (f"{count:,}" for count in counts)
            numbers = [total, *(page.number("mean", x, sd) for x in centres), below, above]
            yield [style.term(term), f"{quantile:g}"], numbers
