"""Average marginal effects against the quantile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data import limits
from bqr_jax.data.transform import Scale
from bqr_jax.models.protocols import HasCoefficients, HasParts
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.covariates import Covariate
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.effects import effects as average_effects
from bqr_jax.results.record import Fit

MOST_LINES = 12
_SPREAD = 0.12


def effects(
    idata: InferenceData,
    variable: str | None = None,
    *,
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
    options = {"by": by, "data": data, "quantiles": chosen, "level": level, "scale": scale}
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
        meaning = f"Average effect on {response}, with {style.interval(table)}"
        style.label(panel, x="Quantile", y=meaning, title=style.term(term))
        if by and (panel is axes[0] or isinstance(ax, canvas.Sheets)):
            legends.add(panel, entries)
    return axes


def _name(columns: Sequence[str], values: Sequence[Any]) -> str:
    return ", ".join(f"{x} = {style.in_full(y)}" for x, y in zip(columns, values, strict=True))
