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
_ON_GRID = 1e-3
# In roots of the rows, the most weight that stands at one point of a step.
_HEAVIEST_POINT = 1 / 8
_GOLDEN = (5**0.5 - 1) / 2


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
        if not (found := cls.of_values(design.response.lower[is_exact], _copies(design)[is_exact])):
            return None
        both = np.zeros((2, len(is_exact)))
        both[:, is_exact] = found
        return cls(*both)

    @classmethod
    def of_values(cls, values: np.ndarray, copies: np.ndarray | None = None) -> "Jitter | None":
        """The default for exact responses, of which there are so many `copies`."""
        total = len(values) if copies is None else copies.sum()
        if not 1 < 1 + np.count_nonzero(np.diff(np.sort(values))) <= total / 2:
            return None
        distinct, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places, copies)
        padded = np.pad(counts, 1)
        is_spread = counts < _POINT_MASS * np.maximum(padded[:-2], padded[2:])
        tied = np.average(counts[is_spread], weights=counts[is_spread])
        if tied < max(_FEWEST_TIED, _SHARE_OF_ROOT * counts[is_spread].sum() ** 0.5):
            return None
        down, up = is_spread * _half_steps(distinct)
        return cls(((up - down) / 2)[places], (up + down)[places])

    @property
    def words(self) -> str:
        least, most = self.widths[self.widths > 0].min(), self.widths.max()
        step = f"a step of {most:.4g}" if np.isclose(least, most) else "the step to its neighbours"
        return f" Each response is spread evenly over {step}."

    def share_below(self, gaps: Float[Any, "... n"]) -> Float[Any, "... n"]:
        """Of each row, given how far a fit lies above its response. It takes NumPy or JAX."""
        shares = ((gaps - self.shifts) / (self.widths + 1e-300) + 0.5).clip(0, 1)
        return gaps.__array_namespace__().where(self.widths > 0, shares, gaps > 0)

    def fewest_points(self, design: Design) -> Int[np.ndarray, " n"]:
        """How many rows a heavy one must be split into, for `points` to fill its step."""
        heaviest = max(_HEAVIEST_POINT * design.weights.sum() ** 0.5, 1)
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


def _copies(design: Design) -> Float[np.ndarray, " n"]:
    return design.weights if design.sampling is None else design.weights / design.sampling


def _half_steps(distinct: Float[np.ndarray, " k"]) -> Float[np.ndarray, "2 k"]:
    """Down and up. Off an even grid, as for logs of counts, they reach half way to the next."""
    gaps = np.diff(distinct)
    if (abs((steps := gaps / gaps.min()) - steps.round()) < _ON_GRID).all() and steps.max() < 1e6:
        return np.full((2, len(distinct)), gaps.min() / 2)
    sides = np.array([np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]])
    return np.minimum(sides, 2 * sides.min(axis=0)) / 2
