"""Spread each whole-number or coarsely rounded response evenly over its step.

The quantiles of such a response jump from one value to the next, so no interval can be honest about
them. Those of the spread response move smoothly, and rounding them gives the recorded response's
own (Machado and Santos Silva 2005).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bqr_jax.data.design import Design

# A step matters if a typical row ties with so many, and with this share of the root of the rows.
_FEWEST_TIED, _SHARE_OF_ROOT = 3, 0.25
# A value is a point mass, and is left as it is, if it has this many times the rows of either side.
_POINT_MASS = 10
# A value is common if it has this share of the second commonest's rows. On a grid, few are not.
_COMMON, _MOST_RARE = 0.05, 0.2
_ON_GRID, _ROUNDING = 1e-3, 1e-11
# In roots of the rows, the most weight that stands at one point of a step.
_HEAVIEST_POINT, _MOST_POINTS = 1 / 8, 20_000
_GOLDEN = (5**0.5 - 1) / 2


class Steps(NamedTuple):
    """The values that a response is recorded at, with the `edges` of their steps.

    An even grid has a `step`, and goes on without end from its first value.
    """

    values: Float[np.ndarray, " k"]
    edges: Float[np.ndarray, " k+1"]
    step: float = 0.0

    def halves(self, values: np.ndarray) -> Float[np.ndarray, "2 n"]:
        """How far each value's step reaches down and up."""
        if self.step:
            return np.full((2, len(values)), self.step / 2)
        places = self.edges[1:-1].searchsorted(values)
        return abs(self.edges[[places, places + 1]] - self.values[places])

    def tops(self, values: np.ndarray) -> np.ndarray:
        """The upper edge of the highest step whose own value is at most each of these."""
        slack = _ROUNDING * np.median(abs(self.values))
        if self.step:
            return self._on_grid(values + slack - self.step / 2) + self.step / 2
        tops = self.edges[self.values.searchsorted(values + slack, "right")]
        return np.where(values.clip(*self.edges[[0, -1]]) == values, tops, values)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """A response that is never negative stays so."""
        if not self.step:
            return self.values[self.edges[1:-1].searchsorted(values)]
        return self._on_grid(values).clip(
            self.values[0] % self.step if self.values[0] >= 0 else -np.inf
        )

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return self.values[0] + self.step * np.floor((values - self.values[0]) / self.step + 0.5)


class Jitter(NamedTuple):
    """How far the middle of each row's step lies from its response, and the step's width."""

    shifts: Float[Any, " n"]
    widths: Float[Any, " n"]

    @classmethod
    def of(cls, design: Design, resolution: float | None) -> "Jitter | None":
        """None if no row is spread. Censored rows never are."""
        is_exact = design.response.is_exact
        if resolution is not None:
            return (
                cls(0.0 * is_exact, resolution * is_exact) if resolution * is_exact.any() else None
            )
        if not (found := cls.of_values(design.response.lower[is_exact], design.copies[is_exact])):
            return None
        both = np.zeros((2, len(is_exact)))
        both[:, is_exact] = found
        return cls(*both)

    @classmethod
    def of_values(cls, values: np.ndarray, copies: np.ndarray | None = None) -> "Jitter | None":
        """The default for exact responses, of which there are so many `copies`."""
        if len(values) < 2:
            return None
        total, ordered = len(values) if copies is None else copies.sum(), np.sort(values)
        # Values that differ only by rounding error, as differences of decimals do, are one.
        is_new = np.diff(ordered) > _ROUNDING * abs(ordered[[0, -1]]).max()
        if not 1 < 1 + is_new.sum() <= total / 2:
            return None
        distinct = ordered[np.r_[True, is_new]]
        places = distinct.searchsorted(values, "right") - 1
        counts = np.bincount(places, copies)
        # The steps lie between the common values, so that a few stray ones cannot narrow them.
        second, most = np.sort(counts)[-2:]
        is_common = counts >= max(_COMMON * second, 2)
        if is_common.sum() < 2 or counts @ ~is_common > _MOST_RARE * (total - most):
            return None
        common, sizes = distinct[is_common], np.pad(counts[is_common], 1)
        is_spread = sizes[1:-1] < _POINT_MASS * np.maximum(sizes[:-2], sizes[2:])
        sizes, (halves, is_even) = sizes[1:-1][is_spread], _half_steps(common)
        if sizes @ sizes / sizes.sum() < max(_FEWEST_TIED, _SHARE_OF_ROOT * sizes.sum() ** 0.5):
            return None
        if not is_even and len(distinct) > len(values) / 2:
            return None  # Heavy weights alone make no grid.
        nearest = np.interp(distinct, common, np.arange(len(common))).round().astype(int)
        down, up = np.where(
            is_common, (is_spread * halves)[:, nearest], halves[:, nearest].min(axis=0)
        )
        return cls(((up - down) / 2)[places], (up + down)[places])

    @property
    def words(self) -> str:
        least, most = self.widths[self.widths > 0].min(), self.widths.max()
        step = f"a step of {most:.4g}" if np.isclose(least, most) else "the step to its neighbours"
        return f" Each response is spread evenly over {step}."

    def steps(self, design: Design) -> Steps:
        """A few stray values do not make a grid uneven."""
        values, step = design.response.lower[design.response.is_exact], float(self.widths.max())
        distinct, counts = np.unique(values, return_counts=True)
        origin = distinct[counts.argmax()]
        places = (values - origin) / step
        if np.mean(is_on := abs(places - places.round()) < _ON_GRID) > 1 - _MOST_RARE:
            return Steps(np.unique(values[is_on]), np.empty(0), step)
        padded = np.r_[2 * distinct[0] - distinct[1], distinct, 2 * distinct[-1] - distinct[-2]]
        return Steps(distinct, (padded[1:] + padded[:-1]) / 2)

    def share_below(self, gaps: Float[Any, "... n"]) -> Float[Any, "... n"]:
        """Of each row, given how far a fit lies above its response. It takes NumPy or JAX."""
        shares = ((gaps - self.shifts) / (self.widths + 1e-300) + 0.5).clip(0, 1)
        return gaps.__array_namespace__().where(self.widths > 0, shares, gaps > 0)

    def fewest_points(self, design: Design) -> Int[np.ndarray, " n"]:
        """How many rows a heavy one must be split into, for `points` to fill its step."""
        total = design.weights.sum()
        heaviest = max(_HEAVIEST_POINT * total**0.5, total / _MOST_POINTS, 1)
        return np.where(self.widths > 0, np.ceil(design.weights / heaviest), 1).astype(int)

    def points(self, design: Design, rows: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """What to add to these rows' responses, for a sampler that needs one number for each.

        Tied rows are sorted by their terms, and step round by the golden ratio. So any run of them
        fills the step far more evenly than random points would.
        """
        blocks = (each for block in design.rows.blocks.values() for each in block)
        keys = np.column_stack([design.rows.matrix, *blocks, design.response.value])[rows]
        ranks = np.lexsort(keys.T).argsort()
        return self.shifts[rows] + self.widths[rows] * ((ranks + 0.5) * _GOLDEN % 1 - 0.5)


def _half_steps(values: Float[np.ndarray, " k"]) -> tuple[Float[np.ndarray, "2 k"], bool]:
    """Down and up, and whether the grid is even. If not, they reach half way to the next value."""
    step = np.sort(gaps := np.diff(values))[(len(gaps) - 1) // 2]
    if (abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < _ON_GRID).all():
        return np.full((2, len(values)), step / 2), True
    sides = np.array([np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]])
    return np.minimum(sides / 2, np.maximum(sides.min(axis=0), step)), False
