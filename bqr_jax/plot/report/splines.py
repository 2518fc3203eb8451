"""The curves of splines and polynomials, whose coefficients mean nothing one at a time."""

from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.plot import canvas, legends, linear, style, terms
from bqr_jax.plot.covariates import Covariate, section
from bqr_jax.plot.curves import ticks
from bqr_jax.plot.linear import LinearTerm
from bqr_jax.results.record import Fit

_ALONG, _MOST_LEVELS = 120, 12


def drawable(fit: Fit) -> list[LinearTerm]:
    """The terms that are a curve in one column, or one for each level of a factor."""

    def is_curve(term: LinearTerm) -> bool:
        along, *others = (Covariate(fit, name) for name in term.columns)
        is_by_factor = all(x.is_factor and len(x.distinct) <= _MOST_LEVELS for x in others)
        return not along.is_factor and len(others) <= 1 and is_by_factor

    return [term for term in linear.terms(fit) if len(term.curved) == 1 and is_curve(term)]


def draw(
    fit: Fit, term: LinearTerm, *, quantiles: list[float], level: float, interval: Any, ax: Any
) -> None:
    """What the term adds to each quantile, less its mean over the rows."""
    design, fit = fit.design, fit.with_interval(interval)
    along, *others = (Covariate(fit, name) for name in term.columns)
    places = [design.terms.index(name) for name in term.coefficients]
    coefficients = {at: fit.draws(at).coefficients[:, places] for at in quantiles}

    for at in [{x.name: value} for x in others for value in x.distinct] or [{}]:
        is_in = (design.frame[list(at)] == pd.Series(at)).all(axis=1).to_numpy()
        if not (fitted := design.rows.matrix[is_in][:, places]).any():
            continue
        seen, grid = along.values[is_in], along.grid(_ALONG)
        ends = seen.agg(["min", "max"]).unique()
        grid = grid[(grid > seen.min()) & (grid < seen.max())].union(ends)
        rows = section(fit, {along.name: grid}, at)
        basis = fit.rows(rows.data, groups=rows.groups).matrix[:, places]
        basis = basis - np.average(fitted, axis=0, weights=design.weights[is_in])
        (panel,) = canvas.panels(ax, 1)
        x, rug = along.places(grid), along.places(seen)
        entries = terms.curves(panel, x, basis, coefficients, rug, level)
        ticks(panel, along)
        title = ", ".join([term.name, *(f"{n} = {style.value(v)}" for n, v in at.items())])
        meaning = f"Added to {style.response(fit)}"
        style.label(panel, x=along.label, y=meaning, title=style.term(title))
        legends.add(panel, entries, f"{100 * level:g}% intervals")
