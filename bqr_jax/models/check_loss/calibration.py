"""The answer that `summary` and `predict` give for a check-loss fit, beside its posterior.

Usually that is the posterior mean with a sandwich covariance. Where the likelihood's scale is
unsuited, it is the same for a second posterior at a suited scale. Where censored rows lie across
the plane, the likelihood would place them by its own shape, and they are redistributed instead.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from bqr_jax.models.check_loss import posterior, scale
from bqr_jax.models.check_loss.posterior import CheckLossPosterior, logdensity
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.models.check_loss.sandwich import Sandwich, covariance_of, of_check_loss, square_root
from bqr_jax.sampling import direct
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.convergence import autocorrelation_time
from bqr_jax.sampling.samplers import composite
from bqr_jax.terms.base import Variables
from bqr_jax.terms.coefficient_prior import CoefficientPrior

# In binomial standard errors, the weight of censored rows across the plane that is let pass. It
# bounds the bias, in standard errors of the estimate.
_MOST_ACROSS = 0.25
_SLOWEST = 40
_REWEIGHTINGS = 30


class Calibrated(NamedTuple):
    """In standardised units. `centre` is None where the estimate is the posterior mean."""

    centre: Float[np.ndarray, " p"] | None
    sandwich: Sandwich
    warning: str | None = None

    def variables(self, problem: CheckLossProblem, quantile: float, thetas: Any) -> Variables:
        """As a fit holds it, in the user's units. `thetas` are the posterior's draws."""
        units, (root, curvature_root, curvature, cosines) = problem.units, self.sandwich
        theta = thetas.mean(axis=0) if self.centre is None else self.centre
        roots = {
            "root": root,
            "posterior_root": square_root(covariance_of(thetas)),
            "curvature_root": curvature_root,
        }
        return {name: (("term", "axis"), units.jacobian @ x) for name, x in roots.items()} | {
            "centre": (("term",), units.to_beta(theta) * (np.nan if self.centre is None else 1)),
            "curvature": (("row",), curvature / units.unit**2),
            "cosines": ((), np.float64(cosines or np.inf)),
            "skew": ((), np.float64(scale.skew(problem, quantile, theta))),
        }


def calibrated(
    problem: CheckLossProblem,
    target: CheckLossPosterior,
    positions: Float[np.ndarray, "sample d"],
    scales: Float[np.ndarray, " sample"],
    chains: Chains,
    in_lane: bool = False,
) -> Calibrated:
    """If a batch drew the `positions` in a lane, any second run is tried in one too."""
    quantile, thetas = target.quantile, positions[:, : len(problem.design.terms)]
    if _has_rows_across(problem, quantile, theta := thetas.mean(axis=0)):
        if _has_level(problem):
            return _redistributed(problem, quantile, target.prior)
        warning = (
            "the censored rows are placed by the asymmetric Laplace shape, which may bias the fit. "
            "Without an intercept the quantiles cross, so nothing else can place them. Add one."
        )
        return Calibrated(None, of_check_loss(problem, target, positions, scales), warning)
    if target.fixed_scale is None and scale.is_unsuited(
        problem, quantile, theta, np.median(scales)
    ):
        guess = Gaussian(theta, square_root(covariance_of(thetas)))
        found = scale.refitted(problem, quantile, guess, np.median(scales), chains.rng)
        return _resampled(*found, quantile, chains, in_lane)
    return Calibrated(None, of_check_loss(problem, target, positions, scales))


def of_new_run(problem: CheckLossProblem, quantile: float, chains: Chains) -> Calibrated:
    """The answer of `laplace` or `tobit`, for a model whose own posterior cannot be calibrated."""
    guess = problem.approximate(problem.posterior(quantile), chains.rng)
    target = problem.posterior(quantile, around=guess)
    chains.progress.extend(chains.count * (chains.warmup + chains.draws))
    sample = composite.sample(logdensity, target, guess, chains)
    sizes = posterior.scales(sample.positions, sample.logdensities, target, chains.rng)
    answer = calibrated(problem, target, sample.positions, sizes, chains)
    mean = sample.positions[:, : len(problem.design.terms)].mean(axis=0)
    return answer._replace(centre=mean) if answer.centre is None else answer


def redistributed_pulls(
    problem: CheckLossProblem, quantile: float, beta: Float[np.ndarray, "sample p"]
) -> Float[np.ndarray, "n p"] | None:
    """In the user's units, where `calibrated` redistributed the rows for these draws."""
    theta = problem.units.to_theta(beta.mean(axis=0))
    if not (_has_rows_across(problem, quantile, theta) and _has_level(problem)):
        return None
    return problem.quantile_process.influences(quantile) @ problem.units.jacobian.T


