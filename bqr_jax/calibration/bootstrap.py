"""The multiplier bootstrap: a draw is the estimate plus a randomly weighted sum of influences.

The quantiles of a fit share their weights, so their draws are correlated as their estimates are.
Everything here takes NumPy's arrays or JAX's, so that a batch can compile it.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import fft

from bqr_jax.sampling.runtime import AnyArray

# A row near the fit has a sign that is in doubt. This share of that variance is counted, which
# makes up for the fit having drawn such rows towards itself.
SIGN_VARIANCE = 0.5
_STREAM = 2**32 - 3
_NEGLIGIBLE = 1e-14


class Influence(NamedTuple):
    """An estimate, and independent parts of its error, one in each row of the three matrices.

    `units` are the pulls of the rows, the clusters or a series' waves. `signs` are those of the
    rows whose signs are in doubt. `shared` is the part, such as a prior's, that no row explains.
    `log_sd_variance` is the sampling variance of the log standard errors, from the curvature.
    """

    estimate: Float[AnyArray, " p"]
    units: Float[AnyArray, "unit p"]
    signs: Float[AnyArray, "n p"]
    shared: Float[AnyArray, "k p"]
    log_sd_variance: AnyArray = 0.0

    @property
    def covariance(self) -> Float[AnyArray, "p p"]:
        return self.units.T @ self.units + self.signs.T @ self.signs + self.shared.T @ self.shared

    def times(self, matrix: Float[AnyArray, "p q"]) -> "Influence":
        """That of `estimate @ matrix`."""
        parts = self.estimate, self.units, self.signs, self.shared
        return Influence(*(each @ matrix for each in parts), self.log_sd_variance)  # type: ignore[call-arg]


class Multipliers(NamedTuple):
    """A nearly normal weight for each draw and unit, without an array of that size.

    The units are dealt, with random signs, into as many cells as there are draws. Two cosine
    transforms with more random signs between them then rotate the cells into draws (Ailon and
    Chazelle 2009). That costs one pass over the units, and keeps their covariance.
    """

    flips: Float[AnyArray, "2 n"]
    mixing: Float[AnyArray, "side side"]
    normals: Float[AnyArray, " sample"]

    @classmethod
    def of(cls, seed: int, draws: int, rows: int, purpose: int = 0) -> Self:
        rng, side = np.random.default_rng([seed, _STREAM, purpose]), math.ceil(draws**0.5)
        mixing, normals = rng.random((side, side)) - 0.5, rng.standard_normal(draws)
        return cls(np.sign(rng.random((2, rows)) - 0.5), np.sign(mixing), normals)

    def errors(self, influence: Influence) -> Float[AnyArray, "p sample"]:
        """Draws of the estimate's error, with a mean of zero."""
        xp, rows = influence.units.__array_namespace__(), self.flips.shape[1]
        pairs = zip((influence.units, influence.signs), self.flips, strict=True)
        parts = [*(part.T * flips[: len(part)] for part, flips in pairs), influence.shared.T]
        cells, total = self.mixing.size, 0
        for place, part in enumerate(parts):
            start = place * rows % cells
            padded = xp.pad(part, [(0, 0), (start, -(start + part.shape[1]) % cells)])
            total += padded.reshape(len(part), -1, cells).sum(axis=1)
        return self.rotate(total)

    def rotate(self, cells: Float[AnyArray, "p cell"]) -> Float[AnyArray, "p sample"]:
        side = len(self.mixing)
        cosines, squares = _cosines(side), cells.reshape(-1, side, side)
        squares = cosines @ (self.mixing * (cosines @ squares @ cosines.T)) @ cosines.T
        draws = side * squares.reshape(len(cells), -1)[:, : len(self.normals)]
        return draws - draws.mean(axis=1, keepdims=True)

    def studentised(
        self, errors: Float[AnyArray, "p sample"], influence: Influence, *, are_few: bool
    ) -> Float[AnyArray, "p sample"]:
        """Give each draw its own standard error, as Student's t does, since that is estimated too.

        If the units `are_few`, as clusters and waves may be, the variance of their sum of squares
        adds to that noise. It is largest along any direction that one unit decides.
        """
        xp, variances = errors.__array_namespace__(), influence.log_sd_variance
        to_axes = from_axes = xp.eye(len(errors))
        if are_few:
            whitening = matrix_power(covariance := influence.covariance, -0.5)
            units = influence.units @ whitening
            axes = xp.linalg.eigh((units.T * (units**2).sum(axis=1)) @ units)[1]
            variances = variances + ((units @ axes) ** 4).sum(axis=0)[:, None] / 4
            to_axes, from_axes = axes.T @ whitening, covariance @ whitening @ axes
        scaled = from_axes @ (
            xp.exp(variances + variances**0.5 * self.normals) * (to_axes @ errors)
        )
        return scaled - scaled.mean(axis=1, keepdims=True)


def matrix_power(matrix: Float[AnyArray, "p p"], exponent: float) -> Float[AnyArray, "p p"]:
    """Of a symmetric matrix, leaving out the directions in which it is not positive."""
    xp = matrix.__array_namespace__()
    values, axes = xp.linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE * abs(values).max(initial=0)
    return (axes * xp.where(is_kept, values, 1) ** exponent * is_kept) @ axes.T


@cache
def _cosines(size: int) -> Float[np.ndarray, "size size"]:
    return fft.dct(np.eye(size), type=4, norm="ortho")
