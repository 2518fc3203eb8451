"""Sample many small posteriors at once, with the independence move alone.

Its proposals do not depend on the state, so all of a chain's are scored in one call, and no loop
over steps touches the data. A posterior that the proposal does not suit is left to `adaptive`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.kernels import independence, student_t
from bqr_jax.kernels.composite import NUM_PROPOSALS
from bqr_jax.sampling import devices, lanes
from bqr_jax.sampling.adaptive import Sample
from bqr_jax.sampling.approximation import Gaussian, LogDensity

MOST_COORDINATES = 20
_ROUNDS = 6
# Draws that are dropped from the start. Even at the least share, a chain forgets that far sooner.
_BURN_IN = 16
# Proposals that are scored together, few enough for a CPU's cache.
_BATCH = 64
# The effective share of the proposals, as importance weights. At this, a draw is worth about 0.4.
_LEAST_SHARE = 0.2


class Lane(NamedTuple):
    """One posterior, roughly where it lies, and its own random stream."""

    logdensity: LogDensity
    data: Any
    guess: Gaussian
    rng: np.random.Generator


def sample(posteriors: Sequence[Lane], chains: int, draws: int) -> list[Sample | None]:
    """Draws of posteriors with one `logdensity`, or None where they would mix too slowly."""
    width, found = 4 if devices.is_cpu() else 48, {}
    for indices in lanes.alike([(lane.data, lane.guess) for lane in posteriors], width):
        some = [posteriors[index] for index in indices]
        data, guesses = lanes.stacked([(lane.data, lane.guess) for lane in some], width)
        logdensity, data, size = some[0].logdensity, jax.device_put(data), guesses.mean.shape[1]
        guesses = _match_values(logdensity, guesses, data)
        shape = chains, 1 + NUM_PROPOSALS * (_BURN_IN + draws)
        whitened, thresholds = lanes.stacked([_propose(x.rng, shape, size) for x in some], width)
        values = lanes.across(_score, logdensity, whitened, guesses, data)
        walks = lanes.across(_walk, NUM_PROPOSALS, whitened, values, thresholds, guesses)
        for index, walk in zip(indices, lanes.unstacked(walks, len(some)), strict=True):
            found[index] = _as_sample(*walk)
    return [found[index] for index in range(len(posteriors))]


def _match_values(logdensity: LogDensity, guesses: Gaussian, data: Any) -> Gaussian:
    """Move each lane's guess to the Gaussian whose log best fits the log density around it.

    That is a regression on the quadratic terms (Salimans and Knowles 2013), and needs no gradient.
    """
    mean, factor = guesses
    points, regression = _design(size := mean.shape[1])
    points = np.broadcast_to(points, (len(mean), *points.shape))
    for _ in range(_ROUNDS):
        values = np.asarray(lanes.across(_score, logdensity, points, Gaussian(mean, factor), data))
        is_finite = np.isfinite(values).all(axis=1, keepdims=True)
        terms = regression @ np.where(is_finite, values, 0)[..., None]
        precisions, axes = np.linalg.eigh(terms[:, size:].reshape(factor.shape))
        # Growth and movement are capped: the values say nothing of places far from the points.
        widths = np.where(is_finite, np.maximum(precisions, 1 / 9) ** -0.5, 0.5)[..., None]
        shift = np.clip(widths**2 * (axes.mT @ terms[:, :size]), -4, 4)
        mean, factor = mean + (factor @ axes @ shift)[..., 0], factor @ axes @ (widths * axes.mT)
    return Gaussian(mean, factor)


@cache
def _design(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard points, and the matrix that takes values at them to a slope and a precision."""
    half = np.random.default_rng(0).standard_normal((_BATCH * (2 + size**2 // 32), size))
    points = np.vstack([half, -half])
    squares = -0.5 * (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return points, np.linalg.pinv(np.column_stack([np.ones(len(points)), points, squares]))[1:]


def _propose(
    rng: np.random.Generator, shape: tuple[int, int], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals, and the log of a uniform for each. NumPy draws them four times as fast as XLA."""
    count, degrees = shape[0] * shape[1], student_t.DEGREES
    whitened = rng.standard_normal((count, size))
    whitened *= student_t.SCALE * np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    return whitened, -rng.standard_exponential(shape)


def _score(logdensity: LogDensity, whitened: Array, guess: Gaussian, data: Any) -> Array:
    count, size = whitened.shape
    batches = jnp.pad(guess.colour(whitened), [(0, -count % _BATCH), (0, 0)])
    score = jax.vmap(lambda position: logdensity(position, data))
    return jax.lax.map(score, batches.reshape(-1, _BATCH, size)).ravel()[:count]


def _walk(
    thinning: int, whitened: Array, values: Array, log_uniforms: Array, guess: Gaussian
) -> tuple[Array, ...]:
    """Each chain starts at its first proposal."""
    chains, length = log_uniforms.shape
    log_weights = values - student_t.logdensity(whitened, whitened.shape[1])
    visited, is_accepted = jax.vmap(independence.walk)(
        log_weights.reshape(chains, length), log_uniforms[:, 1:]
    )
    kept = visited[:, thinning - 1 :: thinning] + length * jnp.arange(chains)[:, None]
    rates = is_accepted.reshape(chains, -1, thinning).mean(axis=-1, dtype=float)
    weights = jnp.exp(log_weights - log_weights.max())
    share = weights.mean() ** 2 / (weights**2).mean()
    kept, rates = kept[:, _BURN_IN:], rates[:, _BURN_IN:]
    return guess.colour(whitened[kept]), values[kept], rates, share


def _as_sample(
    positions: np.ndarray, values: np.ndarray, rates: Float[np.ndarray, "chain draw"], share: float
) -> Sample | None:
    stats = {
        "acceptance_rate": rates,
        "local_acceptance_rate": np.full(rates.shape, np.nan),
        "thinning": np.ones(rates.shape, int),
        "blocks": np.ones(rates.shape, int),
    }
    return Sample(positions, values, stats) if share >= _LEAST_SHARE else None
