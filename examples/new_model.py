"""A new model in one file: regression of a quantile with normal errors.

    y_i = x_i' beta + e_i,    e_i ~ Normal(-z_tau sigma, sigma^2),    sigma ~ HalfNormal(scale).

z_tau is the standard normal's quantile tau, so the errors' own is zero. Importing this file makes
`bqr.fit(..., model="normal")` work.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpyro import distributions as dist

from bqr_jax import InputError
from bqr_jax.data.design import Design
from bqr_jax.models import registry
from bqr_jax.models.additive import AdditiveModel
from bqr_jax.models.unconstrained import POSITIVE, Unconstrained, Unknown, unconstrain
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import LinearTerm


@dataclass(frozen=True, kw_only=True)
class NormalErrors:
    """The options, which a saved fit keeps. `scale` is by default the response's spread."""

    prior: Any = "weak"
    scale: float | None = None


class NormalRegression(AdditiveModel):
    description = "Each quantile is a linear function of the terms, with normal errors."

    def __init__(self, options: NormalErrors, design: Design) -> None:
        if not design.response.is_exact.all():
            raise InputError('This model has no censoring. Use model="laplace".')
        self.linear = LinearTerm(design, options.prior)
        self.scale = options.scale or self.linear.units.spread
        super().__init__(options, design, self.linear)

    @property
    def priors(self) -> str:
        return f"{self.terms.prior_words}. sigma: HalfNormal({self.scale:.4g})."

    @staticmethod
    def errors(draw: Mapping[str, Array], quantile: Any, *_: Any) -> dist.Normal:
        return dist.Normal(-ndtri(quantile) * draw["sigma"], draw["sigma"])

    def log_density(self, quantile: float) -> Unconstrained:
        def log_joint(draw: dict[str, Array]) -> Array:
            residuals = self.observed.value - self.terms(draw, self.rows)
            log_likelihood = self.errors(draw, quantile).log_prob(residuals) @ self.design.weights
            log_prior = dist.HalfNormal(self.scale).log_prob(draw["sigma"])
            return log_likelihood + log_prior + self.linear.log_prior(draw)

        units, width = self.linear.units, self.design.weights.sum() ** -0.5
        unknowns = {
            self.linear.name: Unknown(units.origin, spread=width * units.jacobian),
            "sigma": Unknown(units.unit, POSITIVE, width),
        }
        return unconstrain(log_joint, unknowns)

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        sigma = self.scale * abs(rng.normal(size=count))
        return self.linear.draw_prior(rng, count) | {"sigma": ((), sigma)}


registry.MODELS["normal"] = NormalErrors, f"{__name__}:NormalRegression"
