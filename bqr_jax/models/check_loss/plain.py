"""A plain `laplace` fit at one quantile, from its rows to its sandwich, as one pure function.

Plain means the default options, and rows that are exact and independent. A batch compiles this for
many groups at once. The tests hold it to what `problem.py` and `calibration.py` make of the draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.check_loss import posterior, sandwich, scale
from bqr_jax.models.check_loss.folded import are_paired, unfolded
from bqr_jax.models.check_loss.posterior import CheckLossPosterior
from bqr_jax.models.check_loss.problem import WEAK_SHAPE, lane_step, weak_scale
from bqr_jax.models.check_loss.sandwich import square_root
from bqr_jax.sampling import direct
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.direct import Plan, Walk
from bqr_jax.sampling.runtime import AnyArray, pad
from bqr_jax.terms.coefficient_prior import weak
from bqr_jax.terms.standardise import Standardised, weighted_quantile

# On fewer rows the scale's mean is far from its median, by which a lone fit judges it.
_FEWEST = 10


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


class PlainFit(NamedTuple):
    """In the user's units. `variances` are the posterior's, of each row's fitted value."""

    walk: Walk
    sigma: Float[AnyArray, " sample"]
    mean: Float[AnyArray, " p"]
    root: Float[AnyArray, "p p"]
    posterior_root: Float[AnyArray, "p p"]
    curvature: Float[AnyArray, " n"]
    variances: Float[AnyArray, " n"]
    skew: Float[AnyArray, ""]
    is_clearly_suited: Bool[AnyArray, ""]


def fit(plan: Plan, noise: Noise, tries: AnyArray, quantile: AnyArray, rows: PlainRows) -> PlainFit:
    units = Standardised.of_arrays(rows.columns.T, rows.value, rows.weights)
    matrix, value, weights = units.matrix, units.residual(rows.value), rows.weights
    target = _posterior(units, value, weights, quantile)
    walk = direct.run(plan, noise.keys, tries, _guess(matrix, value, weights, quantile), target)
    losses = posterior.losses(walk.positions.T, walk.logdensities, target)
    scales = (target.scale_rate + losses) / noise.gammas

    some, (theta, covariance) = sandwich.scored_draws(len(scales)), direct.moments(walk.positions)
    signs = quantile - (value[:, None] < matrix @ walk.positions[:, some])
    squares = signs**2 @ scales[some] ** -2 / len(some) * rows.squared_weights
    variance = (matrix.T * squares) @ matrix + target.prior.information()
    residuals, half = value - matrix @ theta, square_root(covariance)
    widths = jnp.linalg.norm(matrix @ half, axis=1)

    count = jnp.minimum((weights > 0).sum(), weights.sum())
    suited = scale.of_residuals(residuals, weights, quantile, count, len(theta))
    return PlainFit(
        walk._replace(positions=units.origin[:, None] + units.jacobian @ walk.positions),
        sigma=units.unit * scales,
        mean=units.to_beta(theta),
        root=units.jacobian @ square_root(sandwich.sandwiched(half, variance)),
        posterior_root=units.jacobian @ half,
        curvature=sandwich.nearness(residuals, widths) / scales.mean() / units.unit**2,
        variances=(units.unit * widths) ** 2,
        skew=scale.tail_skew(residuals, weights, quantile),
        is_clearly_suited=scale.is_clearly_suited(scales.mean() / suited) & (count >= _FEWEST),
    )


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
