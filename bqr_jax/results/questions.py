"""Questions about several quantiles at once, from draws that are joint over them."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.models import registry
from bqr_jax.models.base import Settings
from bqr_jax.models.protocols import HasAllQuantiles, HasCoefficients, HasScaleTerms
from bqr_jax.priors import number
from bqr_jax.results import arguments, diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.frames import Results
from bqr_jax.results.record import Fit
from bqr_jax.results.tables import estimates, headed, table
from bqr_jax.terms.linear import COEFFICIENTS

_PERCENTILES = np.arange(1, 100) / 100
_SIGN_STEP = 0.005
# Tokdar and Kadane's tenth of a knot a year, in sds of the wind per sd of the year.
_RESOLUTION = 0.025
_PRIOR_DRAWS = Settings(chains=1, draws=2000, warmup=0, seed=0, progress=False)
_BY_CONSTRUCTION = (
    "In this model covariates move only the response's place and scale, so the probability of "
    'more is 0 whatever the data. To ask the data, fit model="joint_planes".'
)


def contrast(
    idata: InferenceData, first: float, second: float, *, level: float = 0.95
) -> pd.DataFrame:
    """Each coefficient at the quantile `first`, less the same one at `second`.

    A model that fits its quantiles one at a time, such as `laplace`, must have both.

    Returns
    -------
    A frame of `mean`, `sd`, `lower`, `upper` and `p_positive`, indexed by `term`.
    """
    fit, level = _coefficient_fit(idata, "contrast"), arguments.probability(level, "`level`")
    pair = [arguments.probability(each, "A quantile") for each in (first, second)]
    if first == second:
        raise InputError(f"Both quantiles are {first:g}. Give two that differ.")
    columns = estimates(np.subtract(*_curves(fit, [fit.quantile(at) for at in pair])), level)
    frame = headed(_by_term(columns, fit.design.terms), fit.interval, level)
    frame.columns.name += f", {first:g} less {second:g}"
    return frame


def sign_probability(
    idata: InferenceData, lower: float = 0.05, upper: float = 0.95
) -> pd.DataFrame:
    """The probability that a coefficient keeps one sign at every quantile from `lower` to `upper`.

    A joint model's quantiles are checked at most 0.005 apart, and a calibrated fit's at those that
    were fitted. `summary` gives the probability at each by itself.

    Returns
    -------
    A frame of `p_positive` and `p_negative`, indexed by `term`. What they leave of 1 is the
    probability that the sign changes.
    """
    fit = _coefficient_fit(idata, "sign_probability")
    lower, upper = (arguments.probability(each, "A quantile") for each in (lower, upper))
    if lower > upper:
        raise InputError(f"The range runs backwards. Write {upper:g} first, and then {lower:g}.")
    steps = int(np.ceil((upper - lower) / _SIGN_STEP - 1e-9))
    chosen = np.linspace(lower, upper, steps + 1).tolist()
    if fit.is_calibrated and not (chosen := [x for x in fit.quantiles() if lower <= x <= upper]):
        raise InputError(
            f"No quantile from {lower:g} to {upper:g} was fitted. Take in some of "
            f"{listing(fit.quantiles())}, or fit again."
        )
    curves = _curves(fit, chosen)
    shares = {"p_positive": curves.min(axis=0) > 0, "p_negative": curves.max(axis=0) < 0}
    frame = _by_term({name: each.mean(axis=0) for name, each in shares.items()}, fit.design.terms)
    frame.columns.name = f"from {chosen[0]:g} to {chosen[-1]:g}"
    return frame


def simultaneous_bands(
    idata: InferenceData, *, quantiles: Sequence[float] | None = None, level: float = 0.95
) -> pd.DataFrame:
    """For each term, a band that holds its coefficient at all the `quantiles` at once.

    By default they are 0.05, 0.06, ..., 0.95 in a joint model, and the fitted ones in a calibrated
    fit. The band is the pointwise intervals, stretched about their medians by the one factor at
    which a share `level` of the draws lie wholly inside.

    Returns
    -------
    A frame of `mean`, `lower` and `upper`, indexed by `quantile` and `term`.
    """
    fit, level = (
        _coefficient_fit(idata, "simultaneous_bands"),
        arguments.probability(level, "`level`"),
    )
    is_usual = quantiles is None and not fit.is_calibrated
    chosen = fit.quantiles(_PERCENTILES[4:-4] if is_usual else quantiles)
    curves = _curves(fit, chosen)
    lower, median, upper = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    gaps = curves - median[:, None]
    widths = np.where(gaps > 0, (upper - median)[:, None], (lower - median)[:, None])
    # A term that only a scale has is exactly zero at the median.
    stretches = np.divide(gaps, widths, out=np.zeros_like(gaps), where=widths != 0)
    factor = np.quantile(stretches.max(axis=0), level, axis=0)
    columns = {
        "mean": curves.mean(axis=1),
        "lower": median + factor * (lower - median),
        "upper": median + factor * (upper - median),
    }
    return table(columns, {"quantile": chosen, "term": fit.design.terms}, "simultaneous", level)


def heteroscedasticity(
    idata: InferenceData, *, resolution: float | Mapping[str, float] | None = None
) -> pd.DataFrame:
    """The probability that covariates change the response's shape, beyond its place and scale.

    If they moved only those two, each slope would rise or fall steadily with the quantile. This
    is the probability that it does both between 0.01 and 0.99 (Tokdar and Kadane, section 3).

    Parameters
    ----------
    resolution
        Each step of 0.01 in the quantile changes a slope, and that change is rounded to a multiple
        of this before its sign is read. Give one number, or numbers by term. By default it is
        0.025 of the response's spread over the term's. The answer depends on it, and on the base's
        tails: the finer the rounding and the heavier the tails, the more draws turn.

    Returns
    -------
    A frame of `probability`, `prior` and `resolution`, indexed by `term`. The last row, "(any)", is
    for at least one slope doing both. `prior` is the same probability before the data, which can be
    high: only a rise from it is evidence. It is NaN if the prior is improper.
    """
    fit = _coefficient_fit(idata, "heteroscedasticity")
    if fit.is_calibrated:
        raise InputError(
            "heteroscedasticity needs every quantile. To test whether the fitted ones have the "
            "same slopes, use bqr.hypothesis(idata, across=True). Or fit again with "
            f"{_joint_models()}."
        )
    if not (terms := fit.design.terms[1:]):
        raise InputError(
            "The formula has no covariate, so nothing can change the response's shape."
        )
    curves = _curves(fit, _PERCENTILES.tolist())
    resolutions = _resolutions(fit, curves, resolution)
    prior = np.full(len(terms) + 1, np.nan)
    if isinstance(fit.model, HasScaleTerms):
        diagnostics.warn_of([_BY_CONSTRUCTION])
        prior[:] = 0
    elif fit.model.has_proper_prior:
        beta = fit.model.sample_prior(_PERCENTILES.tolist(), _PRIOR_DRAWS)[COEFFICIENTS].values[0]
        prior = _non_monotone_share(beta.swapaxes(0, 1), resolutions)
    columns = {
        "probability": _non_monotone_share(curves, resolutions),
        "prior": prior,
        "resolution": np.append(resolutions, np.nan),
    }
    return _by_term(columns, [*terms, "(any)"])


def _non_monotone_share(percentiles: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
    """The share of draws in which each slope both rises and falls, and then in which any does."""
    steps = np.round(np.diff(percentiles[..., 1:], axis=0) / resolutions)
    turns = (steps.max(axis=0) > 0) & (steps.min(axis=0) < 0)
    return np.append(turns.mean(axis=0), turns.any(axis=1).mean())


def _resolutions(
    fit: Fit, percentiles: np.ndarray, given: float | Mapping[str, float] | None
) -> np.ndarray:
    terms, matrix, weights = fit.design.terms[1:], fit.design.rows.matrix, fit.design.weights
    centre = np.average(matrix, axis=0, weights=weights)
    sds = np.sqrt(np.average((matrix - centre) ** 2, axis=0, weights=weights))[1:]
    # Half of the average row's range from 0.16 to 0.84, which is the sd of a normal response.
    spread = (percentiles[83] - percentiles[15]).mean(axis=0) @ centre / 2
    values = dict(zip(terms, _RESOLUTION * spread / sds, strict=True))
    if given is not None:
        named = given if isinstance(given, Mapping) else dict.fromkeys(terms, given)
        for term, value in named.items():
            if term not in values:
                raise unknown("slope called", term, terms)
            values[term] = number(value, "`resolution`", is_positive=True)
    return np.array(list(values.values()))


def check_across(fit: Fit, function: str) -> None:
    if not fit.is_joint:
        raise InputError(
            f"{function} needs to know how the quantiles' estimates are correlated. This fit has "
            f'each quantile by itself. Fit again with model="laplace", or {_joint_models()}.'
        )


def _joint_models() -> str:
    return f"one of {listing(registry.names_with(HasAllQuantiles, HasCoefficients))}"


def _coefficient_fit(idata: InferenceData, function: str) -> Fit:
    fit = Fit.of(idata)
    if not isinstance(fit.model, HasCoefficients):
        raise InputError(
            f"{function} asks about each quantile's coefficients, and "
            f"{registry.name_of(fit.model.options)} has none. Use bqr.effects, or "
            "bqr.predict(..., draws=True), whose quantiles are drawn jointly."
        )
    check_across(fit, function)
    return fit


def _curves(fit: Fit, quantiles: Sequence[float]) -> Float[np.ndarray, "quantile sample p"]:
    """Draws of each term's coefficients at these quantiles together."""
    if isinstance(fit.model, HasAllQuantiles):
        diagnostics.warn_of(diagnostics.unseen_tails(fit, [quantiles[0], quantiles[-1]]))
    model = cast(HasCoefficients, fit.model)
    return np.stack([model.coefficients(fit.draws(quantile)) for quantile in quantiles])


def _by_term(columns: Mapping[str, np.ndarray], terms: Sequence[str]) -> pd.DataFrame:
    return Results(columns, pd.Index(terms, name="term"))
