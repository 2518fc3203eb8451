"""Base distributions in standard form: Tokdar and Kadane's Q-tilde, which the curves bend.

Probabilities go in and out as logits, so that both tails keep their precision.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy import special
from jaxtyping import Array, Float

from bqr_jax.sampling.compilation import program
from bqr_jax.sampling.runtime import AnyArray, float64, pad


class Base(Protocol):
    def log_prob(self, value: Array) -> Array: ...

    def quantile(self, logit: Array) -> Array: ...

    def logit(self, value: Array) -> Array:
        """The logit of the distribution function."""


class Gaussian(NamedTuple):
    def log_prob(self, value: Array) -> Array:
        return -(value**2 + jnp.log(2 * jnp.pi)) / 2

    def quantile(self, logit: Array) -> Array:
        sign = jnp.where(logit < 0, 1.0, -1.0)
        return sign * special.ndtri(nn.sigmoid(sign * logit))

    def logit(self, value: Array) -> Array:
        return special.log_ndtr(value) - special.log_ndtr(-value)


class Skewed(NamedTuple):
    """sinh(asinh(Z) + skew) - sinh(skew) for a symmetric Z, with its median and tail index."""

    symmetric: Base
    skew: Float[AnyArray, ""]

    def log_prob(self, value: Array) -> Array:
        value, slope = _tilt(value + jnp.sinh(self.skew), -self.skew)
        return self.symmetric.log_prob(value) + jnp.log(slope)

    def quantile(self, logit: Array) -> Array:
        return _tilt(self.symmetric.quantile(logit), self.skew)[0] - jnp.sinh(self.skew)

    def logit(self, value: Array) -> Array:
        return self.symmetric.logit(_tilt(value + jnp.sinh(self.skew), -self.skew)[0])


class PowerPareto(NamedTuple):
    """F(y) = 1 - (1 + y**power)**-tail for y > 0: equation 10, corrected, with a and k."""

    tail: Float[AnyArray, ""]
    power: Float[AnyArray, ""]

    def log_prob(self, value: Array) -> Array:
        log_value = jnp.log(jnp.where(value > 0, value, 1))
        rise = jnp.log(self.tail * self.power) + (self.power - 1) * log_value
        fall = (self.tail + 1) * nn.softplus(self.power * log_value)
        return jnp.where(value > 0, rise - fall, -jnp.inf)

    def quantile(self, logit: Array) -> Array:
        return jnp.exp(_log_expm1(nn.softplus(logit) / self.tail) / self.power)

    def logit(self, value: Array) -> Array:
        log_value = jnp.log(jnp.where(value > 0, value, 1))
        inside = _log_expm1(self.tail * nn.softplus(self.power * log_value))
        return jnp.where(value > 0, inside, -jnp.inf)


class LogitLogistic(NamedTuple):
    """On (0, 1), with logit Q(tau) = centre + width logit(tau). With 0 and 1 it is uniform."""

    centre: Float[AnyArray, ""]
    width: Float[AnyArray, ""]

    def log_prob(self, value: Array) -> Array:
        is_inside = (value > 0) & (value < 1)
        value = jnp.where(is_inside, value, 0.5)
        logit = self.logit(value)
        inside = -nn.softplus(logit) - nn.softplus(-logit) - jnp.log(value * (1 - value))
        return jnp.where(is_inside, inside - jnp.log(self.width), -jnp.inf)

    def quantile(self, logit: Array) -> Array:
        return nn.sigmoid(self.centre + self.width * logit)

    def logit(self, value: Array) -> Array:
        is_inside = (value > 0) & (value < 1)
        inside = (special.logit(jnp.where(is_inside, value, 0.5)) - self.centre) / self.width
        return jnp.where(is_inside, inside, jnp.where(value > 0, jnp.inf, -jnp.inf))


def at_levels(base: Base, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at some levels, and the log densities there, as NumPy's arrays."""
    with float64():
        values, log_heights = _at_logits(base, pad(np.log(levels) - np.log1p(-levels)))
    return np.asarray(values)[: len(levels)], np.asarray(log_heights)[: len(levels)]


@program()
def _at_logits(base: Base, logits: Array) -> tuple[Array, Array]:
    values = base.quantile(logits)
    return values, base.log_prob(values)


def _tilt(x: Array, skew: Array) -> tuple[Array, Array]:
    """sinh(asinh(x) + skew), and its derivative."""
    root, along, across = jnp.sqrt(1 + x**2), jnp.cosh(skew), jnp.sinh(skew)
    return along * x + across * root, along + across * x / root


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))
