"""What the two joint models share of a posterior density, in internal units.

There the covariates are centred and whitened behind a column of ones, and the response is measured
in the base's scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import nn
from jaxtyping import Array, Float

from bqr_jax.models.joint import curves
from bqr_jax.models.joint.bases import Base
from bqr_jax.models.joint.curves import Spline
from bqr_jax.models.joint.process import Grid
from bqr_jax.models.joint.region import Region
from bqr_jax.sampling.runtime import AnyArray

Parts = TypeVar("Parts", bound=tuple)


class Curves(NamedTuple):
    """Q(tau | x) = x @ plane + (loadings @ x) @ spline(t), with t the base's quantile at tau."""

    plane: Float[AnyArray, " p"]
    loadings: Float[AnyArray, "curve p"] | None  # None is the identity
    spline: Spline

    def features(self, columns: Float[AnyArray, "p n"]) -> Float[AnyArray, "curve n"]:
        return columns if self.loadings is None else self.loadings @ columns

    def coefficients(self, heights: Float[AnyArray, "... curve"]) -> Float[AnyArray, "... p"]:
        """The coefficients of a function that the curves take to these heights."""
        return heights if self.loadings is None else heights @ self.loadings


class Geometry(NamedTuple):
    """All that is needed to turn parameters into curves.

    The base is `shift` plus a standard one, whose quantiles and log densities at the grid's inner
    levels are `nodes` and `log_heights`.
    """

    base: Base
    shift: Float[AnyArray, ""]
    grid: Grid
    nodes: Float[AnyArray, " node"]
    log_heights: Float[AnyArray, " node"]
    region: Region

    def bend(self, logits: Array, rates: Array) -> tuple[Array, Array]:
        """Base quantiles at warped levels, and their derivatives in the unwarped quantile."""
        values = self.base.quantile(logits)
        return values, rates * jnp.exp(self.log_heights[:, None] - self.base.log_prob(values))


class JointRows(NamedTuple):
    """Padded rows. Exact ones have no `upper`."""

    columns: Float[AnyArray, "p n"]
    lower: Float[AnyArray, " n"]
    upper: Float[AnyArray, " n"] | None
    weights: Float[AnyArray, " n"]


class LocationPrior(NamedTuple):
    """`whitener @ (plane - centre)` is standard normal, or standard Cauchy, in each entry."""

    centre: Float[AnyArray, " p"]
    whitener: Float[AnyArray, "p p"]
    is_cauchy: Any

    def log_prob(self, plane: Array) -> Array:
        squares = (self.whitener @ (plane - self.centre)) ** 2
        return -jnp.where(self.is_cauchy, jnp.log1p(squares), squares / 2).sum()


class JointPosterior(NamedTuple):
    """The data and priors. A prior that is None belongs to a parameter that the base fixes.

    The sampler moves the plane and the scale that `middle` and `gauge` measure, as weights on a
    curve's nodes. The data fix those whatever the process does, unlike the paper's mu and sigma.
    """

    geometry: Geometry
    blocks: tuple[JointRows, ...]
    location: LocationPrior | None
    variance: Float[AnyArray, " 2"] | None
    hyperpriors: Float[AnyArray, "k 2"]
    information: Float[AnyArray, "curve knot knot"]
    middle: Float[AnyArray, " node"]
    gauge: Float[AnyArray, " node"]


def row_log_likelihoods(fitted: Curves, base: Base, block: JointRows) -> Float[Array, " n"]:
    features, offset = fitted.features(block.columns), fitted.plane @ block.columns
    if block.upper is None:
        return curves.log_density(fitted.spline, base, features, block.lower - offset)
    bounds = (block.lower - offset, block.upper - offset)
    return curves.log_probability(fitted.spline, base, features, *bounds)


def log_likelihood(fitted: Curves, posterior: JointPosterior) -> Array:
    base = posterior.geometry.base
    totals = [row_log_likelihoods(fitted, base, rows) @ rows.weights for rows in posterior.blocks]
    return sum(totals[1:], totals[0])


def log_gamma(log_value: Array, prior: AnyArray) -> Array:
    """The log density, up to a constant, of the log of a Gamma(shape, rate) variable."""
    return (prior[0] * log_value - prior[1] * jnp.exp(log_value)).sum()


def log_beta(logit: Array, prior: Array) -> Array:
    """The log density, up to a constant, of the logit of a Beta(a, b) variable."""
    return (prior[0] * nn.log_sigmoid(logit) + prior[1] * nn.log_sigmoid(-logit)).sum()


def split(position: Array, sizes: Parts) -> Parts:
    """Cut a vector into the named tuple that `sizes` is."""
    build: Callable = type(sizes)
    return build(*jnp.split(position, np.cumsum(sizes)[:-1].tolist()))
