"""Independence Metropolis-Hastings that scores several proposals at once.

The proposals do not depend on the state, so a run of them is drawn and scored together: for a
regression, in one matrix product. Only the scalar accept-or-reject steps are sequential. The
target should be roughly whitened, since the proposal is a standard Student-t.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bqr_jax.kernels import student_t
from bqr_jax.kernels.metropolis import MetropolisInfo, MetropolisState, init

__all__ = ["build_kernel", "init", "walk"]


def build_kernel(num_proposals: int) -> Callable:
    """A kernel whose step is `num_proposals` Metropolis-Hastings steps in a row."""

    def kernel(
        rng_key: PRNGKeyArray, state: MetropolisState, logdensity_fn: Callable
    ) -> tuple[MetropolisState, MetropolisInfo]:
        size = state.position.size
        proposals, uniforms = student_t.sample(rng_key, (num_proposals, size))
        positions = jnp.vstack([state.position, proposals])
        logdensities = jnp.append(state.logdensity, jax.vmap(logdensity_fn)(proposals))
        log_weights = logdensities - student_t.logdensity(positions, size)
        visited, is_accepted = walk(log_weights, jnp.log(uniforms), unroll=True)
        state = MetropolisState(positions[visited[-1]], logdensities[visited[-1]])
        return state, MetropolisInfo(is_accepted.mean(dtype=float))

    return kernel


def walk(
    log_weights: Float[Array, " n+1"], log_uniforms: Float[Array, " n"], unroll: int = 1
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """From the first point, accept or reject each of the rest in turn, by target over proposal.

    Gives the point that the chain is at after each, and whether it moved there.
    """

    def step(current: tuple[Array, Array], proposal: tuple[Array, ...]) -> tuple[Any, Array]:
        index, log_weight, threshold = proposal
        current = jax.tree.map(
            partial(jnp.where, current[1] < threshold), (index, log_weight), current
        )
        return current, current[0]

    indices = jnp.arange(1, len(log_weights), dtype=jnp.int32)
    proposals = indices, log_weights[1:], log_weights[1:] - log_uniforms
    _, visited = jax.lax.scan(step, (jnp.int32(0), log_weights[0]), proposals, unroll=unroll)
    return visited, visited == indices
