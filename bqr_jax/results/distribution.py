"""The response's whole conditional distribution, with bands, under a posterior or a prior."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bqr_jax.data.design import Rows
from bqr_jax.data.response import Limits
from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import InputError
from bqr_jax.models.base import Draws
from bqr_jax.models.protocols import HasAllQuantiles, HasErrors, ModelsCovariates
from bqr_jax.results import arguments, diagnostics, sizes
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, ResponseKind, chunks
from bqr_jax.results.tables import BAND, Centre, band, table

# From draws, rows and one value per row to a result for each draw and row.
AtValues = Callable[[Draws, Rows, np.ndarray], np.ndarray]
_QUADRATURE_NODES = 15


def density(
    idata: InferenceData,
    data: Any,
    grid: ArrayLike,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The model's density of the response at each value of `grid`, for each row of `data`.

    `grid` is on the scale of the formula's left side, after any transform there, unless `scale` is
    "original". The `mean` is the predictive density: the posterior's for a fit, and the prior's for
    what `sample_prior` returns. Bands are not calibrated.

    Except in a joint model, each fitted quantile is a model of its own. `quantile` chooses one, by
    default the nearest to the median. In a Tobit model this is the density between the limits;
    `cdf` shows the mass on them. A joint model leaves out, with a warning, the draws whose
    quantiles cross at a row. `given`, `response` and `scale` are as for `predict`.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row` and `value`.
    """
    fit = Fit.of(idata)
    values, rows = _responses(fit, grid, response, scale), _rows(fit, data, given, response)
    return _on_grid(fit, _at_responses(fit, "density", scale), rows, values, quantile, level)


