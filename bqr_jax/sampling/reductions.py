"""The work of `convergence.py` that touches every draw, as compiled code for a batch's lanes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bqr_jax.sampling import convergence
from bqr_jax.sampling.convergence import Reduced
from bqr_jax.sampling.runtime import take

_LAGS = 32
_GREATEST = np.int64(2**63 - 1)


def of_each(_: None, draws: Float[Array, "quantity chain draw"]) -> Reduced:
    return jax.lax.map(_reduced, draws)


def _reduced(draws: Float[Array, "chain draw"]) -> Reduced:
    halves = convergence.split_chains(draws)
    values = halves.ravel()
    keys = jax.lax.sort(_keys(values - values[0], jnp.arange(len(values))), is_stable=False)
    scores, order = _normal_scores(keys)
    ordered = take(values, order)
    low, median, high = convergence.percentiles(ordered)
    # Only rounding parts the middle two, so their distances are moved to where a key keeps it.
    distances = abs(ordered - median)
    folded, _ = _normal_scores(_merged(_keys(distances - distances.min(), order)))
    series = jnp.stack([scores, values <= low, values <= high, folded]).reshape(-1, *halves.shape)
    means = series @ jnp.ones(length := halves.shape[1]) / length
    centred = series - means[..., None]
    r_hats = convergence.r_hat_of(means[::3], (centred[::3] ** 2) @ jnp.ones(length), length)
    covariances = jnp.stack([_autocovariances(x) for x in (centred[0], *jnp.float32(centred[1:3]))])
    return Reduced(covariances, means[:3].var(axis=1, ddof=1), jnp.fmax(*r_hats))


def _keys(values: Float[Array, " n"], places: Int[Array, " n"]) -> Int[Array, " n"]:
    """XLA sorts whole numbers several times faster than floats or pairs.

    So each value's bits are read as one that sorts alike, with its place written over the last.
    """
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    return jnp.where(bits < 0, bits ^ _GREATEST, bits) & ~_place_bits(len(values)) | places


def _place_bits(count: int) -> int:
    return 2 ** (count - 1).bit_length() - 1


def _merged(keys: Int[Array, " n"]) -> Int[Array, " n"]:
    """Sort keys that fall and then rise, by Batcher's bitonic merge with Stone's shuffle."""

    def exchange(_: Array, keys: Array) -> Array:
        halves = jnp.split(keys, 2)
        return jnp.stack([jnp.minimum(*halves), jnp.maximum(*halves)], axis=1).ravel()

    rounds = (len(keys) - 1).bit_length()
    padded = jnp.pad(keys, (0, 2**rounds - len(keys)), constant_values=_GREATEST)
    return jax.lax.fori_loop(0, rounds, exchange, padded)[: len(keys)]


def _normal_scores(keys: Int[Array, " n"]) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """From sorted keys, the normal quantile of each place's rank, and the places in order."""
    spare = _place_bits(count := len(keys))
    order, levels = (keys & spare).astype(jnp.int32), keys & ~spare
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
