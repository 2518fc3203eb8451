"""How well a fit follows its rows, and how fits compare."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from bqr_jax.errors import InputError, unknown
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate
from bqr_jax.results import arguments, diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.comparison import compare
from bqr_jax.results.record import Fit, most_central

_MOST_ROWS = 10_000
_MOST_BINS, _ROWS_PER_BIN, _MOST_CATEGORIES = 5, 30, 12
_SCORES = {
    "elpd_diff": "Leave-one-out log density less the best's, ± 2 se (higher is better)",
    "mean_log_cpo": "Mean log conditional predictive ordinate (higher is better)",
    "check_loss": "Leave-one-out check loss (lower is better)",
    "gelfand_ghosh": "Gelfand-Ghosh loss (lower is better)",
}


def calibration(
    idata: InferenceData,
    x: str | None = None,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The share of rows below each fitted quantile, in groups, against the share it should be.

    Rows are grouped by the column `x`, or by their fitted value. A point outside its grey band,
    which holds `level` of the shares that chance would give, shows where the model misses. Where
    censoring hides which side a row is on, a bar spans the shares that are possible. The rows are
    those that were fitted, so this finds a model that is too stiff, and not one that overfits.
    """
    fit, level = Fit.of(idata).thinned(fitted.FEW_DRAWS), arguments.probability(level, "`level`")
    design, chosen = fit.design, fitted.few(fitted.several(fit, quantiles))
    along = None if x is None else Covariate.named(fit, x)
    diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    some = fitted.some_rows(design.weights > 0, _MOST_ROWS)
    # The median of the draws sits on a censoring limit if most of them do, and their mean does not.
    heights = {q: fitted.centres(fit, fit.model.rows.take(some), q, np.median) for q in chosen}
    central = most_central(chosen)
    if along is None:
        groups = _bins(pd.Series(heights[central]))
    elif along.is_factor:
        values, levels = along.values.iloc[some], along.commonest(_MOST_CATEGORIES)
        groups = {each: (values == each).to_numpy() for each in levels}
    else:
        groups = _bins(along.values.iloc[some])
    groups = {name: is_in for name, is_in in groups.items() if is_in.any()}
    weights = np.stack(list(groups.values())) * design.weights[some]
    totals, (lower, upper) = weights.sum(axis=1), (bound[some] for bound in design.response)

    ax, entries = canvas.one(ax), []
    for index, (quantile, look) in enumerate(zip(chosen, style.lines(len(chosen)), strict=True)):
        places = np.arange(len(groups)) + 0.7 * ((index + 0.5) / len(chosen) - 0.5)
        counts = np.maximum(totals.round(), 1)
        low, high = np.divide(stats.binom.interval(level, counts, quantile), counts)
        width = min(0.3, 0.6 / len(chosen))
        chance = ax.bar(places, high - low, width, low, color="0.87")
        ax.axhline(quantile, color=style.GREY, linewidth=0.7, zorder=1)
        least = weights @ (upper < heights[quantile]) / totals
        most = weights @ (lower <= heights[quantile]) / totals
        ax.vlines(places, least, most, color=look["color"])
        marker = style.MARKERS[index % len(style.MARKERS)]
        ends = ax.plot([*places, *places], [*least, *most], marker, color=look["color"])[0]
        entries.append((ends, f"{quantile:g}"))
    style.categories(ax, list(groups))
    by = along.label if along else f"Fitted quantile {central:g} of {style.response(fit)}"
    style.label(ax, x=by, y="Share of rows below the fitted quantile")
    entries = [*entries[::-1], (chance[0], f"{100 * level:g}% by chance")]
    ax.set_ylim(-0.02, 1.02)
    legends.beside(ax, entries, "Quantile", handlelength=1)
    return ax


def comparison(
    fits: Mapping[str, InferenceData] | pd.DataFrame,
    *,
    score: Literal["elpd_diff", "mean_log_cpo", "check_loss", "gelfand_ghosh"] = "elpd_diff",
    ax: Axes | None = None,
) -> Axes:
    """A score for each fit, best first. Give the fits by name, or the table from `compare`."""
    if score not in _SCORES:
        raise unknown("score", score, _SCORES)
    table = fits if isinstance(fits, pd.DataFrame) else compare(fits)
    if table.index.names != ["model", "quantile"] or not {score, "diff_se"} <= {*table.columns}:
        raise InputError("Give the fits by name, or the whole table that bqr.compare returns.")
    is_loss = "lower" in _SCORES[score]
    table = table.sort_values(["quantile", score], ascending=[True, is_loss])
    has_several = table.index.get_level_values("quantile").nunique() > 1
    names = [f"{model}, at {q:g}" if has_several else model for model, q in table.index]

    ax, places, scores = canvas.one(ax), np.arange(len(table)), table[score].to_numpy(float)
    if score == "elpd_diff":
        reach = 2 * table["diff_se"].to_numpy(float)
        ax.hlines(places, scores - reach, scores + reach, color=style.INK)
        ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    ax.plot(scores, places, "o", color=style.INK)
    for place in places[np.isnan(scores)]:
        ax.text(0.02, place, "not comparable", va="center", transform=ax.get_yaxis_transform())
    ax.set_yticks(places, [style.text(name, 30) for name in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    style.label(ax, x=_SCORES[score])
    return ax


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