def _has_level(problem: CheckLossProblem) -> bool:
    """Whether some change of the coefficients raises every row, as the intercept's does."""
    matrix = problem.units.matrix
    return (matrix @ np.average(matrix, axis=0, weights=problem.design.weights) >= 0).all()


def _has_rows_across(problem: CheckLossProblem, quantile: float, theta: np.ndarray) -> bool:
    """A censored row that is wholly on one side counts just as an exact one would."""
    if problem.is_observed.all():
        return False
    (lower, upper), fitted = problem.bounds, problem.units.matrix @ theta
    weights = problem.design.weights
    noise = np.sqrt(weights.sum() * quantile * (1 - quantile))
    return weights @ ((lower < fitted) & (fitted < upper)) > _MOST_ACROSS * noise


def _resampled(
    problem: CheckLossProblem, guess: Gaussian, quantile: float, chains: Chains, in_lane: bool
) -> Calibrated:
    target, sample = problem.posterior(quantile, around=guess), None
    if in_lane:
        lane = direct.Lane(logdensity, problem.in_lane(quantile), guess, chains.rng)
        sample = direct.sample_one(lane, chains.count, chains.draws)
    chains.progress.extend(chains.count * (chains.warmup + chains.draws))
    positions = (sample or composite.sample(logdensity, target, guess, chains)).positions
    parts = of_check_loss(problem, target, positions, np.full(len(positions), target.fixed_scale))
    # Here the sandwich should be as wide as the posterior, unless chance has crowded the rows.
    crowding = np.linalg.norm(parts.curvature_root) / np.linalg.norm(parts.root)
    parts = parts._replace(root=parts.root * max(crowding, 1))
    if cast(float, target.fixed_scale) < 1.5 * scale.SMALLEST:
        # The plane lies on a point mass, and is known as well as it was computed.
        parts = parts._replace(root=scale.SMALLEST * np.eye(len(guess.mean)))
    warning = None
    if autocorrelation_time(positions.reshape(chains.count, -1, len(guess.mean))) > _SLOWEST:
        warning = (
            "the second run, from which the intervals are calibrated, did not converge. Raise "
            "`draws` and `warmup`, or transform the response."
        )
    return Calibrated(positions.mean(axis=0), parts, warning)


def _redistributed(
    problem: CheckLossProblem, quantile: float, prior: CoefficientPrior
) -> Calibrated:
    process, matrix = problem.quantile_process, problem.units.matrix
    found = process.at(quantile, problem.design)
    centre, covariance = _with_prior(found.theta, found.covariance, prior)
    # Where no row is near, any one row decides the curvature, and the intervals are wide.
    near = (matrix.T * problem.design.weights * found.nearness) @ matrix + np.eye(len(centre))
    parts = square_root(covariance), square_root(np.linalg.inv(near)), found.nearness
    warning = (
        "the censored rows could not be placed consistently, so the estimates may be biased. Use "
        'fewer terms, or model="joint".'
    )
    return Calibrated(
        centre, Sandwich(*parts, found.cosines), None if process.has_converged else warning
    )


def _with_prior(
    estimate: np.ndarray, covariance: np.ndarray, prior: CoefficientPrior
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior under a normal likelihood. A lasso is replaced by its variational bound."""
    sizes = np.ones(len(estimate))
    for _ in range(_REWEIGHTINGS if prior.is_laplace.any() else 1):
        weighted = prior.matrix.T * (prior.is_normal + prior.is_laplace / sizes)
        shrink = np.linalg.inv(np.eye(len(estimate)) + covariance @ weighted @ prior.matrix)
        mean, spread = (
            shrink @ (estimate + covariance @ weighted @ prior.shift),
            shrink @ covariance,
        )
        variances = ((prior.matrix @ spread) * prior.matrix).sum(axis=1)
        sizes = np.sqrt((prior.matrix @ mean - prior.shift) ** 2 + abs(variances) + 1e-12)
    return mean, (spread + spread.T) / 2
