"""The quantiles of many rows' responses taken together, and what changing a covariate does to them.

The rows' distribution functions are averaged on a grid of responses and inverted, draw by draw
(Chernozhukov, Fernández-Val and Melly 2013). Each draw also gets the error that comes of the rows
being a sample, by the multiplier bootstrap.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.calibration.bootstrap import Influence, Multipliers
from bqr_jax.data.dependence import Dependence, are_few
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.transform import Transform
from bqr_jax.results.record import Fit
from bqr_jax.results.whole import Cases, Whole

# Every row is read under a few draws. How the other draws differ from those is measured on a share
# of the rows, or on all if there are only so many.
_FEW_DRAWS, _SHARE_OF_ROWS, _FEW_ROWS = 8, 0.05, 2000
_MOST_DRAWS, _FEWEST_DRAWS = 1000, 400
# The grid is this fine in probits, and reaches this far from each quantile.
_SPACING, _REACH = 0.2, 0.7
_GRID_ROWS = 4000


class _Curves(NamedTuple):
    """Functions of the response that are averaged over the rows, at the points of a `grid`."""

    grid: Float[np.ndarray, " g"]
    values: Float[np.ndarray, "curve sample g"]


class Population:
    """The rows of a `sample`, of which each question may weigh a part, at some `quantiles`."""

    def __init__(
        self, fit: Fit, sample: Design, quantiles: Sequence[float], transform: Transform
    ) -> None:
        self._sample, self._transform, count = sample, transform, len(sample.weights)
        self.whole = Whole(fit, _MOST_DRAWS if 2 * count <= _FEW_ROWS else _FEWEST_DRAWS)
        self._few, self._probits = Whole(fit, _FEW_DRAWS), special.ndtri(quantiles)
        self._multipliers = Multipliers.of(0, self.whole.count, count, purpose=3)

    def quantiles(self, rows: Rows, shares: np.ndarray) -> Float[np.ndarray, "sample quantile"]:
        """Of the rows that have `shares`, which add up to 1."""
        grid, (levels,) = self._averaged([rows], shares, lambda at, y, _: [at[0].cdf(y)])
        return self._transform.to_original(self._at(grid, *self._places(levels)))

    def slopes(
        self, before: Rows, after: Rows, widths: np.ndarray, shares: np.ndarray
    ) -> Float[np.ndarray, "sample quantile"]:
        """The unconditional partial effect (Firpo, Fortin and Lemieux 2009).

        It is the fall in the distribution function, for each unit of change, over the density.
        """

        def curves(at: Sequence[Any], values: np.ndarray, some: np.ndarray) -> list[np.ndarray]:
            levels = at[0].cdf(values)
            return [levels, (levels - at[1].cdf(values)) / widths[some], at[0].density(values)]

        grid, (levels, falls, densities) = self._averaged([before, after], shares, curves)
        first, share = self._places(levels)
        # A quantile that lies on a heap stays there.
        moves = np.diff(grid)[first] > 3 * self.whole.hair
        falls, densities = (self._at(each, first, share.clip(0, 1)) for each in (falls, densities))
        slopes = np.divide(falls, densities, out=0 * falls, where=moves & (densities > 0))
        values = self._transform.to_original(self._at(grid, first, share))
        return slopes / self._transform.to_model(values)[1]

    def _averaged(self, arms: list[Rows], shares: np.ndarray, curves: Callable) -> _Curves:
        members = np.flatnonzero(shares)
        grid, shares = self._grid(arms[0], shares), shares[members]

        def evaluate(whole: Whole, some: np.ndarray, reduce: Callable) -> list[np.ndarray]:
            def on_grid(first: Any, part: slice) -> np.ndarray:
                others = (whole.at(Cases((rows.take(some[part]),))) for rows in arms[1:])
                at, ones = [_unrounded(x) for x in (first, *others)], np.ones(len(some[part]))
                found = [reduce(np.array(curves(at, y * ones, some[part])), part) for y in grid]
                return np.stack(found, axis=-1)

            return whole.map(on_grid, Cases((arms[0].take(some),)))

        by_row = np.hstack(evaluate(self._few, members, lambda x, _: _mean(x)))
        chosen, weights = _subsample(shares)
        parts = evaluate(self.whole, members[chosen], lambda x, part: _filled(x) @ weights[part])
        means = shares @ by_row
        values = sum(parts) + (means - weights @ by_row[:, chosen])[:, None]

        # `Dependence` multiplies each row's score by its weight.
        scores = np.zeros((len(self._sample.weights), means.size))
        centred = np.hstack(list(by_row - means[:, None]))
        scores[members] = centred * (shares / self._sample.weights[members])[:, None]
        units = Dependence.of(self._sample, scores[:, len(grid) // 2]).totals(scores)
        errors = self._multipliers.errors(Influence(means.ravel(), units, 0 * units[:1]))
        if are_few(self._sample):
            errors = self._multipliers.studentised(errors, np.array(0.5 / len(units)))
        return _Curves(grid, values + errors.reshape(*means.shape, -1).swapaxes(1, 2))

    def _grid(self, rows: Rows, shares: np.ndarray) -> Float[np.ndarray, " g"]:
        """Roughly the population's quantiles, around those that are wanted. A heap gets two."""
        rng, steps = np.random.default_rng(0), np.arange(-30, 31) * _SPACING
        near = abs(steps[:, None] - self._probits).min(axis=1) <= _REACH
        cases = Cases((rows.take(rng.choice(len(shares), _GRID_ROWS, p=shares)),))

        def simulate(at: Any, part: slice) -> np.ndarray:
            return at.icdf(rng.uniform(2.0**-53, size=(self._few.count, len(cases.labels[part]))))

        parts = self._few.parts(_GRID_ROWS)
        pooled = np.hstack([simulate(self._few.at(cases.take(x)), x) for x in parts])
        # The ends hold the draws that stray far from the rest.
        levels = np.r_[0, special.ndtr(steps[near]), 1]
        points, hair = np.nanquantile(pooled, levels, method="inverted_cdf"), self.whole.hair
        tied, counts = np.unique(np.round(pooled[np.isfinite(pooled)] / hair), return_counts=True)
        heaps = hair * tied[counts > pooled.size / 200]
        points = points[abs(points[:, None] - heaps).min(axis=1, initial=np.inf) > hair]
        return np.unique(np.r_[points, heaps - hair, heaps + hair])

    def _places(self, levels: Float[np.ndarray, "sample g"]) -> tuple[np.ndarray, np.ndarray]:
        """In each draw, the step of the grid that holds each quantile, and how far along it is."""
        probits = special.ndtri(np.sort(levels).clip(1e-6, 1 - 1e-6))
        first = (probits[:, 1:-1, None] < self._probits).sum(axis=1)
        start, end = (np.take_along_axis(probits, x, axis=1) for x in (first, first + 1))
        return first, ((self._probits - start) / np.maximum(end - start, 1e-9)).clip(-1, 2)

    def _at(self, values: np.ndarray, first: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Interpolate. Across a heap, that gives the heap's own value."""
        is_grid, values = values.ndim == 1, np.broadcast_to(values, (len(first), values.shape[-1]))
        start, end = (np.take_along_axis(values, x, axis=1) for x in (first, first + 1))
        is_heap = is_grid & (end - start < 3 * self.whole.hair)
        return start + np.where(is_heap, 0.5, share) * (end - start)


def _subsample(shares: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Some rows and their shares, by systematic sampling in a random order."""
    if (count := max(int(_SHARE_OF_ROWS * len(shares)), _FEW_ROWS)) >= len(shares):
        return np.arange(len(shares)), shares
    order = np.random.default_rng(0).permutation(len(shares))
    places = shares[order].cumsum().searchsorted((np.arange(count) + 0.5) / count)
    chosen, counts = np.unique(order[places], return_counts=True)
    return chosen, counts / count


def _unrounded(at: Any) -> Any:
    """Quantiles of whole numbers jump, so effects are on those of the response before rounding."""
    return at.unrounded() if hasattr(at, "unrounded") else at


def _mean(values: Float[np.ndarray, "curve sample n"]) -> Float[np.ndarray, "curve n"]:
    """A row that has no value in any draw gets the other rows' mean."""
    counts, sums = (~np.isnan(values)).sum(axis=1), np.nan_to_num(values).sum(axis=1)
    others = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return np.where(counts > 0, sums / np.maximum(counts, 1), others)


def _filled(values: Float[np.ndarray, "curve sample n"]) -> np.ndarray:
    """A joint model has no value where a draw's quantiles cross. The others' mean stands in."""
    is_missing = np.isnan(values)
    return np.where(is_missing, _mean(values)[:, None], values) if is_missing.any() else values
