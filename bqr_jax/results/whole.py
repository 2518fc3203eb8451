"""The response's whole distribution at each row, draw by draw, from a fit or a stack."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from bqr_jax.data.design import Rows
from bqr_jax.data.jitter import Jitter, Steps
from bqr_jax.data.response import Limits, Response
from bqr_jax.data.transform import Scale
from bqr_jax.errors import InputError
from bqr_jax.models.laplace.penalised.heap import lowest_heap
from bqr_jax.models.protocols import HasAllQuantiles, has_assumed_shape
from bqr_jax.models.response import PerDrawAndRow, ResponseDistribution
from bqr_jax.results import diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.joined import Joined
from bqr_jax.results.record import Fit, ResponseKind
from bqr_jax.results.stacking import Stack
from bqr_jax.results.tails import Tail
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import in_parallel

Result = TypeVar("Result")

FEWEST_QUANTILES = 19
# They must reach this far out, or the tails would be most of the distribution.
_LEAST_REACH = 0.1
_FIFTIETHS = [step / 50 for step in range(1, 50)]
_NUMBERS_AT_ONCE, _OWN_NUMBERS = 2**22, 8
# A tail is learnt from beyond the outermost quantile that has so many rows there, if that lies in
# the outer quarter.
_FEWEST_IN_TAIL, _WIDEST_TAIL = 25, 0.25
# A row's spread counts as at least this share of the average, where its quantiles nearly meet.
_LEAST_SPREAD, _TYPICAL_ROWS = 0.25, 200
# The gap between a value and what lies just below it, in the responses' spread and in their size.
_HAIR, _LEAST_HAIR = 1e-7, 1e-10
# In that spread. A plane that rests on a heap is this near it.
_ON_HEAP = 1e-3


class Cases(NamedTuple):
    """The same rows, as each of a stack's fits reads them."""

    each: tuple[Rows, ...]

    @property
    def labels(self) -> pd.Index:
        return self.each[0].labels

    @property
    def limits(self) -> Limits:
        left, right = np.array([rows.limits for rows in self.each]).swapaxes(0, 1)
        return Limits(left.min(axis=0), right.max(axis=0))

    def take(self, part: slice | np.ndarray) -> "Cases":
        return Cases(tuple(rows.take(part) for rows in self.each))


