"""The standard multivariate Student-t that the independence kernels propose from."""

import math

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
    return from_normals(normals, uniforms[..., size:-1]), uniforms[..., -1]


def from_normals(normals: Float[Array, "*batch d"], uniforms: Float[Array, "*batch 3"]) -> Array:
    chi_square = -2 * jnp.log(uniforms.prod(axis=-1, keepdims=True))
    return SCALE * normals * jnp.sqrt(DEGREES / chi_square)


def logdensity(position: Float[Array, "*batch d"], size: int | Array) -> Float[Array, " *batch"]:
    """The log density in `size` dimensions, up to a constant. Other coordinates must be zero."""
    return -0.5 * (DEGREES + size) * jnp.log1p((position**2).sum(axis=-1) / (DEGREES * SCALE**2))
