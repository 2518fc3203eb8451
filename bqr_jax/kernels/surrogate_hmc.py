"""Hamiltonian Monte Carlo whose paths follow a cheaper density (Neal 2011, section 5.5).

Leapfrogs are reversible and keep volume under any force that depends on the position alone. So the
path may follow the gradient of a surrogate, and the move stays exact if its end is accepted on the
true density. The mass matrix is the identity.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.kernels.metropolis import MetropolisInfo, MetropolisState, init

__all__ = ["build_kernel", "init"]

# Its position may be any pytree.


def build_kernel(num_leapfrogs: int | Array) -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: MetropolisState,
        logdensity_fn: Callable,
        surrogate_fn: Callable,
        step_size: Array,
    ) -> tuple[MetropolisState, MetropolisInfo]:
        momentum_key, accept_key = jax.random.split(rng_key)
        start, unravel = ravel_pytree(state.position)
        first_momentum = jax.random.normal(momentum_key, start.shape)
        force = jax.grad(lambda position: surrogate_fn(unravel(position)))

        def leapfrog(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """With the kick in the middle, a path needs no gradient at either end."""
            position, momentum = carry
            position += step_size / 2 * momentum
            momentum += step_size * force(position)
            return position + step_size / 2 * momentum, momentum

        end, momentum = jax.lax.fori_loop(0, num_leapfrogs, leapfrog, (start, first_momentum))
        proposal = init(unravel(end), logdensity_fn)
        slowing = (first_momentum @ first_momentum - momentum @ momentum) / 2
        log_ratio = proposal.logdensity - state.logdensity + slowing
        rate = jnp.nan_to_num(jnp.minimum(jnp.exp(log_ratio), 1))
        is_accepted = jax.random.uniform(accept_key) < rate
        state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposal, state)
        return state, MetropolisInfo(rate)

    return kernel
