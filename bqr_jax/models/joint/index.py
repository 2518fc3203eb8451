"""`joint`: its sampler's coordinates, its starting point and its stored variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import nn
from jaxtyping import Array

from bqr_jax.data.design import Rows
from bqr_jax.models.joint import model, posterior
from bqr_jax.models.joint.ensemble import Ensemble
from bqr_jax.models.joint.model import Curves, IndexParameters
from bqr_jax.models.joint.options import Joint
from bqr_jax.models.joint.posterior import JointPosterior, log_beta, log_gamma, split, uncentre
from bqr_jax.models.joint.regression import SLACK, Family, JointRegression, in_words, tail_variables
from bqr_jax.priors import Gamma
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.terms.base import Variables

# Only the index's direction matters, and the paper's t prior makes that uniform. Its length gets
# a log-normal prior with this sd, which keeps the sampler off the origin.
_RADIUS_SD = 0.2
# The rates of the priors on 1 / kappa squared and on lambda squared, at their loosest.
_LOOSE_PRECISION, _LOOSE_ROUGHNESS = 48, 1 / 20
# With several covariates, curves as free as that would give the index more than one mode.
_INDEX_PRECISION = 4
# From the curves' half sum and half difference, which are independent, to the curves.
_TO_CURVES = np.array([[1.0, -1.0], [1.0, 1.0]])


class IndexPosition(NamedTuple):
    """The parts of a position, or their sizes."""

    plane: Any
    scales: Any
    direction: Any
    tail_weight: Any
    knots: Any
    hyperparameters: Any


def sizes(target: JointPosterior) -> IndexPosition:
    covariates = target.geometry.region.sweeps.shape[1]
    return IndexPosition(
        plane=0 if target.prior.location is None else covariates + 1,
        scales=0 if target.prior.variance is None else 2,
        direction=covariates if covariates > 1 else 0,
        tail_weight=int(target.prior.tail_sd is not None),
        knots=2 * len(target.geometry.grid.knots),
        hyperparameters=3,
    )


def unpack(position: Array, target: JointPosterior) -> tuple[IndexParameters, Curves, Array]:
    """The parameters and curves at a position, and its log prior density up to a constant."""
    geometry, free = target.geometry, split(position, sizes(target))
    log_precision, log_roughness, logit = free.hyperparameters
    tail_weight, log_prior = posterior.tail_weight(free.tail_weight, target.prior)
    log_prior += log_beta(logit, target.prior.hyperpriors[2])
    log_prior += log_gamma(free.hyperparameters[:2], target.prior.hyperpriors[:2].T)

    amplitude, roughness = jnp.exp(-log_precision / 2), jnp.exp(log_roughness)
    rho = target.prior.correlation(nn.sigmoid(logit))
    amplitudes = amplitude * jnp.sqrt((1 + np.array([1, -1]) * rho) / 2)
    root = model.knot_root(roughness, geometry.grid.knots)
    by_process = free.knots.reshape(2, -1)
    innovations, log_density = uncentre(by_process, root, amplitudes, target.information)
    log_prior += log_density
    innovations = _TO_CURVES @ (amplitudes[:, None] * innovations)
    weights = posterior.kernel_weights(root, innovations)
    shapes = model.index_shapes(weights, roughness, tail_weight, geometry)
    at_levels = shapes.values[::2]

    index = jnp.ones(geometry.region.sweeps.shape[1])
    if free.direction.size:
        log_radius = jnp.log(free.direction @ free.direction) / 2
        log_prior -= free.direction.size * log_radius + (log_radius / _RADIUS_SD) ** 2 / 2
        index = free.direction * jnp.exp(-log_radius)
    loadings = model.index_loadings(index, geometry.region)

    scales = jnp.ones(2)
    if target.prior.variance is not None:
        # The free pair is the log scale at the average row, and half the log ratio of the ends'.
        ends = jnp.exp(np.array([-1, 1]) * free.scales[1])
        scales = jnp.exp(free.scales[0]) * ends / (ends @ loadings[:, 0] * target.gauge @ at_levels)
        log_prior += log_gamma(2 * jnp.log(scales), target.prior.variance)

    location = jnp.zeros(len(index) + 1)
    if target.prior.location is not None:
        location = free.plane - (scales * (geometry.shift + target.middle @ at_levels)) @ loadings
        log_prior += target.prior.location.log_prob(location)

    processes = innovations @ root.T, amplitude, roughness, rho
    parameters = IndexParameters(location, scales, index, *processes, tail_weight)
    return parameters, model.assemble_index(location, scales, loadings, shapes, geometry), log_prior


class IndexRegression(JointRegression):
    """Tokdar and Kadane's model. With one covariate, the index is that covariate."""

    description = (
        "Every quantile is a linear function of the terms, and all are fitted together so that "
        "they do not cross. The slopes change along one direction (Tokdar and Kadane)."
    )
    family = Family(unpack, model.index_curves, model.draw_index)
    is_scale_central = False

    @property
    def _process(self) -> tuple[Gamma, Gamma]:
        """The priors of 1 / kappa squared and of lambda squared."""
        precision, roughness = self.options.precision, self.options.roughness
        if precision != Joint.precision:
            return precision, roughness
        if len(self.design.terms) > 2:
            return _towards(precision, _INDEX_PRECISION, self.looseness), roughness
        if roughness == Joint.roughness:
            roughness = _towards(roughness, _LOOSE_ROUGHNESS, self.looseness)
        return _towards(precision, _LOOSE_PRECISION, self.looseness), roughness

    @property
    def _least_correlation(self) -> float:
        return -1.0 if self.options.loose and self.options.correlation == Joint.correlation else 0.0

    @property
    def process_priors(self) -> str:
        precision, roughness = map(in_words, self._process)
        return (
            f"1 / kappa squared: {precision}. lambda squared: {roughness}. "
            f"rho: {in_words(self.options.correlation)} from {self._least_correlation:g} to 1"
        )

    @property
    def _direction(self) -> np.ndarray:
        """The way in which the pilot's scale grows. Stored indices lie on its side."""
        slopes = self.problem.pilot.spread[1:]
        if len(slopes) < 2 or not slopes.any():
            return np.eye(1, len(slopes))[0]
        return slopes / np.linalg.norm(slopes)

    def posterior(self) -> JointPosterior:
        priors = (*self._process, self.options.correlation)
        width = np.ptp(self.problem.covariates.matrix[:, 1:] @ self._direction)
        shares = np.array([1, 4 / width**2 if width else 0])
        return self.problem.posterior(priors, shares, self._least_correlation)

    def guess(self, target: JointPosterior) -> Gaussian:
        problem, error = self.problem, self.design.weights.sum() ** -0.5
        plane, log_scale = problem.start(target)
        sign = np.sign(problem.pilot.spread[1:] @ self._direction)
        tilt = sign * np.log(problem.ends[1] / problem.ends[0]) / 2
        hyperparameters, hyperwidths = posterior.log_moments(target)
        means = IndexPosition(plane, [log_scale, tilt], self._direction, 0, 0, hyperparameters)
        of_plane, of_index = error * problem.error_size, min(0.2, 5 * error)
        widths = IndexPosition(of_plane, [error, 3 * error], of_index, 0.3, 0.7, hyperwidths)
        return posterior.diagonal(means, widths, sizes(target))

    def to_variables(self, parameters: IndexParameters) -> Variables:
        # Reversing the index and swapping the curves is the same model, so one of the two is kept.
        is_reversed = np.asarray(parameters.direction) @ self._direction < 0
        scales, direction, knots = map(np.array, parameters[1:4])
        scales[is_reversed] = scales[is_reversed, ::-1]
        knots[is_reversed] = knots[is_reversed, ::-1]
        direction[is_reversed] *= -1
        variables = tail_variables(parameters.tail_weight)
        if not self.problem.is_pinned:
            variables["gamma"] = (("term",), self.problem.to_beta(parameters.location))
        if self.problem.has_scales:
            variables["sigma"] = (("end",), scales)
        if direction.shape[1] > 1:
            variables["alpha"] = (("covariate",), direction @ self.problem.covariates.whitener.T)
        return variables | {
            "omega": (("end", "knot"), knots),
            "kappa": ((), np.asarray(parameters.amplitude)),
            "lambda": ((), np.sqrt(parameters.roughness)),
            "rho": ((), np.asarray(parameters.correlation)),
        }

    def to_parameters(self, variables: Mapping[str, np.ndarray]) -> IndexParameters:
        count, covariates = len(variables["rho"]), self.problem.covariates
        direction = np.ones((count, len(covariates.names)))
        if "alpha" in variables:
            direction = variables["alpha"] @ covariates.from_user[1:, 1:].T
        return IndexParameters(
            self.problem.to_locations(variables.get("gamma"), count),
            variables.get("sigma", np.ones((count, 2))),
            direction,
            variables["omega"],
            variables["kappa"],
            variables["lambda"] ** 2,
            variables["rho"],
            variables.get("delta"),
        )

    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """Beyond an end of the index, in any draw."""
        return ensemble.features(rows.matrix).min(axis=(0, 1)) < -SLACK


def _towards(prior: Gamma, rate: float, share: float) -> Gamma:
    """The prior with its rate moved a share of the way to another."""
    return Gamma(prior.shape, prior.rate + share * (rate - prior.rate))
