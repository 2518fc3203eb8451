"""Batches of the normal and Wishart variates that a multivariate normal's conditionals need."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import gamma

# Up to this size, elimination written out beats one LAPACK call per matrix.
_MOST_UNROLLED = 4


def whitener(matrices: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """The inverse W of each Cholesky factor, so that W'W is the matrix's inverse."""
    size = matrices.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size), matrices.shape)
    if size > _MOST_UNROLLED:
        return solve_triangular(jnp.linalg.cholesky(matrices), identity, lower=True)
    both, rows = jnp.concatenate([matrices, identity], axis=-1), []
    for column in range(size):
        rows.append(both[..., 0, :] * jax.lax.rsqrt(both[..., 0, column, None]))
        both = both[..., 1:, :] - rows[-1][..., column + 1 : size, None] * rows[-1][..., None, :]
    return jnp.tril(jnp.stack(rows, axis=-2)[..., size:])


def apply(matrices: Float[Array, "... d d"], vectors: Float[Array, "... d"]) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def outer(left: Float[Array, "... d"], right: Float[Array, "... d"]) -> Float[Array, "... d d"]:
    return left[..., :, None] * right[..., None, :]


def normal(
    rng_key: PRNGKeyArray, precision: Float[Array, "... d d"], shift: Float[Array, "... d"]
) -> Float[Array, "... d"]:
    """A draw from the density proportional to `exp(shift'x - x' precision x / 2)`."""
    root = whitener(precision)
    return apply(root.mT, apply(root, shift) + jax.random.normal(rng_key, shift.shape))


def normal_cdf(values: Array) -> Array:
    """As precise as `ndtr` in the lower tail, at half its cost."""
    return erfc(-values / 2**0.5) / 2


def truncated_normal(uniforms: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """By inversion, in whichever tail keeps its digits. Past 37 sds, this is the nearer bound."""
    sd = jnp.where(lower > mean, -sd, sd)
    first, second = (normal_cdf((bound - mean) / sd) for bound in (lower, upper))
    normals = ndtri(first + uniforms * (second - first))
    return jnp.clip(mean + sd * jnp.where(jnp.isfinite(normals), normals, 0), lower, upper)


def wishart(
    rng_key: PRNGKeyArray, degrees: Float[Array, "..."], rate: Float[Array, "... d d"]
) -> tuple[Float[Array, "... d d"], Float[Array, "..."]]:
    """A Wishart draw of mean `degrees * inverse(rate)`, by Bartlett, and its log determinant."""
    size, (normal_key, gamma_key) = rate.shape[-1], jax.random.split(rng_key)
    shapes = (degrees[..., None] - jnp.arange(size)) / 2
    diagonal = jnp.sqrt(2) * jnp.exp(gamma.log_sample(gamma_key, shapes) / 2)
    rows, columns = np.triu_indices(size, 1)
    normals = jax.random.normal(normal_key, (*rate.shape[:-2], len(rows)))
    upper = jnp.zeros_like(rate).at[..., rows, columns].set(normals)
    root = whitener(rate)
    factor = (upper + diagonal[..., None] * jnp.eye(size)) @ root
    log_determinant = 2 * jnp.log(diagonal * jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    return factor.mT @ factor, log_determinant
