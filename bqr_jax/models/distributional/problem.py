"""From a design and options to the sampler's arrays, and from its draws to the user's units."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from bqr_jax.data import limits
from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError
from bqr_jax.models.distributional import parts, priors
from bqr_jax.models.distributional.mode import Curvature
from bqr_jax.models.distributional.model import Observed, Parameters, Part, Posterior, log_strays
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.models.distributional.support import Support
from bqr_jax.models.factors import Factor
from bqr_jax.sampling.runtime import float64, pad
from bqr_jax.terms.base import PenalisedTerm, Variables
from bqr_jax.terms.group import GroupTerm
from bqr_jax.terms.offset import OffsetTerm
from bqr_jax.terms.standardise import weighted_quantile

TAIL, SPLINE, SPLINE_SIZE = "tail", "spline", "sd(spline)"
# Responses beyond these quantiles, by over their distance apart, do not set the units.
_STRAYS = np.array([0.02, 0.98])
# An open end of an interval lies this many units away. An interval this narrow is a point.
_OPEN, _NARROWEST = 1e12, 1e-5


class DistributionalProblem:
    """The latent response is measured in `unit`, which is its spread.

    theta has the elements of each part's dense terms in turn, and then those of the errors' shape.
    """

    def __init__(
        self, options: Distributional, design: Design, left_out: Collection[tuple[str, str]] = ()
    ) -> None:
        self.design, self.support = design, Support.of(options, design)
        self.on_heap = self.support.is_on_heap(design.response)
        level, self.unit = self._level_and_spread()
        self.parts = {"location": parts.location(options, design, level, self.unit)}
        centres = {"scale": np.log(self.unit / 2), "skew": 0.0}
        if self.support.has_heap:
            centres["heap"] = special.logit(np.average(self.on_heap, weights=design.weights))
        for place, (name, centre) in enumerate(centres.items(), 1):
            self.parts[name] = parts.later(name, place, design, centre, left_out)
        self.linear = {name: cast(parts.Coefficients, x[0]) for name, x in self.parts.items()}
        terms: list[Any] = [term for part in self.parts.values() for term in part]
        self.dense = [term for term in terms if isinstance(term, PenalisedTerm)]
        # The sampler whitens the first factors together with theta, as far as they are small.
        groups = (term for term in terms if isinstance(term, GroupTerm))
        self.groups = sorted(groups, key=lambda term: term.size)
        self.sizes = [name for term in terms for name in term.sizes] + [SPLINE_SIZE]
        columns, fix = sum(term.blocks.shape[1] for term in self.dense), "Use fewer, or lower `k`."
        limits.check(columns, limits.TERMS, "The formula's parts make {} terms", fix)

    @property
    def posterior(self) -> Posterior:
        return self.curvature.target

    @cached_property
    def curvature(self) -> Curvature:
        """The posterior, laid out for finding its mode. Two of its priors depend on trial modes."""
        with float64():
            return priors.settled(self._with_prior, self.design.weights @ ~self.on_heap)

    def _with_prior(self, *freedoms: float) -> Posterior:
        return self._arrays._replace(prior=priors.of(self.parts, len(self.design.parts), *freedoms))

    @cached_property
    def _arrays(self) -> Posterior:
        # Padding repeats a real row, so that its values are always in range.
        rows = pad(np.arange(len(self.design.weights)), 0, least_step=32)
        owners = [
            [any(x is term for x in part) for part in self.parts.values()] for term in self.groups
        ]
        return Posterior(
            tuple(self._part(name, rows) for name in self.parts),
            tuple(Factor.of(term, rows) for term in self.groups),
            np.array(owners, float).reshape(-1, len(self.parts)),
            priors.of(self.parts, len(self.design.parts), 1.0, 1.0),
            self._observed(rows),
        )

    @cached_property
    def floor(self) -> float:
        """The least scale. If responses are tied, it is a tenth of the gap between the nearest."""
        response = self.design.response
        distinct = np.unique(values := response.lower[response.is_exact & ~self.on_heap])
        is_tied = 1 < len(distinct) < len(values)
        gap = np.diff(distinct).min() if is_tied else 0.0
        # Off a grid, the cells overlap, and a far smaller scale would give each a sheer edge.
        blur = self.support.step / 4 if self.support.origin is None else 0.0
        return max(gap / 10, blur, 1e-9 * self.unit)

    @cached_property
    def standardised(self) -> Response:
        """The latent responses' bounds, in `unit` from the centre of the location's prior."""
        linear = self.linear["location"]
        known = linear.straight @ linear.origin + self.design.rows.offset
        lower, upper = (
            np.where(self.on_heap, 0, (bound - known) / self.unit).clip(-_OPEN, _OPEN)
            for bound in self.support.latent_bounds(self.design.response)
        )
        return Response(lower, np.where(upper - lower < _NARROWEST, lower, upper))

    def variables(self, draws: Parameters) -> Variables:
        """As a fit holds them. Fixed effects are measured from their average."""
        *thetas, shape = np.split(
            draws.theta, np.cumsum([x.blocks.shape[1] for x in self.dense]), 1
        )
        *sizes, last = np.split(draws.sizes, np.cumsum([len(x.sizes) for x in self.dense]), 1)
        variables: Variables = {}
        for term, theta, sds in zip(self.dense, thetas, sizes, strict=True):
            dims, values = (found := term.variables(theta, sds))[term.name]
            variables |= found | {term.name: (dims, term.constrained(values))}
        for group, effects, roots in zip(self.groups, draws.effects, draws.roots, strict=True):
            variables |= group.variables(effects, roots @ roots.mT)
            if group.is_fixed:
                dims, values = variables[group.name]
                variables[group.name] = dims, (centred := group.constrained(values))
                variables["location"][1][:, 0] += values[:, 0] - centred[:, 0]
        variables[SPLINE] = (f"{SPLINE} basis",), shape[:, 1:]
        return variables | {TAIL: ((), np.exp(shape[:, 0])), SPLINE_SIZE: ((), last[:, 0])}

    def average_sums(self, variables: Mapping[str, np.ndarray]) -> list[Any]:
        """Each part's mean over the fitted rows, as a column of draws."""
        draws = len(variables[TAIL])
        return [
            offset
            + sum(variables[x].reshape(draws, -1) @ mean[:, None] for x, mean in means.items())
            for offset, means in self._averages
        ]

    @cached_property
    def _averages(self) -> list[tuple[float, dict[str, np.ndarray]]]:
        """For each part, the means of its offset and of each term's columns."""
        rows, shares, found = self.design.rows, self.design.weights / self.design.weights.sum(), []
        for name, part in self.parts.items():
            means = {x.name: shares @ x.columns(rows) for x in part if isinstance(x, PenalisedTerm)}
            means |= {
                x.name: shares @ x.sparse_columns(rows) for x in part if isinstance(x, GroupTerm)
            }
            found.append((np.sum(shares * self._offset(name)), means))
        return found

    def _offset(self, name: str) -> np.ndarray | float:
        rows = self.design.rows
        own = (term.values({}, rows) for term in self.parts[name] if isinstance(term, OffsetTerm))
        return sum(own, rows.offset if name == "location" else 0.0)

    def _level_and_spread(self) -> tuple[float, float]:
        design, is_off = self.design, ~self.on_heap
        latent = np.array(self.support.latent_bounds(design.response))
        if len(np.unique(latent[np.isfinite(latent) & is_off])) < 2:
            raise InputError(
                f"{design.formula.left_side} falls into only two classes, so it has no spread "
                "or shape to model. Use a logistic regression."
            )
        latent -= design.rows.offset
        is_off &= np.isfinite(latent).any(axis=0)
        values, weights = Response(*latent[:, is_off]).value, design.weights[is_off]
        least, most = weighted_quantile(values, _STRAYS, weights)
        if least < most:
            values = values.clip(2 * least - most, 2 * most - least)
        level = np.average(values, weights=weights)
        return level, np.sqrt(np.average((values - level) ** 2, weights=weights))

    def _part(self, name: str, rows: np.ndarray) -> Part:
        linear, terms = self.linear[name], self.parts[name]
        offset = linear.straight @ linear.origin + self._offset(name)
        if name == "location":
            # The location's offset is taken from the response, which keeps its digits.
            offset = 0 * offset
        elif name == "scale":
            offset -= np.log(self.unit)
        matrix = np.hstack([term.matrix for term in terms if isinstance(term, PenalisedTerm)])
        return Part(np.ascontiguousarray(matrix[rows].T), offset[rows])

    def _observed(self, rows: np.ndarray) -> Observed:
        design, (lower, upper) = self.design, self.standardised
        return Observed(
            lower[rows],
            None if (lower == upper).all() else upper[rows],
            self.on_heap[rows].astype(float) if self.support.has_heap else None,
            pad(design.weights, least_step=32),
            np.float64(self.floor / self.unit),
            log_strays(lower, upper)[rows],
        )
