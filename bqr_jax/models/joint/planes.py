"""`joint_planes`: its sampler's coordinates, its starting point and its stored variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import nn
from jaxtyping import Array

from bqr_jax.data.design import Rows
from bqr_jax.models.joint import model, posterior
from bqr_jax.models.joint.ensemble import Ensemble
from bqr_jax.models.joint.model import LAG, Curves, PlaneParameters
from bqr_jax.models.joint.posterior import JointPosterior, log_beta, log_gamma, split, uncentre
from bqr_jax.models.joint.regression import SLACK, Family, JointRegression, in_words, tail_variables
from bqr_jax.priors import Gamma
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.terms.base import Variables


class PlanePosition(NamedTuple):
    """The parts of a position, or their sizes."""

    plane: Any
    scales: Any
    tail_weight: Any
    knots: Any
    hyperparameters: Any


def sizes(target: JointPosterior) -> PlanePosition:
    terms, knots, _ = target.information.shape
    plane, tail = terms * (target.prior.location is not None), target.prior.tail_sd is not None
    return PlanePosition(plane, 1, int(tail), terms * knots, 2 * terms)


def unpack(position: Array, target: JointPosterior) -> tuple[PlaneParameters, Curves, Array]:
    """The parameters and curves at a position, and its log prior density up to a constant."""
    geometry, free = target.geometry, split(position, sizes(target))
    log_precision, logit = free.hyperparameters.reshape(2, -1)
    tail_weight, log_prior = posterior.tail_weight(free.tail_weight, target.prior)
    log_prior += log_gamma(log_precision[0], target.prior.hyperpriors[0])
    log_prior += log_gamma(log_precision[1:], target.prior.hyperpriors[1])
    log_prior += log_beta(logit, target.prior.hyperpriors[2])

    amplitude, roughness = jnp.exp(-log_precision / 2), nn.softplus(-logit) / LAG**2
    root = model.knot_root(roughness, geometry.grid.knots)
    by_process = free.knots.reshape(len(root), -1)
    innovations, log_density = uncentre(by_process, root, amplitude, target.information)
    log_prior += log_density
    innovations *= amplitude[:, None]
    weights = posterior.kernel_weights(root, innovations)
    shapes = model.plane_shapes(weights, roughness, tail_weight, geometry)

    scale = jnp.exp(free.scales[0]) / (target.gauge @ shapes.values[:, 0])
    log_prior += log_gamma(2 * jnp.log(scale), target.prior.variance)
    location = jnp.zeros(len(root))
    if target.prior.location is not None:
        location = free.plane - scale * (target.middle @ shapes.values).at[0].add(geometry.shift)
        log_prior += target.prior.location.log_prob(location)

    knots = jnp.einsum("jkl,jl->jk", root, innovations)
    parameters = PlaneParameters(location, scale, knots, amplitude, roughness, tail_weight)
    return parameters, model.assemble_planes(location, scale, shapes, geometry), log_prior


class PlaneRegression(JointRegression):
    """Yang and Tokdar's model."""

    description = (
        "Every quantile is a linear function of the terms, and all are fitted together so that "
        "they do not cross. Each slope changes freely with the quantile (Yang and Tokdar)."
    )
    family = Family(unpack, model.plane_curves, model.draw_planes)
    is_scale_central = True

    @property
    def _precisions(self) -> tuple[Gamma, Gamma]:
        """The priors of the intercept's process, and of each slope's."""
        if isinstance(self.options.precision, Gamma):
            return self.options.precision, self.options.precision
        if isinstance(self.options.precision, tuple):
            return self.options.precision
        # Planes nearly touch at the region's edge once |w| is well above 1. So the slopes'
        # processes share one prior variance between them, however many they are.
        shares = max(len(self.design.terms) - 1, 1)
        return Gamma(3, (1 + 11 * self.looseness) / 3), Gamma(3, (1 + 5 * self.looseness) / shares)

    @property
    def process_priors(self) -> str:
        intercept, slopes = map(in_words, self._precisions)
        return (
            f"1 / kappa squared: {intercept} for the intercept, and {slopes} for each slope. "
            f"Correlation at a distance of 0.1: {in_words(self.options.proximity)}"
        )

    def posterior(self) -> JointPosterior:
        widths = np.ptp(self.problem.covariates.matrix[:, 1:], axis=0)
        shares = np.r_[1, np.full(len(widths), 4 / widths.mean() ** 2 if len(widths) else 0)]
        return self.problem.posterior((*self._precisions, self.options.proximity), shares)

    def guess(self, target: JointPosterior) -> Gaussian:
        error, terms = self.design.weights.sum() ** -0.5, len(self.design.terms)
        copies = [1, terms - 1, terms]
        hyperparameters, hyperwidths = np.repeat(posterior.log_moments(target), copies, axis=1)
        means = PlanePosition(*self.problem.start(target), 0, 0, hyperparameters)
        widths = PlanePosition(error * self.problem.error_size, error, 0.3, 0.7, hyperwidths)
        return posterior.diagonal(means, widths, sizes(target))

    def to_variables(self, parameters: PlaneParameters) -> Variables:
        variables = tail_variables(parameters.tail_weight)
        if not self.problem.is_pinned:
            variables["gamma"] = (("term",), self.problem.to_beta(parameters.location))
        return variables | {
            "sigma": ((), np.asarray(parameters.scales)),
            "w": (("term", "knot"), np.asarray(parameters.knots)),
            "kappa": (("term",), np.asarray(parameters.amplitude)),
            "lambda": (("term",), np.sqrt(parameters.roughness)),
        }

    def to_parameters(self, variables: Mapping[str, np.ndarray]) -> PlaneParameters:
        location = self.problem.to_locations(variables.get("gamma"), len(variables["sigma"]))
        scale, knots, amplitude = (variables[name] for name in ("sigma", "w", "kappa"))
        roughness, tail_weight = variables["lambda"] ** 2, variables.get("delta")
        return PlaneParameters(location, scale, knots, amplitude, roughness, tail_weight)

    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """Beyond the range of a term, or further from the centre than the region goes that way."""
        covariates = self.problem.covariates
        low, high = covariates.ends.T
        places = (rows.matrix[:, 1:] - covariates.mean - low) / (high - low)
        points = covariates.internal(rows.matrix)[:, 1:]
        is_far = (1 - SLACK) * (points**2).sum(axis=1) > covariates.region.extent(points)
        return is_far | (np.abs(places - 0.5) > 0.5 + SLACK).any(axis=1)
