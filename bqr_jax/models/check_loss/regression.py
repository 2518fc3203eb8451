"""`laplace` and `tobit` as models: fitting, prediction and likelihoods."""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace
from bqr_jax.models import base
from bqr_jax.models.additive import AdditiveModel, Method, check_limits
from bqr_jax.models.base import Arrays, Draws, Groups, Sampled, Settings, Unconstrained
from bqr_jax.models.check_loss.folded import MOST_UNFOLDED
from bqr_jax.models.check_loss.options import CheckLossOptions
from bqr_jax.models.check_loss.posterior import (
    CheckLossPosterior,
    in_float32,
    in_pairs,
    logdensity,
    logdensity_with_scale,
    scales,
)
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.models.check_loss.sandwich import sandwich
from bqr_jax.models.check_loss.warnings import at_quantile, rounding
from bqr_jax.priors import InverseGamma
from bqr_jax.sampling import adaptive, devices, direct
from bqr_jax.sampling.adaptive import Sample
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.direct import Lane
from bqr_jax.sampling.marginal_likelihood import chib_jeliazkov
from bqr_jax.sampling.runtime import float64

_PER_DRAW = ("chain", "draw")
# Lanes are padded more coarsely than a lone fit, so that more of them share a program.
_LANE_STEP, _LANE_STREAM = 128, 2**32 - 1


