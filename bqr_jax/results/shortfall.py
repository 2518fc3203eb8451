"""The mean of the response beyond a quantile, which is the expected shortfall."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import listing
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.results import arguments, diagnostics, sizes
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.stacking import Stack
from bqr_jax.results.tables import BAND, band, table
from bqr_jax.results.whole import Whole

_DRAWS = 1000
# The quantiles are integrated until the log of the tail's probability has fallen this far. The rest
# goes on as the power that they follow there.
_DEPTH, _NODES, _STEP = 5.0, 12, 0.5


def tail_mean(
    idata: InferenceData | Stack,
    data: Any,
    *,
    quantiles: float | Sequence[float],
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The mean response beyond each quantile, on the side away from the median.

    That is the expected shortfall. At 0.5 it is the mean of the upper half. The fit must have a
    whole distribution, as for `cdf`, and the other arguments are as for `predict`.

    A draw whose tail is too heavy to have a mean gives an infinite one. If that reaches the
    interval, a warning says so.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row` and `quantile`. `mean` is the median of
    the draws, since one infinite draw would decide their average.
    """
    whole, level = Whole(idata, _DRAWS, scale=scale), arguments.probability(level, "`level`")
    chosen, transform = arguments.quantiles(quantiles), whole.transform
    cases, signs = whole.cases(data, given), np.where(np.array(chosen) < 0.5, -1, 1)
    sizes.check_table(len(cases.labels) * len(chosen), "Use fewer rows or quantiles.")

    def summarise(at: Any, part: slice) -> np.ndarray:
        ones = np.ones(len(cases.labels[part]))
        each = [_outwards(at, quantile * ones, transform) for quantile in chosen]
        return band(np.stack(each, axis=-1), level, "median")

    centre, near, far = np.hstack(whole.map(summarise, cases)) * signs
    diagnostics.warn_of(_warnings(whole, chosen, centre, far))
    columns = dict(zip(BAND, (centre, np.minimum(near, far), np.maximum(near, far)), strict=True))
    return table(columns, {"row": cases.labels, "quantile": chosen}, whole.interval, level)


def _outwards(at: Any, quantile: np.ndarray, transform: Transform) -> PerDrawAndRow:
    """The tail's mean, with its sign turned in a lower tail."""
    sign, mass = (-1, quantile) if quantile[0] < 0.5 else (1, 1 - quantile)

    def height(depth: float) -> PerDrawAndRow:
        beyond = mass * np.exp(-depth)
        return sign * transform.to_original(at.icdf(beyond if sign < 0 else 1 - beyond))

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    depths = (nodes + 1) * _DEPTH / 2
    weights = weights * np.exp(-depths) * _DEPTH / 2
    inner: Any = sum(weight * height(x) for weight, x in zip(weights, depths, strict=True))
    before, last, after = (height(_DEPTH + _STEP * x) for x in (-1, 0, 1))
    with np.errstate(all="ignore"):
        # Where the quantiles have all but stopped, at a limit or a heap, their ratio is noise.
        is_rising = last - before > 1e-9 * (abs(last) + abs(inner))
        index = np.where(is_rising, np.log((after - last) / (last - before)) / _STEP, 0)
        rest = np.where(index >= 1, np.inf, last + (after - before) / (2 * _STEP) / (1 - index))
    return np.where(np.isinf(after), np.inf, inner + np.exp(-_DEPTH) * rest)


def _warnings(whole: Whole, chosen: list[float], centre: Any, far: Any) -> Iterator[str]:
    quantiles, (lower, upper) = np.array(chosen), whole.lead.design.response
    has_none = np.isinf(centre).any(axis=0)
    for is_so, verb, outcome in (
        (has_none, "is", "The result is infinite. Report quantiles instead."),
        (np.isinf(far).any(axis=0) & ~has_none, "may be", "Its interval has no outer end."),
    ):
        if is_so.any():
            levels = listing(quantiles[is_so])
            yield f"The tail beyond {levels} {verb} too heavy to have a mean. {outcome}"
    value = whole.lead.design.response.value
    is_hidden = np.where(
        quantiles < 0.5, np.isinf(lower[value.argmin()]), np.isinf(upper[value.argmax()])
    )
    if is_hidden.any() and not whole.lead.is_cut_off():
        yield (
            f"Censoring hides the far end of the tail beyond {listing(quantiles[is_hidden])}, so "
            "its mean rests on the shape that is assumed there."
        )
