"""The tails beyond a grid of quantiles, learnt from the rows that lie in them.

A row's excess over its outermost quantile, divided by that row's spread, has a generalised Pareto
distribution (Pickands 1975). Its index is not negative, so no response is ever impossible. The
posterior of its two parameters is worked out on a grid.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from bqr_jax.data.dependence import Dependence
from bqr_jax.data.design import Design

# The index has an exponential prior with this mean. From an index of 1, the tail has no mean.
_PRIOR_INDEX, _MOST_INDEX = 0.25, 3.0
_CELLS, _MOST_ROWS = 64, 2000
# In spreads. Rows that are tied with the quantile exceed it by this.
_LEAST_EXCESS = 1e-7


class Tail(NamedTuple):
    """For each draw. `depths` are how far the logarithm of the tail's probability has fallen."""

    scale: Float[np.ndarray, "sample #n"]
    shape: Float[np.ndarray, "sample 1"]

    @classmethod
    def of(
        cls,
        excesses: Float[np.ndarray, "2 n"],
        design: Design,
        count: int,
        rng: np.random.Generator,
    ) -> Self:
        """From the bounds on each row's excess. Only a row that is known to have one counts."""
        is_beyond = excesses[0] > -_LEAST_EXCESS
        if not is_beyond.any():
            return cls(np.full((count, 1), _LEAST_EXCESS), np.full((count, 1), _PRIOR_INDEX))
        weights = design.weights / _design_effect(excesses[0], is_beyond, design)
        ends, weights = _pooled(excesses[:, is_beyond].clip(_LEAST_EXCESS), weights[is_beyond])
        # One pass over a wide grid finds the mass, and another resolves it.
        middle = np.log(np.median(ends[0]))
        box = np.array([[middle - 4, middle + 4], [0, _MOST_INDEX]])
        for _ in range(2):
            steps = np.ptp(box, axis=1, keepdims=True) / _CELLS
            axes = box[:, :1] + steps * (np.arange(_CELLS) + 0.5)
            points = np.reshape(np.meshgrid(*axes), (2, -1))
            logs = cls(np.exp(points[:1].T), points[1:].T)._log_likelihood(*ends) @ weights
            # The prior is flat in the log scale, but for a slight pull where all are censored.
            logs -= points[1] / _PRIOR_INDEX + (points[0] - middle) ** 2 / 8
            kept = points[:, logs > logs.max() - 10]
            box = np.column_stack([kept.min(axis=1), kept.max(axis=1)]) + steps * [-0.5, 0.5]
        masses = np.exp(logs - logs.max())
        drawn = rng.choice(points, count, p=masses / masses.sum(), axis=1)
        drawn += steps * rng.uniform(-0.5, 0.5, drawn.shape)
        return cls(np.exp(drawn[:1].T), drawn[1:].T.clip(1e-6))

    def excesses(self, depths: np.ndarray) -> np.ndarray:
        return self.scale * np.expm1(self.shape * depths) / self.shape

    def depths(self, excesses: np.ndarray) -> np.ndarray:
        return np.log1p(self.shape * excesses / self.scale) / self.shape

    def log_density(self, excesses: np.ndarray) -> np.ndarray:
        return -(1 + self.shape) * self.depths(excesses) - np.log(self.scale)

    def beyond(self, depth: float) -> "Tail":
        """The excesses over a quantile that is this much further out."""
        return self._replace(scale=self.scale * np.exp(self.shape * depth))

    def _log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        logs, is_open = self.log_density(lower), lower < upper
        near, far = self.depths(lower[is_open]), self.depths(upper[is_open])
        logs[:, is_open] = np.log(1e-300 - np.expm1(near - far)) - near
        return logs


def _design_effect(excesses: np.ndarray, is_beyond: np.ndarray, design: Design) -> float:
    """How many times clusters, time and sampling weights raise the variance of the scale."""
    sizes = np.log1p(excesses.clip(0) / (np.median(excesses[is_beyond].clip(0)) + _LEAST_EXCESS))
    scores = is_beyond * (sizes - np.average(sizes, weights=is_beyond * design.weights))
    variance = Dependence.of(design, scores).variance(scores[:, None]).item()
    return max(variance / (design.weights @ scores**2 + 1e-300), 1)


def _pooled(ends: Float[np.ndarray, "2 n"], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Many excesses are rounded to within a hundredth of themselves, and ties are merged."""
    if len(weights) <= _MOST_ROWS:
        return ends, weights
    rounded, places = np.unique(np.round(np.log(ends) * 50), axis=1, return_inverse=True)
    return np.exp(rounded / 50), np.bincount(places.ravel(), weights)
