"""The tree given its counts: its marginal likelihood, and its draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.distributions.polya_tree import Counts
from bqr_jax.kernels import gamma

# A fit keeps this many levels whole. Below them it keeps this many cells at each end of each level.
_WHOLE_LEVELS, _END_CELLS = 10, 32
# Stirling's series is used this far above its argument, where it errs by under 1e-11.
_SHIFT = 6
_LEVELS_AT_ONCE = 4


def log_factor(counts: Counts, precision: Array) -> Array:
    """A fast form of `model.log_tree_factor`, which also takes rows that are known to a node."""
    (ends, nodes), total = counts, jnp.zeros(())
    # Small matrix products add up the cells several levels at a time, faster than pairwise sums.
    for deepest in range(ends.size.bit_length() - 1, 1, -_LEVELS_AT_ONCE):
        span = min(_LEVELS_AT_ONCE, deepest)
        left, right, levels = _splits(span, deepest)
        branches, shapes = ends.reshape(-1, 2**span), precision * levels**2
        if nodes is None:
            left, right = left[-(2**span) :], right[-(2**span) :]
        else:
            above = (nodes[2**m : 2 ** (m + 1)] for m in range(deepest - span, deepest))
            branches = jnp.hstack([*(each.reshape(len(branches), -1) for each in above), branches])
        filled = _log_beta(shapes + branches @ left, shapes + branches @ right)
        total += filled.sum() - len(branches) * _log_beta(shapes, shapes).sum()
        ends = branches.sum(axis=1)
    return total


def draw(rng_key: PRNGKeyArray, counts: Counts, precision: Array) -> Array:
    """The cells' probabilities, from the conjugate posterior. The first split is at one half."""
    probs, size = jnp.full(2, 0.5), counts.cells.size
    if size == 2:
        return probs
    levels = np.floor(np.log2(np.arange(2, size))) + 1
    shapes = precision * levels[:, None] ** 2 + jnp.concatenate(counts.by_split())
    splits = jax.nn.softmax(gamma.log_sample(rng_key, shapes), axis=1)
    while probs.size < size:
        probs = (probs[:, None] * splits[probs.size - 2 : 2 * probs.size - 2]).ravel()
    return probs


def stored_edges(depth: int) -> Float[np.ndarray, " edge"]:
    """The ends of the cells that a fit keeps, as probabilities of the baseline."""
    whole = np.linspace(0, 1, 2 ** min(depth, _WHOLE_LEVELS) + 1)
    ends = np.outer(0.5 ** np.arange(_WHOLE_LEVELS + 1, depth + 1), np.arange(_END_CELLS + 1))
    return np.unique([*whole, *ends.ravel(), *(1 - ends.ravel())])


def to_stored(probs: Float[Array, " cell"]) -> Array:
    edges = stored_edges(probs.size.bit_length() - 1)
    if len(edges) > probs.size:
        return probs
    cells = np.repeat(np.arange(len(edges) - 1), np.diff(edges * probs.size).astype(int))
    return jax.ops.segment_sum(probs, cells, len(edges) - 1, indices_are_sorted=True)


def _splits(span: int, deepest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a branch of `span` levels: the nodes to the left and right of each split, and its level.

    A split numbered 0, and the tree's fixed first one, are left without nodes, and so add nothing.
    """
    splits, nodes = np.arange(2**span), np.arange(1, 2 ** (span + 1))[:, None]
    split_depths, node_depths = (np.frexp(np.maximum(each, 1))[1] for each in (splits, nodes))
    children = nodes >> np.maximum(node_depths - split_depths - 1, 0)
    levels = deepest - span + split_depths
    is_free = (splits > 0) & (levels > 1)
    left, right = ((children == 2 * splits + side) & is_free for side in (0, 1))
    return 1.0 * left, 1.0 * right, levels


def _log_beta(a: Array, b: Array) -> Array:
    """log(2**(a + b) B(a, b)) less a constant. Three logarithms cost far less than `betaln`."""
    total = a + b
    rising = math.prod((total + 2 * j) * (total + 2 * j + 1) for j in range(_SHIFT))
    ratio = rising / math.prod((a + j) * (b + j) for j in range(_SHIFT))
    a, b, total = a + _SHIFT, b + _SHIFT, total + 2 * _SHIFT
    shared = 1 / (a * b * total)
    inverse = shared * a * b
    return (
        (a - 0.5) * jnp.log(2 * a * inverse)
        + (b - 0.5) * jnp.log(2 * b * inverse)
        + jnp.log(ratio * jnp.sqrt(inverse))
        + _stirling(shared * b * total)
        + _stirling(shared * a * total)
        - _stirling(inverse)
    )


def _stirling(inverse: Array) -> Array:
    square = inverse**2
    tail = 1 / 1260 + square * (-1 / 1680 + square / 1188)
    return inverse * (1 / 12 + square * (-1 / 360 + square * tail))
