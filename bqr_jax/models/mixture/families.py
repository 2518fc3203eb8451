"""What differs between the mixtures: their base measures, starting atoms and variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.models.base import Draws
from bqr_jax.models.mixture import dependent, model, posterior, process, uniform
from bqr_jax.models.mixture.errors import UNIFORM, Errors
from bqr_jax.models.mixture.model import Process, ProcessPrior, ScalePrior
from bqr_jax.models.mixture.options import DependentMixture, by_side
from bqr_jax.models.mixture.posterior import Mixture
from bqr_jax.models.mixture.regression import MixtureRegression, in_words, numbers
from bqr_jax.models.mixture.rounded import RoundedMixture
from bqr_jax.models.response import ErrorDraws
from bqr_jax.priors import Gamma, Normal
from bqr_jax.sampling.runtime import pad

# The default prior on d is a gamma of this shape, whose mean suits the residuals.
_SCALE_SHAPE = 2.0
_LOG_WIDTH_SD = 1.5
# The correlation may fall to 0.05 in as little as a tenth of the covariate's range.
_DECAYS_PER_RANGE = 30


class ScaleMixture(MixtureRegression):
    """A mixture whose atoms have an inverse gamma base."""

    def scale_priors(self, quantile: float) -> tuple[Gamma, ...]:
        mean = self.options.base_shape * self.typical_atom(quantile)
        default = Gamma(_SCALE_SHAPE, _SCALE_SHAPE / mean)
        return by_side(self.options.base_scale or default, self.sides)

    def typical_atom(self, quantile: float) -> float:
        return 1.5 * self.unit

    @property
    def base_words(self) -> str:
        shape, scale = self.options.base_shape, in_words(self.scale_priors(0.5))
        return f"atoms: InverseGamma({shape:g}, base_scale). base_scale: {scale}"

    def base_prior(self, quantile: float) -> ScalePrior:
        shape, rate = numbers(self.scale_priors(quantile))
        return ScalePrior(self.options.base_shape, shape, rate * self.unit)

    def atom_variables(self, mixture: Mixture) -> dict[str, np.ndarray]:
        return {"base_scale": self.unit * mixture.base, "atoms": self.unit * mixture.atoms}

    @staticmethod
    def log_scale(mixture: Mixture) -> np.ndarray:
        return (mixture.sticks.weights * np.log(mixture.atoms)).sum(axis=-1)


class UniformMixtureRegression(ScaleMixture, RoundedMixture):
    """M2, the mixture of uniforms."""

    description = (
        "Each quantile is a linear function of the terms. The errors have any shape with one "
        "peak, which is the same in every row (Kottas and Krnjajić)."
    )
    update, usual_sharpness = uniform.update, 16
    refresh, log_atoms = posterior.refresh_scale, uniform.log_atoms

    def error_draws(self, draws: Draws, rows: Rows) -> ErrorDraws:
        variables = {name: draws.variables[name] for name in ("stick_weights", "atoms")}
        return self.of_shape(variables, draws.quantile)

    def first_atoms(self, quantile: float, residuals: np.ndarray, rng: np.random.Generator) -> Any:
        atoms = _widths(residuals, self.options.components, rng)
        return atoms, self.options.base_shape / (1 / atoms).mean(axis=1)

    @staticmethod
    def errors(draw: Mapping[str, Array], quantile: Array, *_: Any) -> Errors:
        return uniform.errors(quantile, draw["stick_weights"], draw["atoms"])


class DependentRegression(RoundedMixture):
    """The dependent mixture. Every row has a component of its own, so replicates need not pair."""

    description = (
        "Each quantile is a linear function of the terms. The errors have one peak, and a shape "
        "that changes with a covariate (Kottas and Krnjajić)."
    )
    update, usual_sharpness = dependent.update, 8
    refresh, log_atoms = dependent.refresh, dependent.log_atoms

    def __init__(self, options: DependentMixture, design: Design) -> None:
        name = _covariate(options.covariate, design)
        self.values = _values(name, design, design.rows)
        self.knots = _knots(options.knots, self.values, design.weights)
        # A saved fit then does not depend on how these were chosen.
        super().__init__(replace(options, covariate=name, knots=self.knots.tolist()), design)
        self.means = by_side(options.base_mean or Normal(np.log(1.5 * self.unit), _LOG_WIDTH_SD))
        self.most_decay = options.decay or _DECAYS_PER_RANGE / np.ptp(self.knots)
        self.shape_size *= len(self.knots)

    def error_covariates(self) -> list[str]:
        return [self.options.covariate]

    @property
    def coords(self) -> dict[str, Any]:
        return super().coords | {"knot": self.knots}

    @property
    def base_words(self) -> str:
        return (
            f"log atoms: Gaussian processes in {self.options.covariate}, on {len(self.knots)} "
            f"knots. base_mean: {in_words(self.means)}. base_variance: "
            f"{in_words(by_side(self.options.base_variance))}. "
            f"decay: uniform up to {self.most_decay:.4g}"
        )

    def places(self) -> np.ndarray:
        """With rounded responses, the covariate is rounded too, to its nearest knot."""
        places = np.interp(self.values, self.knots, np.arange(len(self.knots)))
        return places.round() if self.options.resolution else places

    def base_prior(self, quantile: float) -> ProcessPrior:
        mean, sd = numbers(self.means)
        shape, rate = numbers(by_side(self.options.base_variance))
        knots, most_decay = np.tile(self.knots, (2, 1)), np.full(2, self.most_decay)
        return ProcessPrior(knots, mean - np.log(self.unit), sd, shape, rate, most_decay)

    def first_atoms(self, quantile: float, residuals: np.ndarray, rng: np.random.Generator) -> Any:
        logs = np.log(_widths(residuals, self.options.components, rng))
        paths = logs[..., None] + rng.uniform(0, 0.2, (*logs.shape, len(self.knots)))
        return paths, Process(logs.mean(axis=1), np.ones(2), np.full(2, self.most_decay / 4))

    def atoms_by_row(self, atoms: Array) -> Array:
        return jnp.exp(model.interpolate(atoms, self.places()))

    def atom_variables(self, mixture: Mixture) -> dict[str, np.ndarray]:
        return {
            "base_mean": mixture.base.mean + np.log(self.unit),
            "base_variance": mixture.base.variance,
            "decay": mixture.base.decay,
            "atoms": self.unit * np.exp(mixture.atoms),
        }

    @staticmethod
    def log_scale(mixture: Mixture) -> np.ndarray:
        return (mixture.sticks.weights * mixture.atoms.mean(axis=-1)).sum(axis=-1)

    def error_draws(self, draws: Draws, rows: Rows) -> ErrorDraws:
        return self._errors_at(draws, _values(self.options.covariate, self.design, rows))

    def fitted_errors(self, draws: Draws, part: Any) -> ErrorDraws:
        if not self.options.resolution:
            return super().fitted_errors(draws, part)
        return self._errors_at(draws, self.knots[self.places()[part].astype(int)])

    def _errors_at(self, draws: Draws, at: np.ndarray) -> ErrorDraws:
        """Where no row was fitted between the knots, the processes are still free there."""
        knots = self.knots
        is_free = np.isin(self.values, knots).all() | (at < knots[0]) | (at > knots[-1])
        place = np.interp(at, knots, np.arange(len(knots)))
        names = ("stick_weights", "atoms", "base_mean", "base_variance", "decay")
        variables = {name: draws.variables[name] for name in names}
        # The same normals in every call, so that a density and its distribution function agree.
        normals = np.random.default_rng(0).standard_normal(variables["stick_weights"].shape)
        shared = draws.quantile, knots, pad(at), pad(place), pad(is_free)
        return self.of_shape(variables | {"normals": normals}, *shared)

    @staticmethod
    def errors(draw: Mapping[str, Array], quantile: Array, *context: Any) -> Errors:
        (knots, at, place, is_free), paths = context, jnp.log(draw["atoms"])
        fitted = Process(draw["base_mean"], draw["base_variance"], draw["decay"])
        bridge = jax.vmap(process.bridge, (0, None, 0, None, 0))
        free = bridge(paths, knots, fitted, at, draw["normals"])
        logs = jnp.where(is_free, free, model.interpolate(paths, place))
        return Errors(UNIFORM, quantile, draw["stick_weights"], jnp.exp(-logs))


def _widths(residuals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each side's atoms, spread over its residuals. The fourth reaches past them all."""
    levels = rng.uniform(0.3, 1, (2, count))
    levels[:, min(3, count - 1)] = 1
    sides = (np.append(each[each > 0], 0.1) for each in (-residuals, residuals))
    widths = [np.quantile(side, at) for side, at in zip(sides, levels, strict=True)]
    return widths * rng.uniform(1.1, 1.4, levels.shape)


def _covariate(name: str | None, design: Design) -> str:
    columns = list(design.rows.columns)
    terms = [term for term in design.terms if term != "Intercept"]
    known = list(dict.fromkeys(columns + terms))
    if name is None and not known:
        raise InputError(
            'dependent_mixture needs a covariate. Add one, or use model="uniform_mixture".'
        )
    if name is None and len(columns or terms) > 1:
        raise InputError(
            f"The errors can change with one of {listing(known)}. Name it, as in "
            f"model=bqr.models.DependentMixture(covariate={known[0]!r})."
        )
    if name is not None and name not in known:
        raise unknown("numeric column or term in the formula named", name, known)
    return known[0] if name is None else name


def _values(name: str, design: Design, rows: Rows) -> np.ndarray:
    return rows.columns[name] if name in rows.columns else rows.matrix[:, design.terms.index(name)]


def _knots(given: Any, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The knots, which always reach the ends of the data."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        raise InputError("The errors' covariate has only one value. Name another.")
    if not isinstance(given, int):
        return np.union1d(given, [min(given[0], distinct[0]), max(given[-1], distinct[-1])])
    if len(distinct) <= given:
        return distinct
    levels = np.linspace(0, 1, given)
    return np.unique(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
