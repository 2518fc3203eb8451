"""What the two mixtures of uniforms share: they take each response to have been rounded."""

from dataclasses import replace
from typing import Any, ClassVar

from jaxtyping import Array

from bqr_jax.data.design import Design
from bqr_jax.models import rounding
from bqr_jax.models.base import Draws
from bqr_jax.models.mixture.hamiltonian import HamiltonianStep
from bqr_jax.models.mixture.model import MixtureParameters, uniform_log_likelihood
from bqr_jax.models.mixture.options import RoundingOptions
from bqr_jax.models.mixture.regression import MixtureRegression
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.sampling.chains import Step


class RoundedMixture(MixtureRegression):
    """An exact row counts as an interval, `resolution` wide, about its response."""

    rounded_step: ClassVar[HamiltonianStep]

    def __init__(self, options: RoundingOptions, design: Design) -> None:
        super().__init__(options, design)
        self.observed = rounding.widened(design.response, self.options.resolution)

    def settled(self, options: Any, design: Design) -> Any:
        resolution = rounding.settled(options.resolution, design, self.linear.units)
        return super().settled(replace(options, resolution=resolution), design)

    @property
    def priors(self) -> str:
        return super().priors + rounding.in_words(self.options.resolution)

    @property
    def step(self) -> Step:
        return self.rounded_step if self.options.resolution else super().step

    def log_rows(self, lower: Array, upper: Array, quantile: float, at: MixtureParameters) -> Array:
        widths = self.atoms_by_row(at.atoms)
        return uniform_log_likelihood(lower, upper, quantile, at.weights, widths)

    def atoms_by_row(self, atoms: Array) -> Array:
        """Each atom's value at the fitted rows, along a last axis."""
        return atoms[..., None]

    def fitted_errors(self, draws: Draws, part: slice) -> ErrorDraws:
        """The errors of these fitted rows, as the likelihood has them."""
        return self.error_draws(draws, self.rows.take(part))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        rows, bounds = self.rows.take(part), (bound[part] for bound in self.observed)
        location, errors = self.terms(draws.variables, rows), self.fitted_errors(draws, part)
        logs = LocationScale(location, errors, rows.limits).log_likelihood(*bounds)
        return logs - rounding.log_widths(self.design.response, self.options.resolution)[part]
