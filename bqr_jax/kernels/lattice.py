"""A Gibbs draw of one number among evenly spaced places (Liu, Liang and Wong 2000).

The current value takes a random place in the row, so every place would have given the same row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def step(
    rng_key: PRNGKeyArray,
    value: Float[Array, ""],
    logdensity_fn: Callable,
    count: int,
    spacing: float,
) -> Float[Array, ""]:
    """The spacing is drawn afresh, from a tenth of `spacing` up to all of it."""
    own, width, level = jax.random.uniform(rng_key, (3,))
    places = value + spacing * (0.1 + 0.9 * width) * (jnp.arange(count) - jnp.floor(count * own))
    logs = jax.vmap(logdensity_fn)(places)
    totals = jnp.cumsum(jnp.exp(logs - logs.max()))
    return jnp.where(totals[-1] > 0, places[(totals[:-1] <= level * totals[-1]).sum()], value)
