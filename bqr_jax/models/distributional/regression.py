"""`distributional` as a model: its variables, predictions and diagnostics."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from bqr_jax.data.design import Design, Rows
from bqr_jax.models.all_quantiles import AllQuantilesModel
from bqr_jax.models.base import Draws, Model
from bqr_jax.models.datasets import Groups, flat, values_of
from bqr_jax.models.distributional import model, sampler
from bqr_jax.models.distributional.coordinates import Coordinates
from bqr_jax.models.distributional.errors import spline_basis
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.models.distributional.priors import SPLINE_SCALE, TAIL_SD
from bqr_jax.models.distributional.problem import SPLINE, TAIL, DistributionalProblem
from bqr_jax.models.distributional.response import DistributionalResponse
from bqr_jax.models.distributional.support import Tally
from bqr_jax.models.protocols import Advice, HasParts, Reach
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.models.unconstrained import Unconstrained
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import map_draws
from bqr_jax.terms.base import Variables
from bqr_jax.terms.group import AbsorbingDesign

Whole: TypeAlias = Mapping[str, np.ndarray]

_POINT = "average row"
# Convergence is judged at so many rows.
_PROBED_ROWS = 8


class DistributionalRegression(AllQuantilesModel, HasParts):
    """`fitted` is the quantile at the average row, where each part has its mean over the rows."""

    description = (
        "The response's median, its spread and its skew are each a sum of terms, and the shape of "
        "its errors is learnt. Every quantile follows from them, and none cross."
    )
    design_kind = AbsorbingDesign
    by_quantile, probes = ("fitted", "point"), (0.1, 0.5, 0.9)

    def __init__(
        self, options: Distributional, design: Design, left_out: Collection[tuple[str, str]] = ()
    ) -> None:
        """`left_out` pairs a part with a term that it does not inherit."""
        self.problem = problem = DistributionalProblem(options, design, left_out)
        self.parts, self.support = problem.parts, problem.support
        terms = (term for part in self.parts.values() for term in part)
        super().__init__(self.support.options(options), design, *terms)
        self.shape_size = sum(
            np.prod([len(x) for x in term.coords.values()], dtype=int) for term in self.terms
        )
        latent = self.support.latent_bounds(design.response)
        if not self.support.step and (design.response.is_exact & ~latent.is_bounded).any():
            self.likelihood_kind = "density with a point mass"

    @classmethod
    def bind(cls, options: Distributional, design: Design) -> Model:
        return cls(options, design)

    @property
    def priors(self) -> str:
        return (
            f"{self.terms.prior_words}. {TAIL}: LogNormal(0, {TAIL_SD:g}). {SPLINE}: normal, with "
            f"sd ~ HalfStudentT(3, {SPLINE_SCALE:g}). The priors of the shape and of inherited "
            "terms tighten if the location has high leverage. The tail and the skew's intercept "
            f"are held near their mode if the rest can do their work.{self.support.words}"
        )

    @property
    def has_proper_prior(self) -> bool:
        return True

    @property
    def coords(self) -> dict[str, Any]:
        own = {"point": [_POINT], f"{SPLINE} basis": range(spline_basis().shape[1])}
        return self.terms.coords | own

    def advice(self) -> Advice:
        return Advice("", "", tails="Here that is a power of the response, as Student's t has.")

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        return Reach(np.zeros(len(rows.labels), bool), np.zeros(len(rows.labels)))

    def log_density(self, quantile: float) -> Unconstrained:
        """Its positions are the sampler's, so they are whitened already."""
        target = self.problem.posterior
        coordinates = Coordinates.at_mode(self.problem.curvature)
        tuning = sampler.Tuning(target, target, target, coordinates)

        def variables(positions: np.ndarray) -> Variables:
            draws, _ = map_draws(_parameters, positions, coordinates, target)
            return self.with_quantile(self.problem.variables(draws), quantile)

        guess = Gaussian(np.zeros(len(coordinates.mean)), np.eye(len(coordinates.mean)))
        return Unconstrained(partial(sampler.logdensity, tuning=tuning), guess, variables)

    def draw_posterior(self, chains: Chains) -> tuple[Variables, dict[str, np.ndarray]]:
        def watch(draws: model.Parameters) -> np.ndarray:
            judged = self._judged(values_of(self.problem.variables(draws)))
            return np.column_stack(list(judged.values()))

        paths = sampler.DistributionalSampler(self.problem.curvature, watch, chains)
        (draws, stats), thinning = driver.sample(paths, chains)
        return self.problem.variables(draws), stats | thinning

    def at_mode(self) -> tuple[DistributionalResponse, float]:
        """The fitted rows' distributions there, and the location's degrees of freedom."""
        curvature = self.problem.curvature
        draw = jax.tree.map(lambda each: each[None], curvature.parameters(*curvature.mode))
        whole, size = values_of(self.problem.variables(draw)), len(curvature.target.parts[0].matrix)
        freedom = curvature.degrees_of_freedom()
        return self.given(whole, self.rows), freedom[:size].sum()

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        return self.problem.variables(model.draw_prior(rng, count, self.problem.posterior))

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        read = super().reader(group)

        def draws(quantile: float) -> Draws:
            found = read(quantile)
            return found._replace(variables={**found.whole(), **found.variables})

        return draws

    def whole(self, variables: Whole) -> Whole:
        return variables

    def at_quantiles(self, whole: Whole, quantiles: Sequence[float]) -> np.ndarray:
        response = self._response(whole, self.problem.average_sums(whole))
        return np.stack([response.icdf(np.full(1, at)) for at in quantiles], axis=1)

    def response(self, draws: Draws, rows: Rows) -> DistributionalResponse:
        return self.given(draws.whole(), rows)

    def given(self, whole: Whole, rows: Rows) -> DistributionalResponse:
        return self._response(whole, self._sums(whole, rows))

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.response(draws, rows).icdf(np.full(1, draws.quantile))

    def several_quantiles(self, draws: Sequence[Draws], rows: Rows) -> list[PerDrawAndRow]:
        response = self.response(draws[0], rows)
        return [response.icdf(np.full(1, each.quantile)) for each in draws]

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """With the chance that a row is a stray, as it was sampled."""
        problem, (lower, upper) = self.problem, (bound[part] for bound in self.observed)
        strays = model.log_strays(*(ends := [bound[part] for bound in problem.standardised]))
        is_density = (ends[0] == ends[1]) & ~problem.on_heap[part]
        slopes = self.support.log_slope(lower[is_density])
        strays[is_density] += slopes - np.log(problem.unit)
        return self.response(draws, self.rows.take(part)).log_likelihood(lower, upper, strays)

    def fitted_values(self, draws: Draws, rows: Rows) -> Float[np.ndarray, " n"]:
        means = {name: each.mean(axis=0, keepdims=True) for name, each in draws.whole().items()}
        return self.quantiles(draws._replace(whole=lambda: means), rows)[0]

    def weight_beyond(self, draws: Draws) -> float:
        fitted, (lower, upper) = self.fitted_values(draws, self.rows), self.design.response
        return min((upper <= fitted) @ self.design.weights, (lower >= fitted) @ self.design.weights)

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        return {_POINT: draws.variables["fitted"][:, 0]}

    def parameters(self, posterior: xr.Dataset) -> dict[str, Float[np.ndarray, " sample"]]:
        return self._parameters(flat(posterior.drop_vars("fitted")))

    def coefficients_of_parts(self, draws: Draws) -> dict[str, np.ndarray]:
        whole, names = draws.whole(), [x.name for x in (*self.problem.dense, *self.problem.groups)]
        return {name: whole[name] for name in (*names, SPLINE)} | {TAIL: np.log(whole[TAIL])}

    def with_parts(self, whole: Whole, coefficients: Whole) -> dict[str, np.ndarray]:
        found = {**whole, **coefficients, TAIL: np.exp(coefficients[TAIL])}
        return found | {x.name: x.constrained(found[x.name]) for x in self.problem.dense}

    def with_coefficients(self, posterior: xr.Dataset, coefficients: Whole) -> xr.Dataset:
        whole = self.with_parts(flat(posterior), coefficients)
        whole["fitted"] = self.at_quantiles(whole, posterior["quantile"].values.tolist())
        return posterior.copy(data={x: y.reshape(posterior[x].shape) for x, y in whole.items()})

    def warnings(self, posterior: xr.Dataset) -> list[str]:
        support, (values, counts) = self.support, (tally := Tally.of(self.design))
        is_pile = tally.piles_between(support.lower, support.upper) & (support.origin is None)
        return [
            f"{count:.0f} responses are tied at {value:g}, and only a heap at the lowest value has "
            "a probability of its own. Quantiles near that value are blurred. Use `laplace` for "
            "them, or remove any few responses below it that are errors."
            for value, count in zip(values[is_pile], counts[is_pile], strict=True)
        ]

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        posterior = groups["posterior"]
        judged = self._judged(flat(posterior.drop_vars("fitted")))
        values = np.column_stack(list(judged.values())).reshape(
            posterior.sizes["chain"], -1, len(judged)
        )
        return xr.Dataset({"parameter": (("chain", "draw", "of"), values)}, {"of": list(judged)})

    def _parameters(self, whole: Whole) -> dict[str, Float[np.ndarray, " sample"]]:
        found = dict[str, np.ndarray]()
        for name, part in self.parts.items():
            labels = (f"{name}: {label}" for label in part[0].coords[f"{name}_term"])
            found |= dict(zip(labels, whole[name].T, strict=True))
        return found | {name: whole[name] for name in (TAIL, *self.problem.sizes)}

    def _judged(self, whole: Whole) -> dict[str, Float[np.ndarray, " sample"]]:
        """The rows of `summary`, and at a few rows the latent quantiles and the heap's odds."""
        sums = self._sums(whole, self._probed_rows)
        at, found = self._response(whole, sums), self._parameters(whole)
        labels = (f"quantile {x:g}" for x in self.probes)
        probes = dict(zip(labels, at.latent_quantiles(np.array(self.probes)), strict=True))
        for name, values in (probes | dict(zip(["heap"], sums[3:], strict=False))).items():
            found |= {f"{name} at probe {place}": each for place, each in enumerate(values.T, 1)}
        return found

    def _sums(self, whole: Whole, rows: Rows) -> list[PerDrawAndRow]:
        """The rows' own offset is the location's."""
        location, *others = self.parts.values()
        return [location(whole, rows), *(x(whole, rows._replace(offset=0.0)) for x in others)]

    def _response(self, whole: Whole, sums: Sequence[PerDrawAndRow]) -> DistributionalResponse:
        location, log_scale, skew, *logit = sums
        shape = np.column_stack([np.log(whole[TAIL]), whole[SPLINE]])
        return DistributionalResponse(
            location,
            np.exp(log_scale.clip(None, 300)) + self.problem.floor,
            skew.clip(-30, 30),
            shape,
            special.expit(logit[0]) if logit else 0.0,
            self.support,
        )

    @cached_property
    def _probed_rows(self) -> Rows:
        """Fitted rows from all along the covariates, whatever their order."""
        columns = [self.rows.matrix, *(x for block in self.rows.blocks.values() for x in block)]
        order = np.lexsort(np.column_stack(columns).T[::-1])
        return self.rows.take(
            order[np.arange(1, 2 * _PROBED_ROWS, 2) * len(order) // (2 * _PROBED_ROWS)]
        )


def _parameters(position: Any, coordinates: Coordinates, target: model.Posterior) -> Any:
    return coordinates.parameters(position, target)
