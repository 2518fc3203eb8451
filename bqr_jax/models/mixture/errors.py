"""The error distribution of every mixture model, at one draw of its weights and atoms.

A share `quantile` of the errors lie below zero. On either side, an error's distance from zero is a
scale mixture of one shape: exponential in M1 (equation 3), and uniform in M2 (equations 5 and 6).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels.stick_breaking import allocate

# Stands in for a density of zero, so that a chain which starts at one can find its way out.
TINY = 1e-300
# Stands in for an open end.
_FAR = 1e100
_NEWTON_STEPS = 12


class Plain(NamedTuple):
    """A distribution of distances with unit scale: its density, survival, and inverse survival."""

    height: Callable[[Array], Array]
    beyond: Callable[[Array], Array]
    reach: Callable[[Array], Array]


EXPONENTIAL = Plain(lambda t: jnp.exp(-t), lambda t: jnp.exp(-t), lambda level: -jnp.log(level))
UNIFORM = Plain(lambda t: t < 1, lambda t: jnp.maximum(1 - t, 0), lambda level: 1 - level)


@dataclass(frozen=True)
class Tapered:
    """A uniform with a soft edge: its survival is 1 / (1 + t + ... + t**(sharpness - 1))."""

    sharpness: int

    def height(self, t: Array) -> Array:
        total, slope = self._powers(t)
        return slope / total / total

    def beyond(self, t: Array) -> Array:
        return 1 / self._powers(t)[0]

    def reach(self, level: Array) -> Array:
        """The sum of powers is convex, so Newton's steps from above never overshoot."""

        def step(_: Array, t: Array) -> Array:
            total, slope = self._powers(t)
            return t - (total - 1 / level) / slope

        start = jnp.minimum(1 / level - 1, level ** (-1 / (self.sharpness - 1)))
        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)

    def _powers(self, t: Array) -> tuple[Array, Array]:
        """The sum and its slope. They level off long before they overflow."""
        t = jnp.minimum(t, jnp.finfo(t.dtype).max ** (0.45 / self.sharpness))
        return jax.jvp(partial(_geometric_sum, self.sharpness), (t,), (jnp.ones_like(t),))


def _geometric_sum(count: int, ratio: Array) -> Array:
    """1 + ratio + ... + ratio**(count - 1), by halving the count."""
    if count == 2:
        return 1 + ratio
    if count % 2:
        return 1 + ratio * _geometric_sum(count - 1, ratio)
    return (1 + ratio) * _geometric_sum(count // 2, ratio * ratio)


Shape: TypeAlias = Plain | Tapered


def uniform_of(sharpness: float) -> Shape:
    return UNIFORM if sharpness == math.inf else Tapered(int(sharpness))


def pick_side(is_left: Array, pair: Iterable[Array]) -> Array:
    left, right = pair
    return jnp.where(is_left, left, right)


def distances(lower: Array, upper: Array) -> tuple[Float[Array, "2 n"], Float[Array, "2 n"]]:
    """How near to zero an interval comes on each side, and how far it goes."""
    near, far = jnp.stack([-upper, lower]), jnp.stack([-lower, upper])
    return jnp.clip(near, 0, _FAR), jnp.clip(far, 0, _FAR)


@dataclass(frozen=True)
class Errors:
    """Methods take one value per row. `rates` are inverse scales: the same for all rows, or not."""

    shape: Shape
    quantile: Array
    weights: Float[Array, "2 k"]
    rates: Float[Array, "2 k #n"]

    def component_densities(self, error: Array) -> Float[Array, "k n"]:
        """The terms of the density of the distance, on the error's own side."""
        weights, rates = self._side(error < 0)
        return weights * rates * self.shape.height(abs(error) * rates)

    def density(self, error: Array) -> Array:
        # Written out, the sum compiles to one vectorised loop, and is several times faster.
        terms = (self._term(component, error) for component in range(self.weights.shape[1]))
        return self._mass(error < 0) * sum(terms)

    def log_prob(self, error: Array) -> Array:
        return jnp.log(self.density(error))

    def log_interval_prob(self, lower: Array, upper: Array) -> Array:
        return jnp.log(self.probability(lower, upper))

    def cdf(self, error: Array) -> Array:
        tail = self._mass(error < 0) * self._beyond(error < 0, abs(error))
        return jnp.where(error < 0, tail, 1 - tail)

    def probability(self, lower: Array, upper: Array) -> Array:
        return self._component_probabilities(lower, upper).sum(axis=(0, 1))

    def icdf(self, level: Array) -> Array:
        """The survival of the distance is convex, so Newton's steps from zero never overshoot."""
        is_left = level < self.quantile
        wanted = jnp.where(is_left, level, 1 - level) / self._mass(is_left)
        weights, rates = self._side(is_left)

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, _ = carry
            slope = (weights * rates * self.shape.height(distance * rates)).sum(axis=0)
            gain = jnp.maximum(self._beyond(is_left, distance) - wanted, 0) / (slope + TINY)
            return distance + gain, (gain > 1e-11 * distance).any()

        start = jnp.zeros_like(level), jnp.array(True)
        distance, _ = jax.lax.while_loop(lambda carry: carry[1], step, start)
        return jnp.where(is_left, -distance, distance)

    def sample(self, *uniforms: Array) -> Array:
        """From three uniforms per row: for the side, the component and the distance."""
        is_left = uniforms[0] < self.quantile
        weights, rates = self._side(is_left)
        rate = jnp.take_along_axis(rates, allocate(uniforms[1], weights)[None], axis=0)[0]
        return jnp.where(is_left, -1, 1) * self.shape.reach(uniforms[2]) / rate

    def sample_between(self, rng_key: PRNGKeyArray, lower: Array, upper: Array) -> Array:
        """An error within each interval."""
        (near, far), rows = distances(lower, upper), jnp.arange(len(lower))
        uniforms = jax.random.uniform(rng_key, (3, len(lower)))
        masses = self._component_probabilities(lower, upper) + TINY * (far > near)[:, None]
        side = allocate(uniforms[0], masses.sum(axis=1))
        component = allocate(uniforms[1], pick_side(side == 0, masses))
        rate = jnp.broadcast_to(self.rates, masses.shape)[side, component, rows]
        near, far = near[side, rows], far[side, rows]
        most, least = self.shape.beyond(near * rate), self.shape.beyond(far * rate)
        distance = self.shape.reach(most - uniforms[2] * (most - least) + TINY) / rate
        return (2 * side - 1) * jnp.clip(distance, near, far)

    def _term(self, component: int, error: Array) -> Array:
        weight = pick_side(error < 0, self.weights[:, component])
        rate = pick_side(error < 0, self.rates[:, component])
        return weight * rate * self.shape.height(abs(error) * rate)

    def _side(self, is_left: Array) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
        return pick_side(is_left, self.weights[..., None]), pick_side(is_left, self.rates)

    def _mass(self, is_left: Array) -> Array:
        return jnp.where(is_left, self.quantile, 1 - self.quantile)

    def _beyond(self, is_left: Array, distance: Array) -> Array:
        weights, rates = self._side(is_left)
        return (weights * self.shape.beyond(distance * rates)).sum(axis=0)

    def _component_probabilities(self, lower: Array, upper: Array) -> Float[Array, "2 k n"]:
        near, far = (self.shape.beyond(d[:, None] * self.rates) for d in distances(lower, upper))
        masses = self._mass(jnp.array([[True], [False]])) * self.weights
        return masses[..., None] * (near - far)
