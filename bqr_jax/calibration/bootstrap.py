"""The multiplier bootstrap: a draw is the estimate plus a randomly weighted sum of influences.

The quantiles of a fit share their weights, so their draws are correlated as their estimates are.
Everything here takes NumPy's arrays or JAX's, so that a batch can compile it.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import fft

from bqr_jax.sampling.runtime import AnyArray
from bqr_jax.terms import linalg

# A row near the fit has a sign that is in doubt. This share of that variance is counted, which
# makes up for the fit having drawn such rows towards itself.
SIGN_VARIANCE = 0.5
_STREAM = 2**32 - 3
_NEGLIGIBLE = 1e-14


class Influence(NamedTuple):
    """An estimate, and independent parts of its error, one in each row of the two matrices.

    `units` are the pulls of the rows, the clusters or a series' waves. `shared` is the rest, such
    as a prior's part, which is taken to move every quantile alike. `log_sd_variance` is the
    sampling variance of the log standard errors, from the noise in the curvature.
    """

    estimate: Float[AnyArray, " p"]
    units: Float[AnyArray, "unit p"]
    shared: Float[AnyArray, "k p"]
    log_sd_variance: AnyArray = 0.0

    @property
    def covariance(self) -> Float[AnyArray, "p p"]:
        return self.units.T @ self.units + self.shared.T @ self.shared

    def times(self, matrix: Float[AnyArray, "p q"]) -> "Influence":
        """That of `estimate @ matrix`."""
        estimate, units, shared, noise = self
        return Influence(estimate @ matrix, units @ matrix, shared @ matrix, noise)


class Multipliers(NamedTuple):
    """A nearly normal weight for each draw and unit, without an array of that size.

    The units are dealt, with random signs, into as many cells as there are draws. Two cosine
    transforms with more random signs between them then rotate the cells into draws (Ailon and
    Chazelle 2009). That costs one pass over the units, and keeps their covariance.
    """

    flips: Float[AnyArray, " unit"]
    mixing: Float[AnyArray, "side side"]
    normals: Float[AnyArray, " sample"]

    @classmethod
    def of(cls, seed: int, draws: int, units: int, purpose: int = 0) -> Self:
        rng, side = np.random.default_rng([seed, _STREAM, purpose]), math.ceil(draws**0.5)
        mixing, normals = rng.random((side, side)) - 0.5, rng.standard_normal(draws)
        return cls(np.sign(rng.random(units) - 0.5), np.sign(mixing), normals)

    @classmethod
    def from_key(cls, rng_key: PRNGKeyArray, draws: int, units: int) -> Self:
        """The same in compiled code."""
        side = math.ceil(draws**0.5)
        values = jax.random.normal(rng_key, (side**2 + draws + units,), np.float32).astype(float)
        mixing, normals, flips = jax.numpy.split(values, [side**2, side**2 + draws])
        return cls(2.0 * (flips > 0) - 1, 2.0 * (mixing > 0).reshape(side, side) - 1, normals)

    def errors(self, influence: Influence) -> Float[AnyArray, "p sample"]:
        """Draws of the estimate's error, with a mean of zero."""
        xp, (_, units, shared, _) = influence.units.__array_namespace__(), influence

        def dealt(parts: AnyArray) -> AnyArray:
            padded = xp.pad(parts, [(0, 0), (0, -parts.shape[1] % self.mixing.size)])
            return padded.reshape(len(parts), -1, self.mixing.size).sum(axis=1)

        # The shared parts fill the cells from the other end, however many units there are.
        return self.rotate(dealt(units.T * self.flips[: len(units)]) + dealt(shared.T)[:, ::-1])

    def rotate(self, cells: Float[AnyArray, "p cell"]) -> Float[AnyArray, "p sample"]:
        side = len(self.mixing)
        cosines, squares = _cosines(side), cells.reshape(-1, side, side)
        squares = cosines @ (self.mixing * (cosines @ squares @ cosines.T)) @ cosines.T
        draws = side * squares.reshape(len(cells), -1)[:, : len(self.normals)]
        return draws - draws.mean(axis=1, keepdims=True)

    def studentised(
        self, errors: Float[AnyArray, "p sample"], log_sd_variances: AnyArray
    ) -> Float[AnyArray, "p sample"]:
        """Give each draw its own standard error, as Student's t does, since that is estimated too.

        With nu degrees of freedom, the log of that factor has a mean and a variance of 1 / (2 nu).
        """
        xp = errors.__array_namespace__()
        variances = xp.reshape(log_sd_variances, (-1, 1))
        # The factors are bounded, or a few draws would decide the sd.
        scaled = errors * xp.exp(variances + variances**0.5 * self.normals.clip(-2.5, 2.5))
        return scaled - scaled.mean(axis=1, keepdims=True)

    def of_few_units(
        self, errors: Float[AnyArray, "p sample"], influence: Influence
    ) -> Float[AnyArray, "p sample"]:
        """Studentise for a sum of few squares, as of clusters, waves or heavily weighted rows.

        Whitened, its variance is about the sum of the fourth powers, and its root's is a quarter.
        """
        whitening = matrix_power(covariance := influence.covariance, -0.5)
        units = influence.units @ whitening
        axes = linalg.eigh((units.T * (units**2).sum(axis=1)) @ units)[1]
        along = self.studentised(axes.T @ whitening @ errors, ((units @ axes) ** 4).sum(axis=0) / 4)
        return covariance @ whitening @ axes @ along


def matrix_power(matrix: Float[AnyArray, "p p"], exponent: float) -> Float[AnyArray, "p p"]:
    """Of a symmetric matrix, leaving out the directions in which it is not positive."""
    xp = matrix.__array_namespace__()
    values, axes = linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE * abs(values).max(initial=0)
    return (axes * xp.where(is_kept, values, 1) ** exponent * is_kept) @ axes.T


def whitened(centred: Float[np.ndarray, "sample d"]) -> Float[np.ndarray, "sample d"]:
    """Uncorrelated coordinates, each as close to its own original as can be."""
    standard = centred / (centred.std(axis=0) + 1e-300)
    return standard @ matrix_power(standard.T @ standard / len(centred), -0.5)


@cache
def _cosines(size: int) -> Float[np.ndarray, "size size"]:
    return fft.dct(np.eye(size), type=4, norm="ortho")
