"""Multiple-block Metropolis-Hastings (Yu and Stander 2007, section 6).

A proposal for the whole vector is rarely accepted in many dimensions, but one for a few
coordinates still is. Whitening has removed the correlations that would otherwise decide the
blocks, so each is a run of neighbouring coordinates, proposed from a standard Student-t.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.kernels import student_t
from bqr_jax.kernels.metropolis import MetropolisInfo, MetropolisState, init

__all__ = ["build_kernel", "init"]


def build_kernel(num_blocks: int) -> Callable:
    """A kernel whose step updates each of `num_blocks` nearly equal blocks in turn."""

    def kernel(
        rng_key: PRNGKeyArray, state: MetropolisState, logdensity_fn: Callable
    ) -> tuple[MetropolisState, MetropolisInfo]:
        size = state.position.size
        masks = jnp.arange(size) * num_blocks // size == jnp.arange(num_blocks)[:, None]
        # Any coordinates of a Student-t vector are again Student-t, so the rest are ignored.
        fresh, uniforms = student_t.sample(rng_key, (num_blocks, size))

        def update(
            state: MetropolisState, block: tuple[Array, ...]
        ) -> tuple[MetropolisState, Array]:
            mask, values, uniform = block

            def log_weight(state: MetropolisState) -> Array:
                return state.logdensity - student_t.logdensity(mask * state.position, mask.sum())

            proposed = init(jnp.where(mask, values, state.position), logdensity_fn)
            is_accepted = jnp.log(uniform) < log_weight(proposed) - log_weight(state)
            state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, state)
            return state, is_accepted

        state, is_accepted = jax.lax.scan(update, state, (masks, fresh, uniforms))
        return state, MetropolisInfo(is_accepted.mean(dtype=float))

    return kernel
