"""Where the response can lie: its bounds, its grid, and any heap at its lowest value.

A bound that no row reaches is soft. The model is then one of a latent value v, where

    v = y + w log(1 - exp(-(y - lower) / w)) - w log(1 - exp(-(upper - y) / w)).

That is y itself a few widths w from the bounds, and is logarithmic next to them. A bound that some
rows lie on is hard: those rows are censored there, and predictions are cut off at it.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError
from bqr_jax.models import rounding
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.terms.standardise import Standardised, typical_size, weighted_quantile

# A value is a pile if so many rows, and such a share of them, lie on it.
_FEWEST_IN_PILE, _SHARE_IN_PILE = 10, 0.05
# A pile between the bounds is allowed for from the first share of the rows, up to the second.
_LARGE_PILE, _LARGEST_PILE = 0.2, 0.4
# The lowest value is a heap if it has this many rows, and this many times those of the next.
_FEWEST_ON_HEAP, _TIMES_NEXT = 5, 2
# Responses are percentages if so many lie above this, and none above 100.
_FEWEST_NEAR_TOP, _NEAR_TOP = 5, 95
# A grid is allowed for if its step is this share of a typical residual.
_FINEST_STEP, _ON_GRID = 0.05, 1e-3
# w is at most this share of a typical residual, and at most this share of rows lie within w.
_WIDTH, _SHARE_WITHIN = 0.5, 0.1


class Tally(NamedTuple):
    """The distinct exact responses, and how often each was recorded."""

    values: Float[np.ndarray, " k"]
    counts: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, design: Design) -> Self:
        """Weights may be a table's counts, but a continuous response's heavy row is no pile."""
        is_exact, copies = design.response.is_exact, design.copies
        values, places = np.unique(design.response.lower[is_exact], return_inverse=True)
        rows, weighted = cls(values, np.bincount(places)), np.bincount(places, copies[is_exact])
        is_table = rows.is_on_grid(1) and len(values) > np.ptp(values) / 2
        return cls(values, np.where(is_table | (values == 0), weighted, rows.counts))

    @property
    def is_pile(self) -> Bool[np.ndarray, " k"]:
        return self.counts >= max(_FEWEST_IN_PILE, _SHARE_IN_PILE * self.counts.sum())

    def piles_between(self, lower: float, upper: float) -> Bool[np.ndarray, " k"]:
        is_large = self.is_pile & (self.counts > _LARGE_PILE * self.counts.sum())
        return is_large & (lower < self.values) & (self.values < upper)

    def grid_step(self, finest: float) -> float:
        """Responses lie on a grid if they are evenly spaced and repeated twice on average."""
        if not 1 < len(self.values) <= self.counts.sum() / 2:
            return 0.0
        step = (span := np.ptp(self.values)) / np.round(span / np.diff(self.values).min())
        return step if step >= finest and self.is_on_grid(step) else 0.0

    def is_on_grid(self, step: float) -> bool:
        places = (self.values - self.values[:1]) / step
        return bool(len(places) and (abs(places - places.round()) < _ON_GRID).all())


@dataclass(frozen=True)
class Support:
    """`soft` has the soft bounds, and infinities for others. `origin` is a point of any grid."""

    lower: float
    upper: float
    step: float
    has_heap: bool
    origin: float | None = None
    soft: tuple[float, float] = (-np.inf, np.inf)
    width: float = 1.0

    @classmethod
    def of(cls, options: Distributional, design: Design) -> Self:
        response, tally = design.response, Tally.of(design)
        if options.bounds is None:
            lower, upper = _usual_bounds(design, tally)
        else:
            lower, upper = _given_bounds(options.bounds, response)
        has_heap = _has_heap(options.heap, response, tally, lower)
        lower = tally.values[0] if has_heap else lower
        is_off = ~(has_heap & (response.upper <= lower))
        # The rows on a heap keep a trace of weight, so that every term has some.
        rest = replace(design, weights=design.weights * np.where(is_off, 1, 1e-6)).parts[0]
        units = Standardised.of(rest)
        size = units.unit * typical_size(units.residual(response.value), rest.weights)
        if (step := options.resolution) is None:
            step = tally.grid_step(_FINEST_STEP * size)
            # Rounding keeps the errors from collapsing on a pile that is not at a bound.
            if not step and (is_pile := tally.piles_between(lower, upper)).any():
                _check_piles(tally, is_pile)
                step = rounding.settled(None, rest, units)
        origin = tally.values[0] if step and tally.is_on_grid(step) else None
        found = cls(float(lower), float(upper), float(step), has_heap, origin)
        return found._softened(
            Response(*np.array(response)[:, is_off]), design.weights[is_off], size
        )

    def options(self, given: Distributional) -> Distributional:
        """With what was read from the responses filled in, so that a saved fit keeps it."""
        return replace(given, bounds=self.ends, resolution=self.step, heap=self.has_heap)

    @property
    def ends(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def words(self) -> str:
        words = [f"is at least {self.lower:g}"] * bool(np.isfinite(self.lower))
        words += [f"is at most {self.upper:g}"] * bool(np.isfinite(self.upper))
        words += [f"has a heap at {self.lower:g}"] * self.has_heap
        words += [f"is rounded to {self.step:.4g}"] * (self.step > 0)
        return f" response: {', '.join(words)}." * bool(words)

    def is_on_heap(self, response: Response) -> Bool[np.ndarray, " n"]:
        return self.has_heap & (response.upper <= self.lower)

    def latent_bounds(self, response: Response) -> Response:
        """What is known of each row's latent value, unless the row is on the heap."""
        # A censoring point on the grid takes in the whole of its own cell.
        ends = np.nan_to_num(response, posinf=0, neginf=0)
        is_cell = (self.origin is not None) & (
            abs(self.on_grid(ends) - ends) < _ON_GRID * self.step
        )
        down, up = (response.is_exact | is_cell) * self.step / 2
        lower = np.where(response.lower <= self.lower, -np.inf, response.lower - down)
        upper = np.where(response.upper >= self.upper, np.inf, response.upper + up)
        return Response(self.to_latent(lower), self.to_latent(upper))

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        below, above = self._log_shares(values)
        return values + self.width * (below - above)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """Of `to_latent`."""
        below, above = self._log_shares(values)
        return np.log(np.exp(-below) + np.exp(-above) - 1)

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        (lower, upper), width, values = self.soft, self.width, latent
        if np.isfinite(lower):
            values = lower + width * np.logaddexp(0, (latent - lower) / width)
        if np.isfinite(upper):
            values = values - width * np.logaddexp(0, (latent - upper) / width)
        return values.clip(self.lower, self.upper)

    def on_grid(self, values: np.ndarray, whole: Any = np.round) -> np.ndarray:
        if self.origin is None:
            return values
        return self.origin + self.step * whole(((values - self.origin) / self.step).round(9))

    def _log_shares(self, values: np.ndarray) -> list[Any]:
        def log_share(bound: float, sign: int) -> Any:
            if np.isinf(bound):
                return 0.0
            with np.errstate(divide="ignore"):
                return np.log(-np.expm1(-np.maximum(sign * (values - bound), 0) / self.width))

        return list(map(log_share, self.soft, (1, -1)))

    def _softened(self, rows: Response, weights: np.ndarray, residual: float) -> Self:
        """With its soft bounds and their width, from the rows that are off any heap.

        Beside a heap on a grid, the lower bound is the edge of the heap's cell.
        """
        least = self.lower + self.has_heap * self.step / 2
        lower = least if (rows.upper > least).all() else -np.inf
        upper = self.upper if (rows.lower < self.upper).all() else np.inf
        gaps = np.minimum(rows.value - lower, upper - rows.value)
        near = weighted_quantile(np.where(gaps > 0, gaps, np.inf), _SHARE_WITHIN, weights)
        return replace(self, soft=(lower, upper), width=float(min(_WIDTH * residual or 1, near)))


