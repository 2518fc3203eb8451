"""Quantiles against one covariate or two, over the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from bqr_jax.data import limits, times
from bqr_jax.data.response import Response
from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import InputError, collected
from bqr_jax.models.protocols import HasParts
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate, Source, covariates, held, members, section
from bqr_jax.results import diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.prediction import predict
from bqr_jax.results.record import Fit, Interval, ResponseKind, most_central
from bqr_jax.results.stacking import Stack, used_fits

MOST_CATEGORIES = 40
_MOST_POINTS = 5000
_ALONG, _ACROSS, _NAMED_BANDS = 80, 50, 4
# A centile chart has at least this many curves. Its labels are this share of the axis apart.
_FEWEST_CENTILES, _LABEL_GAP = 5, 0.04


def fan(
    idata: InferenceData | Stack,
    x: str | None = None,
    *,
    quantiles: float | Sequence[float] | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    rearrange: bool = True,
    response: ResponseKind | None = None,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """Quantile curves with bands, over the data, with censored rows marked.

    More than seven quantiles are drawn as nested bands, without their intervals. In
    `distributional`, five or more make a centile chart, in which those bands have labelled curves.

    Parameters
    ----------
    idata
        A fit, or a stack of them.
    x
        A column that the formula reads, by default the first that is a number.
    quantiles
        By default the fitted ones. A joint model that was fitted at only one shows five, and
        `distributional` the centiles from the 3rd to the 97th.
    at
        Values for other columns. The rest are held at their median or commonest value, or in
        a `density` fit integrated out. A category named here also selects the points shown.
    level, interval, rearrange, response, scale
        As for `predict`.
    """
    source = idata if isinstance(idata, Stack) else Fit.of(idata)
    still, chosen = held(source, at), fitted.several(source, quantiles)
    along, lead = Covariate.named(source, x, still), members(source)[0]
    transform = lead.transform(scale)
    if along.is_factor:
        what, fix = f"{along.name!r} has {{}} categories to draw", "Choose another `x`."
        limits.check(len(along.distinct), MOST_CATEGORIES, what, fix)
    data, given, words, groups = section(source, {along.name: along.grid(_ALONG)}, still)
    used = used_fits(source)
    every, data = data, data[np.all([fitted.estimable(x, data) for x in used], axis=0)]
    is_shown = np.all([fitted.supported(x, x.rows(data, given, response)) for x in used], axis=0)
    options: dict[str, Any] = {"given": given, "groups": groups, "response": response}
    options |= {"level": level, "interval": interval, "rearrange": rearrange, "scale": scale}
    shown = data[is_shown] if is_shown.any() else data
    with collected() as messages:
        bands = predict(source, shown, quantiles=chosen, **options)
    fitted.warn_of_grid(messages)

    ax, places = canvas.one(ax), along.places(every[along.name])
    marks = _points(ax, source, along, still, transform)
    each = {at: bands.xs(at, level="quantile").reindex(every.index) for at in sorted(chosen)}
    is_chart = isinstance(lead.model, HasParts) and len(chosen) >= _FEWEST_CENTILES
    draw = _nested if is_chart or len(chosen) > fitted.MOST_LINES else _lines
    entries = draw(ax, places, each, is_factor=along.is_factor)
    ticks(ax, along)
    # Cut off a band so wide that it would flatten the data.
    values = np.append(transform.to_original(lead.design.response.value), bands["mean"])
    values = values[np.isfinite(values)]
    (bottom, top), spare = ax.get_ylim(), np.ptp(values) / 2
    ax.set_ylim(max(bottom, values.min() - spare), min(top, values.max() + spare))
    style.label(ax, x=along.label, y=style.response(lead, scale), title=words)
    if is_chart and not along.is_factor:
        entries = []
        _label_centiles(ax, places, each)
    if entries or marks:
        legends.add(ax, [*entries, *marks], style.interval(bands) * (draw is _lines))
    return ax


def surface(
    idata: InferenceData,
    x: str | None = None,
    y: str | None = None,
    *,
    quantile: float | None = None,
    at: Mapping[str, Any] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """Contours of one quantile's posterior mean over two covariates, where there are data.

    `x` and `y` are by default the first two numeric columns, and `quantile` the fitted one nearest
    the median. `at`, `response` and `scale` are as for `fan`.
    """
    fit = Fit.of(idata).thinned(fitted.FEW_DRAWS)
    pair, still, chosen = _pair(fit, x, y, at), held(fit, at), fit.quantile(quantile)
    transform = fit.transform(scale)
    grids = [each.grid(_ACROSS) for each in pair]
    nodes = pd.MultiIndex.from_product(grids, names=[each.name for each in pair])
    data, given, words, groups = section(fit, dict(nodes.to_frame(index=False).items()), still)
    rows = fit.rows(data, given, response, groups=groups)
    is_shown = fitted.supported(fit, rows) & _in_convex_hull(data, fit.design.frame, nodes.names)
    if not is_shown.any():
        raise InputError(
            f"The data cover no area in {pair[0].name!r} and {pair[1].name!r}, which move "
            "together. Choose another pair, or use bqr.plot.fan."
        )
    heights = np.full(len(data), np.nan)
    heights[is_shown] = fitted.centres(fit, rows.take(is_shown), chosen, np.mean)
    diagnostics.warn_of(diagnostics.later_quantiles(fit, [chosen]))
    beyond = diagnostics.past_limits(fit, heights[is_shown], "quantiles", response, scale)
    fitted.warn_of_grid([*diagnostics.extrapolation(fit, rows.take(is_shown)), *beyond])

    ax, some = canvas.one(ax), fitted.some_rows(_selected(fit, still), _MOST_POINTS)
    places = [each.places(grid) for each, grid in zip(pair, grids, strict=True)]
    field = (*places, transform.to_original(heights).reshape(len(grids[0]), -1).T)
    filled = ax.contourf(*field, levels=9, cmap=style.SHADES)
    ax.plot(*(each.places(each.values.iloc[some]) for each in pair), **_dots(len(some), "."))
    contours = ax.contour(*field, filled.levels, colors="black", linewidths=0.8, linestyles="-")
    ax.clabel(contours, fmt=style.value, fontsize="small")
    ticks(ax, pair[0])
    title = f"Quantile {chosen:g} of {style.response(fit, scale)}" + f": {words}" * bool(words)
    style.label(ax, x=pair[0].label, y=pair[1].label, title=title)
    return ax


def _lines(
    ax: Axes, places: np.ndarray, curves: Mapping[float, pd.DataFrame], *, is_factor: bool
) -> list[tuple[Artist, str]]:
    """Each quantile with its interval. Gives the legend's entries."""
    looks = style.lines(len(curves), solid=list(curves).index(most_central(curves)))
    entries: list[tuple[Artist, str]] = []
    for index, ((quantile, curve), look) in enumerate(zip(curves.items(), looks, strict=True)):
        if is_factor:
            shift = 0.6 * ((index + 0.5) / len(curves) - 0.5)
            marker = style.MARKERS[index % len(style.MARKERS)]
            line = style.barred(ax, places + shift, curve, look["color"], marker)
        else:
            line = style.banded(ax, places, curve, look)
        entries.append((line, f"Quantile {quantile:g}"))
    return entries[::-1]


