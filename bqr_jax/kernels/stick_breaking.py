"""The weights and concentration of a truncated Dirichlet process, given its components' counts.

With K components, the sticks are v_k ~ Beta(1, alpha) and v_K = 1, and the weights are
w_k = v_k prod_{j<k} (1 - v_j) (Ishwaran and James 2001). Integrating the sticks out, counts n_k
with tails t_k = sum_{j>=k} n_j have probability

    Gamma(alpha + n_K) / Gamma(alpha + t_1) * prod_{k<K} alpha n_k! / (alpha + t_k).

The labels and the concentration are moved on that, and the sticks are then drawn afresh.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.kernels import gamma, multiproposal

_SWAP_ROUNDS = 6
_NUM_PROPOSALS = 8
_LEAST_WEIGHT, _MOST_EXPONENT = 1e-290, 80


class StickBreakingState(NamedTuple):
    weights: Float[Array, " k"]
    concentration: Float[Array, ""]


def step(
    rng_key: PRNGKeyArray, state: StickBreakingState, counts: Array, shape: Array, rate: Array
) -> tuple[StickBreakingState, Int[Array, " k"]]:
    """Move under a Gamma(`shape`, `rate`) prior on the concentration, and give the labels' order.

    The new component `k` is the old `order[k]`. The caller must reorder its atoms to match.
    """
    swap_key, concentration_key, stick_key = jax.random.split(rng_key, 3)
    order = _swap_labels(swap_key, counts, state.concentration)
    counts = counts[order]
    tails, mean = _tails(counts), shape / rate

    def logdensity(position: Array) -> Array:
        alpha = mean * jnp.exp(position[0])
        ends = gammaln(alpha + counts[-1]) - gammaln(alpha + tails[0])
        return shape * position[0] - rate * alpha + ends - jnp.log1p(tails[:-1] / alpha).sum()

    start = multiproposal.init(jnp.log(state.concentration / mean)[None], logdensity)
    move = multiproposal.build_kernel(_NUM_PROPOSALS)
    moved, _ = move(concentration_key, start, logdensity, jnp.minimum(0.4, shape**-0.5))
    alpha = mean * jnp.exp(moved.position[0])

    taken, left = gamma.log_sample(stick_key, jnp.stack([1 + counts[:-1], alpha + tails[1:]]))
    whole = jnp.logaddexp(taken, left)
    log_weights = jnp.append(taken - whole, 0) + jnp.append(0, jnp.cumsum(left - whole))
    return StickBreakingState(jnp.exp(log_weights), alpha), order


def reweigh(
    rng_key: PRNGKeyArray,
    state: StickBreakingState,
    loglikelihood_fn: Callable[[Array], Array],
    shape: Array,
    rate: Array,
) -> StickBreakingState:
    """Move the weights and the concentration together, with the allocations summed out.

    Given the counts, a weight moves by about 1 / sqrt(rows), however alike the components are. This
    move is on z_k, where Phi(z_k) = (1 - v_k)**alpha, which is standard normal whatever alpha is.
    A weight that underflows has lost its z, so the move neither enters nor leaves such a state.
    """
    mean, sd = shape / rate, shape**-0.5

    def state_at(position: Array) -> StickBreakingState:
        alpha = mean * jnp.exp(sd * position[0])
        left = log_ndtr(position[1:]) / alpha
        weights = jnp.append(-jnp.expm1(left), 1) * jnp.exp(jnp.append(0, jnp.cumsum(left)))
        return StickBreakingState(weights, alpha)

    def logdensity(position: Array) -> Array:
        weights, alpha = state_at(position)
        prior = shape * sd * position[0] - rate * alpha - position[1:] @ position[1:] / 2
        return jnp.where(weights.min() > _LEAST_WEIGHT, prior + loglikelihood_fn(weights), -jnp.inf)

    exponents = state.concentration * jnp.log1p(state.weights[:-1] / _tails(state.weights)[1:])
    normals = -ndtri(jnp.clip(-jnp.expm1(-exponents), 1e-300, 1 - 2.0**-53))
    start = jnp.append(jnp.log(state.concentration / mean) / sd, normals)
    size_key, key = jax.random.split(rng_key)
    step_size = 0.7 * 5 ** -jax.random.uniform(size_key)
    move = multiproposal.build_kernel(_NUM_PROPOSALS)
    moved, _ = move(key, multiproposal.init(start, logdensity), logdensity, step_size)
    choose = partial(jnp.where, state.weights.min() > _LEAST_WEIGHT)
    return jax.tree.map(choose, state_at(moved.position), state)


def tilt(state: StickBreakingState, tilts: Float[Array, " k"]) -> tuple[StickBreakingState, Array]:
    """Multiply the weights by `exp(tilts)`, and give the tilts' log prior density less a constant.

    With tails t_k = sum_{j>=k} w_j, the log ratios of the weights have a density in proportion to
    w_K**alpha prod_{k<K} w_k / t_k. Adding one number to all the tilts changes nothing.
    """
    weights = jnp.maximum(state.weights, _LEAST_WEIGHT) * jnp.exp(tilts)
    weights, gains = weights / weights.sum(), tilts - jnp.log(weights.sum())
    tails = (weights[:, None] * jnp.tri(len(weights))).sum(axis=0)
    log_prior = state.concentration * gains[-1] + (gains - jnp.log(tails))[:-1].sum()
    return state._replace(weights=weights), log_prior


def allocate(uniforms: Float[Array, " n"], masses: Float[Array, "k n"]) -> Int[Array, " n"]:
    """Draw each row's component, in proportion to its column of `masses`."""
    # As a matrix product, the running sum is several times faster on a CPU.
    totals = jnp.tri(len(masses)) @ masses
    return (totals[:-1] < uniforms * totals[-1]).sum(axis=0)


