"""Conditional quantiles, with bands."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bqr_jax.data.design import Rows
from bqr_jax.data.transform import Scale
from bqr_jax.errors import InputError
from bqr_jax.models.protocols import HasAllQuantiles, ModelsCovariates
from bqr_jax.results import arguments, diagnostics, sizes
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.calibration import Calibration, has_own_centre, interval_kind
from bqr_jax.results.predictive import by_draw_and_row
from bqr_jax.results.record import Fit, ResponseKind, chunks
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
    interval: Literal["auto", "calibrated", "posterior"] = "auto",
    draws: bool = False,
    rearrange: bool = False,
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
        Sort each row's quantiles so that none cross, which cannot increase their total error
        (Chernozhukov, Fernández-Val and Galichon 2010). The means and each end of the
        intervals are sorted apart. With `draws=True`, each draw is sorted.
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
    With `draws=True`, an array with dimensions `(chain, draw, quantile, row)` instead; calibrated
    draws are the posterior's, moved to the calibrated mean and covariance. A stack's
    interval is the weighted mean of its fits' intervals, which is as if their errors went together.
    """
    if isinstance(idata, Stack):
        if draws:
            raise InputError("A stack has no draws of its own. Ask one of its `fits` for them.")
        options = {"level": level, "interval": interval, "groups": groups}
        return _blend(idata, data, quantiles, scale, given=given, response=response, **options)
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    transform = fit.transform(scale)
    if isinstance(fit.model, ModelsCovariates) and not draws:
        every = int(np.clip(fit.num_draws // _FEWEST_SOLVED, 1, _SOLVED_EVERY))
        fit = fit.thinned(-(-fit.num_draws // every))
    kind, chosen = interval_kind(fit, interval), fit.quantiles(quantiles)
    rows = fit.rows(data, given, response, groups=groups)
    sizes.check_table(len(rows.labels) * len(chosen), "Predict fewer rows or quantiles at once.")
    predictors = {q: _Predictor(fit, q, is_calibrated=kind == "calibrated") for q in chosen}
    diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit, rows))
    if draws:
        functions = {q: partial(predictor.draws, rows) for q, predictor in predictors.items()}
        values = by_draw_and_row(functions, fit.posterior, rows).assign_attrs(interval=kind)
        if rearrange:
            values.values.sort(axis=2)
        means = values.values.mean(axis=(0, 1))
        diagnostics.warn_of(diagnostics.past_limits(fit, means, "quantiles", response, scale))
        return values.copy(data=transform.to_original(values.values))

    parts = list(chunks(len(rows.labels), fit.posterior))
    each = [np.hstack([p.band(rows, part, level) for part in parts]) for p in predictors.values()]
    bands = np.stack(each, axis=-1)
    if rearrange:
        bands.sort(axis=-1)
    elif data is not None and not isinstance(fit.model, HasAllQuantiles):
        diagnostics.warn_of(diagnostics.crossing(bands[0].T, chosen, "these"))
    diagnostics.warn_of(diagnostics.past_limits(fit, bands[0], "quantiles", response, scale))
    columns = dict(zip(BAND, transform.to_original(bands), strict=True))
    return table(columns, {"row": rows.labels, "quantile": chosen}, kind, level)


def _blend(stack: Stack, data: Any, quantiles: Any, scale: Scale, **options: Any) -> pd.DataFrame:
    chosen, transform, parts = stack.quantiles(quantiles), stack.lead.transform(scale), []
    if data is not None:
        data = stack.complete(data)
    for name, fit in stack.used.items():
        found = predict(fit, data, quantiles=chosen, rearrange=True, **options)
        bands = found.to_numpy().reshape(-1, len(chosen), len(BAND)).transpose(2, 0, 1)
        parts.append(
            stack.weights[name] * (bands[:, stack.orders[name]] if data is None else bands)
        )
    labels = stack.lead.design.rows.labels if data is None else data.index
    columns = dict(zip(BAND, transform.to_original(sum(parts)), strict=True))
    return table(columns, {"row": labels, "quantile": chosen}, "blended", options["level"])


class _Predictor:
    """Predicts one fitted quantile at any rows, from calibrated or raw posterior draws."""

    def __init__(self, fit: Fit, quantile: float, *, is_calibrated: bool) -> None:
        self._model, self._posterior = fit.model, fit.draws(quantile)
        self._calibration = Calibration.of(fit, quantile) if is_calibrated else None
        self._draws = self._posterior
        if self._calibration is not None:
            self._draws = self._calibration.stretch(self._posterior)
        self._is_recentred = has_own_centre(fit, quantile)

    def draws(self, rows: Rows, part: slice) -> np.ndarray:
        return self._model.quantiles(self._draws, rows.take(part))

    def band(self, rows: Rows, part: slice, level: float) -> np.ndarray:
        """Stack the mean and the interval."""
        if self._calibration is None or len(self._model.terms) > 1:
            return band(self.draws(rows, part), level)
        some = rows.take(part)
        plane = self._calibration.of_functions(some.matrix)
        mean = (plane := plane._replace(mean=plane.mean + some.offset)).mean
        if self._model.limits and not self._is_recentred:
            mean = self._model.quantiles(self._posterior, some).mean(axis=0)
        return some.limits.clip(np.stack([mean, *plane.interval(level)]))
