"""Each fitted row's quantiles as the other rows predict them.

A row is left out by importance sampling. A stretch of time or a set of clusters sways the fit too
much for that, so the model is fitted again without it.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from bqr_jax.calibration.posterior import projected
from bqr_jax.data.design import Rows
from bqr_jax.models import registry
from bqr_jax.models.base import Draws, Settings
from bqr_jax.models.datasets import SCALES, working_scales
from bqr_jax.models.protocols import HasAllQuantiles, ModelsCovariates
from bqr_jax.results.arviz_compat import leave_one_out
from bqr_jax.results.record import Fit, chunks

MOST_PARETO_K = 0.7
# Where each row's quantile must be solved for under each draw, this many draws are used.
_SOLVED_DRAWS = 1000
# With many rows each moves the fit little, so a few draws will do: this many numbers' worth.
_MOST_NUMBERS, _FEWEST_DRAWS = 2**24, 400
_STRETCHES, _CLUSTER_FOLDS, _REFIT_DRAWS = 3, 5, 100
# A row that is left out of a refit keeps this share of its weight, so that every term has rows.
_TRACE, _MOST_LEVERAGE = 1e-3, 10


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


def predictions(
    fit: Fit, quantiles: Sequence[float], without: Collection[str] = (), among: Any = True
) -> LeftOut:
    """The group terms named in `without` are zero, as is expected of a new group.

    Only the rows flagged in `among` may be left out together.
    """
    design, answer, fit = fit.design, fit, fit.working
    absent = {x.term.name: x.absent(len(design.frame)) for x in design.encoders}
    blocks = {
        name: absent[name] if name in without else x for name, x in design.rows.blocks.items()
    }
    rows = fit.model.rows._replace(blocks=blocks)
    most = _SOLVED_DRAWS if isinstance(fit.model, ModelsCovariates) else fit.num_draws
    means, shifts, is_doubtful = _row_by_row(
        fit.thinned(min(most, max(_MOST_NUMBERS // len(design.frame), _FEWEST_DRAWS))),
        quantiles,
        rows,
    )
    for is_out in filter(np.any, folds(fit, without) & among):
        refit = _without(fit, quantiles, is_out)
        moves = [refit.fitted_values(at, rows) - fit.fitted_values(at, rows) for at in quantiles]
        shifts[:, is_out], is_doubtful[:, is_out] = np.array(moves)[:, is_out], False
    if answer.is_calibrated:
        means = np.array([answer.fitted_values(at, rows) for at in quantiles])
    return LeftOut(rows.limits.clip(means + shifts), is_doubtful)


def _row_by_row(fit: Fit, quantiles: Sequence[float], rows: Rows) -> tuple[np.ndarray, ...]:
    """The mean predictions, how far each moves without its row, and whether that is in doubt."""
    shape, is_joint = (len(quantiles), len(rows.labels)), isinstance(fit.model, HasAllQuantiles)
    means, shifts, is_doubtful = np.empty(shape), np.empty(shape), np.empty(shape, bool)
    for part in chunks(shape[1], fit.posterior):
        some = rows.take(part)
        for place, quantile in enumerate(quantiles):
            if not (place and is_joint):
                _, removed, log_weights, pareto_k = reweighted(fit, quantile, part)
            fitted = fit.model.quantiles(fit.draws(quantile), some)
            mean = means[place, part] = fitted.mean(axis=0)
            shift = (np.exp(log_weights) * (fitted - mean)).sum(axis=0)
            # Failed weights move a prediction too little, and the first-order change may be more.
            linear = -((fitted - mean) * removed).mean(axis=0)
            has_failed = is_doubtful[place, part] = pareto_k > MOST_PARETO_K
            is_short = has_failed & (abs(linear) > abs(shift)) & (not is_joint)
            shifts[place, part] = np.where(is_short, linear, shift)
    return means, shifts, is_doubtful


def folds(fit: Fit, without: Collection[str]) -> Bool[np.ndarray, "fold n"]:
    """Stretches of time or sets of clusters, less any rows whose terms no other row informs."""
    design = fit.design
    # A skewed mixture cannot be fitted with the weights that leave rows out.
    if (design.times is None and design.clusters is None) or getattr(
        fit.model.options, "skew", None
    ):
        return np.empty((0, len(design.frame)), bool)
    if design.times is not None:
        codes = design.times * _STRETCHES // (design.times.max() + 1)
    else:
        # The clusters are dealt out by their mean response, which no order of the rows can change.
        means = pd.Series(design.response.value).groupby(design.clusters).mean().to_numpy()
        codes = means.argsort().argsort()[design.clusters] % _CLUSTER_FOLDS
    basis = np.linalg.qr(design.rows.matrix[:, : 1 if design.is_wide else None]).Q
    found = np.unique(codes)[:, None] == codes
    for is_out in found:
        rest = basis[is_in := ~is_out]
        inverse = np.linalg.inv(rest.T @ rest + 1e-10 * np.eye(len(rest.T)))
        is_out &= ((basis @ inverse) * basis).sum(axis=1) < _MOST_LEVERAGE
        for name, block in design.rows.blocks.items():
            is_out &= (name in without) or np.isin(block.codes, block.codes[is_in])
    return found


def _without(fit: Fit, quantiles: Sequence[float], is_out: Bool[np.ndarray, " n"]) -> Fit:
    design, shares = fit.design, np.where(is_out, _TRACE, 1)
    sampling = shares * (1 if design.sampling is None else design.sampling)
    design = replace(design, weights=shares * design.weights, sampling=sampling)
    model = registry.bind(fit.model.options, design)
    chains, seed = fit.posterior.sizes["chain"], int(fit.posterior.attrs["seed"])
    settings = Settings(chains, _REFIT_DRAWS, model.default_warmup, seed, progress="auto")
    return Fit(
        {"posterior": projected(model, model.sample(quantiles, settings)[0]["posterior"])}, model
    )