def _usual_bounds(design: Design, tally: Tally) -> tuple[float, float]:
    """Responses that are never negative have a bound of 0, and proportions have 1 too.

    That is not so of a logarithm, or of what a left limit hides. A pile at either end is a bound.
    """
    response, formula, (values, counts) = design.response, design.formula, tally
    ends, lower, upper = np.array(response)[np.isfinite(response)], -np.inf, np.inf
    may_be_negative = "left" in formula.limits or re.search(r"\blog\d*\(", formula.left_side)
    if ends.min() >= 0 and (response.upper[~response.is_exact] > 0).all() and not may_be_negative:
        lower = 0.0
        if np.isfinite(response.upper).all():
            is_percentage = ends.max() <= 100 and counts @ (values > _NEAR_TOP) >= _FEWEST_NEAR_TOP
            upper = 1.0 if ends.max() <= 1 else 100.0 if is_percentage else np.inf
    if tally.is_pile[:1].any() and values[0] <= max(response.lower.min(), lower):
        lower = values[0]
    if tally.is_pile[-1:].any() and values[-1] >= response.upper.max():
        upper = values[-1]
    return lower, upper


def _given_bounds(
    given: tuple[float | None, float | None], response: Response
) -> tuple[float, float]:
    lower, upper = (
        -np.inf if given[0] is None else given[0],
        np.inf if given[1] is None else given[1],
    )
    if (is_outside := (response.upper < lower) | (response.lower > upper)).any():
        raise InputError(
            f"{is_outside.sum()} responses, such as {response.value[is_outside][0]:g}, lie outside "
            f"the `bounds` of {lower:g} and {upper:g}. Correct them, or widen the bounds."
        )
    return lower, upper


def _check_piles(tally: Tally, is_pile: Bool[np.ndarray, " k"]) -> None:
    place = np.argmax(tally.counts * is_pile)
    if (share := tally.counts[place] / tally.counts.sum()) > _LARGEST_PILE:
        raise InputError(
            f"{share:.0%} of the responses are {tally.values[place]:g}, with "
            f"{tally.counts[:place].sum():.0f} below that, and only the lowest value can be a "
            'heap. Correct those below it if they are errors, or use model="laplace".'
        )


def _has_heap(given: bool | None, response: Response, tally: Tally, lower: float) -> bool:
    """A censored row that might be on the heap would leave its probability in doubt."""
    values, counts = tally
    is_possible = len(values) > 3 and (response.lower[~response.is_exact] >= values[0]).all()
    if given and not is_possible:
        raise InputError(
            "A heap needs an exact lowest response, at least three other values, and no censored "
            "row that could be on it. Leave `heap` out."
        )
    if given is not None or not is_possible:
        return bool(given)
    return bool(values[0] == lower and counts[0] >= max(_FEWEST_ON_HEAP, _TIMES_NEXT * counts[1]))
