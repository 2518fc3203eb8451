"""The data and priors of a joint model, in the form that its sampler reads.

The sampler's coordinates are not the paper's parameters. `index.py` and `planes.py` map between
them, and give the prior of `model.py` times that map's Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bqr_jax.models.joint import model
from bqr_jax.models.joint.model import Curves, Geometry, JointPrior, JointRows
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.runtime import AnyArray

Parts = TypeVar("Parts", bound=tuple)


class JointPosterior(NamedTuple):
    """The data and priors.

    The sampler moves the plane and the scale that `middle` and `gauge` measure, as weights on a
    curve's nodes. The data fix those whatever the process does, unlike the paper's mu and sigma.
    """

    geometry: Geometry
    blocks: tuple[JointRows, ...]
    prior: JointPrior
    information: Float[AnyArray, "curve knot knot"]
    middle: Float[AnyArray, " node"]
    gauge: Float[AnyArray, " node"]


def log_likelihood(fitted: Curves, target: JointPosterior) -> Array:
    base = target.geometry.base
    totals = [model.log_likelihood(fitted, base, rows) @ rows.weights for rows in target.blocks]
    return sum(totals[1:], totals[0])


def log_gamma(log_value: Array, prior: AnyArray) -> Array:
    """The log density, up to a constant, of the log of a Gamma(shape, rate) variable."""
    return (prior[0] * log_value - prior[1] * jnp.exp(log_value)).sum()


def log_beta(logit: Array, prior: Array) -> Array:
    """The log density, up to a constant, of the logit of a Beta(a, b) variable."""
    return (prior[0] * nn.log_sigmoid(logit) + prior[1] * nn.log_sigmoid(-logit)).sum()


def tail_weight(free: Float[Array, " size"], prior: JointPrior) -> tuple[Array | None, Array]:
    """delta, if it is sampled, and the log prior density of its standard normal coordinate."""
    return None if prior.tail_sd is None else jnp.exp(prior.tail_sd * free[0]), -free @ free / 2


def split(position: Array, sizes: Parts) -> Parts:
    """Cut a vector into the named tuple that `sizes` is."""
    build: Callable = type(sizes)
    return build(*jnp.split(position, np.cumsum(sizes)[:-1].tolist()))


def log_moments(target: JointPosterior) -> tuple[np.ndarray, np.ndarray]:
    """The prior mode and rough sd of the hyperparameters: two log gammas and a logit beta."""
    first, second = np.transpose(target.prior.hyperpriors)
    return np.log(first / second), np.minimum(np.sqrt(1 / first + [0, 0, 1] / second), 1)


def diagonal(means: tuple, widths: tuple, sizes: tuple) -> Gaussian:
    """Independent normals, from a mean and a width for each part of a position."""
    mean, width = (
        np.concatenate([np.resize(part, size) for part, size in zip(parts, sizes, strict=True)])
        for parts in (means, widths)
    )
    return Gaussian(mean.astype(float), np.diag(width))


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
