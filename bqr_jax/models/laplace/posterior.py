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
from jaxtyping import Array, Float, Int

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss
from bqr_jax.models.laplace import folded, model
from bqr_jax.models.laplace.folded import Folded, Paired
from bqr_jax.terms.coefficient_prior import CoefficientPrior

# Censored rows that a lane scores in one turn of its loop. It divides every padded length.
_RUN = 8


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

    def log_likelihood(self, theta: Array, errors: AsymmetricLaplace) -> Float[Array, ""]:
        bounds = (bound - theta @ self.matrix for bound in (self.lower, self.upper))
        return errors.log_interval_prob(*bounds) @ self.weights


class CensoredRuns(NamedTuple):
    """The same in short runs, of which a lane scores only the first `length`, and so no padding."""

    runs: Censored
    length: Int[np.ndarray, ""]

    @classmethod
    def of(cls, rows: Censored) -> "CensoredRuns":
        runs = Censored(*(np.stack(np.split(x, x.shape[-1] // _RUN, axis=-1)) for x in rows))
        return cls(runs, np.array(np.flatnonzero(rows.weights)[-1] // _RUN + 1))

    def log_likelihood(self, theta: Array, errors: AsymmetricLaplace) -> Float[Array, ""]:
        def add(index: Array, total: Array) -> Array:
            run = jax.tree.map(lambda each: jnp.asarray(each)[index], self.runs)
            return total + run.log_likelihood(theta, errors)

        return jax.lax.fori_loop(0, folded.most(self.length), add, jnp.zeros(()))


class CheckLossPosterior(NamedTuple):
    """All that the density reads. A part that is None is left out of the compiled code."""

    quantile: float
    observed: Folded | Paired | Clipped
    censored: Censored | CensoredRuns | None
    num_observed: float
    prior: CoefficientPrior
    fixed_scale: float | None
    scale_shape: float
    scale_rate: float

    @property
    def samples_scale(self) -> bool:
        return self.fixed_scale is None and self.censored is not None

    def in_float32(self) -> "CheckLossPosterior":
        """Score the rows in single precision. Sums over blocks, and all else, stay in double."""
        observed = cast(Folded, self.observed)
        return self._replace(observed=observed._replace(rows=observed.rows.astype(np.float32)))

    def in_lane(self) -> "CheckLossPosterior":
        """Lay the rows out for scoring hundreds of positions at once, if that is faster."""
        observed, censored = self.observed, self.censored
        are_paired = folded.are_paired(len(self.prior.shift))
        if are_paired and isinstance(observed, Folded) and observed.rows.size:
            observed = Paired.of(observed)
        runs = CensoredRuns.of(censored) if isinstance(censored, Censored) else None
        return self._replace(observed=observed, censored=runs)

    def log_constant(self, unit: float) -> float:
        """The rest of the log joint density of position and response, in the user's units."""
        total = self.num_observed * math.log(self.quantile * (1 - self.quantile) / unit)
        if self.fixed_scale is not None:
            return total - self.num_observed * math.log(self.fixed_scale)
        if self.scale_shape > 0:
            total += self.scale_shape * math.log(self.scale_rate) - math.lgamma(self.scale_shape)
        is_integrated = not self.samples_scale
        return total + (math.lgamma(self.scale_shape + self.num_observed) if is_integrated else 0)


def logdensity(position: Float[Array, " d"], target: CheckLossPosterior) -> Float[Array, ""]:
    """The log of prior times likelihood, less `log_constant`."""
    censored, theta = target.censored, position[: len(target.prior.shift)]
    if isinstance(target.observed, Folded | Paired):
        loss = folded.loss(theta, target.observed)
    else:
        loss = jax.lax.map(partial(_clipped_loss, theta, target.quantile), target.observed).sum()

    total = target.prior.log_kernel(theta)
    shape, rate = target.scale_shape + target.num_observed, target.scale_rate + loss
    if target.fixed_scale is not None:
        scale = jnp.asarray(target.fixed_scale)
        total -= loss / scale
    elif target.samples_scale:
        scale = jnp.exp(position[-1])
        total -= shape * position[-1] + rate / scale
    else:
        return total - shape * jnp.log(rate)
    if censored is not None:
        total += censored.log_likelihood(theta, model.errors(scale, target.quantile))
    return total


def _clipped_loss(theta: Float[Array, " p"], quantile: float, block: Clipped) -> Float[Array, ""]:
    fitted = theta @ block.matrix
    if block.left is not None:
        fitted = jnp.maximum(fitted, block.left)
    if block.right is not None:
        fitted = jnp.minimum(fitted, block.right)
    # As a dot product, the sum runs several times faster on a CPU than as a reduction.
    return check_loss(block.value - fitted, quantile) @ block.weights


def losses(
    positions: np.ndarray, logdensities: np.ndarray, target: CheckLossPosterior
) -> np.ndarray:
    """Each draw's loss, read back from its density at no cost per row. Needs no censored rows."""
    log_likelihood = logdensities - target.prior.log_kernel(positions)
    if target.fixed_scale is not None:
        return -target.fixed_scale * log_likelihood
    log_rates = -log_likelihood / (target.scale_shape + target.num_observed)
    return logdensities.__array_namespace__().exp(log_rates) - target.scale_rate


def scales(
    positions: np.ndarray,
    logdensities: np.ndarray,
    target: CheckLossPosterior,
    rng: np.random.Generator,
) -> np.ndarray:
    """The scale that goes with each draw. If it was integrated out, from its full conditional."""
    if target.fixed_scale is not None:
        return np.full(logdensities.shape, target.fixed_scale)
    if target.samples_scale:
        return np.exp(positions[..., -1])
    rates = target.scale_rate + losses(positions, logdensities, target)
    return rates / rng.gamma(target.scale_shape + target.num_observed, size=rates.shape)
