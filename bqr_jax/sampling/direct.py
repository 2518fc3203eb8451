"""Sample many small posteriors at once, with the independence move alone.

Its proposals do not depend on the state, so all of a chain's are scored in one call, and no loop
over steps touches the data. A posterior that the proposal does not suit is left to the driver.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bqr_jax.kernels import independence, student_t
from bqr_jax.kernels.composite import NUM_PROPOSALS
from bqr_jax.sampling import devices, lanes, lockstep
from bqr_jax.sampling.approximation import Gaussian, LogDensity
from bqr_jax.sampling.samplers.composite import Sample

MOST_COORDINATES = 20
_CPU_LANES, GPU_LANES = 4, 48
_ROUNDS = 6
# Draws that are dropped. A chain that accepts most proposals forgets its start far sooner.
_BURN_IN = 16
# Proposals that are scored together, few enough for a CPU's cache.
BATCH = 256
# The effective share of the proposals, as importance weights, over roughly what a Gaussian would
# give. Below this the posterior is too skewed for its tails to be visited often.
_LEAST_SHARE = 0.6


class Lane(NamedTuple):
    """One posterior, roughly where it lies, and its own random stream."""

    logdensity: LogDensity
    data: Any
    guess: Gaussian
    rng: np.random.Generator


def sample(posteriors: Sequence[Lane], chains: int, draws: int) -> list[Sample | None]:
    """Draws of posteriors with one `logdensity`, or None where they would mix too slowly."""
    width, walks = _CPU_LANES if devices.is_cpu() else GPU_LANES, []
    for indices in lanes.alike([(lane.data, lane.guess) for lane in posteriors]):
        sets = [indices[start : start + width] for start in range(0, len(indices), width)]
        data = [lanes.stacked([posteriors[i].data for i in some], width) for some in sets]
        guesses = lanes.stacked([posteriors[i].guess for i in indices], width * len(sets))
        logdensity, data = posteriors[indices[0]].logdensity, jax.device_put(data)
        guesses = _match_values(logdensity, guesses, data)
        # Nothing is fetched until all are under way, so the device never waits for the host.
        for some, each, guess in zip(sets, data, _cut(guesses, len(sets)), strict=True):
            noise = _noise([posteriors[i].rng for i in some], width, chains, draws, guess)
            walks.append((some, lanes.across(_run, logdensity, *noise, guess, each)))
    found = {
        index: _as_sample(*walk) or _again(posteriors[index], walk[0], chains, draws)
        for some, results in walks
        for index, walk in zip(some, lanes.unstacked(results, len(some)), strict=True)
    }
    return [found[index] for index in range(len(posteriors))]


def sample_one(lane: Lane, chains: int, draws: int) -> Sample | None:
    """The same for a posterior whose guess is good already. Those of a team share a program."""
    noise = _noise([lane.rng], 1, chains, draws, lane.guess)
    if team := lockstep.team():
        own = (each[0] for each in noise)
        return _as_sample(*team.call(_run, lane.logdensity, *own, lane.guess, lane.data))
    alone = lanes.stacked([(lane.guess, lane.data)], 1)
    return _as_sample(*lanes.unstacked(lanes.across(_run, lane.logdensity, *noise, *alone), 1)[0])


def _again(lane: Lane, positions: np.ndarray, chains: int, draws: int) -> Sample | None:
    """Propose from the moments of the first draws, which follow a skewed posterior's long side."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions)))
    guess = Gaussian(positions.mean(axis=1), axes * np.sqrt(abs(variances)))
    return sample_one(lane._replace(guess=guess), chains, draws)


def _cut(guesses: Gaussian, count: int) -> list[Gaussian]:
    return list(map(Gaussian, *(np.split(part, count) for part in guesses)))


