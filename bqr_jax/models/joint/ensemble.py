"""The curves of many draws, evaluated in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from bqr_jax.models.joint import bases, curves
from bqr_jax.models.joint.bases import Base
from bqr_jax.models.joint.model import Curves, JointRows, log_likelihood
from bqr_jax.models.joint.problem import JointProblem
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.sampling.runtime import map_draws, pad

_ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class Ensemble:
    """Every array in `curves` has a first axis of draws. A `matrix` has the user's terms."""

    problem: JointProblem
    curves: Curves

    def coefficients(self, quantiles: Sequence[float]) -> Float[np.ndarray, "sample quantile p"]:
        plane, _, spline = self.curves
        points, _ = bases.at_levels(self.problem.geometry.base, np.array(quantiles))
        heights = spline._replace(nodes=spline.nodes[0])(points)
        return self.problem.to_beta(plane[:, None] + self.curves.coefficients(heights))

    def features(self, matrix: np.ndarray) -> Float[np.ndarray, "... curve n"]:
        return self.curves.features(self.problem.covariates.internal(matrix).T)

    def crosses(self, matrix: np.ndarray) -> Bool[np.ndarray, "sample n"]:
        """Whether a row's quantile function falls anywhere. Its slope is least at a node."""
        distinct, inverse = np.unique(matrix, axis=0, return_inverse=True)
        features, slopes = self.features(distinct), np.asarray(self.curves.spline.slopes)
        falls = np.zeros((len(slopes), len(distinct)), bool)
        # Two rising curves, mixed with positive weights, need no closer look.
        suspects = np.ones(len(distinct), bool)
        if self.curves.loadings is not None:
            suspects = features.min(axis=(0, 1)) < 0
        for column in np.array_split(np.flatnonzero(suspects), suspects.sum() // _ROWS_AT_ONCE + 1):
            falls[:, column] = (slopes @ features[..., column]).min(axis=1, initial=1) <= 0
        return falls[:, inverse]


@dataclass(frozen=True)
class JointResponse:
    """The response's distribution at the rows of `matrix`. It is NaN where planes cross."""

    ensemble: Ensemble
    matrix: np.ndarray

    def density(self, values: np.ndarray) -> PerDrawAndRow:
        return self._in_order(np.exp(self.log_likelihood(values, values)))

    def cdf(self, values: np.ndarray) -> PerDrawAndRow:
        return self._in_order(special.expit(self._map(_logit_cdf, self.ensemble.curves, values)))

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow:
        return self._in_order(self._quantiles(np.broadcast_to(special.logit(levels), self._shape)))

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow:
        return self._quantiles(rng.logistic(size=self._shape))

    def log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> PerDrawAndRow:
        problem, fitted, values = self.ensemble.problem, self.ensemble.curves, np.empty(self._shape)
        for some, bounds, unit in (
            (lower == upper, [lower], problem.unit),
            (lower != upper, [lower, upper], 1),
        ):
            if some.any():
                rows, ends = replace(self, matrix=self.matrix[some]), (x[some] for x in bounds)
                values[:, some] = rows._map(log_likelihood, fitted, *ends) - np.log(unit)
        return values

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.ensemble.curves.plane), len(self.matrix)

    def _in_order(self, values: PerDrawAndRow) -> PerDrawAndRow:
        return np.where(self.ensemble.crosses(self.matrix), np.nan, values)

    def _quantiles(self, logits: PerDrawAndRow) -> PerDrawAndRow:
        problem, draws = self.ensemble.problem, (self.ensemble.curves, pad(logits))
        values = self._map(_quantiles, draws, np.zeros(len(self.matrix)))
        return problem.floor + problem.unit * values

    def _map(self, function: Callable, draws: Any, *bounds: np.ndarray) -> PerDrawAndRow:
        problem, rows = self.ensemble.problem, pad(np.arange(len(self.matrix)))
        lower, *upper = (problem.internal(bound)[rows] for bound in bounds)
        columns = problem.covariates.internal(self.matrix)[rows].T
        block = JointRows(columns, lower, upper[0] if upper else None, np.ones(len(rows)))
        return map_draws(function, draws, problem.geometry.base, block)[:, : len(self.matrix)]


def _logit_cdf(fitted: Curves, base: Base, rows: JointRows) -> Array:
    heights = rows.lower - fitted.plane @ rows.columns
    return curves.logit_cdf(fitted.spline, base, fitted.features(rows.columns), heights)


def _quantiles(draw: tuple[Curves, Array], base: Base, rows: JointRows) -> Array:
    fitted, logits = draw
    heights = fitted.spline(base.quantile(logits)).T * fitted.features(rows.columns)
    return fitted.plane @ rows.columns + heights.sum(axis=0)
