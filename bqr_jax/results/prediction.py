"""Conditional quantiles, with bands."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bqr_jax.data.design import Rows
from bqr_jax.data.transform import Scale
from bqr_jax.errors import InputError
from bqr_jax.models.protocols import HasAllQuantiles, ModelsCovariates
from bqr_jax.results import arguments, diagnostics, sizes
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.predictive import by_draw_and_row
from bqr_jax.results.record import Fit, Interval, ResponseKind, chunks
from bqr_jax.results.stacking import Stack
from bqr_jax.results.tables import BAND, band, table

# `density` solves an equation for each draw, row and quantile. Its neighbouring draws are alike, so
# bands are made from a part of them.
_SOLVED_EVERY, _FEWEST_SOLVED = 7, 500


def predict(
    idata: InferenceData | Stack,
    data: Any = None,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    draws: bool = False,
    rearrange: bool = True,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    groups: bool = True,
    scale: Scale = "model",
) -> pd.DataFrame | xr.DataArray:
    """Predict conditional quantiles of the response, at new rows or at the fitted ones.

    The interval is the uncertainty of the quantile itself, not a range for new responses.
    `quantiles`, `level` and `interval` are as for `summary`. A joint model warns of rows outside
    the region where its quantiles cannot cross, and `density` of rows far from its data.

    Parameters
    ----------
    rearrange
        Sort each row's quantiles within each draw, so that none cross. That cannot increase their
        total error (Chernozhukov, Fernández-Val and Galichon 2010). Where the quantiles were drawn
        apart, a table's means and ends are sorted instead. False gives the lines as fitted.
    given
        For `density`: the covariates to condition on, by name. The others are integrated out, as
        is any missing value.
    response
        For `density` with `left=` or `right=` limits. "observed", the default, is the response as
        recorded, which piles up on them. "latent" is the response before censoring, and
        "uncensored" is the response given that it lies between them.
    groups
        Whether to add the group terms: a known group's own effects, or for a new group a draw from
        the groups' distribution, which widens the interval. False sets them to zero, and their
        columns are then not needed.
    scale
        "model" is that of the formula's left side. "original" undoes a rising transform there, so
        that a fit of `log(wage)` answers in dollars. The estimate and the interval's ends are each
        carried back.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row` (the labels of `data`) and `quantile`.
    `density` makes them from every seventh draw, but from no fewer than 500.
    With `draws=True`, an array with dimensions `(chain, draw, quantile, row)` instead. A
    stack's interval is the weighted mean of its fits' intervals, as if their errors went together.
    """
    if isinstance(idata, Stack):
        if draws:
            raise InputError("A stack has no draws of its own. Ask one of its `fits` for them.")
        options = {"level": level, "interval": interval, "groups": groups, "rearrange": rearrange}
        return _blend(idata, data, quantiles, scale, given=given, response=response, **options)
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    transform = fit.transform(scale)
    if isinstance(fit.model, ModelsCovariates) and not draws:
        every = int(np.clip(fit.num_draws // _FEWEST_SOLVED, 1, _SOLVED_EVERY))
        fit = fit.thinned(-(-fit.num_draws // every))
    fit, chosen = fit.with_interval(interval), fit.quantiles(quantiles)
    rows = fit.rows(data, given, response, groups=groups)
    sizes.check_table(len(rows.labels) * len(chosen), "Predict fewer rows or quantiles at once.")
    diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit, rows))
    # Sorting among all the fitted quantiles keeps separate calls in order too.
    is_whole = rearrange and not isinstance(fit.model, HasAllQuantiles)
    among = sorted(fit.quantiles() if is_whole else chosen)
    places = [among.index(at) for at in chosen]
    parts = _by_chunk(fit, rows, among, is_sorted=rearrange and (draws or fit.is_joint))
    if draws:
        values = by_draw_and_row((each[places] for each in parts), chosen, fit.posterior, rows)
        means = values.values.mean(axis=(0, 1))
        diagnostics.warn_of(diagnostics.past_limits(fit, means, "quantiles", response, scale))
        return values.copy(data=transform.to_original(values.values)).assign_attrs(
            interval=fit.interval
        )

    if fit.is_joint or not rearrange:
        bands = np.hstack([band(each[places].transpose(1, 2, 0), level) for each in parts])
    else:
        bands = np.sort(np.hstack([band(x.transpose(1, 2, 0), level) for x in parts]))[..., places]
    diagnostics.warn_of(diagnostics.past_limits(fit, bands[0], "quantiles", response, scale))
    columns = dict(zip(BAND, transform.to_original(bands), strict=True))
    return table(columns, {"row": rows.labels, "quantile": chosen}, fit.interval, level)


def _blend(stack: Stack, data: Any, quantiles: Any, scale: Scale, **options: Any) -> pd.DataFrame:
    chosen, transform, parts = stack.quantiles(quantiles), stack.lead.transform(scale), []
    if data is not None:
        data = stack.complete(data)
    for name, fit in stack.used.items():
        found = predict(fit, data, quantiles=chosen, **options)
        bands = found.to_numpy().reshape(-1, len(chosen), len(BAND)).transpose(2, 0, 1)
        parts.append(
            stack.weights[name] * (bands[:, stack.orders[name]] if data is None else bands)
        )
    labels = stack.lead.design.rows.labels if data is None else data.index
    columns = dict(zip(BAND, transform.to_original(sum(parts)), strict=True))
    return table(columns, {"row": labels, "quantile": chosen}, "blended", options["level"])


def _by_chunk(
    fit: Fit, rows: Rows, quantiles: list[float], *, is_sorted: bool
) -> Iterator[Float[np.ndarray, "quantile sample n"]]:
    draws = [fit.draws(at) for at in quantiles]
    for part in chunks(len(rows.labels), fit.posterior, len(quantiles)):
        values = np.stack(fit.model.several_quantiles(draws, rows.take(part)))
        if is_sorted and (is_crossed := (values[1:] < values[:-1]).any(axis=0)).any():
            values[:, is_crossed] = np.sort(values[:, is_crossed], axis=0)
        yield values
