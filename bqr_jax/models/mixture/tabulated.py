"""Nearly the log probabilities of rounded rows, at a cost that barely grows with the components.

Rounded rows share one width, so a row's log probability depends only on its knot and its residual.
It is tabulated at a few residuals and interpolated, in single precision.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bqr_jax.models.mixture.errors import Shape
from bqr_jax.models.mixture.knotted import Components
from bqr_jax.sampling.runtime import take

# The nodes whose intervals reach across zero are evenly spaced. Beyond them, on either side, each
# node is the same multiple of the one before.
_INNER, _OUTER = 8, 24
_KINKS = _OUTER, _OUTER + _INNER - 1
# Stands in for a probability of zero.
_SMALL = 1e-20


class Table(NamedTuple):
    """Lengths are in half widths of an interval. `growth` is the log ratio of outer neighbours.

    `outwards` are the nodes that one side's components reach, and `to_chords` takes the values at
    all the nodes to the intercepts and slopes between them.
    """

    growth: Float[Array, ""]
    outwards: Float[Array, " one_side"]
    to_chords: Float[Array, "2 node cell"]

    @classmethod
    def reaching(cls, furthest: Array) -> "Table":
        growth = jnp.log(jnp.float32(furthest)) / _OUTER
        outer = jnp.exp(growth * jnp.arange(1, _OUTER + 1, dtype=jnp.float32))
        outwards = jnp.append(jnp.linspace(-1, 1, _INNER, dtype=jnp.float32), outer)
        nodes = jnp.append(-outer[::-1], outwards)
        chords = _chords(nodes, jnp.eye(len(nodes), dtype=jnp.float32))
        return cls(growth, outwards, jnp.stack(chords))

    def log_probabilities(
        self, shape: Shape, components: Components, knot: Int[Array, " n"], residuals: Array
    ) -> Float[Array, " n"]:
        components, residuals = jax.tree.map(jnp.float32, (components, residuals))
        sides = _mix(shape, components, self.outwards)
        left, right = jnp.pad(sides, [(0, 0), (0, 0), (_OUTER, 0)])
        values = jnp.log(jnp.maximum(left[:, ::-1] + right, _SMALL))
        intercepts, slopes = ((values @ each).ravel() for each in self.to_chords)
        cell = knot * self.to_chords.shape[-1] + self._cells(jax.lax.stop_gradient(residuals))
        return take(intercepts, cell) + take(slopes, cell) * residuals

    def _cells(self, residuals: Array) -> Int[Array, " n"]:
        distance, count, inner = abs(residuals), self.to_chords.shape[-1], (_INNER - 1) / 2
        steps = jnp.where(distance < 1, inner * distance, inner + jnp.log(distance) / self.growth)
        return jnp.clip((count / 2 + jnp.sign(residuals) * steps).astype(jnp.int32), 0, count - 1)


def _chords(nodes: Float[Array, " node"], values: Float[Array, "m node"]) -> tuple[Array, Array]:
    """The intercept and slope between each node and the next.

    A chord misses a smooth curve by a twelfth of its bend on average. Over thousands of rows that
    would add up, so the chords are moved by as much.
    """
    gaps = jnp.diff(nodes)
    bends = jnp.diff(jnp.diff(values) / gaps) * (gaps[1:] + gaps[:-1]) / 2
    is_smooth = ~np.isin(np.arange(len(nodes)), _KINKS)
    values -= is_smooth * jnp.pad(bends, [(0, 0), (1, 1)]) / 12
    slopes = jnp.diff(values) / gaps
    return values[:, :-1] - slopes * nodes[:-1], slopes


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _mix(shape: Shape, components: Components, nodes: Array) -> Float[Array, "2 m node"]:
    """Each side's part of the interval about each node, counted outwards on that side.

    JAX's own derivative of this would take three times as long.
    """
    return _mix_forward(shape, components, nodes)[0]


def _mix_forward(shape: Shape, components: Components, nodes: Array) -> tuple[Array, tuple]:
    (masses, rates), near, far = components, jnp.maximum(nodes - 1, 0), nodes + 1
    start, end = rates[..., None] * near, rates[..., None] * far
    shares = shape.beyond(start) - shape.beyond(end)
    slopes = far * shape.height(end) - near * shape.height(start)
    sides = [jnp.tensordot(*side, 1) for side in zip(masses, shares, strict=True)]
    return jnp.stack(sides), (masses, shares, slopes)


def _mix_backward(_: Shape, kept: tuple, changes: Array) -> tuple[Components, None]:
    masses, shares, slopes = kept
    of_masses = jnp.stack([jnp.tensordot(*side) for side in zip(shares, changes, strict=True)])
    # On a CPU, a matrix product adds up a short last axis several times faster than a sum does.
    terms = (slopes * changes[:, None]).reshape(-1, changes.shape[-1])
    of_rates = (terms @ jnp.ones_like(terms[0])).reshape(slopes.shape[:-1])
    return Components(of_masses, masses[..., None] * of_rates), None


_mix.defvjp(_mix_forward, _mix_backward)
