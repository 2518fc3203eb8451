"""What `laplace` and `tobit` are as models, whichever sampler their terms need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from bqr_jax.data.design import Rows
from bqr_jax.distributions import AsymmetricLaplace
from bqr_jax.models.additive import AdditiveModel
from bqr_jax.models.base import Draws
from bqr_jax.models.laplace import model
from bqr_jax.models.protocols import HasWorkingLikelihood
from bqr_jax.models.response import ErrorDraws
from bqr_jax.priors import InverseGamma


class LaplaceModel(AdditiveModel, HasWorkingLikelihood):
    """A sum of terms, with asymmetric Laplace errors."""

    @staticmethod
    def errors(draw: Mapping[str, Array], quantile: Array, *_: Any) -> AsymmetricLaplace:
        return model.errors(draw["sigma"], quantile)

    def error_draws(self, draws: Draws, rows: Rows) -> ErrorDraws:
        return ErrorDraws(self.errors, {"sigma": self._sigmas(draws)}, (draws.quantile,))

    def priors_with(self, scale: str) -> str:
        return (
            f"{self.terms.prior_words}. sigma: {scale}.{self.jitter.words if self.jitter else ''}"
        )

    def has_assumed_shape(self) -> bool:
        return True

    def row_scales(self, chains: Draws) -> np.ndarray:
        return np.full(len(self.design.weights), np.median(self._sigmas(chains)))

    def _sigmas(self, draws: Draws) -> np.ndarray:
        return draws.variables.get("sigma", np.full(len(draws.coefficients), self.options.scale))


def scale_in_words(scale: InverseGamma | str | float) -> str:
    match scale:
        case InverseGamma(shape, rate):
            return f"InverseGamma({shape:.4g}, {rate:.4g})"
        case "reference":
            return "proportional to 1 / sigma"
        case fixed:
            return f"fixed at {fixed:g}"
