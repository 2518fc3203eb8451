"""What the mixtures share as models: fitting, priors and the variables of a fit."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array
from scipy.stats import gamma

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import at_quantile
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.additive import AdditiveModel, QuantileFit
from bqr_jax.models.base import Draws, Settings, stream
from bqr_jax.models.datasets import Groups, scalars
from bqr_jax.models.dirichlet import check_rows
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.models.mixture import model, warnings
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.options import MixtureOptions, by_side
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows
from bqr_jax.models.protocols import HasWorkingLikelihood
from bqr_jax.models.response import ErrorDraws
from bqr_jax.models.unconstrained import POSITIVE, Unconstrained, Unknown, as_variables, unconstrain
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains, Step
from bqr_jax.sampling.runtime import pad
from bqr_jax.sampling.samplers import gibbs
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import LinearTerm
from bqr_jax.terms.standardise import without_outliers

# The variables that give the errors' distribution.
_SHAPE = ("stick_weights", "atoms", "skew")


class MixtureDraws(ErrorDraws):
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Choosing a component is far quicker than inverting the distribution function."""
        return self("sample", *1 - rng.uniform(size=(3, *shape)))


class MixtureRegression(AdditiveModel):
    """Errors that mix over one Dirichlet process, or over one on each side of zero."""

    sides: ClassVar[int] = 2
    update: ClassVar[gibbs.Update]

    def __init__(self, options: MixtureOptions, design: Design) -> None:
        check_rows(design)
        tamed = LinearTerm(without_outliers(design), options.prior)
        self.linear = LinearTerm(design, options.prior, scaled_by=tamed)
        super().__init__(self.settled(options, design), design, self.linear)
        # `laplace` or `tobit` on the same rows, for their residuals and for where to start.
        self.problem = CheckLossProblem(self.linear, None, clips=bool(self.limits))
        self.tamed = CheckLossProblem(tamed, None, clips=bool(self.limits))
        self.unit = self.linear.units.unit
        self.shape_size = 2 * self.sides * self.options.components
        self.concentration = numbers(by_side(options.concentration, self.sides))

    @property
    @abstractmethod
    def base_words(self) -> str:
        """The priors of the atoms' distribution, in words."""

    @abstractmethod
    def base_prior(self, quantile: float) -> Any:
        """The same in numbers, in standardised units."""

    @abstractmethod
    def first_atoms(self, quantile: float, residuals: np.ndarray, rng: np.random.Generator) -> Any:
        """Atoms that suit these residuals, with their distribution's parameters."""

    @abstractmethod
    def atom_variables(self, mixture: Mixture) -> dict[str, np.ndarray]:
        """`atoms` and their distribution's parameters, in the user's units."""

    @staticmethod
    @abstractmethod
    def log_scale(mixture: Mixture) -> np.ndarray:
        """The mean logarithm of each process's atoms, which ignores their labels."""

    @abstractmethod
    def log_rows(self, lower: Array, upper: Array, quantile: float, at: MixtureParameters) -> Array:
        """One of the likelihoods in `model.py`, for errors between these bounds."""

    @property
    def has_free_peak(self) -> bool:
        return False

    def settled(self, options: Any, design: Design) -> Any:
        """The options with their defaults filled in, as a saved fit holds them."""
        usual = self.default_components(options, design.weights.sum())
        return replace(options, components=options.components or usual)

    def default_components(self, options: Any, rows: float) -> int:
        """A step function needs more steps to follow a smooth density through more rows."""
        return 32 if rows <= 400 else 48 if rows <= 2000 else 64

    def is_plain(self) -> np.ndarray:
        """The rows that a sweep can treat more quickly than the rest."""
        return self.observed.is_exact

    def arranged(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The order in which a sweep reads these rows, and zeros where it repeats one to pad."""
        return pad(np.arange(len(rows))), pad(np.ones(len(rows)))

    def places(self) -> np.ndarray | None:
        """Each row's covariate, counted in knots, if the errors change with one."""
        return None

    @property
    def priors(self) -> str:
        concentration = in_words(by_side(self.options.concentration, self.sides))
        return (
            f"{self.terms.prior_words}. concentration: {concentration}, truncated at "
            f"{self.options.components} components. {self.base_words}."
        )

    @property
    def coords(self) -> dict[str, Any]:
        own = {"side": ["left", "right"], "component": range(self.options.components)}
        return self.terms.coords | own

    def error_draws(self, draws: Draws, rows: Rows) -> ErrorDraws:
        variables = {name: draws.variables[name] for name in _SHAPE if name in draws.variables}
        return MixtureDraws(self.errors, variables, (draws.quantile,))

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        priors = self.concentration, self.base_prior(quantile)
        drawn = model.draw_prior(rng, count, self.options.components, *priors)
        return self.linear.draw_prior(rng, count) | self.variables(Mixture.of(drawn))

    def log_density(self, quantile: float) -> Unconstrained:
        guess = self.first_guess(quantile, rng := stream(0, quantile))
        terms = {self.linear.name: Unknown.of_coefficients(self.linear, guess)}

        def log_joint(both: tuple[dict[str, Array], MixtureParameters]) -> Array:
            terms, at = both
            fitted = self.rows.limits.clip(self.terms(terms, self.rows))
            lower, upper = ((bound - fitted) / self.unit for bound in self.observed)
            log_prior = self.linear.log_prior(terms) + self.log_prior(at, quantile)
            return log_prior + self.log_rows(lower, upper, quantile, at) @ self.design.weights

        def variables(both: tuple[dict[str, np.ndarray], MixtureParameters]) -> Variables:
            terms, at = both
            skew = {} if at.skew is None else {"skew": at.skew}
            return as_variables(terms) | scalars(skew) | self.variables(Mixture.of(at))

        return unconstrain(log_joint, (terms, self.unknowns(quantile, rng, guess.mean)), variables)

    def unknowns(self, quantile: float, rng: np.random.Generator, theta: np.ndarray) -> Any:
        """The mixture's parameters for `unconstrain`, starting where they suit this plane."""
        (weights, alpha), *atoms, _ = self._start(quantile, rng, theta)
        start = MixtureParameters(np.full_like(weights[:, 1:], 0.7), alpha, *atoms)
        supports = MixtureParameters(POSITIVE, POSITIVE, *self.base_prior(quantile).supports())
        return jax.tree.map(Unknown, start, supports)

    def log_prior(self, at: MixtureParameters, quantile: float) -> Array:
        return model.log_prior(at, self.concentration, self.base_prior(quantile))

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        (shape, rate), alpha = self.concentration, draws.variables["concentration"]
        logs = gamma.logpdf(alpha.reshape(len(alpha), -1), shape, scale=1 / rate)
        return super().log_priors(draws) | {"concentration": logs.sum(axis=1)}

    def posterior(self, quantile: float) -> MixturePosterior:
        problem, places, is_plain = self.problem, self.places(), self.is_plain()
        lower, upper = map(problem.units.residual, self.observed)
        # A sampling weight stays a weight, and any other counts copies.
        copies = np.where(self.design.sampling is None, self.design.weights, 1).astype(int)

        def part(are_plain: bool) -> MixtureRows:
            are_exact = are_plain and self.observed.is_exact.any()
            rows = np.repeat(np.arange(len(copies)), copies * (is_plain == are_plain))
            order, is_real = self.arranged(rows)
            rows = rows[order]
            return MixtureRows(
                np.ascontiguousarray(problem.units.matrix[rows].T),
                lower[rows],
                None if are_exact else upper[rows],
                is_real * self.design.weights[rows] / copies[rows],
                np.stack(problem.limits)[:, rows] if self.limits else None,
                None if places is None else places[rows],
                (upper - lower)[rows[0]] / 2 if are_plain and not are_exact else None,
            )

        parts, base = tuple(map(part, np.unique(is_plain))), self.base_prior(quantile)
        return MixturePosterior(quantile, parts, problem.prior, self.concentration, base)

    @property
    def step(self) -> Step:
        """With more terms, a sweep needs more clouds of proposals for the coefficients."""
        return gibbs.GibbsStep(type(self).update, num_moves=2 + len(self.design.terms) // 8)

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        groups, found = self.sample_quantiles(quantiles, settings)
        if not self.error_covariates():
            found += warnings.changing_spread(self.problem)
        return groups, found

    def sample_quantiles(
        self, quantiles: Sequence[float], settings: Settings
    ) -> tuple[Groups, list[str]]:
        return super().sample(quantiles, settings)

    def sample_at(self, quantile: float, chains: Chains) -> QuantileFit:
        variables, stats = self.draw_posterior(quantile, chains)
        (dims, weights), (_, atoms) = variables["stick_weights"], variables["atoms"]
        each = weights, atoms / self.unit
        by_chain = [x.reshape(chains.count, -1, self.sides, *x.shape[len(dims) :]) for x in each]
        thetas = self.linear.units.to_theta(variables[self.linear.name][1])
        is_rounded = not self.observed.is_exact.any()
        found = warnings.of_mixture(
            self.problem, quantile, thetas, *by_chain, is_rounded=is_rounded
        )
        if self.has_free_peak:
            found = [each[0].upper() + each[1:] for each in found]
        else:
            is_calibrated = isinstance(self, HasWorkingLikelihood)
            off_peak = None if is_calibrated else warnings.off_peak(self.problem, quantile, thetas)
            found = at_quantile(quantile, off_peak, *found)
        stats = stats | {"truncated_mass": (dims[:-1], weights[..., -1])}
        return QuantileFit(variables, stats, found)

    def draw_posterior(self, quantile: float, chains: Chains) -> tuple[Variables, Variables]:
        """The variables and the sampler's statistics."""
        guess, target = self.first_guess(quantile, chains.rng), self.posterior(quantile)
        start, watch = partial(self._start, quantile, chains.rng), self._watched
        positions, mixture, stats = gibbs.sample(self.step, target, guess, chains, start, watch)
        variables = self.position_variables(positions) | self.variables(mixture)
        return variables | {"components": self._by_side(mixture.occupied)}, scalars(stats)

    def first_guess(self, quantile: float, rng: np.random.Generator) -> Gaussian:
        """Roughly where the sampler's position lies."""
        guess = self.tamed.approximate(self.tamed.posterior(quantile), rng)
        return guess.first(len(self.design.terms))

    def position_variables(self, positions: np.ndarray) -> Variables:
        return self.linear.variables(positions)

    def variables(self, mixture: Mixture) -> Variables:
        """Draws of the mixture, as a fit holds them."""
        variables = {
            "sigma": self.unit * np.exp(self.log_scale(mixture)),
            "concentration": mixture.sticks.concentration,
            **self.atom_variables(mixture),
            "stick_weights": mixture.sticks.weights,
        }
        return {name: self._by_side(values) for name, values in variables.items()}

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients and the errors' scale, since components have no fixed labels."""
        return groups["posterior"][[self.linear.name, "sigma"]]

    def _watched(self, positions: np.ndarray, mixture: Mixture) -> np.ndarray:
        beta = self.linear.units.to_beta(positions[..., : len(self.design.terms)])
        return np.dstack([beta, self.log_scale(mixture)])

    def _start(self, quantile: float, rng: np.random.Generator, position: np.ndarray) -> Mixture:
        theta = position[: len(self.design.terms)]
        fitted = np.clip(self.problem.units.matrix @ theta, *self.problem.limits)
        atoms, base = self.first_atoms(quantile, self.problem.value - fitted, rng)
        weights = np.tile(0.75 ** np.arange(self.options.components), (self.sides, 1))
        sticks = StickBreakingState(weights / weights[0].sum(), np.divide(*self.concentration))
        return Mixture(sticks, atoms, base, np.ones(self.sides, int))

    def _by_side(self, values: Any) -> tuple[tuple[str, ...], np.ndarray]:
        dims = ("side", "component", "knot")[: values.ndim - 1]
        return (dims, values) if self.sides == 2 else (dims[1:], values[:, 0])


def numbers(priors: Sequence[Any]) -> np.ndarray:
    """The two numbers of each side's prior, as (2, side)."""
    return np.transpose([astuple(prior)[:2] for prior in priors])


def in_words(priors: Sequence[Any]) -> str:
    words = ["{}({:.4g}, {:.4g})".format(type(each).__name__, *astuple(each)) for each in priors]
    return words[0] if len(set(words)) == 1 else f"{words[0]} left and {words[1]} right"
