"""Densities, survival curves and the means of tails at a few rows."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bqr_jax.data import limits
from bqr_jax.data.design import Rows
from bqr_jax.data.table import as_frame, column
from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import InputError, collected
from bqr_jax.models.protocols import HasErrors, HasParts, ModelsCovariates
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate, Section, covariates, section
from bqr_jax.results import distribution, shortfall
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, ResponseKind
from bqr_jax.results.whole import Cases, Whole

MOST_CURVES = 12
_DRAWS = 1000
_UPPER_TAIL = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975)
_POINTS, _TAIL, _MARGIN = 150, 0.004, 0.1


def density(
    idata: InferenceData,
    data: Any = None,
    grid: ArrayLike | None = None,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """The response's density, with a band, at each row of `data`.

    The default rows have one covariate low, typical and high. The legend gives any share that
    piles up on a limit. The other arguments are as for `bqr.density`.
    """
    fit = Fit.of(idata)
    rows, names = _rows(fit, data, given)
    whole, encoded = Whole(fit, _DRAWS, quantile), fit.rows(rows.data, rows.given, response)
    values = _grid(whole, encoded, response, scale) if grid is None else grid
    options = {"level": level, "given": rows.given, "response": response, "scale": scale}
    frame = _on_grid(distribution.density, fit, rows.data, values, quantile=quantile, **options)
    if fit.model.limits and not encoded.is_within:
        masses = _masses(whole, encoded, fit.transform(scale))
        for row, mass in zip(encoded.labels, masses, strict=True):
            names[row] += mass
    ax = canvas.one(ax)
    entries = _curves(ax, frame, names)
    style.label(ax, x=style.response(fit, scale), y="Density", title=rows.words)
    ax.set_ylim(bottom=0)
    legends.add(ax, entries, style.interval(frame))
    return ax


def survival(
    idata: InferenceData,
    data: Any = None,
    grid: ArrayLike | None = None,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """The probability that the response exceeds each value. Otherwise as `density`."""
    fit = Fit.of(idata)
    rows, names = _rows(fit, data, given)
    whole, encoded = Whole(fit, _DRAWS, quantile), fit.rows(rows.data, rows.given, response)
    values = _grid(whole, encoded, response, scale) if grid is None else grid
    options = {"level": level, "given": rows.given, "response": response, "scale": scale}
    frame = _on_grid(distribution.survival, fit, rows.data, values, quantile=quantile, **options)
    ax = canvas.one(ax)
    entries = _curves(ax, frame, names)
    style.label(ax, x=style.response(fit, scale), y="Probability of exceeding", title=rows.words)
    ax.set(ylim=(0, 1.01), yticks=np.linspace(0, 1, 6))
    legends.add(ax, entries, style.interval(frame))
    return ax


def tail_mean(
    idata: InferenceData,
    data: Any = None,
    *,
    quantiles: Sequence[float] = _UPPER_TAIL,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """The mean beyond each quantile, as from `bqr.tail_mean`. The rows are as for `density`."""
    fit = Fit.of(idata)
    rows, names = _rows(fit, data, given)
    frame = shortfall.tail_mean(
        fit, rows.data, quantiles=quantiles, level=level, given=rows.given, scale=scale
    )
    ax, looks, entries = canvas.one(ax), style.lines(len(names)), {}
    is_upper = frame.index.get_level_values("quantile") >= 0.5
    # The two tails are separate curves, and an infinite mean leaves a gap.
    for (row, _), curve in frame.where(np.isfinite(frame)).groupby(["row", is_upper]):
        look = looks[row] | {"marker": "o", "markersize": 3}
        entries[row] = style.banded(ax, curve.index.get_level_values(1), curve, look), names[row]
    style.label(
        ax, x="Quantile", y=f"Mean {style.response(fit, scale)} beyond it", title=rows.words
    )
    legends.add(ax, list(entries.values()), style.interval(frame))
    return ax


def error_density(
    idata: InferenceData,
    grid: ArrayLike | None = None,
    *,
    data: Any = None,
    quantile: float | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The density of the response less its fitted quantile, as from `bqr.error_density`.

    Behind it is a histogram of the residuals, unless some are censored. Where the errors change
    with a covariate, it is drawn at the rows of `data` instead, which are as for `density`.
    """
    fit = Fit.of(idata)
    if not isinstance(fit.model, HasErrors):
        raise InputError("This model has no error term. Draw the response's with bqr.plot.density.")
    design, chosen = fit.design, fit.drawn.quantile(quantile)
    medians = {name: np.median(x, axis=0) for name, x in fit.drawn.draws(chosen).variables.items()}
    residuals = design.response.value - fit.model.terms(medians, design.rows)
    values = _padded_grid(*np.quantile(residuals, [_TAIL, 1 - _TAIL])) if grid is None else grid
    rows, names = _rows(fit, data, None)
    if is_shared := data is None and not fit.model.error_covariates():
        rows, names = Section(rows.data[:1], None, ""), ["Errors"]
    frame = distribution.error_density(fit, values, data=rows.data, quantile=chosen, level=level)

    ax, entries = canvas.one(ax), []
    if is_shared and design.response.is_exact.all():
        span = frame.index.get_level_values("value")
        bins = int(np.clip(2 * len(residuals) ** 0.5, 10, 60))
        ends = (span.min(), span.max())
        totals, edges = np.histogram(residuals, bins, ends, weights=design.weights)
        heights = totals / design.weights.sum() / np.diff(edges)
        entries.append((ax.stairs(heights, edges, fill=True, color="0.85", zorder=0), "Residuals"))
    entries = [*_curves(ax, frame, names), *entries]
    error = f"{style.response(fit)} less its quantile {chosen:g}"
    style.label(ax, x=error, y="Density", title=rows.words)
    ax.set_ylim(bottom=0)
    legends.add(ax, entries, style.interval(frame))
    return ax


