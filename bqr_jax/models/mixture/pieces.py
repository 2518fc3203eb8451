"""The distribution function of a mixture of uniforms at each knot, as a table of linear pieces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.models.mixture.errors import TINY
from bqr_jax.models.mixture.posterior import Allocation
from bqr_jax.models.mixture.steps import Steps
from bqr_jax.sampling.runtime import take

_WIDEST = 1e100


class Pieces(NamedTuple):
    """From left to right, the `edges` are the left side's atoms, zero, and the right side's.

    `totals` is the distribution function at the edges, and `lines` has its intercept and slope on
    each piece, the flat outer two included. Methods take a `knot` for each row, and cost one
    bisection a row however many components there are.
    """

    steps: Steps
    edges: Float[Array, "m 2*k+1"]
    totals: Float[Array, "m 2*k+1"]
    lines: Float[Array, "2 m 2*k+2"]

    @classmethod
    def of(cls, quantile: Array, weights: Array, atoms: Float[Array, "2 k m"]) -> "Pieces":
        # Under a vague base an empty component's atom can overflow.
        steps = jax.vmap(Steps.of, (None, None, 2))(quantile, weights, jnp.minimum(atoms, _WIDEST))
        (left, right), zeros = jnp.unstack(steps.atoms, axis=1), jnp.zeros((atoms.shape[-1], 1))
        edges = jnp.hstack([-left[:, ::-1], zeros, right])
        # On each piece, the components that end nearer to zero count whole or not at all.
        intercepts = jnp.hstack([steps.masses[:, 0, ::-1], 1 - steps.masses[:, 1]])
        slopes = jnp.hstack([steps.heights[:, 0, ::-1], steps.heights[:, 1]])
        totals = intercepts[:, 1:] + slopes[:, 1:] * edges
        return cls(steps, edges, totals, jnp.stack([intercepts, slopes]))

    def cdf(self, knot: Int[Array, " n"], errors: Float[Array, " n"]) -> Float[Array, " n"]:
        """The errors must be finite."""
        intercept, slope = self._line(knot, _search(self.edges, knot, errors))
        return intercept + slope * errors

    def allocate(
        self, rng_key: PRNGKeyArray, knot: Array, lower: Array, upper: Array, weights: Array
    ) -> Allocation:
        """Draw each row's error within its bounds, and then its component.

        The components that reach the error are stacked in layers, so a height chooses one.
        """
        across, up = jax.random.uniform(rng_key, (2, len(knot)), minval=2.0**-53)
        low, size = self.cdf(knot, lower), self.steps.order.shape[-1]
        levels = low + across * (self.cdf(knot, upper) - low)
        place = 1 + _search(self.totals[:, 1:-1], knot, levels)
        intercept, height = self._line(knot, place)
        errors = jnp.clip((levels - intercept) / (height + TINY), lower, upper)

        side = (place > size).astype(knot.dtype)
        outwards = -self.steps.heights[..., 1:-1].reshape(-1, size - 1)
        ranks = _search(outwards, 2 * knot + side, -up * height)
        return Allocation(side, self.steps.order[knot, side, ranks], abs(errors) * weights)

    def _line(self, knot: Array, place: Array) -> tuple[Array, ...]:
        return tuple(take(each.ravel(), knot * each.shape[1] + place) for each in self.lines)


def _search(tables: Float[Array, "m k"], which: Int[Array, " n"], values: Array) -> Array:
    """How many entries of its own sorted table each value has reached, by bisection."""
    depth = tables.shape[1].bit_length()
    ends = 1, 2**depth - tables.shape[1] - 1
    flat = jnp.pad(tables, [(0, 0), ends], constant_values=jnp.inf).ravel()

    def halve(level: Array, place: Array) -> Array:
        trial = place + (2**depth >> level + 1).astype(place.dtype)
        return jnp.where(values >= take(flat, trial), trial, place)

    first = which << depth
    return jax.lax.fori_loop(0, depth, halve, first) - first
