"""Effects, and the parts of a gap, against the quantile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bqr_jax.data import limits
from bqr_jax.data.transform import Scale
from bqr_jax.models.protocols import HasCoefficients, HasParts
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.changes import covariate
from bqr_jax.results.effects import PARTS, Kind
from bqr_jax.results.effects import decompose as decomposed
from bqr_jax.results.effects import effects as average_effects
from bqr_jax.results.record import Fit

MOST_LINES = 12
_SPREAD = 0.12


def effects(
    idata: InferenceData,
    variable: str | None = None,
    *,
    kind: Kind = "conditional",
    by: str | Sequence[str] | None = None,
    data: Any = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    scale: Scale = "model",
    ax: Any = None,
) -> np.ndarray:
    """A column's average effect against the quantile, with a line for each value of `by`.

    A number has one panel, and a factor has one for each level but the first. `variable` is by
    default the first numeric column. The other arguments are as for `bqr.effects`, and the default
    `quantiles` as for `coefficients`, except that `density` shows those of `fan`.
    """
    fit = Fit.of(idata)
    column = Covariate.named(fit, variable).name
    is_quick = quantiles is None and isinstance(fit.model, HasCoefficients | HasParts)
    chosen = fitted.filled_in(fit, fitted.TWENTIETHS) if is_quick else None
    chosen = chosen or fitted.several(fit, quantiles)
    if kind == "population" and quantiles is None:
        chosen = list(fitted.TWENTIETHS)
    options = {
        "kind": kind,
        "by": by,
        "data": data,
        "quantiles": chosen,
        "level": level,
        "scale": scale,
    }
    table = average_effects(fit, column, **options)  # type: ignore[arg-type]
    # By position, since a column in `by` may be called "term" too.
    terms = table.index.get_level_values(1)
    names = pd.Index([_name(table.index.names[2:], key[2:]) for key in table.index])
    groups, what = names.unique(), "`by` has {} values to draw a line for"
    limits.check(len(groups), MOST_LINES, what, "Cut it into bands, or give fewer rows as `data`.")

    axes, response = canvas.panels(ax, terms.nunique()), style.response(fit, scale)
    for panel, term in zip(axes, terms.unique(), strict=True):
        entries = []
        for index, look in enumerate(style.lines(len(groups))):
            curve = table[(terms == term) & (names == groups[index])]
            marker = style.MARKERS[index % len(style.MARKERS)]
            if len(chosen) == 1:
                place = chosen[0] + _SPREAD * ((index + 0.5) / len(groups) - 0.5)
                line = style.barred(panel, [place], curve, look["color"], marker)
            else:
                points = {"marker": marker if len(chosen) < 10 else "", "markersize": 4}
                line = style.banded(panel, chosen, curve, look | points)
            entries.append((line, groups[index]))
        style.zero(panel)
        panel.set_xlim(0, 1)
        if len(chosen) == 1:
            panel.set(xticks=chosen, xlim=(chosen[0] - _SPREAD, chosen[0] + _SPREAD))
        what = "Effect on the population's" if kind == "population" else "Average effect on"
        meaning = f"{what} {response}, with {style.interval(table)}"
        style.label(panel, x="Quantile", y=meaning, title=style.term(term))
        if by and (panel is axes[0] or isinstance(ax, canvas.Sheets)):
            legends.add(panel, entries)
    return axes


def decompose(
    idata: InferenceData,
    group: str,
    *,
    data: Any = None,
    quantiles: float | Sequence[float] = fitted.TWENTIETHS,
    level: float = 0.95,
    scale: Scale = "model",
    ax: Axes | None = None,
) -> Axes:
    """The gap between two groups and its two parts, as from `bqr.decompose`."""
    fit = Fit.of(idata)
    table = decomposed(fit, group, data=data, quantiles=quantiles, level=level, scale=scale)
    ax, entries = canvas.one(ax), []
    for part, look, marker in zip(PARTS, style.lines(len(PARTS)), style.MARKERS, strict=False):
        curve = table.xs(part, level="part")
        points = {"marker": marker if len(curve) < 10 else "", "markersize": 4}
        entries.append((style.banded(ax, curve.index, curve, look | points), part.capitalize()))
    style.zero(ax)
    ax.set_xlim(0, 1)
    first, second = map(
        style.in_full, fit.design.frame[covariate(fit, group)].dropna().sort_values().unique()
    )
    title = f"{style.term(group)} = {second}, less {style.term(group)} = {first}"
    style.label(ax, x="Quantile", y=f"Difference in {style.response(fit, scale)}", title=title)
    legends.add(ax, entries, style.interval(table))
    return ax


def _name(columns: Sequence[str], values: Sequence[Any]) -> str:
    return ", ".join(f"{x} = {style.in_full(y)}" for x, y in zip(columns, values, strict=True))