def _rows(fit: Fit, data: Any, given: Any) -> tuple[Section, list[str]]:
    """The rows to draw, numbered from 0, and a name for each."""
    if data is not None:
        return _users_rows(fit, as_frame(data), given)
    if not (columns := fit.design.needs(given) if covariates(fit) else []):
        return section(fit, {}, {}), ["All rows"]
    along = Covariate.named(fit, None if given is None else columns[0])
    thirds = pd.Index([along.at_share(share) for share in (0.1, 0.5, 0.9)]).unique()
    values = along.commonest(6) if along.is_factor else thirds
    others = {} if given is None else {name: Covariate(fit, name).typical for name in columns[1:]}
    rows = section(fit, {along.name: values}, others)
    names = [f"{along.name} = {style.value(value)}" for value in values]
    return rows if given is None else rows._replace(given=given), names


def _users_rows(fit: Fit, table: pd.DataFrame, given: Any) -> tuple[Section, list[str]]:
    """Name the user's rows by their labels if those are text, or else by the values that differ."""
    limits.check(len(table), MOST_CURVES, "`data` has {} rows to draw a curve for", "Choose a few.")
    fit.rows(table, given, "latent" if isinstance(fit.model, ModelsCovariates) else None)
    columns = {name: column(table, name) for name in fit.design.needs(given)}
    differ = [name for name, values in columns.items() if values.nunique(dropna=False) > 1]

    def words(names: Any, row: int) -> str:
        return ", ".join(f"{name} = {style.value(columns[name].iloc[row])}" for name in names)

    plain = "Estimate" if len(table) == 1 else "Row {}"
    names = [
        label if isinstance(label, str) else words(differ, row) or plain.format(label)
        for row, label in enumerate(table.index)
    ]
    shared = words([name for name in columns if name not in differ], 0)
    return Section(table.reset_index(drop=True), given, shared), names


def _grid(whole: Whole, rows: Rows, response: ResponseKind | None, scale: Scale) -> np.ndarray:
    """Choose a grid over the rows' distributions, not far past the data or into censored values."""
    fit = whole.lead
    (lower, upper), seen = fit.design.response, fit.design.response.value
    bounds = np.concatenate([lower[np.isfinite(lower)], upper[np.isfinite(upper)]])
    least, most = _padded_grid(bounds.min(), bounds.max())[[0, -1]]
    if response != "latent":
        least = seen.min() if np.isinf(lower).any() and seen.min() <= bounds.min() else least
        most = seen.max() if np.isinf(upper).any() and seen.max() >= bounds.max() else most
    if whole.interval != "prior":
        icdf = whole.at(Cases((rows,))).icdf
        low, high = (np.median(icdf(np.full(len(rows.labels), p)), 0) for p in (_TAIL, 1 - _TAIL))
        if (start := max(least, low.min())) < (end := min(most, high.max())):
            least, most = start, end
    grid, transform = np.linspace(least, most, _POINTS), fit.transform(scale)
    if not transform.steps:
        return grid
    # Undoing a logarithm would stretch the margin past the data over most of the axis.
    if least < bounds.max() < most:
        grid = np.linspace(least, bounds.max(), _POINTS)
    grid = transform.to_original(grid)
    grid = grid[np.isfinite(grid)]
    # Points that are even on both scales keep the curves smooth at both ends.
    return np.union1d(grid[::2], np.linspace(grid[0], grid[-1], _POINTS // 2))


def _on_grid(function: Callable[..., pd.DataFrame], *arguments: Any, **options: Any) -> Any:
    """The rows here are the user's own, but the grid's points are not theirs to count."""
    with collected() as messages:
        frame = function(*arguments, **options)
    fitted.warn_of_grid(messages, is_of_rows=False)
    return frame


def _padded_grid(least: float, most: float) -> np.ndarray:
    margin = _MARGIN * (most - least)
    return np.linspace(least - margin, most + margin, _POINTS)


def _masses(whole: Whole, rows: Rows, transform: Transform) -> list[str]:
    """For each row, describe the probability mass on its limits or bounds, for the legend."""
    (left, right), response, fit = rows.limits, whole.at(Cases((rows,))), whole.lead
    if isinstance(fit.model, HasParts):
        left, right = (np.full(len(left), x) for x in cast(Any, fit.model).support.ends)
    words = [""] * len(rows.labels)
    for limit, is_top in ((left, False), (right, True)):
        if (is_set := np.isfinite(limit)).any():
            at = np.nextafter(limit, -np.inf) if is_top else limit
            under = response.cdf(np.where(is_set, at, 0)).mean(0)
            shares = is_set * (1 - under if is_top else under)
            shown = transform.to_original(limit)
            for row in np.flatnonzero(shares >= 0.005):
                words[row] += f"; {shares[row]:.0%} at {style.value(shown[row])}"
    return words


def _curves(ax: Axes, frame: pd.DataFrame, names: Sequence[str]) -> list[tuple[Artist, str]]:
    looks, entries = style.lines(len(names)), []
    for row, curve in frame.sort_index().groupby("row"):
        line = style.banded(ax, curve.index.get_level_values("value"), curve, looks[row])
        entries.append((line, names[row]))
    return entries
