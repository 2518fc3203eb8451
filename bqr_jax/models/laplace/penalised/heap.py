"""The rows' scales where many responses lie on the lowest value, as claims and rainfall do on zero.

The quantile is then max(heap, f) for the sum of terms f, and a row on the heap counts as censored
there. Where f lies above the heap, such a row pulls as an exact one would. Elsewhere f is free to
go on smoothly below it, so no curve has to bend at the heap's edge.

The median may lie on the heap, where its residuals say nothing of any other quantile. So each
row's density comes from the mode of the `distributional` model, which has a part for the heap.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from bqr_jax.data.design import Design
from bqr_jax.data.jitter import Jitter
from bqr_jax.models.laplace.penalised.model import PenalisedParameters, PenalisedPosterior
from bqr_jax.models.laplace.penalised.scale import MOST_LOG_SPREAD, lowered

_FEWEST, _LEAST_SHARE, _FEWEST_OTHERS = 10, 0.05, 10
# Off the heap, each row's quantiles are worked out at these probits.
_PROBITS = np.linspace(-2, 3, 8)
# The density may vanish just above the heap, so it is read no nearer to it than this quantile.
_LEAST_LEVEL = 0.15


def lowest_heap(design: Design, jitter: Jitter | None) -> float | None:
    """The lowest of exact responses, if many lie on it and they are not spread over a step."""
    values, weights = design.response.lower, design.weights
    is_lowest = values == values.min()
    is_many = weights @ is_lowest >= max(_FEWEST, _LEAST_SHARE * weights.sum())
    is_tied = is_lowest.sum() > 1 or values.min() == 0
    is_spread = jitter is not None and jitter.widths[is_lowest].any()
    has_others = len(np.unique(values)) > _FEWEST_OTHERS
    is_heap = is_many and is_tied and has_others and not is_spread
    return float(values.min()) if is_heap and design.response.is_exact.all() else None


class HeapPilot(NamedTuple):
    """For the sampler's rows: the heap's probability, and off it, quantiles at `_PROBITS`.

    `levels` are the rows' own places in those distributions, and 0 on the heap. `parameters` is
    the location's effective number.
    """

    chances: Float[np.ndarray, " n"]
    quantiles: Float[np.ndarray, "probit n"]
    levels: Float[np.ndarray, " n"]
    parameters: float

    @classmethod
    def of(cls, design: Design, rows: np.ndarray, unit: float) -> Self:
        from bqr_jax.models.distributional.options import Distributional
        from bqr_jax.models.distributional.regression import DistributionalRegression

        model = DistributionalRegression(Distributional(heap=True, resolution=0), design)
        at, parameters = model.at_mode()
        latent = np.vstack(at.latent_quantiles(special.ndtr(_PROBITS)))
        # Quantiles that were cut off at a pile of highest values would have no slope.
        quantiles = replace(at.support, upper=np.inf).from_latent(latent)
        chances = np.ravel(at.heap)
        passed = (quantiles[1:] + quantiles[:-1] < 2 * design.response.lower).sum(axis=0)
        levels = chances + (1 - chances) * special.ndtr(_PROBITS)[passed]
        levels[model.problem.on_heap] = 0
        return cls(chances[rows], quantiles[:, rows] / unit, levels[rows], parameters)

    def scaled(self, target: PenalisedPosterior) -> PenalisedPosterior:
        """A row whose quantile is on the heap gets the scale that it would have at its edge."""
        tau, shares = target.quantile, target.weights / target.weights.sum()
        off = 1 - np.minimum(self.chances, tau)
        probits = special.ndtri(np.maximum(1 - (1 - tau) / off, _LEAST_LEVEL))
        log_slopes = np.log(np.diff(self.quantiles, axis=0) / np.diff(_PROBITS)[:, None] + 1e-12)
        middles = (_PROBITS[1:] + _PROBITS[:-1]) / 2
        hats = np.array([np.interp(probits, middles, each) for each in np.eye(len(middles))])
        logs = (hats * log_slopes).sum(axis=0) + probits**2 / 2 + np.log(np.sqrt(2 * np.pi) / off)
        typical = np.average(logs, weights=shares * (1 - self.chances))
        scale = lowered(tau * (1 - tau) * np.exp(typical), target, self.parameters)
        # A row that is sure to be on the heap pushes f down for many scales, so it gets the least.
        sureness = ((self.chances - tau) / (1 - tau)).clip(0) ** 4
        logs = (1 - sureness) * (logs - typical).clip(-MOST_LOG_SPREAD, MOST_LOG_SPREAD)
        return target._replace(spreads=np.exp(logs - sureness * MOST_LOG_SPREAD), fixed_scale=scale)

    def are_below(self, target: PenalisedPosterior) -> Bool[np.ndarray, " n"]:
        return self.levels < target.quantile

    def with_bounds(self, target: PenalisedPosterior) -> PenalisedPosterior:
        return target

    def start(self, at: PenalisedParameters) -> PenalisedParameters:
        return at
