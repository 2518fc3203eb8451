"""What the two mixtures of uniforms share: they take each response to have been rounded."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.models.base import Draws
from bqr_jax.models.mixture.hamiltonian import HamiltonianStep
from bqr_jax.models.mixture.options import RoundingOptions
from bqr_jax.models.mixture.regression import MixtureRegression
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.sampling.chains import Step

# In typical residuals: the default resolution, and the most that a grid of responses raises it to.
_RESOLUTION, _COARSEST = 0.5, 3


class RoundedMixture(MixtureRegression):
    """An exact row counts as an interval, `resolution` wide, about its response."""

    rounded_step: ClassVar[HamiltonianStep]

    def __init__(self, options: RoundingOptions, design: Design) -> None:
        super().__init__(options, design)
        half = design.response.is_exact * self.options.resolution / 2
        self.observed = Response(design.response.lower - half, design.response.upper + half)

    def settled(self, options: Any, design: Design) -> Any:
        if options.resolution is None:
            options = replace(options, resolution=_usual_resolution(design, self.linear.units.unit))
        return super().settled(options, design)

    @property
    def priors(self) -> str:
        width = self.options.resolution
        return super().priors + f" Responses are taken as rounded to {width:.4g}." * (width > 0)

    @property
    def step(self) -> Step:
        return self.rounded_step if self.options.resolution else super().step

    def fitted_errors(self, draws: Draws, part: slice) -> ErrorDraws:
        """The errors of these fitted rows, as the likelihood has them."""
        return self.error_draws(draws, self.rows.take(part))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """A rounded row's is the mean density over its interval, which compares with any other."""
        rows, bounds = self.rows.take(part), (bound[part] for bound in self.observed)
        location, errors = self.terms(draws.variables, rows), self.fitted_errors(draws, part)
        widths = np.where(self.design.response.is_exact[part], self.options.resolution or 1, 1)
        return LocationScale(location, errors, rows.limits).log_likelihood(*bounds) - np.log(widths)


def _usual_resolution(design: Design, unit: float) -> float:
    """Responses are taken to lie on a grid if their values are repeated twice on average."""
    is_exact = design.response.is_exact
    values = np.unique(design.response.value[is_exact])
    is_grid = 1 < len(values) <= design.weights @ is_exact / 2
    step = np.median(np.diff(values)) if is_grid else 0
    return float(np.clip(step, _RESOLUTION * unit, _COARSEST * unit))
