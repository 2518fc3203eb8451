"""The distribution function of a mixture of uniforms at each knot, as a table of linear pieces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.models.mixture.errors import TINY
from bqr_jax.models.mixture.posterior import Allocation
from bqr_jax.models.mixture.steps import Steps

_WIDEST = 1e100


class Pieces(NamedTuple):
    """From left to right, the `edges` are the left side's atoms, zero, and the right side's.

    `table` has each piece's start, the probability before it, and its density. Methods take a
    `knot` for each row, and cost one bisection a row however many components there are.
    """

    steps: Steps
    edges: Float[Array, "m 2*k+1"]
    table: Float[Array, "m 2*k 3"]

    @classmethod
    def of(cls, quantile: Array, weights: Array, atoms: Float[Array, "2 k m"]) -> "Pieces":
        # Under a vague base an empty component's atom can overflow.
        steps = jax.vmap(Steps.of, (None, None, 2))(quantile, weights, jnp.minimum(atoms, _WIDEST))
        (left, right), heights = jnp.unstack(steps.atoms, axis=1), steps.heights[..., :-1]
        edges = jnp.hstack([-left[:, ::-1], jnp.zeros((len(left), 1)), right])
        heights = jnp.hstack([heights[:, 0, ::-1], heights[:, 1]])
        totals = (heights * jnp.diff(edges)) @ jnp.tri(heights.shape[1], k=-1).T
        return cls(steps, edges, jnp.stack([edges[:, :-1], totals, heights], axis=-1))

    def cdf(self, knot: Int[Array, " n"], errors: Float[Array, "... n"]) -> Array:
        errors = jnp.clip(errors, *(_take(self.edges[:, end], knot) for end in (0, -1)))
        start, total, height = self._piece(knot, _search(self.edges[:, 1:-1], knot, errors))
        return total + height * (errors - start)

    def allocate(
        self, rng_key: PRNGKeyArray, knot: Array, bounds: Float[Array, "2 n"], weights: Array
    ) -> Allocation:
        """Draw each row's error within its bounds, and then its component.

        The components that reach the error are stacked in layers, so a height chooses one.
        """
        across, up = jax.random.uniform(rng_key, bounds.shape, minval=2.0**-53)
        (low, high), size = self.cdf(knot, bounds), self.steps.order.shape[-1]
        levels = low + across * (high - low)
        place = _search(self.table[:, 1:, 1], knot, levels)
        start, total, height = self._piece(knot, place)
        errors = jnp.clip(start + (levels - total) / (height + TINY), *bounds)

        side = (place >= size).astype(knot.dtype)
        outwards = -self.steps.heights[..., 1:-1].reshape(-1, size - 1)
        ranks = _search(outwards, 2 * knot + side, -up * height)
        return Allocation(side, self.steps.order[knot, side, ranks], abs(errors) * weights)

    def _piece(self, knot: Array, place: Array) -> tuple[Array, ...]:
        flat = self.table.reshape(-1, 3)
        return jnp.unstack(_take(flat, knot * self.table.shape[1] + place), axis=-1)


def _search(tables: Float[Array, "m k"], which: Int[Array, " n"], values: Array) -> Array:
    """How many entries of its own sorted table each value has reached, by bisection."""
    depth = tables.shape[1].bit_length()
    ends = 1, 2**depth - tables.shape[1] - 1
    flat = jnp.pad(tables, [(0, 0), ends], constant_values=jnp.inf).ravel()

    def halve(level: Array, place: Array) -> Array:
        trial = place + (2**depth >> level + 1).astype(place.dtype)
        return jnp.where(values >= _take(flat, trial), trial, place)

    first = jnp.broadcast_to(which << depth, values.shape)
    return jax.lax.fori_loop(0, depth, halve, first) - first


def _take(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
