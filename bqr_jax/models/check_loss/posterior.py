"""The posterior of `model.py` in the form that is fast to sample, in standardised units.

With L the weighted check loss of N observed rows, and an inverse gamma (a, b) prior on the scale,

    p(theta, sigma | y)  is proportional to  p(theta) sigma**-(N + a + 1) exp(-(b + L) / sigma),

so the scale integrates out to leave p(theta) (b + L)**-(N + a) (Yu and Stander, section 3.2, where
a = b = 0). With censored rows of `laplace` it does not, and log(sigma) is one more coordinate.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss
from bqr_jax.models.check_loss import folded
from bqr_jax.models.check_loss.folded import Folded, Paired
from bqr_jax.terms.coefficient_prior import CoefficientPrior


class Clipped(NamedTuple):
    """The rows of `tobit`, whose fitted values are clipped to the limits."""

    matrix: Float[np.ndarray, "*blocks p n"]
    value: Float[np.ndarray, "*blocks n"]
    weights: Float[np.ndarray, "*blocks n"]
    left: Float[np.ndarray, "*blocks n"] | None
    right: Float[np.ndarray, "*blocks n"] | None


class Censored(NamedTuple):
    """Rows that enter through the distribution function."""

    matrix: Float[np.ndarray, "p m"]
    lower: Float[np.ndarray, " m"]
    upper: Float[np.ndarray, " m"]
    weights: Float[np.ndarray, " m"]


class CheckLossPosterior(NamedTuple):
    """All that the density reads. A part that is None is left out of the compiled code."""

    quantile: float
    observed: Folded | Paired | Clipped
    censored: Censored | None
    num_observed: float
    prior: CoefficientPrior
    fixed_scale: float | None
    scale_shape: float
    scale_rate: float

    @property
    def samples_scale(self) -> bool:
        return self.fixed_scale is None and self.censored is not None


def logdensity(position: Float[Array, " d"], posterior: CheckLossPosterior) -> Float[Array, ""]:
    """The log of prior times likelihood, less `log_constant`."""
    censored, theta = posterior.censored, position[: len(posterior.prior.shift)]
    if isinstance(posterior.observed, Folded | Paired):
        loss = folded.loss(theta, posterior.observed)
    else:
        loss = jax.lax.map(
            partial(_clipped_loss, theta, posterior.quantile), posterior.observed
        ).sum()

    total = posterior.prior.log_kernel(theta)
    shape, rate = posterior.scale_shape + posterior.num_observed, posterior.scale_rate + loss
    if posterior.fixed_scale is not None:
        scale = jnp.asarray(posterior.fixed_scale)
        total -= loss / scale
    elif posterior.samples_scale:
        scale = jnp.exp(position[-1])
        total -= shape * position[-1] + rate / scale
    else:
        return total - shape * jnp.log(rate)
    if censored is not None:
        errors = AsymmetricLaplace(
            theta @ censored.matrix, scale, posterior.quantile, validate_args=False
        )
        total += errors.log_interval_prob(censored.lower, censored.upper) @ censored.weights
    return total


def in_float32(posterior: CheckLossPosterior) -> CheckLossPosterior:
    """Score the rows in single precision. Sums over blocks, and all else, stay in double."""
    observed = cast(Folded, posterior.observed)
    return posterior._replace(observed=observed._replace(rows=observed.rows.astype(np.float32)))


def in_pairs(posterior: CheckLossPosterior) -> CheckLossPosterior:
    """Lay the rows out for scoring hundreds of positions at once, where that is the faster way."""
    if (
        isinstance(posterior.observed, Folded)
        and len(posterior.prior.shift) <= folded.MOST_PAIRED_TERMS
    ):
        return posterior._replace(observed=Paired.of(posterior.observed))
    return posterior


def _clipped_loss(theta: Float[Array, " p"], quantile: float, block: Clipped) -> Float[Array, ""]:
    fitted = theta @ block.matrix
    if block.left is not None:
        fitted = jnp.maximum(fitted, block.left)
    if block.right is not None:
        fitted = jnp.minimum(fitted, block.right)
    # As a dot product, the sum runs several times faster on a CPU than as a reduction.
    return check_loss(block.value - fitted, quantile) @ block.weights


def log_constant(posterior: CheckLossPosterior, unit: float) -> float:
    """The rest of the log joint density of the position and the response, in the user's units."""
    total = posterior.num_observed * math.log(posterior.quantile * (1 - posterior.quantile) / unit)
    if posterior.fixed_scale is not None:
        return total - posterior.num_observed * math.log(posterior.fixed_scale)
    if posterior.scale_shape > 0:
        total += posterior.scale_shape * math.log(posterior.scale_rate) - math.lgamma(
            posterior.scale_shape
        )
    return (
        total
        if posterior.samples_scale
        else total + math.lgamma(posterior.scale_shape + posterior.num_observed)
    )


def losses(
    positions: np.ndarray, logdensities: np.ndarray, posterior: CheckLossPosterior
) -> np.ndarray:
    """Each draw's loss, read back from its density at no cost per row. Needs no censored rows."""
    log_likelihood = logdensities - posterior.prior.log_kernel(positions)
    if posterior.fixed_scale is not None:
        return -posterior.fixed_scale * log_likelihood
    return (
        np.exp(-log_likelihood / (posterior.scale_shape + posterior.num_observed))
        - posterior.scale_rate
    )


def scales(
    positions: np.ndarray,
    logdensities: np.ndarray,
    posterior: CheckLossPosterior,
    rng: np.random.Generator,
) -> np.ndarray:
    """The scale that goes with each draw. If it was integrated out, from its full conditional."""
    if posterior.fixed_scale is not None:
        return np.full(logdensities.shape, posterior.fixed_scale)
    if posterior.samples_scale:
        return np.exp(positions[..., -1])
    rates = posterior.scale_rate + losses(positions, logdensities, posterior)
    return rates / rng.gamma(posterior.scale_shape + posterior.num_observed, size=rates.shape)