def reallocate(
    uniforms: Float[Array, " n"], logs: Float[Array, "k n"], labels: Int[Array, " n"]
) -> Int[Array, " n"]:
    """An antithetic update of each row's label, whose probabilities are as `exp(logs)`.

    The components' probabilities are laid round a circle, and a point in the row's own arc moves to
    the opposite side. Rows that two components share then change hands more often than by chance.
    A label of -1 starts a chain, with a plain draw. The work is in the precision of `uniforms`.
    """
    # The row's own mass is far cheaper to find than the greatest, and is not far below it.
    own = jnp.take_along_axis(logs, labels[None], axis=0)
    # Written out, each pass over the components compiles to one vectorised loop.
    masses = jnp.unstack(jnp.exp(jnp.minimum(logs - own, _MOST_EXPONENT).astype(uniforms.dtype)))
    point = sum(mass * jnp.clip(labels - k + uniforms, 0, 1) for k, mass in enumerate(masses))
    *edges, total = accumulate(masses)
    opposite = point + jnp.where(2 * point < total, total, -total) / 2
    level = jnp.where(labels < 0, total * uniforms, opposite)
    return reduce(jnp.add, ((edge < level).astype(labels.dtype) for edge in edges))


def _tails(counts: Array) -> Array:
    return counts @ jnp.tri(len(counts))


def _swap_labels(rng_key: PRNGKeyArray, counts: Array, concentration: Array) -> Array:
    """Offer every other pair of neighbours a swap, in turn. A swap changes one tail only."""
    size, labels = len(counts), jnp.arange(len(counts))
    as_last = gammaln(concentration + counts) - gammaln(1 + counts)

    def swap(order: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        parity, uniforms = step
        ordered = counts[order]
        tails = concentration + _tails(ordered)[1:]
        ratios = tails / (tails + ordered[:-1] - ordered[1:])
        at_end = jnp.exp(as_last[order[-2]] - as_last[order[-1]])
        ratios = jnp.where(labels[1:] == size - 1, at_end, ratios)
        is_swapped = (labels[:-1] % 2 == parity) & (uniforms < ratios)
        return order[labels + jnp.append(is_swapped, False) - jnp.append(False, is_swapped)], None

    uniforms = jax.random.uniform(rng_key, (_SWAP_ROUNDS, size - 1))
    return jax.lax.scan(swap, labels, (jnp.arange(_SWAP_ROUNDS) % 2, uniforms))[0]
