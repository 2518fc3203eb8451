"""An independence move followed, if asked for, by BlackJAX's Hamiltonian one.

Each leaves the target invariant, so their composition does. The first jumps across the bulk of a
whitened target; the second follows it into tails and corners that the proposal seldom reaches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import blocks, independence
from bqr_jax.kernels.metropolis import MetropolisState, init

__all__ = ["CompositeInfo", "build_kernel", "init"]


NUM_PROPOSALS = 4


class CompositeInfo(NamedTuple):
    """Acceptance rates of the two moves. The local one's is NaN when it is left out."""

    acceptance_rate: Float[Array, ""]
    local_acceptance_rate: Float[Array, ""]


def build_kernel(num_blocks: int, is_local: bool) -> Callable:
    """Compose the moves. With one block, the whole vector is proposed several times a step."""
    # Only tracing needs BlackJAX, and a run that finds its compiled code does not trace.
    from blackjax.mcmc import hmc

    is_whole = num_blocks == 1
    jump = independence.build_kernel(NUM_PROPOSALS) if is_whole else blocks.build_kernel(num_blocks)
    glide = hmc.build_kernel()

    def kernel(
        rng_key: PRNGKeyArray,
        state: MetropolisState,
        logdensity_fn: Callable,
        step_size: Float[Array, ""],
        num_integration_steps: int,
    ) -> tuple[MetropolisState, CompositeInfo]:
        if not is_local:
            state, info = jump(rng_key, state, logdensity_fn)
            return state, CompositeInfo(info.acceptance_rate, jnp.array(jnp.nan))

        jump_key, jitter_key, glide_key = jax.random.split(rng_key, 3)
        state, info = jump(jump_key, state, logdensity_fn)
        # Steps from a quarter to twice the size break periodic orbits and get into narrow places.
        jitter = 2 ** jax.random.uniform(jitter_key, minval=-2, maxval=1)
        moved, local = glide(
            glide_key,
            hmc.init(state.position, logdensity_fn),
            logdensity_fn,
            step_size * jitter,
            jnp.ones_like(state.position),
            num_integration_steps,
        )
        state = MetropolisState(moved.position, moved.logdensity)
        return state, CompositeInfo(info.acceptance_rate, local.acceptance_rate)

    return kernel
