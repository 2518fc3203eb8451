"""What the mixtures share as models: fitting, priors, and the errors of each draw."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models import base
from bqr_jax.models.additive import AdditiveModel, plane
from bqr_jax.models.base import Arrays, Draws, Groups, PerDrawAndRow, Settings
from bqr_jax.models.check_loss.options import Laplace
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.models.dirichlet import check_rows, draw_weights
from bqr_jax.models.mixture.errors import Errors
from bqr_jax.models.mixture.options import MixtureOptions, by_side
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows
from bqr_jax.models.mixture.warnings import at_quantile, changing_spread
from bqr_jax.sampling import gibbs
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import map_draws, pad
from bqr_jax.terms.standardise import without_outliers

_SIDES = np.array(["left", "right"], dtype=object)


class MixtureRegression(AdditiveModel):
    """Errors that mix over one Dirichlet process, or over one on each side of zero."""

    default_warmup = 300
    sides: ClassVar[int] = 2
    update: ClassVar[gibbs.Update]

    def __init__(self, options: MixtureOptions, design: Design) -> None:
        check_rows(design)
        components = options.components or self.default_components(design.weights.sum())
        super().__init__(replace(options, components=components), design)
        # `laplace` or `tobit` on the same rows, for its units, its prior and where to start.
        simple = partial(CheckLossProblem, Laplace(prior=options.prior), clips=self.uses_limits)
        self.tamed = simple(without_outliers(design))
        self.problem = simple(design, units=self.tamed.units)
        self.unit = self.problem.units.unit

    @property
    @abstractmethod
    def base_words(self) -> str: ...

    @abstractmethod
    def base_prior(self, quantile: float) -> Any:
        """The priors of the atoms' distribution, in standardised units."""

    @abstractmethod
    def draw_atoms(self, prior: Any, rng: np.random.Generator, count: int) -> tuple[Any, Any]:
        """Atoms and their distribution's parameters, from the prior."""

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

    @staticmethod
    @abstractmethod
    def errors_of(draw: Mapping[str, Array], quantile: Array, context: Any) -> Errors:
        """One draw's errors, from its variables and what `context` gave."""

    def context(self, draws: Draws, rows: Rows) -> tuple[Mapping[str, np.ndarray], Any]:
        """What `errors_of` needs of each draw, and of the rows."""
        return {name: draws.variables[name] for name in ("stick_weights", "atoms")}, None

    def default_components(self, rows: float) -> int:
        """A step function needs more steps to follow a smooth density through more rows."""
        return 32 if rows <= 400 else 48 if rows <= 2000 else 64

    def num_moves(self) -> int:
        """Clouds of proposals for the coefficients in each sweep."""
        return 2 + len(self.design.terms) // 8

    def places(self) -> np.ndarray | None:
        return None

    @property
    def priors(self) -> str:
        concentration = in_words(by_side(self.options.concentration, self.sides))
        return (
            f"beta: {self.problem.prior_words}. concentration: {concentration}, truncated at "
            f"{self.options.components} components. {self.base_words}."
        )

    @property
    def shape_size(self) -> int:
        return 2 * self.sides * self.options.components

    @property
    def has_proper_prior(self) -> bool:
        return self.problem.prior.is_proper

    @property
    def has_density(self) -> np.ndarray:
        return self.design.response.is_exact

    def posterior(self, quantile: float) -> MixturePosterior:
        problem, places = self.problem, self.places()
        (lower, upper), copies = problem.bounds, self.design.weights.astype(int)

        def part(is_exact: bool) -> MixtureRows:
            rows = np.repeat(np.arange(len(copies)), copies * (self.has_density == is_exact))
            # Padding repeats a real row, so that its values are always in range.
            weights, rows = pad(np.ones(len(rows))), pad(rows, rows[0])
            return MixtureRows(
                np.ascontiguousarray(problem.units.matrix[rows].T),
                lower[rows],
                None if is_exact else upper[rows],
                weights,
                np.stack(problem.limits)[:, rows] if self.uses_limits else None,
                None if places is None else places[rows],
            )

        return MixturePosterior(
            quantile,
            tuple(part(kind) for kind in np.unique(self.has_density)),
            problem.prior.on_theta(problem.units),
            numbers(by_side(self.options.concentration, self.sides)),
            self.base_prior(quantile),
        )

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        sample_one, terms = partial(self._sample_one, settings), self.design.terms
        groups, found = base.sample_each(sample_one, quantiles, settings, terms)
        if not self.errors_vary:
            found += changing_spread(self.problem)
        return {name: self.labelled(group) for name, group in groups.items()}, found

    def _sample_one(
        self, settings: Settings, quantile: float, chains: Chains
    ) -> tuple[Arrays, list[str]]:
        thetas, mixtures, stats = gibbs.sample(
            gibbs.Sweep(type(self).update, self.log_scale, self.num_moves()),
            self.posterior(quantile),
            self._guess(quantile, chains.rng),
            partial(self._start, quantile, chains.rng),
            chains,
            settings.warmup,
            settings.draws,
        )
        arrays: Arrays = {
            "posterior": self.variables(self.problem.units.to_beta(thetas), mixtures),
            "sample_stats": {name: (("chain", "draw"), values) for name, values in stats.items()},
        }
        arrays["posterior"]["components"] = self._by_side(mixtures.occupied)
        arrays["sample_stats"]["truncated_mass"] = self._by_side(mixtures.sticks.weights[..., -1])
        atoms = self.atom_variables(mixtures)["atoms"] / self.unit
        return arrays, list(
            at_quantile(self.problem, quantile, thetas, mixtures.sticks.weights, atoms)
        )

    def _guess(self, quantile: float, rng: np.random.Generator) -> Gaussian:
        mean, factor = self.tamed.approximate(self.tamed.posterior(quantile), rng)
        size = len(self.design.terms)
        return Gaussian(mean[:size], np.linalg.cholesky(factor[:size] @ factor[:size].T))

    def _start(self, quantile: float, rng: np.random.Generator, theta: np.ndarray) -> Mixture:
        fitted = np.clip(self.problem.units.matrix @ theta, *self.problem.limits)
        atoms, parameters = self.first_atoms(quantile, self.problem.value - fitted, rng)
        weights = np.tile(0.75 ** np.arange(self.options.components), (self.sides, 1))
        shape, rate = numbers(by_side(self.options.concentration, self.sides))
        sticks = StickBreakingState(weights / weights[0].sum(), shape / rate)
        return Mixture(sticks, atoms, parameters, np.ones(self.sides, int))

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        parts, count = [], settings.chains * settings.draws
        shape, rate = numbers(by_side(self.options.concentration, self.sides))
        for quantile in quantiles:
            rng = base.stream(settings.seed, quantile)
            alpha: Any = rng.gamma(shape, 1 / rate, (count, self.sides))
            sticks = StickBreakingState(draw_weights(alpha, self.options.components, rng), alpha)
            mixture = Mixture(sticks, *self.draw_atoms(self.base_prior(quantile), rng, count), None)
            beta = self.problem.prior.sample(rng, (count,))
            drawn = jax.tree.map(
                lambda x: x.reshape(settings.chains, -1, *x.shape[1:]), (beta, mixture)
            )
            parts.append({"prior": self.variables(*drawn)})
        return self.labelled(base.stack(parts, quantiles, self.design.terms)["prior"])

    def variables(self, beta: np.ndarray, mixture: Mixture) -> dict[str, Any]:
        variables = {
            "sigma": self.unit * np.exp(self.log_scale(mixture)),
            "concentration": mixture.sticks.concentration,
            **self.atom_variables(mixture),
            "stick_weights": mixture.sticks.weights,
        }
        by_name = {name: self._by_side(values) for name, values in variables.items()}
        return {"beta": (("chain", "draw", "term"), beta), **by_name}

    def _by_side(self, values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        dims = ("chain", "draw", "side", "component", "knot")[: values.ndim]
        return (dims, values) if self.sides == 2 else (dims[:2] + dims[3:], values[:, :, 0])

    def labelled(self, group: xr.Dataset) -> xr.Dataset:
        coords = {"side": _SIDES, "component": np.arange(self.options.components)}
        return group.assign_coords({dim: coords[dim] for dim in coords if dim in group.dims})

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients, and the errors' scale. Components have no fixed labels."""
        return groups["posterior"][["beta", "sigma"]]

    def errors(self, method: str, draws: Draws, rows: Rows, *values: np.ndarray) -> np.ndarray:
        variables, context = self.context(draws, rows)
        shape = len(draws.variables["beta"]), len(rows.matrix)
        padded = [pad(np.broadcast_to(each, shape), 0.5) for each in values]
        call = _Call(self.errors_of, method)
        return map_draws(call, (variables, padded), draws.quantile, context)[:, : shape[1]]

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        centre = plane(draws, rows)
        errors = self.errors("sample", draws, rows, *1 - rng.uniform(size=(3, *centre.shape)))
        return self.within_limits(centre + errors, rows)


@dataclass(frozen=True)
class _Call:
    """One method of one draw's errors, which is hashed to find its compiled form."""

    errors_of: Callable[..., Errors]
    method: str

    def __call__(self, draw: tuple[Any, list[Array]], quantile: Array, context: Any) -> Array:
        variables, values = draw
        return getattr(self.errors_of(variables, quantile, context), self.method)(*values)


def numbers(priors: Sequence[Any]) -> np.ndarray:
    """The two numbers of each side's prior, as (2, side)."""
    return np.transpose([astuple(prior)[:2] for prior in priors])


def in_words(priors: Sequence[Any]) -> str:
    words = [
        f"{type(p).__name__}({a:.4g}, {b:.4g})"
        for p, a, b in zip(priors, *numbers(priors), strict=True)
    ]
    return words[0] if len(set(words)) == 1 else f"{words[0]} left and {words[1]} right"
