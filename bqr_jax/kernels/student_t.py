"""The standard multivariate Student-t that the independence kernels propose from."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

# Even, so that the chi-square is a sum of exponentials and needs no rejection loop.
DEGREES = 6
# The proposal's covariance is then 1.2 times the identity: a little wider than a whitened target.
SCALE = math.sqrt(1.2 * (DEGREES - 2) / DEGREES)


def sample(rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Draw vectors of `shape`, and one uniform for each to accept it with, from one stream."""
    *batch, size = shape
    tiny = jnp.finfo(float).eps
    uniforms = jax.random.uniform(rng_key, (*batch, size + DEGREES // 2 + 1), minval=tiny)
    normals = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[..., :size] - 1)
    return normals * _radius(uniforms[..., size:-1].prod(axis=-1, keepdims=True)), uniforms[..., -1]


def columns(rng_key: PRNGKeyArray, size: int, count: int) -> tuple[Array, Array]:
    """Thousands of draws, each with two uniforms. In single precision they take half the time."""
    shape, tiny = (size + DEGREES // 2 + 2, count), jnp.finfo(jnp.float32).eps / 2
    uniforms = tiny + jax.random.uniform(rng_key, shape, jnp.float32)
    normals = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:size] - 1)
    radii = _radius(reduce(jnp.multiply, uniforms[size:-2]))
    return (normals * radii).astype(float), uniforms[-2:]


def inverse_density(draws: Float[Array, "d count"]) -> Float[Array, " count"]:
    """Up to a constant. A whole power costs far less than `logdensity`'s logarithm."""
    squares = sum(row**2 for row in draws)
    return jnp.sqrt(1 + squares / (DEGREES * SCALE**2)) ** (DEGREES + len(draws))


def _radius(product: Array) -> Array:
    """What turns a normal vector into a Student-t, given a product of three uniforms."""
    return SCALE * jnp.sqrt(DEGREES / (-2 * jnp.log(product)))


def logdensity(position: Float[Array, "*batch d"], size: int | Array) -> Float[Array, " *batch"]:
    """The log density in `size` dimensions, up to a constant. Other coordinates must be zero."""
    return -0.5 * (DEGREES + size) * jnp.log1p((position**2).sum(axis=-1) / (DEGREES * SCALE**2))
