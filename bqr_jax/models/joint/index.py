"""`joint`: two monotone curves at the ends of a single index (Tokdar and Kadane, equation 12)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from bqr_jax.models.joint import curves, process
from bqr_jax.models.joint.curves import Spline
from bqr_jax.models.joint.posterior import (
    Curves,
    Geometry,
    JointPosterior,
    log_beta,
    log_gamma,
    split,
)
from bqr_jax.models.joint.region import Region
from bqr_jax.sampling.runtime import AnyArray

# Only the index's direction matters, and the paper's t prior makes that uniform. Its length gets
# a log-normal prior with this sd, which keeps the sampler off the origin.
_RADIUS_SD = 0.2
# From the curves' half sum and half difference, which are independent, to the curves.
_TO_CURVES = np.array([[1.0, -1.0], [1.0, 1.0]])


class IndexParameters(NamedTuple):
    """The paper's (mu, gamma), (sigma_1, sigma_2), alpha, W*, kappa, lambda squared and rho."""

    location: Float[AnyArray, " p"]
    scales: Float[AnyArray, " 2"]
    direction: Float[AnyArray, " p-1"]
    knots: Float[AnyArray, "2 knot"]
    amplitude: Float[AnyArray, ""]
    roughness: Float[AnyArray, ""]
    correlation: Float[AnyArray, ""]


class Free(NamedTuple):
    """The parts of a position, or their sizes."""

    plane: Any
    scales: Any
    direction: Any
    knots: Any
    hyperparameters: Any


def sizes(posterior: JointPosterior) -> Free:
    covariates = posterior.geometry.region.sweeps.shape[1]
    return Free(
        plane=0 if posterior.location is None else covariates + 1,
        scales=0 if posterior.variance is None else 2,
        direction=covariates if covariates > 1 else 0,
        knots=2 * len(posterior.geometry.grid.knots),
        hyperparameters=3,
    )


def unpack(position: Array, posterior: JointPosterior) -> tuple[IndexParameters, Curves, Array]:
    """The parameters and curves at a position, and its log prior density up to a constant."""
    geometry, free = posterior.geometry, split(position, sizes(posterior))
    log_precision, log_roughness, logit = free.hyperparameters
    log_prior = log_beta(logit, posterior.hyperpriors[2])
    log_prior += log_gamma(free.hyperparameters[:2], posterior.hyperpriors[:2].T)

    amplitude, roughness = jnp.exp(-log_precision / 2), jnp.exp(log_roughness)
    amplitudes = amplitude * jnp.sqrt((1 + np.array([1, -1]) * nn.sigmoid(logit)) / 2)
    root = process.knot_root(roughness, geometry.grid.knots)
    innovations, log_density = process.uncentre(
        free.knots.reshape(2, -1), root, amplitudes, posterior.information
    )
    log_prior += log_density
    innovations = _TO_CURVES @ (amplitudes[:, None] * innovations)
    shapes = _shapes(process.kernel_weights(root, innovations), roughness, geometry)
    at_levels = shapes.values[::2]

    index = jnp.ones(geometry.region.sweeps.shape[1])
    if free.direction.size:
        log_radius = jnp.log(free.direction @ free.direction) / 2
        log_prior -= free.direction.size * log_radius + (log_radius / _RADIUS_SD) ** 2 / 2
        index = free.direction * jnp.exp(-log_radius)
    loadings = _loadings(index, geometry.region)

    scales = jnp.ones(2)
    if posterior.variance is not None:
        # The free pair is the log scale at the average row, and half the log ratio of the ends'.
        ends = jnp.exp(np.array([-1, 1]) * free.scales[1])
        scales = (
            jnp.exp(free.scales[0]) * ends / (ends @ loadings[:, 0] * posterior.gauge @ at_levels)
        )
        log_prior += log_gamma(2 * jnp.log(scales), posterior.variance)

    location = jnp.zeros(len(index) + 1)
    if posterior.location is not None:
        location = (
            free.plane - (scales * (geometry.shift + posterior.middle @ at_levels)) @ loadings
        )
        log_prior += posterior.location.log_prob(location)

    parameters = IndexParameters(
        location, scales, index, innovations @ root.T, amplitude, roughness, nn.sigmoid(logit)
    )
    return parameters, _assemble(location, scales, loadings, shapes, geometry), log_prior


def build(parameters: IndexParameters, geometry: Geometry) -> Curves:
    root = process.knot_root(parameters.roughness, geometry.grid.knots)
    shapes = _shapes(cho_solve((root, True), parameters.knots.T).T, parameters.roughness, geometry)
    loadings = _loadings(parameters.direction, geometry.region)
    return _assemble(parameters.location, parameters.scales, loadings, shapes, geometry)


def _shapes(weights: Array, roughness: Array, geometry: Geometry) -> Spline:
    """The standard base's quantiles at xi_1 and xi_2 (equations 6 and 7)."""
    grid = geometry.grid
    omega = process.correlation(roughness, grid.points, grid.knots) @ weights.T
    return curves.through(geometry.nodes, *geometry.bend(*process.warp(omega, grid)))


def _loadings(index: Array, region: Region) -> Float[Array, "2 p"]:
    """(1 - p(x)) / 2 and (1 + p(x)) / 2, for the projection p that takes the region to [-1, 1]."""
    if not index.size:
        return jnp.full((2, 1), 0.5)
    above, below = region.reach(jnp.stack([index, -index]))
    return jnp.stack([jnp.append(above, -index), jnp.append(below, index)]) / (above + below)


def _assemble(
    location: Array, scales: Array, loadings: Array, shapes: Spline, geometry: Geometry
) -> Curves:
    loadings = scales[:, None] * loadings
    return Curves(location + geometry.shift * loadings.sum(axis=0), loadings, shapes)
