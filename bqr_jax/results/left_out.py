"""Each fitted row's quantiles as the other rows predict them, by importance sampling."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from bqr_jax.models.base import Draws
from bqr_jax.models.datasets import SCALES, working_scales
from bqr_jax.models.protocols import HasAllQuantiles, ModelsCovariates
from bqr_jax.results.arviz_compat import leave_one_out
from bqr_jax.results.record import Fit, chunks

MOST_PARETO_K = 0.7
# Where each row's quantile must be solved for under each draw, this many draws are used.
_SOLVED_DRAWS = 1000


class Reweighted(NamedTuple):
    """Some rows' log likelihoods, the part of them that is left out, and the weights that do it."""

    logs: Float[np.ndarray, "sample n"]
    removed: Float[np.ndarray, "sample n"]
    log_weights: Float[np.ndarray, "sample n"]
    pareto_k: Float[np.ndarray, " n"]


class LeftOut(NamedTuple):
    """A prediction `is_doubtful` where its row sways the fit too much to be reweighted away."""

    predictions: Float[np.ndarray, "quantile n"]
    is_doubtful: Bool[np.ndarray, "quantile n"]


def reweighted(fit: Fit, quantile: float, part: slice) -> Reweighted:
    """`fit` has the sampler's own chains, as `Fit.working` does."""
    draws = fit.draws(quantile)
    logs = np.nan_to_num(fit.model.log_likelihood(draws, part), neginf=np.log(np.finfo(float).tiny))
    sampled = _at_row_scales(fit, draws, part) if _has_row_scales(fit) else logs
    # A row of weight under 1 is left out whole.
    removed = sampled * np.minimum(fit.design.weights[part], 1)
    return Reweighted(logs, removed, *leave_one_out(removed))


def log_likelihood(fit: Fit, draws: Draws, part: slice) -> Float[np.ndarray, "sample n"]:
    """For ArviZ, which takes one array for both the weights that leave a row out and its score."""
    logs = fit.model.log_likelihood(draws, part)
    if not _has_row_scales(fit):
        return logs
    log_weights, _ = leave_one_out(sampled := _at_row_scales(fit, draws, part))
    return sampled + logsumexp(logs + log_weights, 0) - logsumexp(sampled + log_weights, 0)


def _has_row_scales(fit: Fit) -> bool:
    """Whether the likelihood was sampled at a scale for each row, and not at the fit's `sigma`."""
    return SCALES in fit.groups and fit.model.options.scale is None


def _at_row_scales(fit: Fit, draws: Draws, part: slice) -> Float[np.ndarray, "sample n"]:
    scales: Any = working_scales(fit.groups, draws.quantile)
    return cast(Any, fit.model).log_likelihood(draws, part, scales[part])


def predictions(fit: Fit, quantiles: Sequence[float]) -> LeftOut:
    answer, fit = fit, fit.working
    fit = fit.thinned(_SOLVED_DRAWS) if isinstance(fit.model, ModelsCovariates) else fit
    shape = len(quantiles), len(fit.design.weights)
    found = LeftOut(np.empty(shape), np.empty(shape, bool))
    shifts, is_joint = np.zeros(shape), isinstance(fit.model, HasAllQuantiles)
    for part in chunks(shape[1], fit.posterior):
        rows = fit.model.rows.take(part)
        for place, quantile in enumerate(quantiles):
            if not (place and is_joint):
                _, removed, log_weights, pareto_k = reweighted(fit, quantile, part)
            fitted = fit.model.quantiles(fit.draws(quantile), rows)
            mean = found.predictions[place, part] = fitted.mean(axis=0)
            shift = (np.exp(log_weights) * (fitted - mean)).sum(axis=0)
            # Failed weights move a prediction too little, and the first-order change may be more.
            linear = -((fitted - mean) * removed).mean(axis=0)
            is_doubtful = found.is_doubtful[place, part] = pareto_k > MOST_PARETO_K
            is_short = is_doubtful & (abs(linear) > abs(shift)) & (not is_joint)
            shifts[place, part] = np.where(is_short, linear, shift)
    if answer.is_calibrated:
        found.predictions[:] = [answer.fitted_values(at) for at in quantiles]
    return found._replace(predictions=fit.model.rows.limits.clip(found.predictions + shifts))
