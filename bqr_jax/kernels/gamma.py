"""Gamma variates for whole arrays at once (Marsaglia and Tsang 2000).

`jax.random.gamma` runs one rejection loop per element on a CPU, which would cost more than all the
rest of a mixture's sweep.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def log_sample(rng_key: PRNGKeyArray, shape: Array) -> Array:
    """The logarithm of one Gamma(shape, 1) variate per element, which small shapes need."""
    # A variate of shape + 1, times a uniform to the power 1 / shape, has the shape asked for.
    # One long axis vectorises, where a short last one would not.
    layout, shape = shape.shape, shape.ravel()
    centre = shape + 2 / 3

    def attempt(carry: tuple[PRNGKeyArray, Array]) -> tuple[PRNGKeyArray, Array]:
        rng_key, found = carry
        rng_key, key = jax.random.split(rng_key)
        level, test, boost = jax.random.uniform(key, (3, *shape.shape), minval=2.0**-53)
        normal = jnp.sqrt(2) * jax.lax.erf_inv(2 * level - 1)
        root = 1 + normal / jnp.sqrt(9 * centre)
        log_cube = 3 * jnp.log(root)
        is_rejected = jnp.log(test) > normal**2 / 2 + centre * (1 - root**3 + log_cube)
        value = jnp.log(centre) + log_cube + jnp.log(boost) / shape
        return rng_key, jnp.where((found == jnp.inf) & (root > 0) & ~is_rejected, value, found)

    def is_waiting(carry: tuple[PRNGKeyArray, Array]) -> Array:
        return ((carry[1] == jnp.inf) & jnp.isfinite(shape)).any()

    start = rng_key, jnp.full(shape.shape, jnp.inf)
    return jax.lax.while_loop(is_waiting, attempt, start)[1].reshape(layout)


def sample(rng_key: PRNGKeyArray, shape: Array, rate: Array) -> Array:
    shape, rate = jnp.broadcast_arrays(shape, rate)
    return jnp.exp(log_sample(rng_key, shape)) / rate
