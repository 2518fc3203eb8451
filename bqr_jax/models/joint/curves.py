"""Quantile curves as quadratic splines, and the likelihood that they define.

A row's quantile function is Q(tau) = features @ S(t), where t is the base distribution's quantile
at tau and S has one column per curve. S has a continuous derivative, is quadratic between nodes and
goes on straight beyond them. So a row's level solves a quadratic, and its density,

    f(y) = base density(t) / (features @ S'(t))        (Tokdar and Kadane, equation 3),

is continuous, has the base's tails, and integrates to exactly one.
"""

from collections.abc import Collection
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bqr_jax.models.joint.bases import Base
from bqr_jax.sampling.runtime import AnyArray, take

# A slope under twice the secants on both sides keeps the spline through them rising.
_STEEPEST = 1.9

# One value per row for each curve. Kept apart, their gradients compile to vectorised loops.
Features: TypeAlias = Collection[Float[Array, " n"]]


class Spline(NamedTuple):
    """S and S' at the nodes."""

    nodes: Float[AnyArray, " node"]
    values: Float[AnyArray, "node curve"]
    slopes: Float[AnyArray, "node curve"]

    def __call__(self, points: Float[AnyArray, " k"]) -> Float[AnyArray, "... k curve"]:
        """It takes NumPy's arrays too, and values and slopes with an axis of draws in front."""
        xp = self.values.__array_namespace__()
        inside = xp.clip(points, self.nodes[0], self.nodes[-1])
        cell = xp.maximum(xp.searchsorted(self.nodes, inside) - 1, 0)
        step, slope = (inside - self.nodes[cell])[:, None], self.slopes[..., cell, :]
        change = (self.slopes[..., cell + 1, :] - slope) * step / xp.diff(self.nodes)[cell, None]
        beyond = (points - inside)[:, None] * (slope + change)
        return self.values[..., cell, :] + step * (slope + change / 2) + beyond


def through(nodes: Array, values: Array, slopes: Array) -> Spline:
    """The spline with these rising values and slopes, given one more node in each cell."""
    secants = jnp.diff(values, axis=0) / jnp.diff(nodes)[:, None]
    padded = jnp.concatenate([secants[:1], secants, secants[-1:]])
    slopes = jnp.minimum(slopes, _STEEPEST * jnp.minimum(padded[:-1], padded[1:]))
    middle_slopes = 2 * secants - (slopes[:-1] + slopes[1:]) / 2
    middle_values = values[:-1] + jnp.diff(nodes)[:, None] * (slopes[:-1] + middle_slopes) / 4
    return Spline(
        _interleave(nodes, (nodes[:-1] + nodes[1:]) / 2),
        _interleave(values, middle_values),
        _interleave(slopes, middle_slopes),
    )


def integral(nodes: Array, slopes: Array) -> Spline:
    """The spline with these slopes whose first piece passes through the origin."""
    rises = jnp.diff(nodes)[:, None] * (slopes[:-1] + slopes[1:]) / 2
    return Spline(nodes, jnp.cumsum(jnp.vstack([nodes[0] * slopes[0], rises]), axis=0), slopes)


def solve(
    spline: Spline, features: Features, heights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Where each row's curve reaches its height, and its slope there.

    The search finds a cell and carries no gradient. The root within the cell is in closed form, so
    its derivative is the implicit function theorem's.
    """
    starts, pieces = _pieces(spline)
    cell = _search(*jax.lax.stop_gradient((spline.values, features, heights)))
    value, slope, bend = _combine(pieces, list(features), cell)
    rise = heights - value
    final_slope = jnp.sqrt(slope**2 + 2 * bend * rise)
    return take(starts, cell) + 2 * rise / (slope + final_slope), final_slope


def log_density(spline: Spline, base: Base, features: Features, heights: Array) -> Array:
    point, slope = solve(spline, features, heights)
    return base.log_prob(point) - jnp.log(slope)


def logit_cdf(spline: Spline, base: Base, features: Features, heights: Array) -> Array:
    """The logit of the distribution function. A height may be infinite."""
    is_open = jnp.isinf(heights)
    middle = _at_cells(spline.values, features, len(spline.nodes) // 2)
    point, _ = solve(spline, features, jnp.where(is_open, middle, heights))
    return jnp.where(is_open, heights, base.logit(point))


def log_probability(
    spline: Spline, base: Base, features: Features, lower: Array, upper: Array
) -> Array:
    """log P(lower < Y < upper), as F(upper) (1 - F(lower)) (1 - the odds ratio)."""
    # Open ends become finite but as far as makes no difference, so that they have a gradient.
    start, end = (
        jnp.clip(logit_cdf(spline, base, features, x), -1e30, 1e30) for x in (lower, upper)
    )
    # This is log_sigmoid(end) + log_sigmoid(-start) + log(1 - exp(start - end)), in one logarithm.
    below, above = jnp.where(end < 0, end, 0), jnp.where(start > 0, -start, 0)
    sums = (1 + jnp.exp(2 * below - end)) * (1 + jnp.exp(2 * above + start))
    return below + above + jnp.log(-jnp.expm1(start - end) / sums)


def _pieces(spline: Spline) -> tuple[Array, Float[Array, "3 cell curve"]]:
    """Per cell, the two unbounded ones included: a point, and S, S' and S'' there."""
    nodes, values, slopes = spline
    bends = jnp.diff(slopes, axis=0) / jnp.diff(nodes)[:, None]
    nodes, values, slopes = (jnp.concatenate([each[:1], each]) for each in spline)
    return nodes, jnp.stack([values, slopes, jnp.pad(bends, [(1, 1), (0, 0)])])


def _search(values: Array, features: Features, heights: Array) -> Int[Array, " n"]:
    """The number of nodes at which each row's curve is at most its height, by bisection."""
    count = len(values)

    def halve(depth: Array, cell: Array) -> Array:
        trial = jnp.minimum(cell + (2 ** count.bit_length() >> depth + 1), count).astype(jnp.int32)
        return jnp.where(_at_cells(values, features, trial - 1) <= heights, trial, cell)

    return jax.lax.fori_loop(0, count.bit_length(), halve, jnp.zeros(heights.shape, jnp.int32))


def _at_cells(table: Float[Array, "cell curve"], features: Features, cell: Any) -> Array:
    """Written out, the sum over the curves compiles to one vectorised loop over the rows."""
    return reduce(jnp.add, (take(table[:, k], cell) * row for k, row in enumerate(features)))


@jax.custom_vjp
def _combine(pieces: Array, features: Features, cell: Array) -> tuple[Array, ...]:
    """Each row's own piece. Its gradient is one scatter, where JAX's would be one per entry."""
    return tuple(_at_cells(table, features, cell) for table in pieces)


def _combine_backwards(given: tuple[Array, list[Array], Array], pulls: tuple[Array, ...]) -> tuple:
    pieces, features, cell = given
    by_row = jnp.stack(features, axis=1)
    of_pieces = [jnp.zeros_like(pieces[0]).at[cell].add(x[:, None] * by_row) for x in pulls]
    of_features = [
        sum(take(table, cell) * x for table, x in zip(curve, pulls, strict=True))
        for curve in jnp.unstack(pieces, axis=2)
    ]
    return jnp.stack(of_pieces), of_features, None


_combine.defvjp(lambda *given: (_combine(*given), given), _combine_backwards)


def _interleave(outer: Array, inner: Array) -> Array:
    pairs = jnp.stack([outer[:-1], inner], axis=1).reshape(-1, *outer.shape[1:])
    return jnp.concatenate([pairs, outer[-1:]])
