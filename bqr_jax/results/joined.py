"""A whole distribution for each row and draw, from quantiles that were fitted separately."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.data.jitter import Steps
from bqr_jax.data.response import Limits
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.results.tails import Tail

_LOG_ROOT = np.log(2 * np.pi) / 2


class _Outside(NamedTuple):
    """The values that lie in a tail of this `mass`, with that tail and their excess for each."""

    is_out: np.ndarray
    tail: Tail
    excesses: np.ndarray
    mass: float


@dataclass(frozen=True)
class Joined:
    """Between the sorted `knots`, the quantile is linear in the probit of its level.

    That is exact for a normal response. Beyond them are the lower and upper `tails`, and all is cut
    off at the `limits`. With `steps`, the distribution function and new responses are those of the
    recorded values, and the density and the quantiles are those of the spread ones.
    """

    knots: Float[np.ndarray, "sample n k"]
    levels: Float[np.ndarray, " k"]
    tails: tuple[Tail, Tail]
    limits: Limits
    steps: Steps | None

    def unrounded(self) -> Self:
        return replace(self, steps=None)

    def cdf(self, values: np.ndarray) -> PerDrawAndRow:
        probits, _, outside = self._place(self.steps.tops(values) if self.steps else values)
        levels = special.ndtr(probits)
        for side, (is_out, tail, excesses, mass) in enumerate(outside):
            levels[is_out] = abs(side - mass * np.exp(-tail.depths(excesses)))
        levels *= values >= self.limits.left
        return np.maximum(levels, values >= self.limits.right)

    def density(self, values: np.ndarray) -> PerDrawAndRow:
        return np.exp(self._log_density(values)) * (self.limits.clip(values) == values)

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow:
        probits, wanted = special.ndtri(self.levels), special.ndtri(levels)
        places = np.interp(wanted, probits, np.arange(len(probits)))
        first = np.minimum(places.astype(int), len(probits) - 2)
        start, end = self._knots(first), self._knots(first + 1)
        values = start + (places - first) * (end - start)
        shares = levels / self.levels[0], (1 - levels) / (1 - self.levels[-1])
        for sign, tail, share in zip((-1, 1), self.tails, shares, strict=True):
            values += sign * tail.excesses(-np.log(np.minimum(share, 1)))
        return self.limits.clip(values)

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow:
        values = self.icdf(rng.uniform(2.0**-53, size=self.knots.shape[:2]))
        return self.limits.clip(self.steps.rounded(values)) if self.steps else values

    def log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> PerDrawAndRow:
        """A rounded row's is per unit of its step, and one on a limit counts by its probability."""
        lower = np.where(lower <= self.limits.left, -np.inf, lower)
        upper = np.where(upper >= self.limits.right, np.inf, upper)
        widths = np.ones(len(lower))
        if self.steps:
            is_exact, (down, up) = lower == upper, self.steps.halves(lower)
            lower, upper = lower - is_exact * down, upper + is_exact * up
            widths = np.where(is_exact & (down + up > 0), down + up, 1)
        if (lower == upper).all():
            return self._log_density(lower)
        # A range in the upper half is measured from above, so that a far tail keeps its digits.
        start, end = self._sides(lower), self._sides(upper)
        between = np.where(start[0] > 0.5, start[1] - end[1], end[0] - start[0])
        with np.errstate(divide="ignore"):
            logs = np.log(between.clip(0) / widths)
        return np.where(lower == upper, self._log_density(lower), logs)

    def _log_density(self, values: np.ndarray) -> PerDrawAndRow:
        probits, slopes, outside = self._place(values)
        logs = -np.log(slopes) - probits**2 / 2 - _LOG_ROOT
        for is_out, tail, excesses, mass in outside:
            logs[is_out] = np.log(mass) + tail.log_density(excesses)
        return logs

    def _sides(self, values: np.ndarray) -> Float[np.ndarray, "2 sample n"]:
        """The probabilities below and above."""
        probits, _, outside = self._place(values)
        sides = special.ndtr(np.stack([probits, -probits]))
        for side, (is_out, tail, excesses, mass) in enumerate(outside):
            sides[side, is_out] = beyond = mass * np.exp(-tail.depths(excesses))
            sides[1 - side, is_out] = 1 - beyond
        return sides

    def _knots(self, places: np.ndarray) -> PerDrawAndRow:
        draws, rows, count = self.knots.shape
        return self.knots.ravel().take(count * np.arange(draws * rows).reshape(draws, -1) + places)

    def _place(self, values: np.ndarray) -> tuple[PerDrawAndRow, PerDrawAndRow, list[_Outside]]:
        """The probit of each value and the slope there, and those that lie in each tail."""
        probits, count = special.ndtri(self.levels), len(self.levels)
        # Counting along a leading axis is several times as quick as bisecting.
        first = (self._by_level[1:-1] <= values).sum(axis=0, dtype=np.min_scalar_type(count))
        start, end = self._knots(first), self._knots(first + 1)
        slopes = np.maximum(end - start, 1e-200) / np.diff(probits)[first]
        outside = []
        for tail, is_out, mass, excesses in (
            (self.tails[0], values < start, self.levels[0], start - values),
            (self.tails[1], values >= end, 1 - self.levels[-1], values - end),
        ):
            own = Tail(*(np.broadcast_to(each, is_out.shape)[is_out] for each in tail))
            outside.append(_Outside(is_out, own, excesses[is_out], mass))
        return probits[first] + (np.clip(values, start, end) - start) / slopes, slopes, outside

    @cached_property
    def _by_level(self) -> Float[np.ndarray, "k sample n"]:
        return np.ascontiguousarray(np.moveaxis(self.knots, -1, 0))
