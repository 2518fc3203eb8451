"""`joint` and `joint_planes`: each one's priors, starting point and stored variables."""

import numpy as np

from bqr_jax.data.design import Rows
from bqr_jax.models.base import Variables
from bqr_jax.models.joint import index, planes, process
from bqr_jax.models.joint.ensemble import Ensemble
from bqr_jax.models.joint.posterior import JointPosterior
from bqr_jax.models.joint.regression import Family, JointRegression, in_words
from bqr_jax.priors import Gamma
from bqr_jax.sampling.approximation import Gaussian

# Rounding may put a row on the region's edge this far outside it, as a share of its width.
_SLACK = 1e-9


class SingleIndex(JointRegression):
    """Tokdar and Kadane's model. With one covariate, the index is that covariate."""

    description = (
        "Every quantile is a linear function of the terms, and all are fitted together so that "
        "they do not cross. The slopes change along one direction (Tokdar and Kadane)."
    )
    family = Family(index.unpack, index.build)
    is_scale_central = False

    @property
    def process_priors(self) -> str:
        options = self.options
        return (
            f"1 / kappa squared: {in_words(options.precision)}. lambda squared: "
            f"{in_words(options.roughness)}. rho: {in_words(options.correlation)}"
        )

    @property
    def _direction(self) -> np.ndarray:
        """The way in which the pilot's scale grows. Stored indices lie on its side."""
        slopes = self.problem.pilot.spread[1:]
        if len(slopes) < 2 or not slopes.any():
            return np.eye(1, len(slopes))[0]
        return slopes / np.linalg.norm(slopes)

    def posterior(self) -> JointPosterior:
        priors = (self.options.precision, self.options.roughness, self.options.correlation)
        width = np.ptp(self.problem.covariates.matrix[:, 1:] @ self._direction)
        return self.problem.posterior(priors, np.array([1, 4 / width**2 if width else 0]))

    def guess(self, posterior: JointPosterior) -> Gaussian:
        problem, error = self.problem, self.design.weights.sum() ** -0.5
        plane, log_scale = problem.start(posterior)
        sign = np.sign(problem.pilot.spread[1:] @ self._direction)
        tilt = sign * np.log(problem.ends[1] / problem.ends[0]) / 2
        hyperparameters, hyperwidths = _log_moments(
            posterior.hyperpriors, is_beta=np.array([0, 0, 1])
        )
        means = index.Free(plane, [log_scale, tilt], self._direction, 0, hyperparameters)
        widths = index.Free(
            error * problem.error_size, [error, 3 * error], min(0.2, 5 * error), 0.7, hyperwidths
        )
        return _diagonal(means, widths, index.sizes(posterior))

    def draw_parameters(self, rng: np.random.Generator, count: int) -> index.IndexParameters:
        options, covariates = self.options, len(self.design.terms) - 1
        amplitude = _gamma(options.precision, rng, count) ** -0.5
        roughness = _gamma(options.roughness, rng, count)
        rho = rng.beta(options.correlation.a, options.correlation.b, count)
        first, other = process.draw_knots(np.tile(roughness, (2, 1)), options.knots, rng)
        second = rho[:, None] * first + np.sqrt(1 - rho**2)[:, None] * other
        direction = rng.normal(size=(count, covariates))
        direction = abs(direction) if covariates == 1 else direction
        scales = np.ones((count, 2))
        return index.IndexParameters(
            self.problem.draw_locations(rng, count),
            _gamma(options.variance, rng, (count, 2)) ** 0.5 if self.problem.has_scales else scales,
            direction / np.linalg.norm(direction, axis=1, keepdims=True),
            amplitude[:, None, None] * np.stack([first, second], axis=1),
            amplitude,
            roughness,
            rho,
        )

    def to_variables(self, parameters: index.IndexParameters) -> Variables:
        # Reversing the index and swapping the curves is the same model, so one of the two is kept.
        is_reversed = np.asarray(parameters.direction) @ self._direction < 0
        scales, knots, direction = map(
            np.array, (parameters.scales, parameters.knots, parameters.direction)
        )
        scales[is_reversed], knots[is_reversed] = (
            scales[is_reversed, ::-1],
            knots[is_reversed, ::-1],
        )
        direction[is_reversed] *= -1
        variables: Variables = {}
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

    def to_parameters(self, variables: dict[str, np.ndarray]) -> index.IndexParameters:
        count, covariates = len(variables["rho"]), self.problem.covariates
        direction = np.ones((count, len(covariates.names)))
        if "alpha" in variables:
            direction = variables["alpha"] @ covariates.from_user[1:, 1:].T
        return index.IndexParameters(
            self.problem.to_locations(variables.get("gamma"), count),
            variables.get("sigma", np.ones((count, 2))),
            direction,
            variables["omega"],
            variables["kappa"],
            variables["lambda"] ** 2,
            variables["rho"],
        )

    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """Beyond an end of the index, in any draw."""
        return ensemble.features(rows.matrix).min(axis=(0, 1)) < -_SLACK


