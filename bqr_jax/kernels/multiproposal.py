"""A Metropolis move that scores a cloud of proposals at once, and needs no gradient.

From the current point, one autoregressive step leads to the cloud's centre, and one more from there
to each proposal. The current point is then exchangeable with the proposals, and the next is drawn
from among them all (Tjelmeland 2004). The step leaves a standard Student-t invariant, so a step
size of 1 is an independence move, and a small one is a random walk.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.kernels import student_t
from bqr_jax.kernels.metropolis import MetropolisInfo, MetropolisState, init

__all__ = ["build_kernel", "init"]


def build_kernel(num_proposals: int) -> Callable:
    """A kernel for a roughly whitened target, whose `step_size` lies in (0, 1]."""

    def kernel(
        rng_key: PRNGKeyArray, state: MetropolisState, logdensity_fn: Callable, step_size: Array
    ) -> tuple[MetropolisState, MetropolisInfo]:
        size, degrees = state.position.size, student_t.DEGREES
        count = (num_proposals + 2) * size + degrees
        uniforms = jax.random.uniform(rng_key, (count + 1,), minval=2.0**-53)
        normals = jnp.sqrt(2) * jax.lax.erf_inv(2 * uniforms[1:] - 1)
        # The Student-t is a normal of random variance, which is drawn given the current point.
        chi_square = (normals[: degrees + size] ** 2).sum()
        variance = (degrees * student_t.SCALE**2 + state.position @ state.position) / chi_square
        steps = step_size * jnp.sqrt(variance) * normals[degrees + size :].reshape(-1, size)
        memory = jnp.sqrt(1 - step_size**2)
        proposals = memory * (memory * state.position + steps[0]) + steps[1:]

        positions = jnp.vstack([state.position, proposals])
        logdensities = jnp.append(state.logdensity, jax.vmap(logdensity_fn)(proposals))
        log_weights = logdensities - student_t.logdensity(positions, size)
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
        totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
        chosen = (totals < uniforms[0] * totals[-1]).sum()
        state = MetropolisState(positions[chosen], logdensities[chosen])
        return state, MetropolisInfo((chosen > 0).astype(float))

    return kernel
