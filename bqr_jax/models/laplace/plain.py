"""The chains of a `laplace` fit at one quantile, from its rows, as one pure function.

It takes the default options, and rows that are exact and independent. A batch compiles it for many
groups at once. The tests hold it to the posterior that `problem.py` builds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.laplace import posterior
from bqr_jax.models.laplace.folded import are_paired, unfolded
from bqr_jax.models.laplace.posterior import CheckLossPosterior
from bqr_jax.models.laplace.problem import WEAK_SHAPE, lane_step, weak_scale
from bqr_jax.sampling import direct
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.direct import Plan, Walk
from bqr_jax.sampling.runtime import AnyArray, pad
from bqr_jax.terms.coefficient_prior import weak
from bqr_jax.terms.standardise import Standardised, weighted_quantile


class PlainRows(NamedTuple):
    """Padded rows, in the user's units. `value` is the response less any offset."""

    columns: Float[AnyArray, "p n"]
    value: Float[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    squared_weights: Float[AnyArray, " n"]

    @classmethod
    def of(cls, design: Design) -> "PlainRows":
        value = design.net_response.lower
        given = design.rows.matrix.T, value, design.weights, design.squared_weights
        step = lane_step(design, are_paired=are_paired(len(design.terms)))
        padded = pad(np.vstack(given), least_step=step)
        return cls(padded[:-3], *padded[-3:])


class Noise(NamedTuple):
    """Keys for the proposals, and a gamma variate for each draw's scale, which XLA is slow at."""

    keys: AnyArray
    gammas: Float[AnyArray, " sample"]

    @classmethod
    def of(cls, rng: np.random.Generator, rows: PlainRows, count: int) -> "Noise":
        return cls(
            direct.keys_from(rng), rng.standard_gamma(WEAK_SHAPE + rows.weights.sum(), count)
        )


class PlainChains(NamedTuple):
    """In the user's units. `variances` are the chains', of each row's fitted value."""

    walk: Walk
    sigma: Float[AnyArray, " sample"]
    variances: Float[AnyArray, " n"]


def sample(
    plan: Plan,
    noise: Noise,
    tries: AnyArray,
    quantile: AnyArray,
    rows: PlainRows,
    units: Standardised,
) -> tuple[PlainChains, Float[AnyArray, "p sample"]]:
    """The chains, and their draws in standardised units."""
    matrix, value, weights = units.matrix, units.residual(rows.value), rows.weights
    target = _posterior(units, value, weights, quantile)
    walk = direct.run(plan, noise.keys, tries, _guess(matrix, value, weights, quantile), target)
    losses = posterior.losses(walk.positions.T, walk.logdensities, target)
    _, covariance = direct.moments(walk.positions)
    chains = PlainChains(
        walk._replace(positions=units.origin[:, None] + units.jacobian @ walk.positions),
        sigma=units.unit * (target.scale_rate + losses) / noise.gammas,
        variances=units.unit**2 * ((matrix @ covariance) * matrix).sum(axis=1),
    )
    return chains, walk.positions


def _posterior(
    units: Standardised, value: AnyArray, weights: AnyArray, quantile: AnyArray
) -> CheckLossPosterior:
    rows, (shape, rate) = jnp.vstack([units.matrix.T, value]) * weights / 2, weak_scale(units)
    return CheckLossPosterior(
        quantile=quantile,
        observed=unfolded(rows, quantile),
        censored=None,
        num_observed=weights.sum(),
        prior=weak(units).on_theta(units),
        fixed_scale=None,
        scale_shape=shape,
        scale_rate=rate / units.unit,
    ).in_lane()


def _guess(matrix: AnyArray, value: AnyArray, weights: AnyArray, quantile: AnyArray) -> Gaussian:
    """The median plane moved to the quantile, and the width if the errors were as modelled."""
    shares = weights / weights.sum()
    theta = weighted_quantile(value, quantile, weights) * (shares @ matrix)
    loss: AnyArray = jnp.maximum(shares @ check_loss(value - matrix @ theta, quantile), 1e-6)
    width = loss / jnp.sqrt(quantile * (1 - quantile) * weights.sum())
    return Gaussian(theta, width * np.eye(len(theta)))
