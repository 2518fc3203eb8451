"""How well a fit follows its rows, and how fits compare."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from bqr_jax.data import held_out
from bqr_jax.data.conform import conform
from bqr_jax.data.design import Rows
from bqr_jax.data.response import Response
from bqr_jax.data.table import column, plain
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.protocols import HasParts
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate
from bqr_jax.results import arguments, diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.comparison import compare
from bqr_jax.results.record import Fit, most_central
from bqr_jax.results.whole import Cases, Whole, grid_of, shares_below

_MOST_ROWS, _JOINED_DRAWS = 10_000, 50
_SHARES, _MARGIN = (0, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 1), 60
_MOST_BINS, _ROWS_PER_BIN, _MOST_CATEGORIES = 5, 30, 12
_SCORES = {
    "elpd_diff": "Leave-one-out log density less the best's, ± 2 se (higher is better)",
    "mean_log_cpo": "Mean log conditional predictive ordinate (higher is better)",
    "check_loss": "Leave-one-out check loss (lower is better)",
    "gelfand_ghosh": "Gelfand-Ghosh loss (lower is better)",
}
_NEW_SCORES = {
    "check_loss": "Check loss on new rows less the best's, ± 2 se (lower is better)",
    "crps": "CRPS on new rows less the best's, ± 2 se (lower is better)",
    "log_score": "Log score on new rows less the best's, ± 2 se (higher is better)",
}


def calibration(
    idata: InferenceData,
    x: str | None = None,
    *,
    data: Any = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The share of rows below each fitted quantile, in groups, against the share it should be.

    Rows are grouped by the column `x`, or by their fitted value. A point outside its grey band,
    which holds `level` of the shares that chance would give, shows where the model misses. Where
    censoring hides which side a row is on, a bar spans the shares that are possible. The axis is
    stretched in the tails. The fitted rows show a model that is too stiff, and new rows in `data`
    also show one that overfits.
    """
    fit, level = Fit.of(idata).thinned(fitted.FEW_DRAWS), arguments.probability(level, "`level`")
    design, rows, chosen = fit.design, fit.model.rows, _shown(fit, quantiles)
    along = None if x is None else Covariate.named(fit, x)
    values = None if along is None else along.values
    if data is not None:
        table = held_out.with_responses([design], data)
        rows, weights = fit.rows(table), held_out.weights_in(design, table)
        weights = np.ones(len(table)) if weights is None else weights
        if design.sampling is not None:
            weights = weights * weights.sum() / (weights @ weights)
        design = replace(design, response=held_out.responses(design, table)[0], weights=weights)
        values = along and conform(plain(column(table, along.name)), along.values)
    if not grid_of(fit):
        diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    some = fitted.some_rows(design.weights > 0, _MOST_ROWS)
    # The median of the draws sits on a censoring limit if most of them do, and their mean does not.
    heights = {q: _medians(fit, rows.take(some), q) for q in chosen}
    central = most_central(chosen)
    if along is None or values is None:
        groups = _bins(pd.Series(heights[central]))
    elif along.is_factor:
        levels = along.commonest(_MOST_CATEGORIES)
        groups = {each: (values.iloc[some] == each).to_numpy() for each in levels}
    else:
        groups = _bins(values.iloc[some])
    groups = {name: is_in for name, is_in in groups.items() if is_in.any()}
    weights = np.stack(list(groups.values())) * design.weights[some]
    totals, response = weights.sum(axis=1), Response(*np.array(design.response)[:, some])

    ax, entries = canvas.one(ax), []
    for index, (quantile, look) in enumerate(zip(chosen, style.lines(len(chosen)), strict=True)):
        places = np.arange(len(groups)) + 0.7 * ((index + 0.5) / len(chosen) - 0.5)
        counts = np.maximum(totals.round(), 1)
        low, high = np.divide(stats.binom.interval(level, counts, quantile), counts)
        width = min(0.3, 0.6 / len(chosen))
        chance = ax.bar(places, high - low, width, low, color="0.87")
        ax.axhline(quantile, color=style.GREY, linewidth=0.7, zorder=1)
        least, most = shares_below([fit], response, heights[quantile]) @ weights.T / totals
        ax.vlines(places, least, most, color=look["color"])
        marker = style.MARKERS[index % len(style.MARKERS)]
        ends = ax.plot([*places, *places], [*least, *most], marker, color=look["color"])[0]
        entries.append((ends, f"{quantile:g}"))
    style.categories(ax, list(groups))
    by = along.label if along else f"Fitted quantile {central:g} of {style.response(fit)}"
    style.label(ax, x=by, y="Share of rows below the fitted quantile")
    entries = [*entries[::-1], (chance[0], f"{100 * level:g}% by chance")]
    # On this scale a share's error is the same everywhere, so a miss in a tail is as plain as any.
    ax.set_yscale("function", functions=(_stretched, _unstretched))
    ax.set_yticks(_SHARES, [f"{each:g}" for each in _SHARES])
    ax.set_ylim(-0.001, 1.001)
    legends.beside(ax, entries, "Quantile", handlelength=1)
    return ax