class Planes(JointRegression):
    """Yang and Tokdar's model."""

    description = (
        "Every quantile is a linear function of the terms, and all are fitted together so that "
        "they do not cross. Each slope changes freely with the quantile (Yang and Tokdar)."
    )
    family = Family(planes.unpack, planes.build)
    is_scale_central = True
    # Where planes all but touch at a row on the region's edge, the posterior has narrow spikes.
    caution = 0.15

    @property
    def _precisions(self) -> tuple[Gamma, Gamma]:
        """The priors of the intercept's process, and of each slope's."""
        if isinstance(self.options.precision, Gamma):
            return self.options.precision, self.options.precision
        # Planes nearly touch at the region's edge once |w| is well above 1. So the slopes'
        # processes share one prior variance between them, however many they are.
        return Gamma(3, 1 / 3), Gamma(3, 1 / max(len(self.design.terms) - 1, 1))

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

    def guess(self, posterior: JointPosterior) -> Gaussian:
        error, terms = self.design.weights.sum() ** -0.5, len(self.design.terms)
        copies = [1, terms - 1, terms]
        hyperparameters, hyperwidths = (
            np.repeat(each, copies)
            for each in _log_moments(posterior.hyperpriors, np.array([0, 0, 1]))
        )
        means = planes.Free(*self.problem.start(posterior), 0, hyperparameters)
        widths = planes.Free(error * self.problem.error_size, error, 0.7, hyperwidths)
        return _diagonal(means, widths, planes.sizes(posterior))

    def draw_parameters(self, rng: np.random.Generator, count: int) -> planes.PlaneParameters:
        options, terms = self.options, len(self.design.terms)
        intercept, slopes = self._precisions
        precisions = [_gamma(intercept, rng, count), _gamma(slopes, rng, (count, terms - 1))]
        amplitude = np.column_stack(precisions) ** -0.5
        proximity = rng.beta(options.proximity.a, options.proximity.b, (count, terms))
        roughness = -np.log(proximity) / planes.LAG**2
        return planes.PlaneParameters(
            self.problem.draw_locations(rng, count),
            _gamma(options.variance, rng, count) ** 0.5,
            amplitude[..., None] * process.draw_knots(roughness, options.knots, rng),
            amplitude,
            roughness,
        )

    def to_variables(self, parameters: planes.PlaneParameters) -> Variables:
        variables: Variables = {}
        if not self.problem.is_pinned:
            variables["gamma"] = (("term",), self.problem.to_beta(parameters.location))
        return variables | {
            "sigma": ((), np.asarray(parameters.scales)),
            "w": (("term", "knot"), np.asarray(parameters.knots)),
            "kappa": (("term",), np.asarray(parameters.amplitude)),
            "lambda": (("term",), np.sqrt(parameters.roughness)),
        }

    def to_parameters(self, variables: dict[str, np.ndarray]) -> planes.PlaneParameters:
        location = self.problem.to_locations(variables.get("gamma"), len(variables["sigma"]))
        return planes.PlaneParameters(
            location,
            variables["sigma"],
            variables["w"],
            variables["kappa"],
            variables["lambda"] ** 2,
        )

    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """Beyond the range of a term, or further from the centre than the region goes that way."""
        covariates = self.problem.covariates
        low, high = covariates.ends.T
        places = (rows.matrix[:, 1:] - covariates.mean - low) / (high - low)
        points = covariates.internal(rows.matrix)[:, 1:]
        is_far = (1 - _SLACK) * (points**2).sum(axis=1) > covariates.region.extent(points)
        return is_far | (np.abs(places - 0.5) > 0.5 + _SLACK).any(axis=1)


def _gamma(prior: Gamma, rng: np.random.Generator, size: int | tuple[int, int]) -> np.ndarray:
    return np.maximum(rng.gamma(prior.shape, 1 / prior.rate, size), np.finfo(float).tiny)


def _log_moments(priors: np.ndarray, is_beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and rough sd of the log of each gamma variable, or the logit of a beta one."""
    first, second = np.transpose(priors)
    return np.log(first / second), np.minimum(np.sqrt(1 / first + is_beta / second), 1)


def _diagonal(means: tuple, widths: tuple, sizes: tuple) -> Gaussian:
    mean, width = (
        np.concatenate([np.resize(part, size) for part, size in zip(parts, sizes, strict=True)])
        for parts in (means, widths)
    )
    return Gaussian(mean.astype(float), np.diag(width))
