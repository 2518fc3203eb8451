"""The posterior of `model.py` in the form that is fast to sample, in standardised units.

`theta` holds the location's coefficients, the scale's slopes, log sigma and log c. A censored row
has one latent: how far through its interval its error lies, by the baseline's probabilities. That
is uniform under the baseline wherever the interval falls, so `theta` moves freely given it. The row
is counted only down to the largest node that holds that point and lies within the interval.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bqr_jax.distributions.polya_tree import Counts, cell_of, normal_cdf
from bqr_jax.models.polya_tree import tree
from bqr_jax.models.polya_tree.model import count
from bqr_jax.models.polya_tree.selection import Selection
from bqr_jax.sampling.runtime import AnyArray, as_keys
from bqr_jax.terms.coefficient_prior import CoefficientPrior


class TreeRows(NamedTuple):
    """Padded rows of one kind. `bounds` has one row if they are exact, and two if censored."""

    location: Float[np.ndarray, "p n"]
    scale: Float[np.ndarray, "q n"]
    bounds: Float[np.ndarray, "end n"]
    weights: Float[np.ndarray, " n"]


class TreePosterior(NamedTuple):
    """`shapes` and `rates` are those of the gamma priors on sigma and c."""

    exact: TreeRows | None
    censored: TreeRows | None
    prior: CoefficientPrior
    shapes: Float[np.ndarray, " 2"]
    rates: Float[np.ndarray, " 2"]
    selection: Selection | None

    @property
    def num_latents(self) -> int:
        return 0 if self.censored is None else len(self.censored.weights)


class TreeRecord(NamedTuple):
    theta: Float[AnyArray, " d"]
    is_included: Bool[AnyArray, " k"]
    tree: Float[AnyArray, " cell"]
    mean_tree: Float[AnyArray, " cell"] | None


@dataclass(frozen=True)
class MarginalTree:
    """The posterior with the tree integrated out, as `TemperedStep` takes it."""

    depth: int
    keeps_mean: bool
    is_smooth: bool

    def logdensity(self, position: Array, latents: Array, target: TreePosterior) -> Array:
        theta, _, log_prior = _unpack(position, target)
        log_prior += target.prior.log_kernel(theta[:-2])
        log_prior += (target.shapes * theta[-2:] - target.rates * jnp.exp(theta[-2:])).sum()
        counts, baseline = self._count(theta, latents, target)
        return log_prior + baseline + tree.log_factor(counts, jnp.exp(theta[-1]))

    def complete(
        self, rng_key: PRNGKeyArray, position: Array, latents: Array, target: TreePosterior
    ) -> tuple[Array, TreeRecord]:
        """Draw the tree, and given it the censored rows' errors."""
        tree_key, latent_key = jax.random.split(rng_key)
        theta, is_included, _ = _unpack(position, target)
        counts, precision = self._count(theta, latents, target)[0], jnp.exp(theta[-1])
        probs = tree.draw(tree_key, counts, precision)
        if target.censored is not None:
            start, width, _ = _intervals(theta, target.censored)
            latents = _within(latent_key, probs, start, width)
        mean = tree.to_stored(counts.mean_probs(precision)) if self.keeps_mean else None
        return latents, TreeRecord(theta, is_included, tree.to_stored(probs), mean)

    def of_position(self, position: Array, target: TreePosterior) -> Array:
        """`logdensity` with the error of any censored row halfway through its interval."""
        return self.logdensity(position, jnp.full(target.num_latents, 0.5), target)

    def with_tree(
        self, rng_key: PRNGKeyArray, position: Array, target: TreePosterior
    ) -> TreeRecord:
        """`complete` where no row is censored."""
        return self.complete(rng_key, position, jnp.zeros(0), target)[1]

    def of_draw(self, draw: tuple[Array, Array, Array], target: TreePosterior) -> TreeRecord:
        """`complete` for `map_draws`, from a raw key, a position and its latents."""
        return self.complete(as_keys(draw[0]), draw[1], draw[2], target)[1]

    def _count(self, theta: Array, latents: Array, target: TreePosterior) -> tuple[Counts, Array]:
        """The counts, and the baseline's log likelihood, which is NaN if a scale is negative."""
        cells, baseline = jnp.zeros(2**self.depth), jnp.zeros(())
        if (part := target.exact) is not None:
            (errors,), scales = _standardise(theta, part)
            baseline -= (part.weights * (errors**2 / 2 + jnp.log(scales))).sum()
            cells = count(normal_cdf(errors), part.weights, self.depth, self.is_smooth)
        if (part := target.censored) is None:
            return Counts(cells), baseline
        start, width, scales = _intervals(theta, part)
        baseline += (part.weights * jnp.log(jnp.where(scales > 0, width, jnp.nan))).sum()
        nodes, _ = _largest_node(start + latents * width, start, width, self.depth)
        by_node = jnp.zeros(2 * cells.size).at[nodes].add(part.weights, mode="promise_in_bounds")
        inner, deepest = by_node.reshape(2, -1)
        return Counts(cells + deepest, inner), baseline


