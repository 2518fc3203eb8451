"""Independence Metropolis-Hastings that scores several proposals at once.

The proposals do not depend on the state, so a run of them is drawn and scored together: for a
regression, in one matrix product. Only the scalar accept-or-reject steps are sequential. The
target should be roughly whitened, since the proposal is a standard Student-t.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWState, init
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import student_t

__all__ = ["IndependenceInfo", "IndependenceState", "build_kernel", "init"]

IndependenceState: TypeAlias = RWState


class IndependenceInfo(NamedTuple):
    """The share of this step's proposals that were accepted."""

    acceptance_rate: Float[Array, ""]


def build_kernel(num_proposals: int) -> Callable:
    """A kernel whose step is `num_proposals` Metropolis-Hastings steps in a row."""

    def kernel(
        rng_key: PRNGKeyArray, state: IndependenceState, logdensity_fn: Callable
    ) -> tuple[IndependenceState, IndependenceInfo]:
        size = state.position.size
        proposals, uniforms = student_t.sample(rng_key, (num_proposals, size))
        positions = jnp.vstack([state.position, proposals])
        logdensities = jnp.append(state.logdensity, jax.vmap(logdensity_fn)(proposals))
        log_weights = logdensities - student_t.logdensity(positions, size)
        thresholds = log_weights[1:] - jnp.log(uniforms)

        current, log_weight, accepted = jnp.array(0), log_weights[0], jnp.array(0.0)
        for index in range(num_proposals):
            is_accepted = log_weight < thresholds[index]
            current = jnp.where(is_accepted, index + 1, current)
            log_weight = jnp.where(is_accepted, log_weights[index + 1], log_weight)
            accepted += is_accepted
        state = IndependenceState(positions[current], logdensities[current])
        return state, IndependenceInfo(accepted / num_proposals)

    return kernel
