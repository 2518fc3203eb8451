"""The change of units between the user's coefficients and the ones that are sampled."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.terms import linalg
from bqr_jax.terms.sorting import argsort

_PILOT_ROUNDS = 8
# Gross outliers are drawn in to this many typical residuals, if any lies twice as far.
_FAR = 30


@dataclass(frozen=True)
class Standardised:
    """`beta = origin + unit * inverse(triangle) @ theta`, where `theta` is sampled.

    `origin` is a rough median regression and `unit` the typical size of its residuals, so `theta`
    is of order one. The whitened `matrix` has orthonormal columns under the weights. `centre` and
    `spread` describe the response alone, and set the scale of default priors.
    """

    matrix: Float[np.ndarray, "n p"]
    triangle: Float[np.ndarray, "p p"]
    inverse: Float[np.ndarray, "p p"]
    origin: Float[np.ndarray, " p"]
    offset: Float[np.ndarray, " n"]
    unit: float
    centre: Float[np.ndarray, " p"]
    spread: float

    @classmethod
    def of(cls, design: Design) -> "Standardised":
        given = design.rows.matrix, design.net_response.value, design.weights
        return cls.of_arrays(*given, design.response.is_bounded, design.rows.offset)

    @classmethod
    def of_arrays(
        cls, given: Any, value: Any, weights: Any, is_bounded: Any = True, offset: Any = 0.0
    ) -> "Standardised":
        """They may be NumPy's or JAX's."""
        xp, shares = given.__array_namespace__(), weights / weights.sum()
        triangle = linalg.qr_triangle(given * xp.sqrt(shares)[:, None])
        triangle *= xp.sign(xp.diag(triangle))[:, None]
        inverse = linalg.inv(triangle)
        matrix = given @ inverse

        centre = (shares @ value) * (shares @ matrix)
        squares = (value - matrix @ centre) ** 2
        # Heavy censoring hides the spread of the response, except among the rows that were seen.
        seen = shares * is_bounded
        spread = xp.sqrt(xp.maximum(shares @ squares, seen @ squares / seen.sum()))

        pilot, unit = median_plane(matrix, value, shares, smallest=1e-12 * spread)
        origin, offset = inverse @ pilot, matrix @ pilot + offset
        return cls(matrix, triangle, inverse, origin, offset, unit, inverse @ centre, spread)

    @property
    def jacobian(self) -> Float[np.ndarray, "p p"]:
        return self.unit * self.inverse

    def to_beta(self, theta: np.ndarray) -> np.ndarray:
        return self.origin + theta @ self.jacobian.T

    def to_theta(self, beta: np.ndarray) -> np.ndarray:
        return (beta - self.origin) @ self.triangle.T / self.unit

    def residual(self, value: np.ndarray) -> np.ndarray:
        """One value per row, on the scale of `matrix @ theta`."""
        return (value - self.offset) / self.unit


def least_squares(matrix: np.ndarray, value: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares on a whitened matrix, where the normal equations are safe."""
    weighted = matrix.T * weights
    return linalg.lstsq(weighted @ matrix, weighted @ value)[0]


def weighted_quantile(values: np.ndarray, quantile: Any, weights: np.ndarray) -> Any:
    """NumPy's "inverted_cdf", without the checks that are most of its cost on a few rows."""
    order = argsort(values)
    totals = weights[order].cumsum(dtype=float)
    return values[order[(totals / totals[-1]).searchsorted(quantile)]]


def typical_size(residuals: np.ndarray, shares: np.ndarray | None = None) -> float:
    """The mean size, or the ninth decile if a few residuals have lifted the mean above that."""
    sizes = np.abs(residuals)
    decile = np.quantile(sizes, 0.9, weights=shares, method="inverted_cdf")
    return float(min(np.average(sizes, weights=shares), decile or np.inf))


def median_plane(
    matrix: np.ndarray, value: np.ndarray, shares: np.ndarray, smallest: float
) -> tuple[np.ndarray, float]:
    """Reweighted least squares towards the median, so that no outlier sets the origin."""
    xp = matrix.__array_namespace__()

    def reweigh(_: Any, last: tuple) -> tuple:
        coefficients = least_squares(matrix, value, last[0])
        sizes = abs(value - matrix @ coefficients)
        unit = xp.maximum(shares @ sizes, smallest)
        return shares / xp.maximum(sizes / unit, 0.1), coefficients, unit

    start = shares, xp.zeros(matrix.shape[1]), xp.zeros(())
    if xp is not np:
        return jax.lax.fori_loop(0, _PILOT_ROUNDS, reweigh, start)[1:]
    return reduce(lambda last, number: reweigh(number, last), range(_PILOT_ROUNDS), start)[1:]


def resistant_plane(
    matrix: np.ndarray, value: np.ndarray, shares: np.ndarray, is_typical: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """A far response still tugs at a reweighted fit. Drawing it in leaves the median as it is.

    Gives the plane, and the values as drawn in.
    """
    for _ in range(5):
        plane, _unit = median_plane(matrix, value, shares, smallest=1e-12 * np.ptp(value))
        residuals = value - matrix @ plane
        far = _FAR * typical_size(residuals, shares * is_typical)
        if np.abs(residuals).max() <= 2 * far:
            break
        value = value - (residuals - np.clip(residuals, -far, far))
    return plane, value


def without_outliers(design: Design) -> Design:
    """The design with any gross outlier drawn in, so that it cannot set the units."""
    response, shares = design.response, design.weights / design.weights.sum()
    value = design.net_response.value
    matrix = Standardised.of(design).matrix
    shift = resistant_plane(matrix, value, shares, response.is_bounded)[1] - value
    return replace(design, response=Response(response.lower + shift, response.upper + shift))
