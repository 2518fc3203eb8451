"""The parts of the sandwich covariance that calibrates a working likelihood's posterior.

Yang, Wang and He (2016) note that the posterior covariance S estimates the inverse curvature of
the loss, so S J S is the sampling covariance of the posterior mean, with J the variance of the
score. Here J is measured from the rows' scores, averaged over draws, which also covers dependent
rows, sampling weights and a quantile that is not truly linear. `docs/intervals.md` has more.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.data.dependence import Dependence
from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss
from bqr_jax.models.check_loss.posterior import CheckLossPosterior
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.sampling.compilation import program

_SCORE_DRAWS = 64
# Scores of this many draws times rows are held at a time.
_SCORES_AT_ONCE = 2**16
_NO_SCORE = 1e-10

# At the draws with these indices, the slopes of each row's log likelihood in its fitted value and,
# if the positions have one more coordinate than there are terms, in that.
Scores: TypeAlias = Callable[[np.ndarray], Float[np.ndarray, "draw slope n"]]


class Sandwich(NamedTuple):
    """In standardised units, the square roots of the covariance and of the inverse curvature.

    `curvature` is each row's part in the latter, and `cosines` as in `Dependence`.
    """

    root: Float[np.ndarray, "p p"]
    curvature_root: Float[np.ndarray, "p p"]
    curvature: Float[np.ndarray, " n"]
    cosines: int | None


def of_check_loss(
    problem: CheckLossProblem,
    target: CheckLossPosterior,
    positions: Float[np.ndarray, "sample d"],
    scales: Float[np.ndarray, " sample"],
) -> Sandwich:
    def scores(some: np.ndarray) -> np.ndarray:
        return _scores(problem, target, positions[some, : len(problem.design.terms)], scales[some])

    return sandwich(problem, target.quantile, positions, scores, scales.mean())


def sandwich(
    problem: CheckLossProblem,
    quantile: float,
    positions: Float[np.ndarray, "sample d"],
    scores: Scores,
    scale: float,
) -> Sandwich:
    """Where a residual changes sign, the slope of its log likelihood jumps by `1 / scale`."""
    size, units = len(problem.design.terms), problem.units
    covariance = covariance_of(positions)
    fitted = units.matrix @ (theta := positions[:, :size].mean(axis=0))
    dependence = None
    if problem.design.clusters is not None or problem.design.times is not None:
        signs = problem.is_inside(theta) * (quantile - (problem.value < fitted))
        dependence = Dependence.of(problem.design, signs)
    variance = _score_variance(problem, dependence, scores, *positions.shape)
    # The prior counts as data whose model is right: where it rules, its own width is kept.
    variance[:size, :size] += problem.prior.information()

    half = square_root(covariance)
    root = square_root(sandwiched(half, variance)[:size, :size])
    posterior_root = half if len(half) == size else square_root(covariance[:size, :size])
    widths = np.linalg.norm(units.matrix @ posterior_root, axis=1)
    curvature = _kinks(problem, quantile, fitted, widths) / scale
    return Sandwich(root, posterior_root, curvature, dependence.cosines if dependence else None)


def sandwiched(half: Float[np.ndarray, "d d"], variance: np.ndarray) -> Float[np.ndarray, "d d"]:
    """S J S, from the square root of S."""
    xp = half.__array_namespace__()
    stretches, axes = xp.linalg.eigh(half @ variance @ half)
    # Where no row and no prior has a score, as on Tobit's plateau, zero would claim certainty.
    factor = half @ axes * xp.sqrt(xp.where(stretches > _NO_SCORE, stretches, 1))
    return factor @ factor.T


def scored_draws(count: int) -> np.ndarray:
    """The draws over which the scores' variance is averaged."""
    return np.arange(0, count, max(1, count // _SCORE_DRAWS))


def _score_variance(
    problem: CheckLossProblem, dependence: Dependence | None, scores: Scores, draws: int, size: int
) -> np.ndarray:
    """J: the variance of the rows' summed scores, averaged over draws."""
    matrix, design = problem.units.matrix, problem.design
    some = scored_draws(draws)
    step = max(1, _SCORES_AT_ONCE // len(matrix))
    batches = (scores(some[start : start + step]) for start in range(0, len(some), step))
    # A row's score is each of its slopes times the matching one of these.
    factors = [matrix, np.ones((len(matrix), 1))][: 1 + size - matrix.shape[1]]
    if dependence is None:
        weights = design.squared_weights
        products = sum(np.einsum("dan,dbn->abn", x, x) for x in batches) * weights / len(some)
        each = list(enumerate(factors))
        return np.block([[(a.T * products[i, j]) @ b for j, b in each] for i, a in each])
    by_row = (
        np.hstack([a * slope[:, None] for a, slope in zip(factors, slopes, strict=True)])
        for batch in batches
        for slopes in batch
    )
    return np.asarray(sum(map(dependence.variance, by_row))) / len(some)


def _scores(
    problem: CheckLossProblem, target: CheckLossPosterior, thetas: np.ndarray, scales: np.ndarray
) -> Float[np.ndarray, "draw slope n"]:
    """Slopes of each row's log likelihood in its fitted value, and in log(scale) if sampled."""
    fitted, scale = thetas @ problem.units.matrix.T, scales[:, None]
    residual = problem.value - fitted
    slopes = [(target.quantile - (residual < 0)) / scale]
    if problem.clips:
        left, right = problem.limits
        slopes[0] *= (left < fitted) & (fitted < right)
    if target.samples_scale:
        slopes.append(check_loss(residual, target.quantile) / scale - 1)
    scores = np.stack(slopes, axis=1)
    if target.censored is not None:
        is_censored = ~problem.is_observed
        for each, *draw in zip(scores, thetas, scales, strict=True):
            smooth = np.asarray(_censored_scores(*draw, target.quantile, target.censored))
            each[:, is_censored] = smooth[: len(slopes), : is_censored.sum()]
    return scores


@program()
def _censored_scores(theta: Array, scale: Array, quantile: Array, censored: tuple) -> Array:
    def log_probability(fitted: Array, log_scale: Array, lower: Array, upper: Array) -> Array:
        errors = AsymmetricLaplace(fitted, jnp.exp(log_scale), quantile, validate_args=False)
        return errors.log_interval_prob(lower, upper)

    matrix, lower, upper, _ = censored
    slopes = jax.vmap(jax.grad(log_probability, argnums=(0, 1)), (0, None, 0, 0))
    return jnp.stack(slopes(theta @ matrix, jnp.log(scale), lower, upper))


def _kinks(
    problem: CheckLossProblem, quantile: float, fitted: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Each row's jumps in the slope of its loss, times the posterior density of being at them."""
    lower, upper = problem.design.response
    # An interval that is narrower than the posterior bends the loss as an exact row does.
    total = nearness(problem.value - fitted, widths) * (
        upper - lower <= widths * problem.units.unit
    )
    if problem.clips:
        left, right = problem.limits
        total += nearness(left - fitted, widths) * (np.isinf(lower) - quantile)
        total += nearness(right - fitted, widths) * (np.isinf(upper) - (1 - quantile))
    return total


def nearness(gaps: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The normal density of each fitted value, this far from its mean."""
    xp = gaps.__array_namespace__()
    widths = xp.maximum(widths, 1e-100)
    return xp.exp(-0.5 * (gaps / widths) ** 2) / (np.sqrt(2 * np.pi) * widths)


def covariance_of(draws: Float[np.ndarray, "sample d"]) -> Float[np.ndarray, "d d"]:
    # NumPy averages draws far faster when each coordinate's lie together.
    centred = np.array(draws.T, order="C")
    centred -= centred.mean(axis=1, keepdims=True)
    return centred @ centred.T / (len(draws) - 1)


def square_root(covariance: np.ndarray) -> np.ndarray:
    xp = covariance.__array_namespace__()
    variances, axes = xp.linalg.eigh(covariance)
    return (axes * xp.sqrt(xp.maximum(variances, 0))) @ axes.T
