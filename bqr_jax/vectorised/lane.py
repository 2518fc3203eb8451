"""A default `laplace` fit of exact rows at one quantile, as pure functions.

The tests hold it to the posterior and the calibration of a lone fit.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bqr_jax.calibration import smoothed
from bqr_jax.calibration.bootstrap import Multipliers
from bqr_jax.data.dependence import Clusters
from bqr_jax.data.jitter import Jitter
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.laplace.folded import unfolded
from bqr_jax.models.laplace.posterior import CheckLossPosterior
from bqr_jax.models.laplace.problem import weak_scale
from bqr_jax.sampling import direct
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.direct import Plan, Walk
from bqr_jax.sampling.runtime import AnyArray, as_keys
from bqr_jax.terms import linalg
from bqr_jax.terms.coefficient_prior import weak
from bqr_jax.terms.standardise import Standardised
from bqr_jax.vectorised import screening


class Located(NamedTuple):
    """The standardised rows, the way back to the user's units, and the standardised chains."""

    rows: smoothed.Rows
    unit: AnyArray
    origin: Float[AnyArray, " p"]
    jacobian: Float[AnyArray, "p p"]
    thetas: Float[Array, "p sample"]

    def to_beta(self, thetas: Float[Array, "p sample"]) -> Float[Array, "p sample"]:
        return self.origin[:, None] + self.jacobian @ thetas


class Verdict(NamedTuple):
    """Whether a lane may have a warning, and the chains' covariance, which that would need."""

    may_warn: Bool[AnyArray, ""]
    covariance: Float[AnyArray, "p p"]


def sample(
    plan: Plan, keys: Array, tries: Array, quantile: Array, table: Float[Array, "p+3 n"]
) -> tuple[Walk, Located]:
    """The chains, in the user's units. `table` is padded, and laid out as `fits.Table` says."""
    columns, (value, weights, squared_weights) = table[:-3], table[-3:]
    units = Standardised.of_arrays(columns.T, value, weights)
    rows = smoothed.Rows(units.matrix, units.residual(value), weights, squared_weights)
    walk = direct.run(plan, keys, tries, _guess(rows, quantile), _posterior(units, rows, quantile))
    located = Located(rows, units.unit, units.origin, units.jacobian, walk.positions)
    return walk._replace(positions=located.to_beta(walk.positions)), located


def calibrate(
    static: tuple[int, bool], *arguments: Any
) -> tuple[Float[Array, "p sample"], Verdict]:
    """Sums and products over many lanes at once would round each by its place among them."""
    return linalg.in_turn(partial(_calibrated, *static), *arguments)


def _calibrated(
    count: int,
    is_survey: bool,
    key: Array,
    quantile: Array,
    value: Array,
    jitter: Jitter | None,
    clusters: Array | None,
    at: Located,
) -> tuple[Float[Array, "p sample"], Verdict]:
    """So many calibrated draws. The quantiles of a table share their `key`."""
    multipliers = Multipliers.from_key(as_keys(key), count, len(value))
    (mean, covariance), rows = direct.moments(at.thetas), at.rows.spread(jitter, at.unit)
    dependence = None if clusters is None else Clusters(clusters, rows.weights)
    found, _ = smoothed.solve(rows, quantile, mean, dependence=dependence)
    are_few = is_survey or clusters is not None
    draws = at.to_beta(smoothed.draws(found, rows, multipliers, are_few=are_few, clusters=clusters))
    steps = jitter and Jitter(*(each / at.unit for each in jitter))
    fitted = quantile, found.estimate, covariance, at.jacobian
    may_warn = screening.may_warn(at.rows, value, steps, clusters, *fitted)
    return draws, Verdict(may_warn, at.jacobian @ covariance @ at.jacobian.T)


def _posterior(units: Standardised, rows: smoothed.Rows, quantile: AnyArray) -> CheckLossPosterior:
    shape, rate = weak_scale(units)
    return CheckLossPosterior(
        quantile=quantile,
        observed=unfolded(jnp.vstack([rows.matrix.T, rows.value]) * rows.weights / 2, quantile),
        censored=None,
        num_observed=rows.weights.sum(),
        prior=weak(units).on_theta(units),
        fixed_scale=None,
        scale_shape=shape,
        scale_rate=rate / units.unit,
    ).in_lane()


def _guess(rows: smoothed.Rows, quantile: AnyArray) -> Gaussian:
    """The median plane moved to the quantile, and the width if the errors were as modelled."""
    matrix, value, weights, *_ = rows
    shares = weights / weights.sum()
    theta = smoothed.shifted_median(rows, quantile)
    loss: AnyArray = jnp.maximum(shares @ check_loss(value - matrix @ theta, quantile), 1e-6)
    width = loss / jnp.sqrt(quantile * (1 - quantile) * weights.sum())
    return Gaussian(theta, width * np.eye(len(theta)))