def _match_values(logdensity: LogDensity, guesses: Gaussian, data: Sequence[Any]) -> Gaussian:
    """Move each lane's guess to the Gaussian whose log best fits the log density around it.

    That is a regression on the quadratic terms (Salimans and Knowles 2013), and needs no gradient.
    """
    standard, regression = _design(size := guesses.mean.shape[1])
    points = jnp.asarray(np.tile(standard, (len(guesses.mean) // len(data), 1, 1)))
    for _ in range(_ROUNDS):
        sets = zip(_cut(guesses, len(data)), data, strict=True)
        values = np.concatenate([lanes.across(_score, logdensity, points, *each) for each in sets])
        is_finite, (mean, factor) = np.isfinite(values).all(axis=1, keepdims=True), guesses
        terms = regression @ np.where(is_finite, values, 0)[..., None]
        precisions, axes = np.linalg.eigh(terms[:, size:].reshape(factor.shape))
        # Growth and movement are capped: the values say nothing of places far from the points.
        widths = np.where(is_finite, np.maximum(precisions, 1 / 9) ** -0.5, 0.5)[..., None]
        shift = factor @ axes @ np.clip(widths**2 * (axes.mT @ terms[:, :size]), -4, 4)
        guesses = Gaussian(mean + shift[..., 0], factor @ axes @ (widths * axes.mT))
    return guesses


@cache
def _design(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard points, and the matrix that takes values at them to a slope and a precision."""
    half = np.random.default_rng(0).standard_normal((BATCH // 2 * (1 + size**2 // 64), size))
    points = np.vstack([half, -half])
    squares = -0.5 * (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return points, np.linalg.pinv(np.column_stack([np.ones(len(points)), points, squares]))[1:]


def _noise(
    rngs: Sequence[np.random.Generator], width: int, chains: int, draws: int, guess: Gaussian
) -> tuple[np.ndarray, np.ndarray]:
    """The normals and uniforms for each proposal. NumPy draws them four times as fast as XLA."""
    shape = chains, 1 + NUM_PROPOSALS * (_BURN_IN + draws)
    normals = np.zeros((width, *shape, guess.mean.shape[-1]))
    uniforms = np.zeros((width, *shape, student_t.DEGREES // 2 + 1))
    for lane, rng in enumerate(rngs):
        rng.standard_normal(out=normals[lane])
        rng.random(out=uniforms[lane])
    return normals, uniforms


def _score(logdensity: LogDensity, whitened: Array, guess: Gaussian, data: Any) -> Array:
    count, size = whitened.shape
    batches = jnp.pad(guess.colour(whitened), [(0, -count % BATCH), (0, 0)])
    score = jax.vmap(lambda position: logdensity(position, data))
    return jax.lax.map(score, batches.reshape(-1, BATCH, size)).ravel()[:count]


def _run(
    logdensity: LogDensity, normals: Array, uniforms: Array, guess: Gaussian, data: Any
) -> tuple[Array, ...]:
    """Each chain starts at its first proposal."""
    (chains, length, size), thinning = normals.shape, NUM_PROPOSALS
    whitened = student_t.from_normals(normals, 1 - uniforms[..., 1:]).reshape(-1, size)
    values = _score(logdensity, whitened, guess, data)
    log_weights = values - student_t.logdensity(whitened, size)
    visited, is_accepted = jax.vmap(independence.walk)(
        log_weights.reshape(chains, length), jnp.log1p(-uniforms[:, 1:, 0])
    )
    kept = visited[:, thinning - 1 :: thinning] + length * jnp.arange(chains)[:, None]
    rates = is_accepted.reshape(chains, -1, thinning).mean(axis=-1, dtype=float)
    weights = jnp.exp(log_weights - log_weights.max())
    share = weights.mean() ** 2 / (weights**2).mean() * (1 + size / 20)
    kept, rates = kept[:, _BURN_IN:].ravel(), rates[:, _BURN_IN:].ravel()
    # NumPy averages draws far faster when each coordinate's lie together.
    return guess.colour(whitened[kept]).T, values[kept], rates, share


def _as_sample(
    positions: np.ndarray, values: np.ndarray, rates: np.ndarray, share: float
) -> Sample | None:
    stats = {
        "acceptance_rate": rates,
        "local_acceptance_rate": np.full(rates.shape, np.nan),
        "thinning": np.ones(rates.shape, int),
        "blocks": np.ones(rates.shape, int),
    }
    return Sample(positions.T, values, stats) if share >= _LEAST_SHARE else None