def _nested(
    ax: Axes, places: np.ndarray, curves: Mapping[float, pd.DataFrame], *, is_factor: bool
) -> list[tuple[Artist, str]]:
    """Bands between pairs of quantiles, which darken towards the middle one."""
    levels, means = list(curves), [curve["mean"].to_numpy() for curve in curves.values()]
    count = len(levels) // 2
    named = np.linspace(0, count, min(count, _NAMED_BANDS), endpoint=False).round()
    entries: list[tuple[Artist, str]] = []
    for depth, colour in enumerate(style.SHADES(np.linspace(0.2, 1, count))):
        low, high, look = means[depth], means[-1 - depth], {"color": colour, "zorder": 0}
        if is_factor:
            band: Artist = ax.bar(places, high - low, 0.8, low, **look)[0]
        else:
            band = ax.fill_between(places, low, high, linewidth=0, **look)
        if depth in named:
            entries.append((band, f"Quantiles {levels[depth]:g} to {levels[-1 - depth]:g}"))
    line = ax.plot(places, means[count], "o" if is_factor else "-", color=style.INK)[0]
    return [(line, f"Quantile {levels[count]:g}"), *entries[::-1]]


def _label_centiles(ax: Axes, places: np.ndarray, curves: Mapping[float, pd.DataFrame]) -> None:
    """Draw each curve, and name it at its end. The median and the outer ones get room first."""
    taken, gap = list[float](), _LABEL_GAP * np.ptp(ax.get_ylim())
    for quantile in sorted(curves, key=lambda at: (at != 0.5, -abs(at - 0.5))):
        heights = curves[quantile]["mean"].to_numpy()
        ax.plot(places, heights, color=style.INK, linewidth=0.7)
        last = np.flatnonzero(np.isfinite(heights))[-1]
        if all(abs(heights[last] - other) >= gap for other in taken):
            taken.append(heights[last])
            look = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
            ax.annotate(f"{100 * quantile:g}%", (places[last], heights[last]), (4, 0), **look)


