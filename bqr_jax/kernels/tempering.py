"""Non-reversible parallel tempering, from a standard Student-t to a rough target.

The rung at inverse temperature `t` samples `reference**(1 - t) * target**t`. Each rung makes one
Metropolis move, and then neighbours swap, in even and odd pairs by turns, so that a state travels
the ladder in one direction (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022). The move is an
autoregression that leaves the reference invariant, and needs no gradient.

Beside its position a state may hold `latents`, which are uniform on (0, 1) under the reference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bqr_jax.kernels import student_t

# A move's size is its rung's, times a random factor of up to e to this power either way.
_JITTER = 1.2


class TemperingState(NamedTuple):
    """The last rung is the target's."""

    positions: Float[Any, "rung d"]
    latents: Float[Any, "rung m"]
    logdensities: Float[Any, " rung"]
    phase: Int[Any, ""]


class TemperingInfo(NamedTuple):
    acceptance_rate: Float[Array, " rung"]
    swap_rejection_rate: Float[Array, " rung-1"]


class _Noise(NamedTuple):
    """All the random numbers of one round of moves and swaps."""

    steps: Float[Array, "rung 1"]
    directions: Float[Array, "rung d"]
    is_renewed: Bool[Array, "rung m"]
    latents: Float[Array, "rung m"]
    move_thresholds: Float[Array, " rung"]
    swap_uniforms: Float[Array, " rung-1"]


def init(position: np.ndarray, latents: np.ndarray) -> TemperingState:
    """Put every rung at `position`, which each leaves for its first proposal of any density."""
    rungs = len(latents)
    return TemperingState(np.tile(position, (rungs, 1)), latents, np.full(rungs, -np.inf), 0)


def build_kernel(num_rounds: int) -> Callable:
    """A kernel for `logdensity_fn(position, latents)`, whose position is roughly whitened."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: TemperingState,
        logdensity_fn: Callable,
        inverse_temperatures: Float[Array, " rung"],
        step_sizes: Float[Array, " rung"],
    ) -> tuple[TemperingState, TemperingInfo]:
        def one_round(state: TemperingState, noise: _Noise) -> tuple[TemperingState, tuple]:
            state, is_accepted = _move(state, logdensity_fn, inverse_temperatures, noise)
            state, rejection = _swap(state, inverse_temperatures, noise.swap_uniforms)
            return state, (is_accepted, rejection)

        noise = _noise(rng_key, state, step_sizes, num_rounds)
        state, rates = jax.lax.scan(one_round, state, noise)
        return state, TemperingInfo(*(each.mean(axis=0, dtype=float) for each in rates))

    return kernel


def _noise(rng_key: PRNGKeyArray, state: TemperingState, sizes: Array, num_rounds: int) -> _Noise:
    (rungs, size), hidden = state.positions.shape, state.latents.shape[1]
    widths = np.array([1, 1, 1, hidden, hidden, 2 * size + student_t.DEGREES])
    uniforms = jax.random.uniform(rng_key, (num_rounds, rungs, widths.sum()), minval=2.0**-53)
    jitter, move, swap, renewal, fresh, levels = jnp.split(uniforms, widths.cumsum()[:-1], axis=-1)
    normals = jnp.sqrt(2) * jax.lax.erf_inv(2 * levels - 1)
    directions = normals[..., :size] / jnp.linalg.norm(normals[..., size:], axis=-1, keepdims=True)
    steps = jnp.minimum(sizes[:, None] * jnp.exp(_JITTER * (2 * jitter - 1)), 1)
    is_renewed, thresholds = renewal < steps**2, jnp.log(move[..., 0])
    return _Noise(steps, directions, is_renewed, fresh, thresholds, swap[:, 1:, 0])


def _move(
    state: TemperingState, logdensity_fn: Callable, inverse_temperatures: Array, noise: _Noise
) -> tuple[TemperingState, Array]:
    # The Student-t is a normal of random variance. Given the current point, that is this over a
    # chi-square, which the directions hold.
    squares = student_t.DEGREES * student_t.SCALE**2 + (state.positions**2).sum(axis=1)[:, None]
    positions = jnp.sqrt(1 - noise.steps**2) * state.positions
    positions += noise.steps * jnp.sqrt(squares) * noise.directions
    latents = jnp.where(noise.is_renewed, noise.latents, state.latents)
    logdensities = jax.vmap(logdensity_fn)(positions, latents)

    gain = _log_weights(TemperingState(positions, latents, logdensities, 0)) - _log_weights(state)
    is_accepted = (gain == jnp.inf) | (noise.move_thresholds < inverse_temperatures * gain)
    return TemperingState(
        jnp.where(is_accepted[:, None], positions, state.positions),
        jnp.where(is_accepted[:, None], latents, state.latents),
        jnp.where(is_accepted, logdensities, state.logdensities),
        state.phase,
    ), is_accepted


def _log_weights(state: TemperingState) -> Array:
    """Where this is minus infinity or NaN, no comparison holds, so even the hottest rung stays."""
    return state.logdensities - student_t.logdensity(state.positions, state.positions.shape[1])


def _swap(
    state: TemperingState, inverse_temperatures: Array, uniforms: Array
) -> tuple[TemperingState, Array]:
    log_ratios = -jnp.diff(inverse_temperatures) * jnp.diff(_log_weights(state))
    chances = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0)))
    swaps = ((jnp.arange(len(chances)) % 2 == state.phase) & (uniforms < chances)).astype(int)
    order = jnp.arange(len(chances) + 1) + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
    positions, latents, logdensities = (each[order] for each in state[:3])
    return TemperingState(positions, latents, logdensities, 1 - state.phase), 1 - chances
