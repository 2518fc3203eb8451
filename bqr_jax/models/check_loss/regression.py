"""`laplace` and `tobit` as models: fitting, prediction and likelihoods."""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace
from bqr_jax.errors import InputError
from bqr_jax.models import base
from bqr_jax.models.base import Arrays, Draws, Groups, Model, PerDrawAndRow, Settings
from bqr_jax.models.check_loss.doubts import doubts
from bqr_jax.models.check_loss.options import CheckLossOptions
from bqr_jax.models.check_loss.problem import Problem
from bqr_jax.models.check_loss.sandwich import sandwich
from bqr_jax.models.check_loss.target import logdensity, scales
from bqr_jax.models.priors import InverseGamma
from bqr_jax.sampling import adaptive
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.marginal_likelihood import chib_jeliazkov
from bqr_jax.sampling.runtime import float64

_PER_DRAW = ("chain", "draw")


class LaplaceRegression(Model):
    """y = x'beta + error. Predictions are of the response as it was before any censoring."""

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.options, self.design, clips=self.uses_limits)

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

    def _sample_one(
        self, problem: Problem, settings: Settings, quantile: float, chains: Chains
    ) -> tuple[Arrays, list[str]]:
        target, units = problem.target(quantile), problem.units
        approximation = problem.approximate(target, chains.rng)
        sample = adaptive.sample(
            logdensity, target, approximation, chains, settings.warmup, settings.draws
        )
        scale = scales(sample.positions, sample.logdensities, target, chains.rng)
        beta = units.to_beta(sample.positions[..., : len(self.design.terms)])
        parts = sandwich(problem, target, sample.positions.reshape(scale.size, -1), scale.ravel())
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
        return arrays, list(doubts(problem, target, sample, scale.mean()))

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

    def _variables(self, beta: np.ndarray, sigma: np.ndarray | None) -> dict:
        """A fixed scale is left out: a constant would only confuse ArviZ's diagnostics."""
        variables = {"beta": ((*_PER_DRAW, "term"), beta), "sigma": (_PER_DRAW, sigma)}
        if isinstance(self.options.scale, float):
            del variables["sigma"]
        return variables

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.within_limits(_plane(draws, rows), rows)

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return np.exp(self._errors("log_prob", draws, _plane(draws, rows), values))

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return self._errors("cdf", draws, _plane(draws, rows), values)

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        plane = _plane(draws, rows)
        levels = rng.uniform(np.finfo(float).tiny, 1, plane.shape)
        return self.within_limits(self._errors("icdf", draws, plane, levels), rows)

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        centre = self.quantiles(draws, self.design.rows.take(part))
        lower, upper = (bound[part] for bound in self.design.response)
        exact = self._errors("log_prob", draws, centre, self.design.response.value[part])
        if (is_observed := self.problem.is_observed[part]).all():
            return exact
        censored = self._errors("log_interval_prob", draws, centre, lower, upper)
        return np.where(is_observed, exact, censored)

    def log_evidence(self, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        target, units = self.problem.target(draws.quantile), self.problem.units
        positions = units.to_theta(draws.variables["beta"])
        if target.samples_scale:
            positions = np.column_stack([positions, np.log(draws.variables["sigma"] / units.unit)])
        positions = positions.reshape(draws.chains, -1, positions.shape[-1])
        with float64():
            estimate, error = chib_jeliazkov(logdensity, jax.device_put(target), positions, rng)
        return estimate + self.problem.log_constant(target), error

    def _errors(
        self, method: str, draws: Draws, centre: np.ndarray, *values: np.ndarray
    ) -> PerDrawAndRow:
        """Call a method of the error distribution around `centre`."""
        scale = np.reshape(draws.variables.get("sigma", self.options.scale), (-1, 1))
        with float64():
            return np.asarray(_call(method, centre, scale, draws.quantile, *values))


class TobitRegression(LaplaceRegression):
    """y = x'beta + error, clipped to known limits. Predictions are of the clipped response.

    The working likelihood (Yu and Stander, equation 3) centres the errors on the clipped plane,
    and so gives weight to responses beyond the limits. It is used to fit, and never to predict.
    """

    uses_limits = True
    likelihood_kind = "Tobit working likelihood"

    def __init__(self, options: CheckLossOptions, design: Design) -> None:
        roles = set(design.formula.response)
        if roles == {"value"} or not roles <= {"value", "left", "right"}:
            raise InputError(
                f"tobit needs every row's censoring limit, which {design.formula.left_side} does "
                "not give. Write censored(y, left=0) or censored(y, right=limit), or use the "
                '"laplace" model.'
            )
        super().__init__(options, design)

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        left, right = rows.limits
        return super().density(draws, rows, values) * ((left <= values) & (values <= right))

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        left, right = rows.limits
        return np.where(values >= right, 1, super().cdf(draws, rows, values) * (values >= left))


def _plane(draws: Draws, rows: Rows) -> PerDrawAndRow:
    return draws.variables["beta"] @ rows.matrix.T


@partial(jax.jit, static_argnames="method")
def _call(method: str, centre: Array, scale: Array, quantile: Array, *values: Array) -> Array:
    return getattr(AsymmetricLaplace(centre, scale, quantile, validate_args=False), method)(*values)
