"""Signs that the data do not determine a check-loss fit, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import at_quantile, listing
from bqr_jax.models.laplace.posterior import CheckLossPosterior, logdensity, losses
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.sampling.approximation import BATCH, score
from bqr_jax.sampling.samplers.composite import Sample

# In spreads of the response. The weak prior gives 2.5, and n observed rows about 1 / sqrt(n).
_WIDEST = 0.5
_MOST_LOSS_RATIO = 3
# In the log density, and so roughly the relative error in any probability.
MOST_ROUNDING = 0.01


def of_linear(problem: CheckLossProblem, target: CheckLossPosterior, sample: Sample) -> list[str]:
    thetas = sample.positions[:, : len(problem.design.terms)]
    if _is_on_floor(problem, thetas):
        return []
    return at_quantile(
        target.quantile,
        _on_plateau(problem, target, sample) or undetermined(problem, thetas),
        _overruled(problem, target, thetas.mean(axis=0)),
    )


def rounding(target: CheckLossPosterior, sample: Sample) -> Iterator[str]:
    """Score some draws that were made in single precision again, in double."""
    some = np.linspace(0, sample.logdensities.size - 1, BATCH, dtype=int)
    exact = score(logdensity, sample.positions[some], target)[0]
    if not (error := np.std(exact - sample.logdensities[some])) <= MOST_ROUNDING:
        yield (
            f"At quantile {target.quantile:g}, float32 puts errors of {error:.2g} in the log "
            f"density, where {MOST_ROUNDING} is safe. Leave `precision` out."
        )


def _is_on_floor(problem: CheckLossProblem, thetas: np.ndarray) -> bool:
    """Whether all draws put every row under one left limit, which is then the answer."""
    design, left = problem.design, problem.limits[0]
    if (
        not problem.clips
        or len(np.unique(design.rows.limits.left)) > 1
        or "Intercept" not in design.terms
    ):
        return False
    return all(
        (problem.units.matrix @ theta <= left).all() for theta in thetas[:: -(-len(thetas) // 100)]
    )


def _on_plateau(
    problem: CheckLossProblem, target: CheckLossPosterior, sample: Sample
) -> str | None:
    if not problem.clips:
        return None
    loss = losses(sample.positions, sample.logdensities, target)
    flat = [
        problem.design.weights @ check_loss(problem.value - limit, target.quantile)
        for limit in problem.limits
        if np.isfinite(limit).all()
    ]
    share = np.isclose(loss[..., None], flat, rtol=1e-9, atol=0).any(axis=-1).mean()
    if share == 0:
        return None
    return (
        f"chains left the main mode: {100 * share:.3g}% of the draws put every row beyond its "
        "limit, where the likelihood is flat and only the prior holds them. Choose a quantile "
        "further from the censored side, or a tighter prior."
    )


def undetermined(problem: CheckLossProblem, thetas: np.ndarray) -> str | None:
    """Name the terms that vary mostly along the posterior's widest direction, if it is too wide."""
    if problem.design.response.is_exact.all():
        return None
    units = problem.units
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(thetas.T)))
    if np.sqrt(abs(variances[-1])) * units.unit < _WIDEST * units.spread:
        return None
    parts = (units.jacobian @ axes) ** 2 * variances
    shares = parts[:, -1] / parts.sum(axis=1)
    terms = np.array(problem.design.terms)[shares >= shares.max() / 2].tolist()
    return (
        f"censoring leaves {listing(terms)} undetermined by the data, so the estimates reflect the "
        "prior. Choose a quantile further from the censored side, or drop terms whose rows are "
        "nearly all censored."
    )


def _overruled(
    problem: CheckLossProblem, target: CheckLossPosterior, theta: np.ndarray
) -> str | None:
    if not problem.has_own_prior:
        return None
    tau = target.quantile
    ratio = problem.mean_loss(theta, tau) / problem.mean_loss(problem.pilot(tau), tau)
    if ratio < _MOST_LOSS_RATIO:
        return None
    return (
        f"the prior overrules the data: the fit's loss is {ratio:.3g} times that of a fit without "
        "it. Check that the prior is in the units of the response and the terms."
    )
