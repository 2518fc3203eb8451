"""Coordinates in which the posterior is nearly standard normal.

The ratios of `funnels.py` are whitened by the curvature. Their mean and spread still change with
the sizes, most of all where two terms can do the same work, and the coordinates follow that too.
`kernels/distributional.md` derives them.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from bqr_jax.models.distributional.funnels import Funnels
from bqr_jax.models.distributional.mode import Curvature, Normal
from bqr_jax.models.distributional.model import Parameters, Posterior
from bqr_jax.sampling.runtime import AnyArray

# The drift is worked out at these places along each score, and fitted by smooth steps at these.
_GRID, _STEPS = np.linspace(-4, 4, 17), np.linspace(-3, 3, 6)
# The weight of a window's draws in the scores' spread, and the least stiffness of an axis.
_TRUST, _SOFTEST = 0.8, 0.1


class Coordinates(NamedTuple):
    """A position z stands for a point of the `funnels`: `mean + spreads * z`, and more.

    The ratios gain z's dense part, stretched, times the `axes`, and a shift. The log stretches
    and the shift are smooth steps in each score, times the `drift`.
    """

    funnels: Funnels
    mean: Float[AnyArray, " d"]
    spreads: Float[AnyArray, " d"]
    axes: Float[AnyArray, "dense coefficient"]
    drift: Float[AnyArray, "step dense+coefficient"]

    @classmethod
    def at_mode(cls, curvature: Curvature) -> Self:
        coefficients, sizes = curvature.mode
        normal, sds = curvature.normal(coefficients, sizes), curvature.sds(sizes)
        # A size is known as well as the coefficients that the data decide.
        widths = (1 + 2 * curvature.members @ (1 - normal.variances / sds**2) ** 2) ** -0.5
        loadings, start = [], len(curvature.target.prior.scales)
        for slopes in (len(each.columns) for each in curvature.target.factors):
            loadings += (sizes * widths)[start + np.tril_indices(slopes, -1)[0]].tolist()
            start += slopes
        spreads = np.r_[loadings, np.ones(len(sizes))]
        mean = np.r_[0 * spreads, coefficients * np.sqrt(normal.information + sds**-2)]
        funnels = Funnels(np.log(sizes), widths, normal.information)
        return cls._around(mean, spreads, funnels, curvature)

    def retuned(self, positions: Float[np.ndarray, "sample d"], curvature: Curvature) -> Self:
        """Centred on some draws, with the curvature there and their own spread of the sizes."""
        variances = _TRUST * positions[:, : self._count].var(axis=0) + 1 - _TRUST
        spreads = self.spreads[: self._count] * np.sqrt(variances)
        return self._around(self.point(positions.mean(axis=0))[0], spreads, self.funnels, curvature)

    def parameters(
        self, position: Float[Array, " d"], target: Posterior, dtype: type = np.float64
    ) -> tuple[Parameters, Array]:
        """With the log of the Jacobian, up to a constant. `dtype` is that of the large products."""
        point, log_volume = self.point(position, dtype)
        at, log_jacobian = self.funnels.parameters(point, target)
        return at, log_volume + log_jacobian

    def point(
        self, positions: Float[AnyArray, "... d"], dtype: type = np.float64
    ) -> tuple[AnyArray, AnyArray]:
        xp, count = positions.__array_namespace__(), self._count
        logs, shifts = self._drifted(positions[..., :count].astype(dtype))
        dense = positions[..., count : count + len(self.axes)].astype(dtype)
        added = [0 * positions[..., :count], (xp.exp(logs) * dense) @ self.axes + shifts]
        return self.mean + self.spreads * positions + xp.concat(added, axis=-1), logs.sum(axis=-1)

    def position(self, points: Float[np.ndarray, "sample d"]) -> Float[np.ndarray, "sample d"]:
        """The inverse of `point`."""
        count, size = self._count, len(self.axes)
        first = (points - self.mean)[:, :count] / self.spreads[:count]
        logs, shifts = self._drifted(first)
        gaps = (points - self.mean)[:, count:] - shifts
        dense = np.linalg.solve(self.axes[:, :size].T, gaps[:, :size].T).T
        rest = (gaps - dense @ self.axes)[:, size:] / self.spreads[count + size :]
        return np.hstack([first, dense / np.exp(logs), rest])

    @property
    def _count(self) -> int:
        """Of the loadings and the scores."""
        return len(self.mean) - len(self.funnels.information)

    def _drifted(self, first: AnyArray) -> tuple[AnyArray, AnyArray]:
        both = _steps(first[..., -len(self.funnels.centres) :]) @ self.drift
        return both[..., : len(self.axes)], both[..., len(self.axes) :]

    @classmethod
    def _around(
        cls, mean: np.ndarray, spreads: np.ndarray, funnels: Funnels, curvature: Curvature
    ) -> Self:
        """`spreads` are those of the loadings and the scores."""
        scored = slice(len(spreads) - len(funnels.centres), len(spreads))
        logs = funnels.log_sizes(mean[scored] + spreads[scored] * _GRID[:, None])[0]
        sizes = np.exp(middle := logs[len(_GRID) // 2])
        sds = (funnels.information + curvature.sds(sizes) ** -2) ** -0.5
        normal = curvature.normal(coefficients := sds * mean[len(spreads) :], sizes)
        factor = normal.factor / sds[:, None]
        variances, rotation = np.linalg.eigh(factor.T @ factor)
        axes = factor @ rotation
        # An axis along which the ratios vary by more than 1 trades one term against another.
        overlaps = axes**2 * (1 - 1 / np.maximum(variances, 1))
        overlaps *= (sds**2 * funnels.information)[:, None]
        each = zip(curvature.members.tolil().rows, (logs - middle).T, strict=True)
        prior_sds = curvature.sds(sizes)
        drift = [_drift(*x, normal, coefficients, sds, prior_sds, overlaps) for x in each]
        # Any matrices would do, and those in single precision are twice as quick to apply.
        matrices = (np.ascontiguousarray(x, np.float32) for x in (axes.T, np.vstack(drift)))
        return cls(funnels, mean, np.r_[spreads, normal.spreads / sds], *matrices)


def _drift(
    members: list[int],
    changes: Float[np.ndarray, " grid"],
    normal: Normal,
    coefficients: np.ndarray,
    sds: np.ndarray,
    prior_sds: np.ndarray,
    overlaps: Float[np.ndarray, "coefficient dense"],
) -> Float[np.ndarray, "step dense+coefficient"]:
    """What the normal approximation says of the ratios, as one log size `changes`."""
    gains, growth = np.expm1(-2 * changes), np.ones((len(sds), len(changes)))
    growth[members] = np.sqrt(1 + np.outer((sds / prior_sds)[members] ** 2, gains))
    means = normal.moved(coefficients, members, prior_sds[members], gains)
    shifts = (means * growth - coefficients[:, None]) / sds[:, None]
    stiffness = 1 + 2 * (1 - 1 / growth[members].T) @ overlaps[members]
    wanted = np.hstack([-np.log(np.maximum(stiffness, _SOFTEST)) / 2, shifts.T])
    nearness = np.exp(-(_GRID[:, None] ** 2) / 8)
    return np.linalg.pinv(nearness * _steps(_GRID[:, None])) @ (nearness * wanted)


def _steps(scores: Float[AnyArray, "... size"]) -> Float[AnyArray, "... step"]:
    """Smooth steps at several places along each score, which are all zero at zero."""
    xp, places = scores.__array_namespace__(), _STEPS.astype(scores.dtype)
    steps = xp.tanh(0.8 * (scores[..., None] - places)) + np.tanh(0.8 * places)
    return steps.reshape(*scores.shape[:-1], -1)
