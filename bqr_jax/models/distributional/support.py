"""Where the response can lie: its bounds, its grid, and any heap at its lowest value.

A bound that no row reaches is soft. The model is then one of a latent value v, where

    v = y + w log(1 - exp(-(y - lower) / w)) - w log(1 - exp(-(upper - y) / w)).

That is y itself a few widths w from the bounds, and is logarithmic next to them. A bound that some
rows lie on is hard: those rows are censored there, and predictions are cut off at it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.terms.standardise import Standardised, typical_size, weighted_quantile

# An extreme value is a bound if so many rows, and such a share of them, lie on it.
_FEWEST_AT_BOUND, _SHARE_AT_BOUND = 10, 0.05
# The lowest value is a heap if it has this many rows, and this many times those of the next.
_FEWEST_ON_HEAP, _TIMES_NEXT = 5, 2
# Responses are percentages if so many lie above this, and none above 100.
_FEWEST_NEAR_TOP, _NEAR_TOP = 5, 95
# A grid is allowed for if its step is this share of a typical residual.
_FINEST_STEP = 0.05
# w is at most this share of a typical residual, and at most this share of rows lie within w.
_WIDTH, _SHARE_WITHIN = 0.5, 0.1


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
        response, weights = design.response, design.weights
        is_exact = response.is_exact
        values, places = np.unique(response.lower[is_exact], return_inverse=True)
        # Survey weights say nothing of how often a value was recorded.
        copies = weights if design.sampling is None else weights / design.sampling
        counts = np.bincount(places, copies[is_exact])
        units = Standardised.of(design)
        size = units.unit * typical_size(units.residual(response.value), weights)
        if options.bounds is None:
            lower, upper = _usual_bounds(response, values, counts)
        else:
            lower, upper = np.where(
                np.equal(options.bounds, None), (-np.inf, np.inf), options.bounds
            )
            _check_bounds(response, lower, upper)
        step = options.resolution
        if step is None:
            step = _grid_step(values, counts, _FINEST_STEP * size)
        has_heap = _has_heap(options.heap, response, values, counts, lower)
        origin = values[0] if len(values) and step and _is_on_grid(values, step) else None
        found = cls(float(values[0] if has_heap else lower), float(upper), step, has_heap, origin)
        return found._softened(response, weights, _WIDTH * size)

    def options(self, given: Distributional) -> Distributional:
        """With what was read from the responses filled in, so that a saved fit keeps it."""
        bounds = self.lower, self.upper
        return replace(given, bounds=bounds, resolution=self.step, heap=self.has_heap)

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
        half = response.is_exact * self.step / 2
        lower = np.where(response.lower <= self.lower, -np.inf, response.lower - half)
        upper = np.where(response.upper >= self.upper, np.inf, response.upper + half)
        return Response(self.to_latent(lower), self.to_latent(upper))

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        below, above = self._log_shares(values)
        return values + self.width * (below - above)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """Of `to_latent`."""
        below, above = self._log_shares(values)
        return np.log(np.exp(-below) + np.exp(-above) - 1)

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        values, width = latent, self.width
        for bound, sign in zip(self.soft, (1, -1), strict=True):
            if np.isfinite(bound):
                values = values + sign * width * np.logaddexp(0, sign * (bound - latent) / width)
        return values.clip(self.lower, self.upper)

    def on_grid(self, values: np.ndarray, rounding: Any = np.round) -> np.ndarray:
        if self.origin is None:
            return values
        return self.origin + self.step * rounding(((values - self.origin) / self.step).round(9))

    def _log_shares(self, values: np.ndarray) -> list[Any]:
        def log_share(bound: float, sign: int) -> Any:
            if np.isinf(bound):
                return 0.0
            with np.errstate(divide="ignore"):
                return np.log(-np.expm1(-np.maximum(sign * (values - bound), 0) / self.width))

        return list(map(log_share, self.soft, (1, -1)))

    def _softened(self, response: Response, weights: np.ndarray, widest: float) -> Self:
        is_off = ~self.is_on_heap(response)
        lower, upper = (bound[is_off] for bound in response)
        least = self.lower + self.has_heap * self.step / 2
        soft = (
            least if (upper > least).all() else -np.inf,
            self.upper if (lower < self.upper).all() else np.inf,
        )
        values = response.value[is_off]
        gaps = np.minimum(values - soft[0], soft[1] - values)
        near = weighted_quantile(np.where(gaps > 0, gaps, np.inf), _SHARE_WITHIN, weights[is_off])
        return replace(self, soft=soft, width=float(min(widest or np.inf, near)))


def _usual_bounds(
    response: Response, values: Float[np.ndarray, " k"], counts: Float[np.ndarray, " k"]
) -> tuple[float, float]:
    """Responses that are never negative have a bound of 0, and proportions have 1 too."""
    ends = np.array(response)[np.isfinite(response)]
    least, most, lower, upper = ends.min(), ends.max(), -np.inf, np.inf
    if least >= 0 and (response.upper[~response.is_exact] > 0).all():
        lower = 0.0
        if np.isfinite(response.upper).all():
            is_percentage = most <= 100 and counts @ (values > _NEAR_TOP) >= _FEWEST_NEAR_TOP
            upper = 1.0 if most <= 1 else 100.0 if is_percentage else np.inf
    is_piled = counts >= max(_FEWEST_AT_BOUND, _SHARE_AT_BOUND * counts.sum())
    if len(values) and is_piled[0] and values[0] <= max(response.lower.min(), lower):
        lower = values[0]
    if len(values) and is_piled[-1] and values[-1] >= response.upper.max():
        upper = values[-1]
    return lower, upper


def _check_bounds(response: Response, lower: float, upper: float) -> None:
    if (is_outside := (response.upper < lower) | (response.lower > upper)).any():
        raise InputError(
            f"{is_outside.sum()} responses, such as {response.value[is_outside][0]:g}, lie outside "
            f"the `bounds` of {lower:g} and {upper:g}. Correct them, or widen the bounds."
        )


def _grid_step(values: np.ndarray, counts: np.ndarray, finest: float) -> float:
    """Responses lie on a grid if they are evenly spaced and repeated twice on average."""
    if not 1 < len(values) <= counts.sum() / 2:
        return 0.0
    step = np.ptp(values) / np.round(np.ptp(values) / np.diff(values).min())
    return float(step) if step >= finest and _is_on_grid(values, step) else 0.0


def _is_on_grid(values: np.ndarray, step: float) -> bool:
    places = (values - values[0]) / step
    return bool((abs(places - places.round()) < 1e-3).all())


def _has_heap(
    given: bool | None, response: Response, values: np.ndarray, counts: np.ndarray, lower: float
) -> bool:
    """A censored row that might be on the heap would leave its probability in doubt."""
    is_lowest = len(values) > 1 and (response.lower[~response.is_exact] >= values[0]).all()
    if given and not is_lowest:
        raise InputError(
            "A heap needs a lowest response that is exact, with every censored row above it. Leave "
            "`heap` out."
        )
    if given is not None or not is_lowest:
        return bool(given)
    return bool(values[0] == lower and counts[0] >= max(_FEWEST_ON_HEAP, _TIMES_NEXT * counts[1]))
