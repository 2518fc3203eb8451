"""What the two mixtures of uniforms share: rounded responses, tapered edges and a free peak."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.models import rounding
from bqr_jax.models.additive import QuantileFit
from bqr_jax.models.base import Draws, Settings
from bqr_jax.models.datasets import Groups, values_of
from bqr_jax.models.mixture import knotted, model, peak
from bqr_jax.models.mixture.errors import Errors, Tapered, uniform_of
from bqr_jax.models.mixture.hamiltonian import HamiltonianStep
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.options import RoundingOptions
from bqr_jax.models.mixture.regression import MixtureDraws, MixtureRegression
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.models.unconstrained import Unconstrained
from bqr_jax.sampling.chains import Step
from bqr_jax.sampling.runtime import float64
from bqr_jax.terms.base import Variables

# In typical residuals. A table that reached rows further out would be too coarse for the others.
_OUTLYING = 20
# The variable that holds the coefficients of the plane on which the errors peak.
MODE = "mode"


@dataclass(frozen=True)
class WithShape:
    """Builds a draw's errors. Equal ones share compiled code."""

    build: Callable[..., Errors]
    sharpness: float

    def __call__(self, *arguments: Any) -> Errors:
        return replace(self.build(*arguments), shape=uniform_of(self.sharpness))


class RoundedMixture(MixtureRegression):
    """An exact row counts as an interval, `resolution` wide, about its response.

    With a free peak, the paper's model is fitted at the quantile where the errors peak. Any other
    quantile's plane is that one's plus the errors' own quantile, projected on the terms.
    """

    usual_sharpness: ClassVar[int]
    refresh: ClassVar[Callable]
    log_atoms: ClassVar[Callable]

    def __init__(self, options: RoundingOptions, design: Design) -> None:
        super().__init__(options, design)
        self.observed = rounding.widened(design.response, self.options.resolution)

    def settled(self, options: Any, design: Design) -> Any:
        resolution = rounding.settled(options.resolution, design, self.linear.units)
        sharpness = options.sharpness or (self.usual_sharpness if resolution else math.inf)
        if (level := options.peak) is None:
            is_free = options.resolution != 0 and peak.has_constant(design)
            residuals = self.linear.units.residual(design.response.value)
            level = peak.level(design, residuals) if is_free else "quantile"
        options = replace(options, resolution=resolution, sharpness=sharpness, peak=level)
        return super().settled(options, design)

    @property
    def has_free_peak(self) -> bool:
        return self.options.peak != "quantile"

    def sample_quantiles(
        self, quantiles: Sequence[float], settings: Settings
    ) -> tuple[Groups, list[str]]:
        if not self.has_free_peak:
            return super().sample_quantiles(quantiles, settings)
        with float64(), settings.progress_bar() as progress:
            fit = self.sample_at(self.options.peak, settings.chains_at(0.5, progress))
        fits = [QuantileFit(self._moved(fit.posterior, at), fit.stats) for at in quantiles]
        return self.as_groups(fits, quantiles, settings.chains), list(fit.warnings)

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        return self._moved(super().draw_prior(quantile, rng, count), quantile)

    def log_density(self, quantile: float) -> Unconstrained:
        found = super().log_density(self.options.peak if self.has_free_peak else quantile)
        return found._replace(variables=lambda x: self._moved(found.variables(x), quantile))

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        return super().log_priors(self._at_peak(draws))

    def response(self, draws: Draws, rows: Rows) -> LocationScale:
        return super().response(self._at_peak(draws), rows)

    def _at_peak(self, draws: Draws) -> Draws:
        if not self.has_free_peak:
            return draws
        variables = {**draws.variables, self.linear.name: draws.variables[MODE]}
        return draws._replace(quantile=self.options.peak, variables=variables)

    def _moved(self, variables: Variables, quantile: float) -> Variables:
        """From the peak's plane to this quantile's."""
        if not self.has_free_peak:
            return variables
        (dims, planes), (rows, projection) = variables[self.linear.name], self._projection
        errors = self.fitted_errors(Draws(self.options.peak, 1, values_of(variables)), rows)
        moves = errors("icdf", np.full((len(planes), len(rows)), quantile)) @ projection
        return variables | {self.linear.name: (dims, planes + moves), MODE: (dims, planes)}

    @cached_property
    def _projection(self) -> tuple[np.ndarray, np.ndarray]:
        """A row at each knot, and the least-squares coefficients of a rise of 1 at that knot."""
        units, roots, places = (
            self.linear.units,
            np.sqrt(self.design.weights)[:, None],
            self.places(),
        )
        knots = 0 * roots[:, 0] if places is None else places.round()
        distinct, rows = np.unique(knots, return_index=True)
        thetas = np.linalg.lstsq(roots * units.matrix, roots * (knots[:, None] == distinct))[0]
        return rows, (units.to_beta(thetas.T) - units.to_beta(0 * thetas.T)) / units.unit

    @property
    def is_tapered(self) -> bool:
        return self.options.sharpness < math.inf

    def default_components(self, options: Any, rows: float) -> int:
        """Fewer tapered uniforms than sheer ones are needed to follow a smooth density.

        One side of skewed errors holds most of the rows and a long tail, and needs more.
        """
        if options.sharpness == math.inf:
            return super().default_components(options, rows)
        if options.peak != "quantile" and abs(options.peak - 0.5) > 0.2:
            return 40
        return 32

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
        free = f" The errors peak at their quantile {self.options.peak}." * self.has_free_peak
        return super().priors + rounding.in_words(self.options.resolution) + taper + free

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

    def fitted_errors(self, draws: Draws, part: Any) -> ErrorDraws:
        """The errors of these fitted rows, as the likelihood has them."""
        return self.error_draws(draws, self.rows.take(part))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        draws = self._at_peak(draws)
        rows, bounds = self.rows.take(part), (bound[part] for bound in self.observed)
        location, errors = self.terms(draws.variables, rows), self.fitted_errors(draws, part)
        logs = LocationScale(location, errors, rows.limits).log_likelihood(*bounds)
        return logs - rounding.log_widths(self.design.response, self.options.resolution)[part]
