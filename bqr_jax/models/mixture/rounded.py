"""What the two mixtures of uniforms share: they take each response to have been rounded."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError
from bqr_jax.models.base import Draws
from bqr_jax.models.mixture.hamiltonian import HamiltonianStep
from bqr_jax.models.mixture.options import RoundingOptions
from bqr_jax.models.mixture.regression import MixtureRegression
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.sampling.chains import Step
from bqr_jax.terms.standardise import Standardised

# In typical residuals: the default resolutions to try in turn, and the widest that a grid can set.
_RESOLUTIONS, _COARSEST = 0.5 * 0.7 ** np.arange(5), 3
_LEVELS = np.linspace(0.05, 0.95, 19)
# In resolutions: the largest residual, and response, whose interval keeps enough of its digits.
_FURTHEST_RESIDUAL, _FURTHEST_RESPONSE = 1e9, 1e12


class RoundedMixture(MixtureRegression):
    """An exact row counts as an interval, `resolution` wide, about its response."""

    rounded_step: ClassVar[HamiltonianStep]

    def __init__(self, options: RoundingOptions, design: Design) -> None:
        super().__init__(options, design)
        half = design.response.is_exact * self.options.resolution / 2
        self.observed = Response(design.response.lower - half, design.response.upper + half)

    def settled(self, options: Any, design: Design) -> Any:
        units, value = self.linear.units, design.response.value
        furthest = units.unit * abs(units.residual(value)).max()
        finest = max(furthest / _FURTHEST_RESIDUAL, abs(value).max() / _FURTHEST_RESPONSE)
        if options.resolution is None:
            usual = _usual_resolution(design, units)
            options = replace(options, resolution=usual if usual >= finest else 0)
        if 0 < options.resolution < finest:
            raise InputError(
                f"A `resolution` of {options.resolution:g} is lost in responses as large as "
                f"{abs(value).max():g}. Give at least {2 * finest:.1g}, or 0 to take them as exact."
            )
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
        """For a rounded row, the mean density over its interval, so that models compare."""
        rows, bounds = self.rows.take(part), (bound[part] for bound in self.observed)
        location, errors = self.terms(draws.variables, rows), self.fitted_errors(draws, part)
        widths = np.where(self.design.response.is_exact[part], self.options.resolution or 1, 1)
        return LocationScale(location, errors, rows.limits).log_likelihood(*bounds) - np.log(widths)


def _usual_resolution(design: Design, units: Standardised) -> float:
    """The widest that leaves the residuals' percentiles in place, or else a grid's wider step.

    Rounding blurs a sharp edge or peak. It may move no percentile by more than a standard error.
    """
    is_exact, value = design.response.is_exact, design.response.value
    residuals, weights = units.residual(value)[is_exact], design.weights[is_exact]
    if not len(residuals):
        return _RESOLUTIONS[0] * units.unit
    points = np.quantile(residuals, _LEVELS, weights=weights, method="inverted_cdf")
    gaps, errors = points[:, None] - residuals, np.sqrt(_LEVELS * (1 - _LEVELS) * weights.sum())
    for width in _RESOLUTIONS:
        moved = (np.clip(gaps / width, -0.5, 0.5) - np.sign(gaps.round(9)) / 2) @ weights
        if (abs(moved) <= errors).all():
            break
    # Responses are taken to lie on a grid if their values are repeated twice on average.
    values = np.unique(value[is_exact])
    step = np.median(np.diff(values)) if 1 < len(values) <= weights.sum() / 2 else 0
    return float(np.clip(step, width * units.unit, _COARSEST * units.unit))
