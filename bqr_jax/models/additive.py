"""What follows from `y = x'beta + error`, for any errors whose fitted quantile is zero."""

from abc import abstractmethod
from typing import Literal

import numpy as np

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError
from bqr_jax.models.base import Draws, Model, PerDrawAndRow

Method = Literal["log_prob", "log_interval_prob", "cdf", "icdf"]


class AdditiveModel(Model):
    """Predictions are of the response before any censoring or, with `uses_limits`, after it.

    A Tobit likelihood centres the errors on the clipped plane. It is used to fit, and never to
    predict.
    """

    has_errors = True

    @abstractmethod
    def errors(self, method: Method, draws: Draws, rows: Rows, *values: np.ndarray) -> np.ndarray:
        """Call a method of each draw's errors, on values by row or by draw and row."""

    @property
    @abstractmethod
    def has_density(self) -> np.ndarray:
        """The fitted rows that count by their density. The others count by their probability."""

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.within_limits(plane(draws, rows), rows)

    def error_density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return np.exp(self.errors("log_prob", draws, rows, values))

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        is_inside = self.within_limits(values, rows) == values
        return self.error_density(draws, rows, values - plane(draws, rows)) * is_inside

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        levels = self.errors("cdf", draws, rows, values - plane(draws, rows))
        left, right = rows.limits
        return (
            np.where(values >= right, 1, levels * (values >= left)) if self.uses_limits else levels
        )

    def icdf(self, draws: Draws, rows: Rows, levels: np.ndarray) -> PerDrawAndRow:
        errors = self.errors("icdf", draws, rows, levels)
        return self.within_limits(plane(draws, rows) + errors, rows)

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        shape = len(draws.variables["beta"]), len(rows.matrix)
        return self.icdf(draws, rows, rng.uniform(np.finfo(float).tiny, 1, shape))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        rows, response = self.design.rows.take(part), self.design.response
        centre = self.quantiles(draws, rows)
        exact = self.errors("log_prob", draws, rows, response.value[part] - centre)
        if (has_density := self.has_density[part]).all():
            return exact
        bounds = (bound[part] - centre for bound in response)
        return np.where(has_density, exact, self.errors("log_interval_prob", draws, rows, *bounds))


def plane(draws: Draws, rows: Rows) -> PerDrawAndRow:
    return draws.variables["beta"] @ rows.matrix.T


def check_limits(design: Design, name: str, instead: str) -> None:
    roles = set(design.formula.response)
    if roles == {"value"} or not roles <= {"value", "left", "right"}:
        raise InputError(
            f"{name} needs every row's censoring limit, which {design.formula.left_side} does "
            f"not give. Write censored(y, left=0) or censored(y, right=limit), or {instead}."
        )
