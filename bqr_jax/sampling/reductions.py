"""The diagnostics of `convergence.py`, as compiled code for a batch's lanes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bqr_jax.sampling import convergence
from bqr_jax.sampling.convergence import Convergence
from bqr_jax.sampling.runtime import take
from bqr_jax.terms import sorting

_LAGS = 32


def of_each(chains: int, draws: Float[Array, "quantity sample"]) -> tuple[Convergence, Array]:
    """With the quantities whose autocorrelations outlast the lags that are worked out."""
    return jax.lax.map(_reduced, draws.reshape(len(draws), chains, -1))


def _reduced(draws: Float[Array, "chain draw"]) -> tuple[Convergence, Array]:
    halves = convergence.split_chains(draws)
    values = halves.ravel()
    scores, order = _normal_scores(sorting.sorted_keys(values - values[0]))
    ordered = take(values, order)
    low, median, high = convergence.percentiles(ordered)
    # Only rounding parts the middle two, so their distances are moved to where a key keeps it.
    distances = abs(ordered - median)
    folded, _ = _normal_scores(_merged(sorting.packed(distances - distances.min(), order)))
    series = jnp.stack([scores, values <= low, values <= high, folded]).reshape(-1, *halves.shape)
    means = series @ jnp.ones(length := halves.shape[1]) / length
    centred = series - means[..., None]
    r_hats = convergence.r_hat_of(means[::3], (centred[::3] ** 2) @ jnp.ones(length), length)
    covariances = jnp.stack([_autocovariances(x) for x in (centred[0], *jnp.float32(centred[1:3]))])
    between = means[:3].var(axis=1, ddof=1, keepdims=True)
    times, is_cut = convergence.geyer(covariances, between, length)
    sizes = convergence.effective_sizes(times, len(values))
    found = Convergence(sizes[0], sizes[1:].min(), jnp.fmax(*r_hats))
    return found, is_cut.any() & (convergence.most_lags(length) > _LAGS)


def _merged(keys: Int[Array, " n"]) -> Int[Array, " n"]:
    """Sort keys that fall and then rise, by Batcher's bitonic merge with Stone's shuffle."""

    def exchange(_: Array, keys: Array) -> Array:
        halves = jnp.split(keys, 2)
        return jnp.stack([jnp.minimum(*halves), jnp.maximum(*halves)], axis=1).ravel()

    rounds = (len(keys) - 1).bit_length()
    padded = jnp.pad(keys, (0, 2**rounds - len(keys)), constant_values=sorting.GREATEST_KEY)
    return jax.lax.fori_loop(0, rounds, exchange, padded)[: len(keys)]


def _normal_scores(keys: Int[Array, " n"]) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """From sorted keys, the normal quantile of each place's rank, and the places in order."""
    count, (levels, order) = len(keys), sorting.unpacked(keys)
    half_ranks = _run_starts(levels) + (count - 1 - _run_starts(levels[::-1])[::-1])
    scores = take(convergence.by_half_rank(count), half_ranks)
    return jnp.zeros(count).at[order].set(scores, unique_indices=True), order


def _run_starts(levels: Int[Array, " n"]) -> Int[Array, " n"]:
    """Where each one's run of equal values starts. Each round looks twice as far back."""
    count = len(levels)
    starts = jnp.where(levels != jnp.roll(levels, 1), jnp.arange(count, dtype=jnp.int32), 0)

    def spread(power: Array, starts: Array) -> Array:
        earlier = jax.lax.dynamic_slice(
            jnp.pad(starts, (count, 0)), [count - (1 << power)], [count]
        )
        return jnp.maximum(starts, earlier)

    return jax.lax.fori_loop(0, (count - 1).bit_length(), spread, starts)


def _autocovariances(centred: Float[Array, "chain draw"]) -> Float[Array, " lag"]:
    """The first few, from the products of blocks of draws with themselves and with the next."""
    chains, length = centred.shape
    blocks = jnp.pad(centred, [(0, 0), (0, -length % _LAGS + _LAGS)]).reshape(-1, _LAGS)
    products = blocks.T @ jnp.hstack([blocks, jnp.roll(blocks, -1, axis=0)])
    rows, lags = np.ogrid[:_LAGS, : min(_LAGS, convergence.most_lags(length))]
    return products[rows, rows + lags].sum(axis=0) / (chains * length)