class LaplaceRegression(AdditiveModel):
    """Asymmetric Laplace errors."""

    description = (
        "Each quantile is a linear function of the terms, fitted by itself. The asymmetric Laplace "
        "likelihood is only a working one, so the raw posterior's intervals need calibration."
    )
    is_calibrated = True
    has_log_density = True
    groups_per_chunk = 32

    @cached_property
    def problem(self) -> CheckLossProblem:
        return CheckLossProblem(self.options, self.design, clips=self.uses_limits)

    @property
    def priors(self) -> str:
        match self.problem.scale:
            case InverseGamma(shape, rate):
                scale = f"InverseGamma({shape:.4g}, {rate:.4g})"
            case "reference":
                scale = "proportional to 1 / sigma"
            case fixed:
                scale = f"fixed at {fixed:g}"
        return f"beta: {self.problem.prior_words}. sigma: {scale}."

    @property
    def has_proper_prior(self) -> bool:
        return self.problem.prior.is_proper and self.problem.scale != "reference"

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        sample_one = partial(self._sample_one, self.problem, settings)
        return base.sample_each(sample_one, quantiles, settings, self.design.terms)

    def lanes(self, quantiles: Sequence[float], seed: int) -> dict[float, Lane]:
        problem, (rows, terms) = self.problem, self.design.rows.matrix.shape
        # Censoring can leave a long, flat ridge, which only the adaptive sampler's warm-up finds.
        is_censored = problem.clips or not problem.is_observed.all()
        is_large = rows > MOST_UNFOLDED or terms > direct.MOST_COORDINATES
        if is_censored or is_large or self._is_rounded:
            return {}
        lanes = {}
        for quantile in quantiles:
            posterior = problem.posterior(quantile, step=_LANE_STEP)
            rng = base.stream(seed, quantile, _LANE_STREAM)
            data = in_pairs(posterior) if devices.is_cpu() else posterior
            lanes[quantile] = Lane(logdensity, data, problem.guess(posterior, rng), rng)
        return lanes

    def from_lanes(
        self, sampled: Sampled, quantiles: Sequence[float], settings: Settings
    ) -> tuple[Groups, list[str]]:
        def sample_one(quantile: float, chains: Chains) -> tuple[Arrays, list[str]]:
            if quantile not in sampled:
                return self._sample_one(self.problem, settings, quantile, chains)
            lane, sample = sampled[quantile]
            return self._described(lane.data, sample, lane.rng)

        return base.sample_each(sample_one, quantiles, settings, self.design.terms)

    @property
    def _is_rounded(self) -> bool:
        return getattr(self.options, "precision", None) == "float32"

    def _sample_one(
        self, problem: CheckLossProblem, settings: Settings, quantile: float, chains: Chains
    ) -> tuple[Arrays, list[str]]:
        approximation = problem.approximate(problem.posterior(quantile), chains.rng)
        posterior = problem.posterior(quantile, around=approximation)
        data = in_float32(posterior) if self._is_rounded else posterior
        sample = adaptive.sample(
            logdensity, data, approximation, chains, settings.warmup, settings.draws
        )
        arrays, found = self._described(posterior, sample, chains.rng)
        return arrays, [*found, *(rounding(posterior, sample) if self._is_rounded else ())]

    def _described(
        self, posterior: CheckLossPosterior, sample: Sample, rng: np.random.Generator
    ) -> tuple[Arrays, list[str]]:
        problem, units = self.problem, self.problem.units
        scale = scales(sample.positions, sample.logdensities, posterior, rng)
        beta = units.to_beta(sample.positions[..., : len(self.design.terms)])
        parts = sandwich(
            problem, posterior, sample.positions.reshape(scale.size, -1), scale.ravel()
        )
        stats = sample.stats | {"lp": sample.logdensities}
        arrays: Arrays = {
            "posterior": self._variables(beta, scale * units.unit),
            "sample_stats": {name: (_PER_DRAW, values) for name, values in stats.items()},
            "calibration": {
                "root": (("term", "axis"), parts.root),
                "posterior_root": (("term", "axis"), parts.posterior_root),
                "curvature": (("row",), parts.curvature),
            },
        }
        return arrays, list(at_quantile(problem, posterior, sample, scale.mean()))

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        parts, shape, prior = [], (settings.chains, settings.draws), self.problem.scale
        for quantile in quantiles:
            rng = base.stream(settings.seed, quantile)
            beta = self.problem.prior.sample(rng, shape)
            sigma = None
            if isinstance(prior, InverseGamma):
                sigma = prior.rate / rng.gamma(prior.shape, size=shape)
            parts.append({"prior": self._variables(beta, sigma)})
        return base.stack(parts, quantiles, self.design.terms)["prior"]

    def unconstrained(self, quantile: float) -> Unconstrained:
        problem, size = self.problem, len(self.design.terms)
        posterior, units = problem.posterior(quantile), problem.units
        with float64():
            guess = problem.approximate(posterior, base.stream(0, quantile))
        posterior = problem.posterior(quantile, around=guess)

        def parameters(positions: np.ndarray) -> dict[str, np.ndarray]:
            variables = {"beta": units.to_beta(positions[:, :size])}
            if posterior.fixed_scale is None:
                variables["sigma"] = units.unit * np.exp(positions[:, size])
            return variables

        if posterior.fixed_scale is not None or posterior.samples_scale:
            return Unconstrained(partial(logdensity, posterior=posterior), guess, parameters)
        # Were the scale integrated out as in a fit, a position would not determine it.
        guess = problem.with_scale(posterior, guess)
        return Unconstrained(partial(logdensity_with_scale, posterior=posterior), guess, parameters)

    def _variables(self, beta: np.ndarray, sigma: np.ndarray | None) -> dict:
        """A fixed scale is left out: a constant would only confuse ArviZ's diagnostics."""
        variables = {"beta": ((*_PER_DRAW, "term"), beta), "sigma": (_PER_DRAW, sigma)}
        if isinstance(self.options.scale, float):
            del variables["sigma"]
        return variables

    @property
    def has_density(self) -> np.ndarray:
        return self.problem.is_observed

    def errors(self, method: Method, draws: Draws, rows: Rows, *values: np.ndarray) -> np.ndarray:
        scale = draws.variables.get(
            "sigma", np.full(len(draws.variables["beta"]), self.options.scale)
        )
        with float64():
            return np.asarray(_call(method, scale[:, None], draws.quantile, *values))

    def log_evidence(self, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        posterior, units = self.problem.posterior(draws.quantile), self.problem.units
        positions = units.to_theta(draws.variables["beta"])
        if posterior.samples_scale:
            positions = np.column_stack([positions, np.log(draws.variables["sigma"] / units.unit)])
        positions = positions.reshape(draws.chains, -1, positions.shape[-1])
        with float64():
            estimate, error = chib_jeliazkov(logdensity, jax.device_put(posterior), positions, rng)
        return estimate + self.problem.log_constant(posterior), error


class TobitRegression(LaplaceRegression):
    """The response is clipped to known limits.

    The working likelihood (Yu and Stander, equation 3) takes every row for an exact one, and so
    gives weight to responses beyond the limits.
    """

    description = (
        "Each quantile is a linear function of the terms, cut off at the censoring limits and "
        "fitted by itself (Yu and Stander). The likelihood is only a working one, so the raw "
        "posterior's intervals need calibration."
    )
    uses_limits = True
    likelihood_kind = "Tobit working likelihood"

    def __init__(self, options: CheckLossOptions, design: Design) -> None:
        check_limits(design, "tobit", 'use the "laplace" model')
        super().__init__(options, design)


@partial(jax.jit, static_argnames="method")
def _call(method: str, scale: Array, quantile: Array, *values: Array) -> Array:
    return getattr(AsymmetricLaplace(0.0, scale, quantile, validate_args=False), method)(*values)