def _points(
    ax: Axes, source: Source, along: Covariate, at: Mapping[str, Any], transform: Transform
) -> list[tuple[Artist, str]]:
    """Draw the rows, and give the legend's entries for those that need one."""
    is_wanted = _selected(source, at) & along.values.notna().to_numpy()
    some = fitted.some_rows(is_wanted, _MOST_POINTS)
    places = along.places(along.values.iloc[some])
    if along.is_factor:
        places = places + np.random.default_rng(0).uniform(-0.38, 0.38, len(some))
    seen = Response(*(bound[some] for bound in members(source)[0].design.response))
    kinds = {
        "Observed": (seen.is_exact, "."),
        "Censored: at most this": (np.isinf(seen.lower), "v"),
        "Censored: at least this": (np.isinf(seen.upper), "^"),
    }
    entries: list[tuple[Artist, str]] = []
    for name, (is_kind, marker) in kinds.items():
        if is_kind.any():
            look = _dots(len(some), marker)
            ax.plot(places[is_kind], transform.to_original(seen.value[is_kind]), **look)
            entries.append((Line2D([], [], **look | {"alpha": 1}), name))
    if (is_span := seen.is_bounded & ~seen.is_exact).any():
        look = _dots(len(some), "|")
        ends = (transform.to_original(bound[is_span]) for bound in seen)
        ax.vlines(places[is_span], *ends, style.GREY, alpha=look["alpha"], lw=0.8, rasterized=True)
        entries.append((Line2D([], [], **look | {"alpha": 1, "ms": 9}), "Censored: in this range"))
    if len(some) < is_wanted.sum():
        sample = f"{len(some):,} of {is_wanted.sum():,} rows shown"
        return [*entries, (Line2D([], [], linestyle=""), sample)]
    return [] if seen.is_exact.all() else entries


def _dots(count: int, marker: str) -> dict[str, Any]:
    return {
        "marker": marker,
        "linestyle": "",
        "color": style.GREY,
        "markerfacecolor": style.GREY if marker == "." else "none",
        "markeredgewidth": 0 if marker == "." else 0.8,
        "ms": 6 if count < 1000 else 4,
        "alpha": float(np.clip(20 / max(count, 1) ** 0.5, 0.3, 0.9)),
        # A vector file would otherwise hold a shape for every row.
        "rasterized": count > 1000,
    }


def _selected(source: Source, at: Mapping[str, Any]) -> np.ndarray:
    """The rows that have the categories in `at`."""
    is_kept = np.ones(len(members(source)[0].design.frame), bool)
    for name, value in at.items():
        if (column := Covariate.of(source, name)).is_factor and value in column.distinct:
            is_kept &= (column.values == value).to_numpy()
    return is_kept


def ticks(ax: Axes, along: Covariate) -> None:
    if along.is_factor:
        style.categories(ax, along.distinct)
    elif times.is_date(along.values):
        room = max(6, int(2 * ax.bbox.width / ax.figure.dpi))
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=room + 1))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _pair(fit: Fit, x: str | None, y: str | None, at: Any) -> list[Covariate]:
    named = {name: Covariate.named(fit, name) for name in (x, y) if name is not None}
    taken = {each.name for each in named.values()} | set(held(fit, at))
    spare = (each for each in covariates(fit) if not each.is_factor and each.name not in taken)
    found = (next(spare, None) if name is None else named[name] for name in (x, y))
    pair = [each for each in found if each is not None and not each.is_factor]
    if len({each.name for each in pair}) < 2:
        raise InputError(
            "A surface needs two numeric covariates, each with over two values. For a category, "
            "draw bqr.plot.fan at each of its values, with `at`."
        )
    return pair


def _in_convex_hull(nodes: pd.DataFrame, frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Whether each node is in the convex hull of the fitted rows."""
    asked, seen = (
        np.column_stack([times.as_numbers(table[name]) for name in names])
        for table in (nodes, frame[list(names)].dropna())
    )
    try:
        least, span = asked.min(axis=0), np.ptp(asked, axis=0)
        hull = ConvexHull((seen - least) / span)
    except (QhullError, ValueError):
        return np.zeros(len(asked), bool)
    outline = Path(hull.points[[*hull.vertices, hull.vertices[0]]], closed=True)
    # The margin keeps the nodes that lie on an edge.
    return outline.contains_points((asked - least) / span, radius=2 / _ACROSS)
