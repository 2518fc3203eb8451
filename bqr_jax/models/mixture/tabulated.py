"""Nearly the log probabilities of rounded rows, at a cost that barely grows with the components.

Rounded rows share one width, so a row's log probability depends only on its knot and its residual.
It is tabulated at a few residuals and interpolated, in single precision.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bqr_jax.models.mixture.errors import Shape
from bqr_jax.models.mixture.knotted import Components, total
from bqr_jax.sampling.runtime import take

# The nodes whose intervals reach across zero are evenly spaced. Beyond them, on either side, each
# node is the same multiple of the one before.
_INNER, _OUTER = 8, 24
_KINKS = _OUTER, _OUTER + _INNER - 1
# Stands in for a probability of zero.
_SMALL = 1e-20


def log_probabilities(
    shape: Shape, components: Components, knot: Int[Array, " n"], residuals: Array, reach: Array
) -> Float[Array, " n"]:
    """Lengths are in half widths of an interval, and the nodes `reach` that many from zero."""
    components, residuals, reach = jax.tree.map(jnp.float32, (components, residuals, reach))
    growth = jnp.log(reach) / _OUTER
    outer = jnp.exp(growth * jnp.arange(1, _OUTER + 1, dtype=jnp.float32))
    inner = jnp.linspace(-1, 1, _INNER, dtype=jnp.float32)
    sides = _mix(shape, components, jnp.append(inner, outer))
    left, right = jnp.pad(sides, [(0, 0), (0, 0), (_OUTER, 0)])
    nodes = jnp.concatenate([-outer[::-1], inner, outer])
    intercepts, slopes = _chords(nodes, jnp.log(jnp.maximum(left[:, ::-1] + right, _SMALL)))

    distance, cells = abs(jax.lax.stop_gradient(residuals)), slopes.shape[1]
    outwards = jnp.where(
        distance < 1, (_INNER - 1) / 2 * (distance - 1), jnp.log(distance) / growth
    )
    place = cells / 2 + jnp.sign(residuals) * (outwards + (_INNER - 1) / 2)
    cell = knot * cells + jnp.clip(place.astype(knot.dtype), 0, cells - 1)
    return take(intercepts.ravel(), cell) + take(slopes.ravel(), cell) * residuals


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
    masses, *partials = kept
    of_masses, of_rates = (total(each * changes[:, None]) for each in partials)
    return Components(of_masses.sum(axis=2), masses[..., None] * of_rates), None


_mix.defvjp(_mix_forward, _mix_backward)
