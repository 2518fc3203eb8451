"""`laplace` and `tobit` as models: fitting, batches and evidence."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy import stats

from bqr_jax.data.design import Design, WideDesign
from bqr_jax.data.jitter import Jitter
from bqr_jax.data.response import Response
from bqr_jax.models.additive import QuantileFit, tobit_limits
from bqr_jax.models.base import Draws, Model, Settings, stream
from bqr_jax.models.datasets import Groups, scalars
from bqr_jax.models.laplace import model, ridges, warnings
from bqr_jax.models.laplace.base import LaplaceModel, scale_in_words
from bqr_jax.models.laplace.folded import MOST_UNFOLDED
from bqr_jax.models.laplace.options import CheckLossOptions
from bqr_jax.models.laplace.penalised.regression import PenalisedRegression
from bqr_jax.models.laplace.posterior import CheckLossPosterior, logdensity, scales
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.models.protocols import HasEvidence, HasLanes
from bqr_jax.models.unconstrained import POSITIVE, Unconstrained, Unknown, unconstrain
from bqr_jax.priors import InverseGamma
from bqr_jax.sampling import direct
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.direct import Lane
from bqr_jax.sampling.marginal_likelihood import chib_jeliazkov
from bqr_jax.sampling.runtime import float64
from bqr_jax.sampling.samplers import composite
from bqr_jax.sampling.samplers.composite import Sample
from bqr_jax.terms import coefficient_prior
from bqr_jax.terms.base import Variables
from bqr_jax.terms.group import AbsorbingDesign
from bqr_jax.terms.linear import LinearTerm

_LANE_STREAM = 2**32 - 1


class LaplaceRegression(LaplaceModel, HasEvidence, HasLanes):
    """Linear terms under a fixed prior. `bind` hands any other fit to the penalised sampler."""

    description = (
        "Each quantile is a linear function of the terms, fitted by itself. The asymmetric Laplace "
        "likelihood is only a working one, so the draws are calibrated."
    )
    default_warmup = 500
    groups_per_chunk = 128

    def __init__(self, options: CheckLossOptions, design: Design) -> None:
        self.linear, self.limits = LinearTerm(design, options.prior), self.limits_of(design)
        super().__init__(options, design, self.linear)
        self.problem = CheckLossProblem(self.linear, options.scale, clips=bool(self.limits))
        self.jitter = Jitter.of(design, options.resolution)
        self._is_float32 = getattr(options, "precision", None) == "float32"

    @classmethod
    def design_for(cls, options: CheckLossOptions) -> type[Design]:
        return AbsorbingDesign if options.prior in ("weak", "flat") else WideDesign

    @classmethod
    def bind(cls, options: CheckLossOptions, design: Design) -> Model:
        """A fit with variances to learn has another sampler."""
        if design.encoders or design.is_wide or coefficient_prior.shrinkage(options.prior, design):
            return PenalisedRegression(options, design, cls.limits_of(design))
        return cls(options, design)

    @staticmethod
    def limits_of(design: Design) -> tuple[str, ...]:
        return ()

    @property
    def priors(self) -> str:
        return self.priors_with(scale_in_words(self.problem.scale))

    @property
    def has_proper_prior(self) -> bool:
        return self.terms.has_proper_prior and self.problem.scale != "reference"

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        variables, prior = self.linear.draw_prior(rng, count), self.problem.scale
        if isinstance(prior, InverseGamma):
            variables["sigma"] = (), prior.rate / rng.gamma(prior.shape, size=count)
        return variables

    def log_density(self, quantile: float) -> Unconstrained:
        problem, weights = self.problem, self.design.weights
        guess = problem.approximate(problem.posterior(quantile), stream(0, quantile))
        unknowns = {self.linear.name: Unknown.of_coefficients(self.linear, guess)}
        if not isinstance(problem.scale, float):
            scale = problem.units.unit * problem.likely_scale(guess.mean, quantile)
            unknowns["sigma"] = Unknown(scale, POSITIVE, weights.sum() ** -0.5)

        def log_joint(parameters: dict[str, Any]) -> Array:
            fitted = self.terms(parameters, self.rows)
            sigma = parameters.get("sigma", problem.scale)
            rows = model.log_likelihood(fitted, sigma, quantile, self.observed, self.rows.limits)
            return model.log_prior(parameters, self.linear, problem.scale) + rows @ weights

        return unconstrain(log_joint, unknowns)

    def sample_at(self, quantile: float, chains: Chains) -> QuantileFit:
        guess = self.problem.approximate(self.problem.posterior(quantile), chains.rng)
        target = self.problem.posterior(quantile, around=guess)
        data = target.in_float32() if self._is_float32 else target
        return self.finished(target, composite.sample(logdensity, data, guess, chains), chains.rng)

    @property
    def fits_a_lane(self) -> bool:
        return has_room(*self.design.rows.matrix.shape) and not self._is_float32

    def lanes(self, quantiles: Sequence[float], seed: int) -> dict[float, Lane]:
        problem, lanes = self.problem, {}
        for quantile in quantiles if self.fits_a_lane and ridges.is_bounded(problem) else ():
            target, rng = problem.in_lane(quantile), lane_stream(seed, quantile)
            lanes[quantile] = Lane(logdensity, target, problem.guess(target, rng), rng)
        return lanes

    def from_lanes(
        self,
        sampled: Mapping[float, tuple[Lane, Sample]],
        quantiles: Sequence[float],
        settings: Settings,
    ) -> tuple[Groups, list[str]]:
        def sample_at(quantile: float, chains: Chains) -> QuantileFit:
            if quantile not in sampled or ridges.has_plateau(self.problem, *sampled[quantile]):
                return self.sample_at(quantile, chains)
            lane, sample = sampled[quantile]
            return self.finished(lane.data, sample, lane.rng)

        return self.sample_each(sample_at, quantiles, settings)

    def estimates_by_chains(self, chains: Draws) -> bool:
        """Where few rows hold `tobit` off its plateau, only the chains have explored how far."""
        return bool(self.limits) and self.problem.is_near_plateau(
            chains.coefficients, chains.quantile
        )

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        found, prior = super().log_priors(draws), self.problem.scale
        if isinstance(prior, InverseGamma):
            sigma = stats.invgamma(prior.shape, scale=prior.rate)
            found["sigma"] = sigma.logpdf(draws.variables["sigma"])
        return found

    def log_evidence(self, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        target, units = self.problem.posterior(draws.quantile), self.problem.units
        positions = units.to_theta(draws.coefficients)
        if target.samples_scale:
            positions = np.column_stack([positions, np.log(draws.variables["sigma"] / units.unit)])
        positions = positions.reshape(draws.chains, -1, positions.shape[-1])
        with float64():
            estimate, error = chib_jeliazkov(logdensity, jax.device_put(target), positions, rng)
        return estimate + self.problem.log_constant(target), error

    def finished(
        self, target: CheckLossPosterior, sample: Sample, rng: np.random.Generator
    ) -> QuantileFit:
        """A sample in the user's units, with a scale for each draw."""
        scale = scales(sample.positions, sample.logdensities, target, rng)
        variables = self.linear.variables(sample.positions[:, : len(self.design.terms)])
        # A fixed scale is left out, since a constant would only confuse ArviZ's diagnostics.
        if target.fixed_scale is None:
            variables["sigma"] = (), scale * self.problem.units.unit
        found = warnings.of_linear(self.problem, target, sample)
        found += warnings.rounding(target, sample) if self._is_float32 else []
        return QuantileFit(variables, scalars(sample.stats | {"lp": sample.logdensities}), found)


class TobitRegression(LaplaceRegression):
    """The fitted quantile is cut off at limits that every row has."""

    description = (
        "Each quantile is a linear function of the terms, cut off at the censoring limits and "
        "fitted by itself (Yu and Stander). The likelihood is only a working one, so the draws "
        "are calibrated."
    )
    likelihood_kind = "Tobit working likelihood"

    def __init__(self, options: CheckLossOptions, design: Design) -> None:
        super().__init__(options, design)
        self.observed = Response(design.response.value, design.response.value)

    @staticmethod
    def limits_of(design: Design) -> tuple[str, ...]:
        return tobit_limits(design, "tobit", 'use the "laplace" model')


def has_room(rows: int, terms: int) -> bool:
    """Whether a lane can hold a table of this size."""
    return rows <= MOST_UNFOLDED and terms <= direct.MOST_COORDINATES


def lane_stream(seed: int, quantile: float) -> np.random.Generator:
    return stream(seed, quantile, _LANE_STREAM)
