"""A mixture of tapered uniforms at each of a few knots. M2 is the case of one knot.

Rows come in blocks that share a knot, so a component's pass over them is one vectorised loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.models.mixture.errors import TINY, Shape, pick_side
from bqr_jax.sampling.runtime import pad

BLOCK = 32
_COMPONENTS_AT_ONCE = 4


class Components(NamedTuple):
    """`masses` are the weights times their side's probability, and `rates` the inverse widths."""

    masses: Float[Array, "2 k"]
    rates: Float[Array, "2 k m"]

    @classmethod
    def of(cls, quantile: Array, weights: Array, log_atoms: Array) -> "Components":
        return cls(jnp.stack([quantile, 1 - quantile])[:, None] * weights, jnp.exp(-log_atoms))


class Intervals(NamedTuple):
    """Each row's knot, and the bounds of its error."""

    knot: Int[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]


def in_blocks(knots: np.ndarray) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """An order of the rows in which each block has one knot, and zeros where it only pads."""
    runs = [np.flatnonzero(knots == knot) for knot in np.unique(knots)]
    order = np.concatenate([np.pad(run, (0, -len(run) % BLOCK), "edge") for run in runs])
    return pad(order, order[0]), pad(1.0 * (np.diff(order, prepend=-1) != 0))


def log_probabilities(shape: Shape, components: Components, rows: Intervals) -> Float[Array, " n"]:
    first, second = _by_side(shape, components, rows)
    return jnp.log(first + second + TINY)


def count_rows(
    rng_key: PRNGKeyArray, shape: Shape, components: Components, rows: Intervals, weights: Array
) -> Float[Array, "2 k"]:
    """Draw each row's side of zero and its component there, and count each component's rows."""
    first, second = _by_side(shape, components, rows)
    of_side, of_label = jax.random.uniform(rng_key, (2, len(weights)), minval=2.0**-53)
    is_second = of_side * (first + second) < second
    is_left = (rows.lower < 0) & ~is_second
    ends = jnp.stack([rows.lower, rows.upper])
    distances = jnp.maximum(jnp.where(is_left, -ends[::-1], ends), 0)

    def spend(level: Array, beyond: Array) -> Array:
        """Each share is taken from the level. Once it is gone, it counts the later components."""
        return jnp.where(level < 0, level - 1, jnp.maximum(level - beyond[0] + beyond[1], -0.5))

    level = of_label * jnp.where(is_second, second, first)
    level = _over_components(spend, level, shape, components, rows.knot, is_left, distances)
    label = components.masses.shape[1] - 1 + level.astype(jnp.int32)
    return jnp.zeros_like(components.masses).at[jnp.int32(~is_left), label].add(weights)


def _by_side(shape: Shape, components: Components, rows: Intervals) -> tuple[Array, Array]:
    """The probability of each interval on its first side of zero, and on any second."""
    ends, (left, right) = jnp.stack([rows.lower, rows.upper]), components.masses.sum(axis=1)
    below, above = _over_components(
        jnp.add, jnp.zeros_like(ends), shape, components, rows.knot, ends < 0, abs(ends)
    )
    is_split = (rows.lower < 0) & (rows.upper >= 0)
    return abs(jnp.where(is_split, left, above) - below), is_split * abs(right - above)


def _over_components(
    combine: Callable[[Array, Array], Array],
    start: Array,
    shape: Shape,
    components: Components,
    knot: Int[Array, " n"],
    is_left: Array,
    distances: Float[Array, "2 n"],
) -> Array:
    """Combine, in turn, each component's mass beyond these distances on these sides of zero."""
    first, is_left, distances = (
        rows.reshape(*rows.shape[:-1], -1, BLOCK) for rows in (start, is_left, distances)
    )

    def step(carry: Array, component: tuple[Array, Array]) -> tuple[Array, None]:
        mass, rate = (pick_side(is_left, each) for each in component)
        return combine(carry, mass * shape.beyond(distances * rate)), None

    each = components.masses.T, components.rates.swapaxes(0, 1)[..., knot[::BLOCK], None]
    return jax.lax.scan(step, first, each, unroll=_COMPONENTS_AT_ONCE)[0].reshape(start.shape)