class Whole:
    """A model's own distribution or, if there are `levels`, one that joins its quantiles at those.

    It uses about `most_draws` draws. With a `quantile`, it is that of the errors fitted there. On
    the "original" `scale`, joined quantiles are carried back before they are given tails, and
    `transform` is what is left to undo.
    """

    def __init__(
        self,
        idata: InferenceData | Stack,
        most_draws: int,
        quantile: float | None = None,
        scale: Scale = "model",
    ) -> None:
        self.source = source = idata if isinstance(idata, Stack) else Fit.of(idata)
        if isinstance(source, Stack) and quantile is not None:
            raise InputError("A stack has no errors of its own. Leave `quantile` out.")
        self.levels = grid_of(source) if quantile is None else None
        if not (self.levels or has_own_distribution(source) or quantile is not None):
            raise InputError(_refusal(source))
        if isinstance(source, Stack):
            fits, self._weights = list(source.used.values()), source.weights[list(source.used)]
        else:
            has_joint_draws = self.levels or isinstance(source.model, HasAllQuantiles)
            fits, self._weights = [source.drawn if has_joint_draws else source.drawn.working], [1.0]
        self._fits = [fit.thinned(most_draws) for fit in fits]
        self.lead, self.count = self._fits[0], min(fit.num_draws for fit in self._fits)
        # The fitted quantile whose errors these are.
        self.quantile = None
        if not (self.levels or isinstance(self.lead.model, HasAllQuantiles)):
            self.quantile = self.lead.quantile(quantile)
        elif quantile is not None:
            self.lead.quantile(quantile)
        if quantile is None and self.quantile and self.interval != "prior":
            diagnostics.warn_of(diagnostics.assumed_shape(self.lead))
        whole, nothing = self.lead.transform(scale), self.lead.transform("model")
        self._undone, self.transform = (whole, nothing) if self.levels else (nothing, whole)
        low, middle, high = np.quantile(
            np.unique(self.lead.design.response.value), [0.25, 0.5, 0.75]
        )
        self._size = high - low
        self.hair = max(_HAIR * self._size, _LEAST_HAIR * abs(middle))

    @property
    def interval(self) -> str:
        """What the headings of results call its intervals."""
        if isinstance(self.source, Stack):
            return "blended"
        return self.lead.interval if "posterior" in self.source.groups else "prior"

    @property
    def likelihood_kind(self) -> str:
        if not self.levels:
            return self.lead.model.likelihood_kind
        return "density" if self._heap is None else "density with a point mass"

    def cases(self, data: Any, given: Any = None, response: ResponseKind | None = None) -> Cases:
        """Encode the rows, and warn of any that lie beyond the data."""
        if isinstance(self.source, Stack) and data is not None:
            data = self.source.complete(data)
        each = [fit.rows(data, given, response) for fit in self._fits]
        if data is not None:
            for fit, rows in zip(self._fits, each, strict=True):
                diagnostics.warn_of(diagnostics.extrapolation(fit, rows, are_left_out=True))
        elif isinstance(self.source, Stack):
            orders = [self.source.orders[name] for name in self.source.used]
            each = [x.take(y[orders[0].argsort()]) for x, y in zip(each, orders, strict=True)]
        return Cases(tuple(each))

    def at(self, cases: Cases) -> ResponseDistribution:
        if not self.levels:
            return self.lead.model.response(self._own_draws, cases.each[0])
        knots, limits = self._knots(cases), self._limits(cases)
        spreads = self._spreads(knots, limits)
        lower, upper = (
            tail._replace(scale=tail.scale * np.maximum(spread, least))
            for (tail, least), spread in zip(self._tails, spreads, strict=True)
        )
        return Joined(knots, np.array(self.levels), (lower, upper), limits, self._steps)

    def map(self, function: Callable[[Any, slice], Result], cases: Cases) -> list[Result]:
        """Apply a function to the distributions of each slice of the rows, on every core."""
        first, *others = self.parts(len(cases.labels))

        def run(part: slice) -> Result:
            return function(self.at(cases.take(part)), part)

        # The first works out what they all share.
        return [run(first), *in_parallel(run, others, Progress(0, show=False))]

    def parts(self, count: int) -> Iterator[slice]:
        size = max(_NUMBERS_AT_ONCE // (self.count * (len(self.levels or ()) or _OWN_NUMBERS)), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def ranks(self, at: Any, lower: np.ndarray, upper: np.ndarray) -> Float[np.ndarray, "2 s n"]:
        """The chances of lying below each lower bound, and of lying at or below each upper one."""
        ends = (np.nan_to_num(x, posinf=0, neginf=0) for x in (lower - self.hair, upper))
        below, within = map(at.cdf, ends)
        return np.stack([below * np.isfinite(lower), np.maximum(within, np.isinf(upper))])

    @cached_property
    def _own_draws(self) -> Any:
        return self.lead.draws(self.quantile or self.lead.quantile())

    @cached_property
    def _draws(self) -> list[list[Any]]:
        return [list(map(fit.draws, fit.quantiles(self.levels))) for fit in self._fits]

    def _knots(self, cases: Cases) -> Float[np.ndarray, "sample n k"]:
        """A lone fit's are not cut off, so that they show how much lies beyond each limit."""
        knots: Any = 0.0
        for fit, draws, rows, weight in zip(
            self._fits, self._draws, cases.each, self._weights, strict=True
        ):
            if len(self._fits) == 1:
                rows = rows._replace(limits=Limits.none(len(rows.labels)))
            found = np.stack(fit.model.several_quantiles(draws, rows))[:, : self.count]
            knots = found if len(self._fits) == 1 else knots + weight * found
        return self._in_order(np.ascontiguousarray(knots.transpose(1, 2, 0)))

    def _in_order(self, knots: np.ndarray) -> np.ndarray:
        knots.sort()
        if self._heap is not None:
            is_on = abs(knots - self._heap) < _ON_HEAP * self._size
            knots[is_on] = self._heap - self.hair
            knots.sort()
        return self._undone.to_original(knots)

    def _limits(self, cases: Cases) -> Limits:
        left, right = cases.limits
        left = left if self._heap is None else np.maximum(left, self._heap)
        return Limits(*map(self._undone.to_original, (left, right)))

    def _spreads(self, knots: np.ndarray, limits: Limits) -> list[PerDrawAndRow]:
        """Of each half of the distribution, from its middle to where its tail is learnt."""
        places = self._thresholds[0], knots.shape[-1] // 2, self._thresholds[1]
        low, middle, high = (limits.clip(knots[..., place]) for place in places)
        return [middle - low, high - middle]

    @cached_property
    def _thresholds(self) -> tuple[int, int]:
        levels, rows = np.array(self.levels), self.lead.design.weights.sum()
        least = min(_FEWEST_IN_TAIL / rows, _WIDEST_TAIL)
        last = np.searchsorted(levels, 1 - least, "right") - 1
        return int(min(levels.searchsorted(least), len(levels) // 3)), int(
            max(last, len(levels) * 2 // 3)
        )

    @cached_property
    def _tails(self) -> list[tuple[Tail, float]]:
        """On each side, the tail of a row whose spread is 1, and the least spread."""
        design, jitter, cases = self.lead.design, self._jitter, self.cases(None)
        fitted, limits = self._in_order(self._mean_knots(cases)), self._limits(cases)
        bounds = np.array(design.response)
        bounds += jitter.points(design, np.arange(len(fitted))) if jitter else 0
        bounds = np.where(np.isinf(bounds), bounds, self._undone.to_original(bounds))
        # A row that is cut off says nothing of how far beyond its limit it would have been.
        bounds[0, bounds[0] <= limits.left] = -np.inf
        some = np.linspace(0, len(fitted) - 1, min(len(fitted), _TYPICAL_ROWS), dtype=int)
        drawn = self._spreads(self._knots(cases.take(some)), self._limits(cases.take(some)))
        masses, found = (np.array(self.levels), 1 - np.array(self.levels)), []
        for side, spreads in enumerate(self._spreads(fitted, limits)):
            place, least = self._thresholds[side], _LEAST_SPREAD * spreads.mean() + self.hair
            gaps = (bounds - fitted[:, place]) / np.maximum(spreads, least)
            tail = Tail.of(
                gaps if side else -gaps[::-1], design, self.count, np.random.default_rng(side)
            )
            # The excesses' size is known apart from the draws' error in the average spread.
            averages = np.maximum(drawn[side], least).mean(axis=1, keepdims=True)
            tail = tail._replace(scale=tail.scale * averages.mean() / averages)
            found.append((tail.beyond(np.log(masses[side][place] / masses[side].min())), least))
        return found

    def _mean_knots(self, cases: Cases) -> Float[np.ndarray, "n k"]:
        each = zip(self._fits, self._draws, cases.each, self._weights, strict=True)
        return np.asarray(
            sum(
                weight * np.column_stack([fit.model.fitted_values(at, rows) for at in draws])
                for fit, draws, rows, weight in each
            )
        )

    @cached_property
    def _steps(self) -> Steps | None:
        return self._jitter.steps(self.lead.design) if self._jitter else None

    @cached_property
    def _jitter(self) -> Jitter | None:
        return jitter_of(self._fits)

    @cached_property
    def _heap(self) -> float | None:
        """A linear fit is not cut off at a heap, but the response's distribution is."""
        if all(getattr(fit.model.options, "resolution", None) == 0 for fit in self._fits):
            return None
        return lowest_heap(self.lead.design, self._jitter)


def jitter_of(fits: Sequence[Fit]) -> Jitter | None:
    """The steps over which any of the fits spreads its responses. Those of the first fit's rows."""
    for fit in fits:
        if fit.model.jitter or (hasattr(fit.model, "support") and fit.model.options.resolution):
            return Jitter.of(fits[0].design, fit.model.options.resolution)
    return None


def shares_below(
    fits: Sequence[Fit], response: Response, fitted: np.ndarray
) -> Float[np.ndarray, "2 n"]:
    """The least and the most of each row that lies below its fitted quantile.

    A whole number counts by the share of its step. A tie or a censored row may be on either side.
    """
    tolerance = _HAIR * np.ptp(np.quantile(fits[0].design.response.value, [0.01, 0.99]))
    found = np.array(
        [response.upper < fitted - tolerance, response.lower <= fitted + tolerance], float
    )
    if jitter := jitter_of(fits):
        down, up = jitter.steps(fits[0].design).halves(response.value)
        # No step is spread on a heap, so a quantile that lies there ties with it.
        is_spread = response.is_exact & (found[0] == found[1])
        found[:, is_spread] = ((fitted - response.value + down) / (down + up)).clip(0, 1)[is_spread]
    return found


def grid_of(source: Fit | Stack) -> Sequence[float] | None:
    """The quantiles to join, if there are enough and each draw belongs to them all."""
    fits = list(source.used.values()) if isinstance(source, Stack) else [source]
    separate = [fit for fit in fits if not isinstance(fit.model, HasAllQuantiles)]
    if not separate:
        return _FIFTIETHS if isinstance(source, Stack) else None
    if isinstance(source, Fit) and not source.is_joint:
        return None
    levels = sorted(set.intersection(*(set(fit.quantiles()) for fit in separate)))
    is_wide = levels[0] <= _LEAST_REACH and levels[-1] >= 1 - _LEAST_REACH
    return levels if len(levels) >= FEWEST_QUANTILES and is_wide else None


def has_own_distribution(source: Fit | Stack) -> bool:
    """A working likelihood's assumed shape is one only before it has seen the data."""
    if isinstance(source, Stack):
        return False
    return not has_assumed_shape(source.model) or "posterior" not in source.groups


def has_distribution(source: Fit | Stack) -> bool:
    return bool(grid_of(source)) or has_own_distribution(source)


def _refusal(source: Fit | Stack) -> str:
    quantiles, is_stack = source.quantiles(), isinstance(source, Stack)
    span = f"only {quantiles[0]:g}"
    if len(quantiles) > 1:
        span = f"{len(quantiles)}, from {quantiles[0]:g} to {quantiles[-1]:g}"
    return (
        f"A whole distribution needs at least {FEWEST_QUANTILES} quantiles that reach from "
        f"{_LEAST_REACH:g} to {1 - _LEAST_REACH:g}, and this {'stack' if is_stack else 'fit'} has "
        f"{span}. Call bqr.fit with quantiles=np.arange(1, 50) / 50, or with "
        'model="distributional".'
    )
