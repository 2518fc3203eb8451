"""Exact Hamiltonian paths for a standard normal within linear walls (Pakman and Paninski 2014).

A path is `position cos t + velocity sin t`, so the time at which it meets a wall is in closed form.
It bounces there and goes on. No energy is lost, and so the end is always accepted.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_MOST_BOUNCES = 1000


def step(
    rng_key: PRNGKeyArray,
    position: Float[Array, " d"],
    walls: Float[Array, "m d"],
    margins: Float[Array, " m"],
) -> Float[Array, " d"]:
    """Move within `walls @ position + margins >= 0`.

    A path with too many bounces is refused, as its reverse would be. Some paths are short, so that
    a chain which is pressed hard against its walls still moves.
    """

    def travel(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        position, velocity, left, bounces = carry
        along, across = walls @ position, walls @ velocity
        reach = jnp.hypot(along, across)
        times = jnp.arccos(jnp.clip(-margins / reach, -1, 1)) + jnp.arctan2(across, along)
        times = jnp.where(reach > abs(margins), jnp.maximum(times, 0), jnp.inf)
        time, wall = jnp.minimum(times.min(), left), walls[times.argmin()]
        cos, sin = jnp.cos(time), jnp.sin(time)
        position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
        velocity -= 2 * wall * (wall @ velocity) / jnp.maximum(wall @ wall, 1e-300)
        return position, velocity, left - time, bounces + 1

    velocity_key, time_key = jax.random.split(rng_key)
    time = jnp.pi / 2 * jnp.exp(-4 * jax.random.uniform(time_key) ** 4)
    start = position, jax.random.normal(velocity_key, position.shape), time, jnp.array(0)
    end, _, left, _ = jax.lax.while_loop(
        lambda x: (x[2] > 0) & (x[3] < _MOST_BOUNCES), travel, start
    )
    return jnp.where((left <= 0) & (walls @ end + margins >= 0).all(), end, position)
