"""`joint_planes`: quantile planes that cannot cross anywhere in a convex region (Yang and Tokdar).

With the origin inside the region, planes do not cross if and only if the intercept rises and

    beta'(tau) = beta_0'(tau) w / (a(w) sqrt(1 + |w|^2)),

for some vector w(tau), where a(w) is how far the region reaches in the direction -w. The model
has beta_0 rise as sigma Q(zeta(tau)) does, for the base's quantile function Q. zeta is the logistic
transform of a Gaussian process, and each entry of w is another process, read at zeta(tau). The
plane is gamma where the standard base is zero: at the median, or at 0 for a positive base.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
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
from bqr_jax.sampling.runtime import AnyArray

# The prior on a process's length scale is on its correlation at this distance.
LAG = 0.1


class PlaneParameters(NamedTuple):
    """(gamma_0, gamma), sigma, and per process its knots, kappa and lambda squared."""

    location: Float[AnyArray, " p"]
    scales: Float[AnyArray, ""]
    knots: Float[AnyArray, "p knot"]
    amplitude: Float[AnyArray, " p"]
    roughness: Float[AnyArray, " p"]


class Free(NamedTuple):
    """The parts of a position, or their sizes."""

    plane: Any
    scales: Any
    knots: Any
    hyperparameters: Any


def sizes(posterior: JointPosterior) -> Free:
    terms, knots, _ = posterior.information.shape
    return Free(0 if posterior.location is None else terms, 1, terms * knots, 2 * terms)


def unpack(position: Array, posterior: JointPosterior) -> tuple[PlaneParameters, Curves, Array]:
    """The parameters and curves at a position, and its log prior density up to a constant."""
    geometry, free = posterior.geometry, split(position, sizes(posterior))
    log_precision, logit = free.hyperparameters.reshape(2, -1)
    log_prior = log_gamma(log_precision[0], posterior.hyperpriors[0])
    log_prior += log_gamma(log_precision[1:], posterior.hyperpriors[1])
    log_prior += log_beta(logit, posterior.hyperpriors[2])

    amplitude, roughness = jnp.exp(-log_precision / 2), nn.softplus(-logit) / LAG**2
    root = process.knot_root(roughness, geometry.grid.knots)
    innovations, log_density = process.uncentre(
        free.knots.reshape(len(root), -1), root, amplitude, posterior.information
    )
    log_prior += log_density
    innovations *= amplitude[:, None]
    shapes = _shapes(process.kernel_weights(root, innovations), roughness, geometry)

    scale = jnp.exp(free.scales[0]) / (posterior.gauge @ shapes.values[:, 0])
    log_prior += log_gamma(2 * jnp.log(scale), posterior.variance)
    location = jnp.zeros(len(root))
    if posterior.location is not None:
        location = free.plane - scale * (posterior.middle @ shapes.values).at[0].add(geometry.shift)
        log_prior += posterior.location.log_prob(location)

    knots = jnp.einsum("jkl,jl->jk", root, innovations)
    parameters = PlaneParameters(location, scale, knots, amplitude, roughness)
    return parameters, _assemble(location, scale, shapes, geometry), log_prior


def build(parameters: PlaneParameters, geometry: Geometry) -> Curves:
    root = process.knot_root(parameters.roughness, geometry.grid.knots)
    weights = cho_solve((root, True), parameters.knots[..., None])[..., 0]
    shapes = _shapes(weights, parameters.roughness, geometry)
    return _assemble(parameters.location, parameters.scales, shapes, geometry)


def _shapes(weights: Array, roughness: Array, geometry: Geometry) -> Spline:
    """The coefficients when sigma is 1 and gamma is 0, by the trapezoidal rule."""
    grid = geometry.grid
    omega = process.correlation(roughness[0], grid.points, grid.knots) @ weights[0]
    logits, rates = process.warp(omega[:, None], grid)
    _, rises = geometry.bend(logits, rates)
    if len(weights) > 1:
        kernels = process.correlation(roughness[1:], nn.sigmoid(logits[:, 0]), grid.knots)
        w = (kernels * weights[1:, None]).sum(axis=2).T
        squares = (w**2).sum(axis=1)
        tilts = w * (jnp.sqrt(squares / (1 + squares)) / geometry.region.reach(-w))[:, None]
        rises = jnp.hstack([rises, rises * tilts])
    spline = curves.integral(geometry.nodes, rises)
    return spline._replace(values=spline.values - spline(jnp.zeros(1)))


def _assemble(location: Array, scale: Array, shapes: Spline, geometry: Geometry) -> Curves:
    spline = Spline(shapes.nodes, scale * shapes.values, scale * shapes.slopes)
    return Curves(location.at[0].add(scale * geometry.shift), None, spline)
