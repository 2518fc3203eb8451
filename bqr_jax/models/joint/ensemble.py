"""The curves of many draws, evaluated in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from bqr_jax.models.base import PerDrawAndRow
from bqr_jax.models.joint import bases, curves
from bqr_jax.models.joint.bases import Base
from bqr_jax.models.joint.posterior import Curves, JointRows, row_log_likelihoods
from bqr_jax.models.joint.problem import JointProblem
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

    def log_density(self, matrix: np.ndarray, values: np.ndarray) -> PerDrawAndRow:
        logs = self._at_rows(row_log_likelihoods, self.curves, matrix, values)
        return logs - np.log(self.problem.unit)

    def log_probability(
        self, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> PerDrawAndRow:
        return self._at_rows(row_log_likelihoods, self.curves, matrix, lower, upper)

    def cdf(self, matrix: np.ndarray, values: np.ndarray) -> PerDrawAndRow:
        return special.expit(self._at_rows(_logit_cdf, self.curves, matrix, values))

    def quantiles(self, matrix: np.ndarray, logits: PerDrawAndRow) -> PerDrawAndRow:
        """Each draw's quantile for each row, at a level of its own."""
        values = self._at_rows(
            _quantiles, (self.curves, pad(logits)), matrix, np.zeros(len(matrix))
        )
        return self.problem.floor + self.problem.unit * values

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

    def _at_rows(
        self, function: Callable, draws: Any, matrix: np.ndarray, *bounds: np.ndarray
    ) -> PerDrawAndRow:
        rows = pad(np.arange(len(matrix)))
        lower, *upper = (self.problem.internal(bound)[rows] for bound in bounds)
        columns = self.problem.covariates.internal(matrix)[rows].T
        block = JointRows(columns, lower, upper[0] if upper else None, np.ones(len(rows)))
        return map_draws(function, draws, self.problem.geometry.base, block)[:, : len(matrix)]


def _logit_cdf(fitted: Curves, base: Base, rows: JointRows) -> Array:
    heights = rows.lower - fitted.plane @ rows.columns
    return curves.logit_cdf(fitted.spline, base, fitted.features(rows.columns), heights)


def _quantiles(draw: tuple[Curves, Array], base: Base, rows: JointRows) -> Array:
    fitted, logits = draw
    heights = fitted.spline(base.quantile(logits)).T * fitted.features(rows.columns)
    return fitted.plane @ rows.columns + heights.sum(axis=0)
