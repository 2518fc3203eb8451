"""The scale at which a check-loss posterior is as wide as its estimate is uncertain.

That scale is tau (1 - tau) / f, for the residuals' density f at the quantile. The likelihood's own
is the mean check loss, which the tails decide. Where that is far larger, as with an outlier or a
point mass, the posterior is blurred and its mean biased. Where it is far smaller, as in a far tail,
the posterior sees too few rows to measure the curvature from.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.models.check_loss.posterior import logdensity
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.sampling.approximation import Gaussian, match_gradients
from bqr_jax.sampling.runtime import resident
from bqr_jax.terms.standardise import least_squares, weighted_quantile

# In typical residuals. On a point mass the suited scale is zero, and this stands for it.
SMALLEST = 1e-9
# The likelihood's scale is kept while it is between these multiples of the suited one.
_RATIOS = (1 / 8, 2)
# In the logarithm of that multiple.
_BORDERLINE = 0.3
_FASTEST_FALL, _MOST_ROUNDS, _REWEIGHTINGS = 10, 16, 40
# A tail is far if it holds fewer rows than this, and five of them are at most this share of all.
_FAR_TAIL, _DEEPEST = 30, 0.2


def suited(
    problem: CheckLossProblem, quantile: float, theta: np.ndarray, rows: Any = True
) -> float:
    residuals, weights = _residuals(problem, theta, rows)
    return of_residuals(residuals, weights, quantile, min(len(weights), weights.sum()), len(theta))


def of_residuals(residuals: Any, weights: Any, quantile: Any, count: Any, terms: int = 1) -> Any:
    """By the spacing of the quantiles of `count` rows, at Hall and Sheather's (1988) bandwidth."""
    xp = residuals.__array_namespace__()
    score = (special if xp is np else jax.scipy.special).ndtri(quantile)
    width = (3.84 * 1.5 * xp.exp(-(score**2)) / (2 * np.pi * (2 * score**2 + 1) * count)) ** (1 / 3)
    # A fitted plane passes through as many rows as it has terms, and the window must hold more.
    width = xp.maximum(width, (terms + 1) / count)
    levels = xp.clip(quantile + width * np.array([-1, 1]), quantile / 5, 1 - (1 - quantile) / 5)
    ends = weighted_quantile(residuals, levels, weights)
    return xp.maximum(quantile * (1 - quantile) * xp.ptp(ends) / xp.ptp(levels), SMALLEST)


def is_clearly_suited(ratio: Any) -> Any:
    """For the likelihood's scale over the suited one."""
    return (_RATIOS[0] * np.exp(_BORDERLINE) < ratio) & (ratio < _RATIOS[1] * np.exp(-_BORDERLINE))


def is_unsuited(
    problem: CheckLossProblem, quantile: float, theta: np.ndarray, scale: float
) -> bool:
    """On `tobit`'s plateau no row measures the density, and any scale does as well as another."""
    if problem.is_inside(theta).sum() <= 2 * len(theta):
        return False
    ratio = scale / suited(problem, quantile, theta)
    if abs(np.log(ratio / np.array(_RATIOS))).min() < _BORDERLINE:
        # Monte Carlo error must not decide, or two seeds would give different kinds of answer.
        theta = _without_draws(problem, quantile)
        ratio = problem.mean_loss(theta, quantile) / suited(problem, quantile, theta)
    return not _RATIOS[0] < ratio < _RATIOS[1]


def _without_draws(problem: CheckLossProblem, quantile: float) -> Float[np.ndarray, " p"]:
    """Nearly the plane of least check loss, by reweighted least squares (Hunter and Lange 2000)."""
    matrix, theta = problem.units.matrix, problem.pilot(quantile)
    for _ in range(_REWEIGHTINGS):
        sizes = abs(problem.value - matrix @ theta) + 0.01
        weights = problem.design.weights * problem.is_inside(theta) / sizes
        theta = least_squares(matrix, problem.value + (2 * quantile - 1) * sizes, weights)
    return theta


def refitted(
    problem: CheckLossProblem,
    quantile: float,
    guess: Gaussian,
    scale: float,
    rng: np.random.Generator,
) -> tuple[CheckLossProblem, Gaussian]:
    """Follow the posterior from `guess`, at `scale`, to the scale that suits its own residuals."""
    first, wanted = guess, suited(problem, quantile, guess.mean)
    for _ in range(_MOST_ROUNDS):
        scale = max(wanted, scale / _FASTEST_FALL)
        fixed = problem.at_scale(scale)
        guess = match_gradients(logdensity, guess, resident(fixed.posterior(quantile)), rng)
        wanted = suited(problem, quantile, guess.mean)
        if scale == SMALLEST or wanted > max(scale / 1.5, SMALLEST):
            break
    if scale == SMALLEST and (is_free := _are_off_the_mass(problem, guess.mean)).any():
        fixed = problem.at_scale(suited(problem, quantile, guess.mean, is_free))
        guess = match_gradients(logdensity, first, resident(fixed.posterior(quantile)), rng)
    return fixed, guess


def _are_off_the_mass(problem: CheckLossProblem, theta: np.ndarray) -> np.ndarray:
    """The rows whose fitted values a point mass leaves free, as when only one group has it."""
    matrix = problem.units.matrix
    on_plane = matrix[abs(problem.value - matrix @ theta) < 1000 * SMALLEST]
    # Any plane passes through a few rows. Each of those alone decides some direction.
    tied = on_plane[(on_plane * np.linalg.pinv(on_plane, rcond=1e-8).T).sum(axis=1) < 0.99]
    free = matrix - matrix @ (np.linalg.pinv(tied, rcond=1e-8) @ tied)
    return np.linalg.norm(free, axis=1) > 1e-6


def skew(problem: CheckLossProblem, quantile: float, theta: np.ndarray) -> float:
    residuals, weights = _residuals(problem, theta)
    is_far = min(quantile, 1 - quantile) * weights.sum() < _FAR_TAIL
    return tail_skew(residuals, weights, quantile) if is_far else 0.0


def tail_skew(residuals: Any, weights: Any, quantile: Any) -> Any:
    """The log ratio of the upper arm of a far tail's 95% interval to its lower arm.

    With k rows beyond the quantile, and a generalised Pareto tail of index xi, that is
    (1 + 3 xi) / (3 sqrt(k)) outwards. The index is Pickands' (1975), from three deeper quantiles.
    """
    xp, count = residuals.__array_namespace__(), weights.sum()
    share, outwards = xp.minimum(quantile, 1 - quantile), xp.sign(quantile - 0.5)
    is_far = (share * count < _FAR_TAIL) & (xp.maximum(share, 5 / count) <= _DEEPEST)
    first = xp.clip(share, 5 / count, _DEEPEST)
    ratio = xp.minimum(xp.sqrt(0.5 / first), 4)
    ends = weighted_quantile(outwards * residuals, 1 - first * ratio ** np.arange(3), weights)
    outer, inner = SMALLEST - xp.diff(ends)
    index = xp.clip(xp.log(outer / inner) / xp.log(ratio), -1, 1)
    return is_far * outwards * (1 + 3 * index) / (3 * xp.sqrt(xp.maximum(share * count, 1)))


def _residuals(
    problem: CheckLossProblem, theta: Float[np.ndarray, " p"], rows: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """With their weights. Rows that `tobit` clips to a limit say nothing of the density."""
    is_inside = problem.is_inside(theta) & rows
    is_inside |= is_inside.sum() <= 2 * len(theta)
    residuals = problem.value - problem.units.matrix @ theta
    return residuals[is_inside], problem.design.weights[is_inside]
