"""Multiple-block Metropolis-Hastings (Yu and Stander 2007, section 6).

A proposal for the whole vector is rarely accepted in many dimensions, but one for a few
coordinates still is. Whitening has removed the correlations that would otherwise decide the
blocks, so each is a run of neighbouring coordinates, proposed from a standard Student-t.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWState, init
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import student_t

__all__ = ["BlocksInfo", "BlocksState", "build_kernel", "init"]

BlocksState: TypeAlias = RWState


class BlocksInfo(NamedTuple):
    """The share of this sweep's blocks that moved."""

    acceptance_rate: Float[Array, ""]


def build_kernel(num_blocks: int) -> Callable:
    """A kernel whose step updates each of `num_blocks` nearly equal blocks in turn."""

    def kernel(
        rng_key: PRNGKeyArray, state: BlocksState, logdensity_fn: Callable
    ) -> tuple[BlocksState, BlocksInfo]:
        size = state.position.size
        masks = jnp.arange(size) * num_blocks // size == jnp.arange(num_blocks)[:, None]
        # Any coordinates of a Student-t vector are again Student-t, so the rest are ignored.
        fresh, uniforms = student_t.sample(rng_key, (num_blocks, size))

        def update(state: BlocksState, block: tuple[Array, ...]) -> tuple[BlocksState, Array]:
            mask, values, uniform = block

            def log_weight(state: BlocksState) -> Array:
                return state.logdensity - student_t.logdensity(mask * state.position, mask.sum())

            proposed = init(jnp.where(mask, values, state.position), logdensity_fn)
            is_accepted = jnp.log(uniform) < log_weight(proposed) - log_weight(state)
            state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, state)
            return state, is_accepted

        state, is_accepted = jax.lax.scan(update, state, (masks, fresh, uniforms))
        return state, BlocksInfo(is_accepted.mean(dtype=float))

    return kernel
