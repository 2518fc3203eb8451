"""Signs that the data do not determine a check-loss fit, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import listing
from bqr_jax.models.check_loss.problem import Problem
from bqr_jax.models.check_loss.target import Target, losses
from bqr_jax.sampling.adaptive import Sample

_FEWEST_BEYOND = 5
# In spreads of the response. The weak prior gives 2.5, and n observed rows about 1 / sqrt(n).
_WIDEST = 0.5


def doubts(problem: Problem, target: Target, sample: Sample) -> Iterator[str]:
    """Each reason to doubt the fit at this quantile."""
    design, start = problem.design, f"At quantile {target.quantile:g},"
    thetas = sample.positions.reshape(-1, sample.positions.shape[-1])[:, : len(design.terms)]
    is_censored = not design.response.is_exact.all()

    fitted = problem.units.matrix @ thetas.mean(axis=0)
    lower, upper = problem.bounds
    count, side = min(
        (design.weights @ (upper < fitted), "below"), (design.weights @ (lower > fitted), "above")
    )
    if count < (needed := max(_FEWEST_BEYOND, len(design.terms))):
        yield (
            f"{start} too few rows lie {side} the fitted quantile to estimate it: "
            f"{count:.3g}, where at least {needed} are needed. Choose a quantile nearer the middle"
            f"{' of the uncensored rows' if is_censored else ''}, or use more rows or fewer terms."
        )

    if problem.clips and (share := _share_on_plateau(problem, target, sample)) > 0:
        yield (
            f"{start} chains left the main mode: {share:.1%} of the draws put every row beyond its "
            "limit, where the likelihood is flat and only the prior holds them. Choose a quantile "
            "further from the censored side, or a tighter prior."
        )
    elif is_censored and (terms := _undetermined(problem, thetas)):
        yield (
            f"{start} censoring leaves {listing(terms)} undetermined by the data, so the estimates "
            "reflect the prior. Choose a quantile further from the censored side, or drop terms "
            "whose rows are nearly all censored."
        )


def _share_on_plateau(problem: Problem, target: Target, sample: Sample) -> float:
    loss = losses(sample.positions, sample.logdensities, target)
    flat = [
        problem.design.weights @ check_loss(problem.value - limit, target.quantile)
        for limit in problem.limits
        if np.isfinite(limit).all()
    ]
    return float(np.isclose(loss[..., None], flat, rtol=1e-9, atol=0).any(axis=-1).mean())


def _undetermined(problem: Problem, thetas: np.ndarray) -> list[str]:
    """The terms that vary mostly along the posterior's widest direction, if that is too wide."""
    units = problem.units
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(thetas.T)))
    if np.sqrt(variances[-1]) * units.unit < _WIDEST * units.spread:
        return []
    parts = (units.jacobian @ axes) ** 2 * variances
    shares = parts[:, -1] / parts.sum(axis=1)
    return [t for t, s in zip(problem.design.terms, shares, strict=True) if s >= shares.max() / 2]
