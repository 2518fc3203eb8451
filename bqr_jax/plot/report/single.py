"""The report on one fit."""

import re
from typing import Any

import numpy as np

from bqr_jax.data.transform import Scale
from bqr_jax.models import registry
from bqr_jax.models.protocols import HasCoefficients, HasParts
from bqr_jax.plot import fitted, style
from bqr_jax.plot.report import gallery, page, splines
from bqr_jax.results import diagnostics, side_by_side
from bqr_jax.results.record import Fit
from bqr_jax.results.summary import summary


def render(fit: Fit, quantiles: Any, level: float, interval: Any, scale: Scale) -> str:
    is_undone = bool(fit.transform(scale).steps)
    messages = fit.posterior.attrs.get("warnings", "").splitlines()
    with page.collecting_warnings(messages):
        chosen = fitted.several(fit, quantiles)
        table = summary(fit, quantiles=chosen, level=level, interval=interval)
        brief = side_by_side.table(fit, quantiles=chosen, level=level)
    curved = [name for term in splines.drawable(fit) for name in term.coefficients]
    brief = brief.drop([*curved, *map(side_by_side.readable, curved)], errors="ignore")
    leading = gallery.curves_of(fit, chosen, level, interval, scale)
    later = gallery.details_of(fit, quantiles, level, interval, scale)
    return page.render(
        "single.html",
        fit=fit,
        model=registry.name_of(fit.model.options),
        has_coefficients=isinstance(fit.model, HasCoefficients),
        has_parts=isinstance(fit.model, HasParts),
        is_uncalibrated=fit.is_calibrated and table.attrs["interval"] == "posterior",
        about=fit.posterior.attrs,
        rows=_rows(fit),
        mixing=diagnostics.mixing(fit),
        most_r_hat=diagnostics.MOST_R_HAT,
        least_size=diagnostics.LEAST_EFFECTIVE_SIZE,
        messages=messages,
        response=style.response(fit),
        is_undone=is_undone,
        has_curves=bool(curved),
        brief_intervals=style.interval(brief),
        brief_columns=[x if isinstance(x, str) else f"Quantile {x:g}" for x in brief.columns],
        brief_cells=[([term], row.tolist()) for term, row in brief.iterrows()],
        intervals=style.interval(table),
        table=table,
        cells=list(page.cells(table)),
        leading=[page.draw(topic, messages) for topic in leading],
        later=[page.draw(topic, messages) for topic in later],
        priors=re.split(r"(?<=\.) (?=[\w ]+: )", fit.model.priors),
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
