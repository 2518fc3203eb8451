"""A mixture of tapered uniforms at each of a few knots. M2 is the case of one knot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.models.mixture.errors import TINY, Shape, pick_side
from bqr_jax.sampling.runtime import take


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


def log_probabilities(shape: Shape, components: Components, rows: Intervals) -> Float[Array, " n"]:
    return jnp.log(total(jnp.add(*_shares(shape, components, rows))) + TINY)


def count_rows(
    rng_key: PRNGKeyArray, shape: Shape, components: Components, rows: Intervals, weights: Array
) -> Float[Array, "2 k"]:
    """Draw each row's side of zero and its component there, and count each component's rows."""
    first, second = _shares(shape, components, rows)
    of_side, of_label = jax.random.uniform(rng_key, (2, len(weights), 1), minval=2.0**-53)
    is_second = total((1 - of_side) * second - of_side * first) > 0
    running = jnp.where(is_second[:, None], second, first) @ jnp.tri(first.shape[1]).T
    label = total((running < of_label * running[:, -1:]).astype(float)).astype(jnp.int32)
    side = (is_second | (rows.lower >= 0)).astype(jnp.int32)
    return jnp.zeros_like(components.masses).at[side, label].add(weights)


def total(terms: Float[Array, "... k"]) -> Float[Array, "..."]:
    """On a CPU, a matrix product adds up a short last axis several times faster than a sum does."""
    flat = terms.reshape(-1, terms.shape[-1])
    return (flat @ jnp.ones(terms.shape[-1], terms.dtype)).reshape(terms.shape[:-1])


def _shares(shape: Shape, components: Components, rows: Intervals) -> tuple[Array, Array]:
    """Each component's part of each interval, on its first side of zero and on any second."""
    (left, right), (_, size, knots) = components.masses, components.rates.shape
    by_knot = components.rates.swapaxes(1, 2).reshape(-1, size)

    def beyond(error: Array) -> Float[Array, "n k"]:
        is_left = error[:, None] < 0
        if knots == 1:
            rates = pick_side(is_left, by_knot)
        else:
            rates = take(by_knot, jnp.where(error < 0, rows.knot, rows.knot + knots))
        return jnp.where(is_left, left, right) * shape.beyond(abs(error[:, None]) * rates)

    below, above = beyond(rows.lower), beyond(rows.upper)
    is_split = ((rows.lower < 0) & (rows.upper >= 0))[:, None]
    return abs(jnp.where(is_split, left, above) - below), is_split * (right - above)
