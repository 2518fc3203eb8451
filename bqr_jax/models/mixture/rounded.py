"""What the two mixtures of uniforms share: rounded responses, and uniforms that taper off."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from bqr_jax.data.design import Design
from bqr_jax.models import rounding
from bqr_jax.models.base import Draws
from bqr_jax.models.mixture import knotted, model
from bqr_jax.models.mixture.errors import Errors, Tapered, uniform_of
from bqr_jax.models.mixture.hamiltonian import HamiltonianStep
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.options import RoundingOptions
from bqr_jax.models.mixture.regression import MixtureDraws, MixtureRegression
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.sampling.chains import Step

# In typical residuals. A table that reached rows further out would be too coarse for the others.
_OUTLYING = 20


@dataclass(frozen=True)
class WithShape:
    """Builds a draw's errors. Equal ones share compiled code."""

    build: Callable[..., Errors]
    sharpness: float

    def __call__(self, *arguments: Any) -> Errors:
        return replace(self.build(*arguments), shape=uniform_of(self.sharpness))


class RoundedMixture(MixtureRegression):
    """An exact row counts as an interval, `resolution` wide, about its response."""

    usual_sharpness: ClassVar[int]
    refresh: ClassVar[Callable]
    log_atoms: ClassVar[Callable]

    def __init__(self, options: RoundingOptions, design: Design) -> None:
        super().__init__(options, design)
        self.observed = rounding.widened(design.response, self.options.resolution)

    def settled(self, options: Any, design: Design) -> Any:
        resolution = rounding.settled(options.resolution, design, self.linear.units)
        sharpness = options.sharpness or (self.usual_sharpness if resolution else math.inf)
        return super().settled(replace(options, resolution=resolution, sharpness=sharpness), design)

    @property
    def is_tapered(self) -> bool:
        return self.options.sharpness < math.inf

    def default_components(self, options: Any, rows: float) -> int:
        """Fewer tapered uniforms than sheer ones are needed to follow a smooth density."""
        if options.sharpness == math.inf:
            return super().default_components(options, rows)
        return 24 if rows <= 2000 else 32

    def is_plain(self) -> np.ndarray:
        if not self.is_tapered:
            return super().is_plain()
        return self.design.response.is_exact & (abs(self.problem.value) < _OUTLYING)

    def arranged(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_tapered or (places := self.places()) is None:
            return super().arranged(rows)
        return knotted.in_blocks(places[rows])

    @property
    def priors(self) -> str:
        taper = f" The uniforms taper, with sharpness {self.options.sharpness}." * self.is_tapered
        return super().priors + rounding.in_words(self.options.resolution) + taper

    @property
    def step(self) -> Step:
        if not self.is_tapered:
            return super().step
        kind = type(self)
        return HamiltonianStep(Tapered(self.options.sharpness), kind.refresh, kind.log_atoms)

    def log_rows(self, lower: Array, upper: Array, quantile: float, at: MixtureParameters) -> Array:
        widths = self.atoms_by_row(at.atoms)
        if not self.is_tapered:
            return model.uniform_log_likelihood(lower, upper, quantile, at.weights, widths)
        kernels = at.weights, widths, self.options.sharpness
        return model.tapered_log_likelihood(lower, upper, quantile, *kernels)

    def of_shape(self, variables: Mapping[str, np.ndarray], *shared: Any) -> MixtureDraws:
        """The errors under each of these draws, with this fit's kind of uniform."""
        return MixtureDraws(WithShape(self.errors, self.options.sharpness), variables, shared)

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