def _unpack(position: Array, target: TreePosterior) -> tuple[Array, Array, Array]:
    if target.selection is None:
        return position, jnp.zeros(0, bool), jnp.zeros(())
    return target.selection.unpack(position)


def _standardise(theta: Array, part: TreeRows) -> tuple[Array, Array]:
    size = len(part.location)
    scales = jnp.exp(theta[-2]) * (1 + theta[size:-2] @ part.scale)
    return (part.bounds - theta[:size] @ part.location) / scales, scales


def _intervals(theta: Array, part: TreeRows) -> tuple[Array, Array, Array]:
    """Where each interval starts and how wide it is, in the baseline's probabilities."""
    (lower, upper), scales = _standardise(theta, part)
    # Each is measured from its nearer tail, where small probabilities keep their digits.
    is_high = lower > -upper
    first, second = jax.lax.erfc(jnp.where(is_high, 1, -1) * jnp.stack([lower, upper]) / 2**0.5) / 2
    return jnp.where(is_high, 1 - first, first), jnp.abs(second - first), scales


def _largest_node(levels: Array, start: Array, width: Array, depth: int) -> tuple[Array, Array]:
    """Its number, and its height above the deepest cells. Near an end, it is a deepest cell."""
    cells = 2**depth
    own = cells + cell_of(levels, depth)
    # These two are not wholly inside, so the node is the last before its path meets theirs.
    before = cells + jnp.ceil(start * cells).astype(jnp.int32) - 1
    after = cells + jnp.floor((start + width) * cells).astype(jnp.int32)
    heights = 31 - jax.lax.clz(jnp.minimum(own ^ before, own ^ after) | 1)
    heights = jnp.minimum(heights, depth)
    return own >> heights, heights


def _within(rng_key: PRNGKeyArray, probs: Array, start: Array, width: Array) -> Array:
    """New latents: the tree chooses each one's node, in which it is uniform."""
    depth, end = probs.size.bit_length() - 1, start + width
    edges, totals = jnp.linspace(0, 1, probs.size + 1), jnp.append(0, jnp.cumsum(probs))
    low, high = jnp.interp(jnp.stack([start, end]), edges, totals)
    choices, uniforms = jax.random.uniform(rng_key, (2, *start.shape))
    levels = jnp.interp(low + choices * (high - low), totals, edges)
    nodes, heights = _largest_node(levels, start, width, depth)
    first, last = jnp.clip((jnp.stack([nodes, nodes + 1]) << heights) / probs.size - 1, start, end)
    latents = jnp.clip((first + uniforms * (last - first) - start) / width, 0, 1)
    return jnp.where(cell_of(start, depth) == cell_of(end, depth), uniforms, latents)
