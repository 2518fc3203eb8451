"""`laplace` and `tobit` as models, where the formula or the prior has variances to learn."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpyro import distributions as dist

from bqr_jax.data.design import Design
from bqr_jax.data.response import Limits
from bqr_jax.errors import InputError
from bqr_jax.models.additive import QuantileFit
from bqr_jax.models.base import Draws, Settings, stream
from bqr_jax.models.datasets import Groups, scalars, values_of
from bqr_jax.models.laplace.base import LaplaceModel, scale_in_words
from bqr_jax.models.laplace.options import CheckLossOptions
from bqr_jax.models.laplace.penalised import clusters, model, warnings
from bqr_jax.models.laplace.penalised.heap import HeapPilot
from bqr_jax.models.laplace.penalised.model import PenalisedParameters, PenalisedPosterior
from bqr_jax.models.laplace.penalised.problem import PenalisedProblem
from bqr_jax.models.laplace.penalised.sampler import PenalisedSampler
from bqr_jax.models.laplace.penalised.scale import Pilot
from bqr_jax.models.response import LocationScale, PerDrawAndRow
from bqr_jax.models.unconstrained import POSITIVE, Unconstrained, Unknown, unconstrain
from bqr_jax.sampling import driver
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import float64, pad
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import COEFFICIENTS

_PILOT_STREAM = 2**32 - 2
# Groups are short if their effects pass so many times the root of the rows, or this share of the
# rows, or if a typical one has fewer rows than this beyond the quantile.
_MOST_IN_ROOTS, _MOST_SHARE, _FEWEST_BEYOND = 2.0, 0.1, 0.75
# With this many rows, a group's own effect is better than an imputed one.
_LONG_GROUP = 20


class PenalisedRegression(LaplaceModel):
    """In `tobit`, a row at one of its `limits` counts by its probability, as in `laplace`."""

    description = (
        "Each quantile is a sum of terms, fitted by itself. How far the curves bend, the groups "
        "differ and any coefficients shrink is learnt from the data. The asymmetric Laplace "
        "likelihood is only a working one, and its scale is set so that the intervals hold."
    )

    def __init__(self, options: CheckLossOptions, design: Design, limits: tuple[str, ...]) -> None:
        if getattr(options, "precision", None) == "float32":
            raise InputError(
                "Smooth, group and shrunken terms need float64. Leave `precision` out."
            )
        self.problem, self.limits = PenalisedProblem(options, design), limits
        self.jitter, self.heap = self.problem.jitter, self.problem.heap
        is_dependent = design.clusters is not None or design.times is not None
        if is_dependent and options.scale and not self.independent_units():
            raise InputError(
                "With these terms, `cluster` and `time` are allowed for through the errors' scale, "
                "which you have set. Leave `scale` out."
            )
        super().__init__(options, design, self.problem.linear, *self.problem.terms)
        self.observed = self.problem.response
        if self.heap is not None:
            self.likelihood_kind = "density with a point mass"
        sizes = (math.prod(map(len, term.coords.values())) for term in self.problem.terms)
        self.shape_size = 1 + sum(sizes)

    @property
    def priors(self) -> str:
        given = self.options.scale
        scale = "set for each row to suit the quantile" if given is None else scale_in_words(given)
        heap = f" The quantile is the sum of the terms, or {self.heap} if that is more."
        return self.priors_with(scale) + heap * (self.heap is not None)

    @property
    def has_proper_prior(self) -> bool:
        return self.terms.has_proper_prior and self.options.scale != "reference"

    def estimates_by_chains(self, chains: Draws) -> bool:
        return True

    def has_short_groups(self, quantile: float) -> bool:
        """Whether the groups' effects would bias the fit by much of its standard error.

        That bias is of the order of effects over rows (Kato, Galvao and Montes-Rojas 2012).
        """
        rows, effects = self.design.weights.sum(), sum(term.size for term in self.problem.groups)
        are_many = effects > min(_MOST_IN_ROOTS * rows**0.5, _MOST_SHARE * rows)
        return are_many or not self._groups_reach(quantile)

    def shows_effects(self, quantile: float) -> bool:
        """Whether a typical group has enough rows for its own effect, if not for the slopes."""
        return self._group_rows >= _LONG_GROUP and self._groups_reach(quantile)

    def _groups_reach(self, quantile: float) -> bool:
        return min(quantile, 1 - quantile) * self._group_rows >= _FEWEST_BEYOND

    @property
    def _group_rows(self) -> float:
        """In a typical group of the factor whose groups are the shortest."""
        return min((float(np.median(term.counts)) for term in self.problem.groups), default=np.inf)

    def independent_units(self) -> Design | None:
        return clusters.independent_units(self.problem)

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        """A prior whose scale is learnt has no density of the coefficients alone."""
        return {} if self.problem.shrinkage else super().log_priors(draws)

    def log_likelihood(self, draws: Draws, part: slice, scales: Any = None) -> PerDrawAndRow:
        """At `sigma`, or at these rows' `scales`."""
        rows, (lower, upper) = self.rows.take(part), (bound[part] for bound in self.observed)
        if scales is not None:
            ones = np.ones(len(draws.coefficients))
            draws = draws._replace(variables={**draws.variables, "sigma": ones})
        fitted, errors = self.terms(draws.variables, rows), self.error_draws(draws, rows)
        scale = 1.0 if scales is None else scales
        response = LocationScale(fitted, errors, Limits.none(len(lower)), scale)
        return response.log_likelihood(lower, upper)

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        return super().summarised(draws) | {x: draws.variables[x] for x in self.problem.sizes}

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients, the sizes and a few values of each other term."""
        posterior = groups["posterior"]
        judged = posterior[[COEFFICIENTS, *self.problem.sizes]]
        for term in self.problem.terms:
            draws = posterior[term.name].transpose("chain", "draw", "quantile", ...).values
            values, dim = term.probes({term.name: draws}), f"{term.name} probe"
            labels = [f"probe {place + 1}" for place in range(values.shape[-1])]
            probes = ("chain", "draw", "quantile", dim), values
            judged = judged.assign({f"{term.name} ": probes}).assign_coords({dim: labels})
        return judged

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        draws = model.draw_prior(rng, count, self.problem.posterior(quantile))
        return self._constrained(draws) | self._sigma(draws.scale)

    def log_density(self, quantile: float) -> Unconstrained:
        target = self._posterior(quantile, self._pilot(0))
        start = self.problem.start(stream(0, quantile))
        # Padded levels would be parameters, and a traced index cannot subscript NumPy's arrays.
        pairs = zip(start.effects, self.problem.groups, strict=True)
        effects = [each[: len(term.counts)] for each, term in pairs]
        error = min(self.design.weights.sum() ** -0.5, 0.1)
        unknowns = PenalisedParameters(
            Unknown(start.theta, spread=error),
            Unknown(start.sizes, POSITIVE),
            None if start.variances is None else Unknown(start.variances, POSITIVE),
            tuple(Unknown(each, spread=0.1) for each in effects),
            tuple(Unknown(each, dist.constraints.positive_definite) for each in start.covariances),
            Unknown(start.scale, POSITIVE, error),
        )

        def variables(draws: PenalisedParameters) -> Variables:
            sigma = {} if target.fixed_scale else self._sigma(draws.scale)
            return self._constrained(draws) | sigma

        return unconstrain(
            lambda at: model.log_prior(at, target) + model.log_likelihood(at, target),
            unknowns,
            variables,
        )

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        if any(map(self.has_short_groups, quantiles)):
            # Half of any time that is left is for imputing their effects.
            settings = replace(settings, deadline=(time.monotonic() + settings.deadline) / 2)
        sample_at = partial(self._sample_at, self._pilot(settings.seed))
        return self.sample_each(sample_at, quantiles, settings)

    def _pilot(self, seed: int) -> Pilot | HeapPilot | None:
        if self.options.scale is not None:
            return None
        with float64():
            if self.heap is not None:
                # It has four parts, and so a lower limit on the terms.
                with suppress(InputError):
                    return HeapPilot.of(self.design, pad(self.problem.rows, 0), self.problem.unit)
            rng = stream(seed, 0.5, _PILOT_STREAM)
            return Pilot.of(self.problem.posterior(0.5), self.problem.start, rng)

    def _posterior(self, quantile: float, pilot: Pilot | HeapPilot | None) -> PenalisedPosterior:
        target = self.problem.posterior(quantile)
        if pilot is None:
            return target
        target = pilot.scaled(target)
        effect = clusters.design_effect(self.problem, target, pilot.are_below)
        return pilot.with_bounds(target._replace(fixed_scale=target.fixed_scale * effect))

    def _sample_at(
        self, pilot: Pilot | HeapPilot | None, quantile: float, chains: Chains
    ) -> QuantileFit:
        problem, target = self.problem, self._posterior(quantile, pilot)
        starts = [problem.start(chains.rng) for _ in range(chains.count)]
        starts = starts if pilot is None else list(map(pilot.start, starts))
        sampler = PenalisedSampler(target, starts, self._watched, chains)
        (draws, losses), stats = driver.sample(sampler, chains)
        variables, scales = problem.variables(draws), draws.scale
        if pilot is not None:
            # As in a linear fit, sigma is the scale of the Laplace errors that fit the rows best.
            shape, rate = target.scale_prior
            gammas = chains.rng.gamma(shape + target.weights.sum(), size=len(losses))
            scales = (rate + losses) / gammas
        by_row = problem.unit * np.median(draws.scale) * problem.by_row(target.spreads)
        found = warnings.of_terms(problem, self.terms, quantile, values_of(variables))
        return QuantileFit(variables | self._sigma(scales), scalars(stats), found, by_row)

    def _constrained(self, draws: PenalisedParameters) -> Variables:
        variables = self.problem.variables(draws)
        for term in self.problem.smooths:
            dims, values = variables[term.name]
            variables[term.name] = dims, term.constrained(values)
        return variables

    def _sigma(self, scales: np.ndarray) -> Variables:
        is_fixed = isinstance(self.options.scale, float)
        return {} if is_fixed else scalars({"sigma": self.problem.unit * scales})

    def _watched(self, draws: PenalisedParameters) -> np.ndarray:
        variables = values_of(self.problem.variables(draws))
        own = [variables[name] for name in (COEFFICIENTS, *self.problem.sizes)]
        return np.column_stack(own + [term.probes(variables) for term in self.problem.terms])