def comparison(
    fits: Mapping[str, InferenceData] | pd.DataFrame,
    *,
    score: str = "elpd_diff",
    ax: Axes | None = None,
) -> Axes:
    """A score for each fit, best first. Give the fits by name, or the table from `compare`.

    `score` is "elpd_diff" by default, or "mean_log_cpo", "check_loss" or "gelfand_ghosh". For a
    table of scores on new rows it is "check_loss" by default, or "crps" or "log_score".
    """
    is_new = isinstance(fits, pd.DataFrame) and "check_loss_diff" in fits
    labels = _NEW_SCORES if is_new else _SCORES
    if (score := "check_loss" if is_new and score == "elpd_diff" else score) not in labels:
        raise unknown("score", score, labels)
    table, words = fits if isinstance(fits, pd.DataFrame) else compare(fits), labels[score]
    score, error = (f"{score}_diff", f"{score}_diff_se") if is_new else (score, "diff_se")
    if table.index.names != ["model", "quantile"] or not {score, error} <= {*table.columns}:
        raise InputError(
            "Give the fits by name, or the whole table that bqr.compare returns, with that score."
        )
    is_loss = "lower" in words
    table = table.sort_values(["quantile", score], ascending=[True, is_loss])
    has_several = table.index.get_level_values("quantile").nunique() > 1
    names = [f"{model}, at {q:g}" if has_several else model for model, q in table.index]

    ax, places, scores = canvas.one(ax), np.arange(len(table)), table[score].to_numpy(float)
    if score.endswith("_diff"):
        reach = 2 * table[error].to_numpy(float)
        ax.hlines(places, scores - reach, scores + reach, color=style.INK)
        ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    ax.plot(scores, places, "o", color=style.INK)
    for place in places[np.isnan(scores)]:
        ax.text(0.02, place, "not comparable", va="center", transform=ax.get_yaxis_transform())
    ax.set_yticks(places, [style.text(name, 30) for name in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    style.label(ax, x=words)
    return ax


def _shown(fit: Fit, quantiles: Any) -> list[float]:
    """Of a fit that has a whole distribution, the usual centiles."""
    if grid_of(fit):
        return fitted.few(fitted.CENTILES if quantiles is None else arguments.quantiles(quantiles))
    if quantiles is None and isinstance(fit.model, HasParts):
        return fitted.few(fitted.filled_in(fit, fitted.CENTILES))
    return fitted.few(fitted.several(fit, quantiles))


def _medians(fit: Fit, rows: Rows, quantile: float) -> np.ndarray:
    if not grid_of(fit):
        return fitted.centres(fit, rows, quantile, np.median)

    def median(at: Any, part: slice) -> np.ndarray:
        return np.median(at.icdf(np.full(len(rows.labels[part]), quantile)), axis=0)

    return np.hstack(Whole(fit, _JOINED_DRAWS).map(median, Cases((rows,))))


def _stretched(shares: Any) -> np.ndarray:
    inside = np.clip(shares, 0, 1)
    return np.arcsin(2 * inside - 1) + _MARGIN * (shares - inside)


def _unstretched(angles: Any) -> np.ndarray:
    inside = np.clip(angles, -np.pi / 2, np.pi / 2)
    return (np.sin(inside) + 1) / 2 + (angles - inside) / _MARGIN


def _bins(values: pd.Series) -> dict[str, np.ndarray]:
    """Rows in groups of about equal size, each under the name of its range."""
    count = int(np.clip(values.count() // _ROWS_PER_BIN, 1, _MOST_BINS))
    ranks = values.rank(method="dense" if values.nunique() <= count else "average", pct=True)
    codes, groups = np.ceil(ranks.to_numpy() * count - 1e-9), dict[str, np.ndarray]()
    for code in np.unique(codes[~np.isnan(codes)]):
        members = values[codes == code]
        name = " to ".join(dict.fromkeys(map(style.value, (members.min(), members.max()))))
        groups[name] = groups.get(name, False) | (codes == code)
    return groups
