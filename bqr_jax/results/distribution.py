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
from bqr_jax.results.record import Fit, ResponseKind
from bqr_jax.results.stacking import Stack
from bqr_jax.results.tables import BAND, Centre, band, table
from bqr_jax.results.whole import Cases, Whole

# From some rows' distributions, those rows and a value for each, to a result by draw and row.
AtValues = Callable[[Any, Cases, np.ndarray], np.ndarray]
_ALL = sizes.NUMBERS
_QUADRATURE_NODES = 15


def density(
    idata: InferenceData | Stack,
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
    what `sample_prior` returns.

    A model of every quantile has its own distribution. A `laplace` or `tobit` fit, or a stack,
    needs at least 19 quantiles, which are joined by a monotone curve and given tails. In a Tobit
    model this is the density between the limits; `cdf` shows the mass on them. A joint model leaves
    out, with a warning, the draws whose quantiles cross at a row. `given`, `response` and `scale`
    are as for `predict`.

    Parameters
    ----------
    quantile
        Use the errors of the model that was fitted at this quantile. A mixture learns their shape,
        and by default gives those nearest to the median. `laplace` and `tobit` only assume it.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `row` and `value`.
    """
    return _at_responses(
        "density", _whole(idata, quantile), data, grid, level, given, response, scale
    )


def cdf(
    idata: InferenceData | Stack,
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
    return _at_responses("cdf", _whole(idata, quantile), data, grid, level, given, response, scale)


def survival(
    idata: InferenceData | Stack,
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
    return _at_responses(
        "survival", _whole(idata, quantile), data, grid, level, given, response, scale
    )


def percentiles(
    idata: InferenceData | Stack,
    data: Any,
    probabilities: ArrayLike,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    given: str | Sequence[str] | None = None,
    response: ResponseKind | None = None,
    scale: Scale = "model",
) -> pd.DataFrame:
    """The response's quantiles at any `probabilities`. In each draw they invert `cdf`.

    The other arguments are as for `density`.

    Returns
    -------
    A frame of `median`, `lower` and `upper`, indexed by `row` and `probability`. It has no mean,
    which a mixture's few draws with a very wide component would decide.
    """
    whole, asked = (
        _whole(idata, quantile),
        arguments.numbers(probabilities, "probabilities").tolist(),
    )
    fit, transform = whole.lead, whole.lead.transform(scale)
    levels = np.array([arguments.probability(each, "A probability") for each in asked])
    if isinstance(fit.model, HasAllQuantiles) and whole.interval != "prior":
        diagnostics.warn_of(diagnostics.later_quantiles(fit, asked))
    cases = whole.cases(data, given, response)
    frame = _on_grid(whole, lambda at, _, x: at.icdf(x), cases, levels, level, "median")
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

    whole = Whole(fit, _ALL, fit.drawn.quantile(quantile))
    draws = whole.lead.draws(whole.lead.quantile(quantile))

    def of_errors(at: Any, cases: Cases, values: np.ndarray) -> np.ndarray:
        return at.density(values + model.quantiles(draws, cases.each[0]))

    rows = fit.design.rows.take(slice(1)) if data is None else whole.cases(data).each[0]
    cases = Cases((rows._replace(limits=Limits.none(len(rows.labels))),))
    frame = _on_grid(whole, of_errors, cases, _values(grid), level)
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
    frame = _by_row(fit, mean, level, data, given, response)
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
    return _by_row(fit, model.censored_share, level, data, given)


def _with_covariates(fit: Fit, asked: str, instead: str) -> ModelsCovariates:
    if not isinstance(fit.model, ModelsCovariates):
        raise InputError(
            f'Only model="density" gives {asked}. Fit that, or work it out from bqr.{instead}.'
        )
    return fit.model


def _whole(idata: InferenceData | Stack, quantile: float | None) -> Whole:
    whole = Whole(idata, _ALL, quantile)
    if quantile is not None and whole.interval != "prior":
        diagnostics.warn_of(diagnostics.assumed_shape(whole.lead))
    return whole


def _at_responses(
    name: str,
    whole: Whole,
    data: Any,
    grid: ArrayLike,
    level: float,
    given: Any,
    response: ResponseKind | None,
    scale: Scale,
) -> pd.DataFrame:
    """The density, the cdf or the survival, for a grid on this scale."""
    transform, grid = whole.lead.transform(scale), _responses(whole.lead, grid, response, scale)

    def function(at: Any, _: Cases, values: np.ndarray) -> np.ndarray:
        values, slopes = transform.to_model(values)
        possible = np.where(is_possible := np.isfinite(values), values, 0)
        if name == "density":
            return np.where(is_possible, at.density(possible) * np.where(is_possible, slopes, 0), 0)
        levels = np.where(is_possible, at.cdf(possible), values > 0)
        return levels if name == "cdf" else 1 - levels

    return _on_grid(whole, function, whole.cases(data, given, response), grid, level)


def _original_mean(fit: Fit, transform: Transform, draws: Draws, rows: Rows) -> np.ndarray:
    """A mean does not pass through a transform, so it is integrated from the quantiles."""
    scores, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    icdf, ones = fit.model.response(draws, rows).icdf, np.ones(len(rows.labels))
    each = [transform.to_original(icdf(level * ones)) for level in special.ndtr(scores)]
    return np.average(each, axis=0, weights=weights)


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
    fit: Fit, function: Callable[[Draws, Rows], np.ndarray], level: float, *rows: Any
) -> pd.DataFrame:
    whole = Whole(fit, _ALL)
    draws = whole.lead.draws(whole.lead.quantile())
    frame = _on_grid(
        whole, lambda _, x, __: function(draws, *x.each), whole.cases(*rows), np.zeros(1), level
    )
    return frame.droplevel("value")


def _on_grid(
    whole: Whole,
    function: AtValues,
    cases: Cases,
    values: np.ndarray,
    level: float,
    centre: Centre = "mean",
) -> pd.DataFrame:
    level, count = arguments.probability(level, "`level`"), len(cases.labels) * len(values)
    sizes.check_table(count, "Use fewer rows, or a coarser grid.")
    row, value = np.divmod(np.arange(count), len(values))
    bands = []
    for part in whole.parts(count):
        some = cases.take(row[part])
        bands.append(band(function(whole.at(some), some, values[value[part]]), level, centre))
    columns = dict(zip((centre, *BAND[1:]), np.hstack(bands), strict=True))
    frame = table(columns, {"row": cases.labels, "value": values}, whole.interval, level)
    if whole.quantile is not None:
        frame.columns.name += f", fit at {whole.quantile:g}"
        frame.attrs["quantile"] = whole.quantile
    return frame
