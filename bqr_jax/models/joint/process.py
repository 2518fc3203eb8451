"""Gaussian processes on [0, 1] held at knots, and their logistic transform.

The covariance is `amplitude**2 exp(-roughness (s - t)**2)`: Tokdar and Kadane's kappa and lambda
squared. Between knots a process is its conditional mean given them (their section 2.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bqr_jax.sampling.runtime import AnyArray

# Added to the knots' unit variances, since a smooth process makes their covariance singular.
JITTER = 1e-8
# Nodes within the grid's first and last cells, as fractions of a cell.
_TAIL = 2.0 ** -np.array([14, 10, 7, 5, 3, 2, 1])


class Grid(NamedTuple):
    """The paper's grid, and the quantile levels at which curves are worked out.

    `levels` runs from 0 to 1, through every grid point, the median and more points in the tails.
    Each is a `fraction` of the way along a `cell` of the grid.
    """

    knots: Float[AnyArray, " knot"]
    points: Float[AnyArray, " point"]
    levels: Float[AnyArray, " level"]
    cell: Int[AnyArray, " level"]
    fraction: Float[AnyArray, " level"]

    @classmethod
    def of(cls, cells: int, knots: int) -> "Grid":
        places = np.unique(np.r_[0 : cells + 1, _TAIL, cells / 2, cells - _TAIL])
        cell = np.minimum(places.astype(np.int32), cells - 1)
        points = np.linspace(0, 1, cells + 1)
        return cls(np.linspace(0, 1, knots), points, places / cells, cell, places - cell)


def correlation(roughness: Array, left: Array, right: Array) -> Float[Array, "... left right"]:
    return jnp.exp(-roughness[..., None, None] * (left[:, None] - right) ** 2)


def knot_root(roughness: Array, knots: Array) -> Float[Array, "... knot knot"]:
    """The Cholesky factor of the knots' correlation."""
    matrix = correlation(roughness, knots, knots) + JITTER * np.eye(len(knots))
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def kernel_weights(root: Array, innovations: Float[Array, "curve knot"]) -> Array:
    """For knots at `root @ innovations`, the weights on `correlation` that give the process."""
    root = jnp.broadcast_to(root, (*innovations.shape, innovations.shape[-1]))
    return solve_triangular(root, innovations[..., None], trans=1, lower=True)[..., 0]


def uncentre(
    free: Float[Array, "curve knot"], root: Array, amplitude: Array, information: Array
) -> tuple[Float[Array, "curve knot"], Float[Array, ""]]:
    """The knots' standard normal innovations, and their log density in terms of `free`.

    With no `information` these are non-centred knots. Where the data do fix a curve, that would
    tie the innovations to the hyperparameters in a thin, bent ridge. So they are whitened by
    their posterior precision under a Gaussian likelihood with that information on the knots. This
    is a change of variables: a poor guess at the information costs speed, and biases nothing.
    """
    scaled = amplitude[:, None, None] * root
    precision = np.eye(free.shape[-1]) + scaled.mT @ information @ scaled
    factor = jnp.linalg.cholesky(precision, symmetrize_input=False)
    innovations = kernel_weights(factor, free)
    log_jacobian = -jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()
    return innovations, log_jacobian - (innovations**2).sum() / 2


def warp(
    process: Float[Array, "point curve"], grid: Grid
) -> tuple[Float[Array, "node curve"], Float[Array, "node curve"]]:
    """logit xi and xi' at the inner levels, for xi = the normalised integral of exp(process).

    exp(process) is linear between grid points, so xi is piecewise quadratic (equation 7).
    """
    heights, fraction = jnp.exp(process), grid.fraction[:, None]
    heights = (1 - fraction) * heights[grid.cell] + fraction * heights[grid.cell + 1]
    areas = jnp.diff(grid.levels)[:, None] * (heights[:-1] + heights[1:]) / 2
    below, above = jnp.cumsum(areas, axis=0), jnp.cumsum(areas[::-1], axis=0)[::-1]
    return jnp.log(below[:-1] / above[1:]), heights[1:-1] / below[-1]