def cdf(
    idata: InferenceData,
    data: Any,
    grid: ArrayLike,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The probability that the response is at most each value of `grid`. Otherwise as `density`."""
    fit = Fit.of(idata)
    values, rows = _responses(fit, grid, response, scale), _rows(fit, data, given, response)
    return _on_grid(fit, _at_responses(fit, "cdf", scale), rows, values, quantile, level)


def survival(
    idata: InferenceData,
    data: Any,
    grid: ArrayLike,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The probability that the response exceeds each value of `grid`. Otherwise as `density`."""
    fit = Fit.of(idata)
    values, rows = _responses(fit, grid, response, scale), _rows(fit, data, given, response)
    below = _at_responses(fit, "cdf", scale)
    return _on_grid(fit, lambda *at: 1 - below(*at), rows, values, quantile, level)


def percentiles(
    idata: InferenceData,
    data: Any,
    probabilities: ArrayLike,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The response's quantiles at any `probabilities`, by the errors of one fitted `quantile`.

    In each draw they are the inverse of `cdf`. They rest on the errors' shape: a mixture learns it,
    but `laplace` and `tobit` only assume it, and warn. Otherwise as `density`.

    Returns
    -------
    A frame of `median`, `lower` and `upper`, indexed by `row` and `probability`. It has no mean,
    which a mixture's few draws with a very wide component would decide.
    """
    fit, asked = Fit.of(idata), arguments.numbers(probabilities, "probabilities").tolist()
    transform = fit.transform(scale)
    levels = np.array([arguments.probability(each, "A probability") for each in asked])
    if isinstance(fit.model, HasAllQuantiles) and "posterior" in fit.groups:
        diagnostics.warn_of(diagnostics.later_quantiles(fit, asked))
    rows = _rows(fit, data, given, response)
    frame = _on_grid(fit, _method(fit, "icdf"), rows, levels, quantile, level, "median")
    diagnostics.warn_of(
        diagnostics.past_limits(fit, frame["median"].values, "quantiles", response, scale)
    )
    frame[:] = transform.to_original(frame.to_numpy())
    return frame.rename_axis(["row", "probability"])


def error_density(
    idata: InferenceData,
    grid: ArrayLike,
    *,
    data: Any = None,
    quantile: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The density of the response less its fitted quantile. Otherwise as `density`.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `value`; or by `row` and `value` for the rows
    of `data`, which `dependent_mixture` needs.
    """
    fit = Fit.of(idata)
    if not isinstance(model := fit.model, HasErrors):
        raise InputError("This model has no error term. Use bqr.density for the response's.")
    if data is None and model.error_covariates():
        raise InputError("This model's errors change with a covariate. Give rows as `data=`.")

    def of_errors(draws: Draws, rows: Rows, values: np.ndarray) -> np.ndarray:
        rows = rows._replace(limits=Limits.none(len(values)))
        return model.response(draws, rows).density(values + model.quantiles(draws, rows))

    rows = fit.design.rows.take(slice(1)) if data is None else _rows(fit, data)
    frame = _on_grid(fit, of_errors, rows, _values(grid), quantile, level)
    return frame.droplevel("row") if data is None else frame


def conditional_mean(
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The response's mean at each row, in a `density` fit. The arguments are as for `predict`.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row`.
    """
    fit = Fit.of(idata)
    model = _with_covariates(fit, "the conditional mean", "sample_predictive")
    transform = fit.transform(scale)
    mean = partial(_original_mean, fit, transform) if transform.steps else model.mean
    frame = _by_row(fit, mean, _rows(fit, data, given, response), level)
    is_open = not fit.design.response.is_bounded.all()
    if is_open and not fit.is_cut_off(response):
        message = "The mean depends on the tail that censoring hides, so in part on the prior."
        diagnostics.warn_of([f"{message} Quantiles short of that tail do not."])
    return frame


def censoring_probability(
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The probability that the response reaches its `left=` or `right=` limit, in a `density` fit.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row`.
    """
    fit = Fit.of(idata)
    fit.check_limits("censoring_probability")
    model = _with_covariates(fit, "the probability of being censored", "cdf")
    return _by_row(fit, model.censored_share, _rows(fit, data, given), level)


def _with_covariates(fit: Fit, asked: str, instead: str) -> ModelsCovariates:
    if not isinstance(fit.model, ModelsCovariates):
        raise InputError(
            f'Only model="density" gives {asked}. Fit that, or work it out from bqr.{instead}.'
        )
    return fit.model


def _method(fit: Fit, name: str) -> AtValues:
    diagnostics.warn_of(diagnostics.assumed_shape(fit))
    return lambda draws, rows, values: getattr(fit.model.response(draws, rows), name)(values)


def _at_responses(fit: Fit, name: str, scale: Scale) -> AtValues:
    """The method "density" or "cdf", for values on this scale."""
    method, transform = _method(fit, name), fit.transform(scale)

    def function(draws: Draws, rows: Rows, values: np.ndarray) -> np.ndarray:
        values, slopes = transform.to_model(values)
        is_possible = np.isfinite(values)
        found = method(draws, rows, np.where(is_possible, values, 0))
        if name == "density":
            return np.where(is_possible, found * np.where(is_possible, slopes, 0), 0)
        return np.where(is_possible, found, values > 0)

    return function


def _original_mean(fit: Fit, transform: Transform, draws: Draws, rows: Rows) -> np.ndarray:
    """A mean does not pass through a transform, so it is integrated from the quantiles."""
    scores, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    icdf, ones = fit.model.response(draws, rows).icdf, np.ones(len(rows.labels))
    each = [transform.to_original(icdf(level * ones)) for level in special.ndtr(scores)]
    return np.average(each, axis=0, weights=weights)


def _rows(fit: Fit, data: Any, given: Any = None, response: ResponseKind | None = None) -> Rows:
    rows = fit.rows(data, given, response)
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit.drawn, rows, are_left_out=True))
    return rows


def _values(grid: ArrayLike) -> np.ndarray:
    values = arguments.numbers(grid, "grid")
    if not np.isfinite(values).all():
        raise InputError("`grid` holds an infinity. Give finite values of the response.")
    return values


def _responses(
    fit: Fit, grid: ArrayLike, response: ResponseKind | None, scale: Scale
) -> np.ndarray:
    given, transform, (least, most) = _values(grid), fit.transform(scale), fit.design.response.reach
    values, _ = transform.to_model(given)
    if ((values < least) | (values > most)).all():
        seen = transform.to_original(fit.design.response.value)
        message = (
            f"Every value of `grid` is far from the data, where {transform.name} "
            f"runs from {seen.min():g} to {seen.max():g}. Give it on that scale."
        )
        diagnostics.warn_of([message])
    diagnostics.warn_of(diagnostics.past_limits(fit, values, "values of `grid`", response, scale))
    return given


def _by_row(
    fit: Fit, function: Callable[[Draws, Rows], np.ndarray], rows: Rows, level: float
) -> pd.DataFrame:
    frame = _on_grid(fit, lambda *at: function(*at[:2]), rows, np.zeros(1), None, level)
    return frame.droplevel("value")


def _on_grid(
    fit: Fit,
    function: AtValues,
    rows: Rows,
    values: np.ndarray,
    quantile: float | None,
    level: float,
    centre: Centre = "mean",
) -> pd.DataFrame:
    source, fit = "posterior" if "posterior" in fit.groups else "prior", fit.drawn
    if not isinstance(fit.model, HasAllQuantiles):
        fit = fit.working
    elif fit.is_calibrated:
        source = fit.interval
    level, chosen = arguments.probability(level, "`level`"), fit.quantile(quantile)
    sizes.check_table(len(rows.labels) * len(values), "Use fewer rows, or a coarser grid.")
    draws = fit.draws(chosen)
    row, value = np.divmod(np.arange(len(rows.labels) * len(values)), len(values))
    bands = [
        band(function(draws, rows.take(row[part]), values[value[part]]), level, centre)
        for part in chunks(len(row), fit.posterior)
    ]
    columns = dict(zip((centre, *BAND[1:]), np.hstack(bands), strict=True))
    frame = table(columns, {"row": rows.labels, "value": values}, source, level)
    if not isinstance(fit.model, HasAllQuantiles):
        frame.columns.name += f", fit at {chosen:g}"
        frame.attrs["quantile"] = chosen
    return frame
