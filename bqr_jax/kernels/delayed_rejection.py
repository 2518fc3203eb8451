"""Generalised Hamiltonian Monte Carlo that retries a failed leapfrog with a shorter one.

A step renews a little of the momentum (Horowitz 1991), and takes one leapfrog. It is accepted if it
stays within a slice, whose level drifts so that rejections come in runs (Neal 2020). A leapfrog
that ends far outside the slice was too long for the curvature there, and is tried again at a
fraction of its length (Turok, Modi and Carpenter 2024). So a chain passes through a funnel's neck.

The retry is accepted only if the way back would have been shortened just as often. The move is then
its own inverse on the slice, and leaves the target invariant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.ghmc import GHMCState
from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
from jaxtyping import Array, PRNGKeyArray

_MOST_TRIES, _SHRINKAGE = 5, 1 / 3
# A leapfrog has failed if its energy is this far above the slice's.
_MARGIN = 1.0


class DelayedRejectionInfo(NamedTuple):
    """`acceptance_rate` is that of the last try. A step is divergent if every try failed."""

    acceptance_rate: Array
    num_failures: Array
    is_divergent: Array


def build_kernel() -> Callable:
    """A kernel for a whitened position. `renewal` is the share of the momentum's variance."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: GHMCState,
        logdensity_fn: Callable,
        step_size: Array,
        renewal: Array,
    ) -> tuple[GHMCState, DelayedRejectionInfo]:
        noise = jax.random.normal(rng_key, state.momentum.shape)
        momentum = jnp.sqrt(1 - renewal) * state.momentum + jnp.sqrt(renewal) * noise
        start = IntegratorState(state.position, momentum, state.logdensity, state.logdensity_grad)
        uniform = (state.slice + 1 + renewal / 2) % 2 - 1
        level = energy(start) - jnp.log(abs(uniform))
        leapfrog = velocity_verlet(logdensity_fn, _kinetic)

        def search(leg: tuple[IntegratorState, Array], _: Any) -> tuple[tuple, tuple]:
            """Try ever shorter leapfrogs until one holds, and set up the way back from its end."""
            origin, most = leg

            def attempt(tried: tuple) -> tuple:
                end = leapfrog(origin, step_size * _SHRINKAGE ** tried[1])
                holds = energy(end) < level + _MARGIN
                return end, tried[1] + ~holds, holds

            end, failures, _holds = jax.lax.while_loop(
                lambda tried: ~tried[2] & (tried[1] < most), attempt, (origin, 0 * most, False)
            )
            return (_reversed(end), failures * (energy(end) < level)), (end, failures)

        # As a scan, the way there and the way back share one compiled gradient.
        _, (ends, (there, back)) = jax.lax.scan(search, (start, jnp.array(_MOST_TRIES)), length=2)
        end = jax.tree.map(lambda each: each[0], ends)
        gain, is_accepted = energy(start) - energy(end), (energy(end) < level) & (back == there)
        moved = GHMCState(*end, uniform * jnp.exp(-gain))
        stayed = GHMCState(*_reversed(start), uniform)
        state = jax.tree.map(lambda *both: jnp.where(is_accepted, *both), moved, stayed)
        rate = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        return state, DelayedRejectionInfo(rate, there, there == _MOST_TRIES)

    return kernel


def energy(state: IntegratorState | GHMCState) -> Array:
    return _kinetic(state.momentum) - state.logdensity


def _kinetic(momentum: Array) -> Array:
    return momentum @ momentum / 2


def _reversed(state: IntegratorState) -> IntegratorState:
    return state._replace(momentum=-state.momentum)
