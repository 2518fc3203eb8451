"""The left side of a formula: what is known of each row's response."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.syntax import Usage
from bqr_jax.data.table import first_row
from bqr_jax.data.text import first_word
from bqr_jax.errors import InputError


class Limits(NamedTuple):
    """Where each row would be censored, whether or not it was. Infinite where there is none."""

    left: Float[np.ndarray, " n"]
    right: Float[np.ndarray, " n"]

    @classmethod
    def none(cls, count: int) -> "Limits":
        return cls(np.full(count, -np.inf), np.full(count, np.inf))

    def clip(self, values: Any) -> Any:
        """Clip NumPy or JAX values to the limits. Their last axis runs over the rows."""
        return values.clip(*self) if np.isfinite(self).any() else values


class Response(NamedTuple):
    """Each response lies in [lower, upper]: a point if observed, open-ended if one is infinite."""

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]

    @property
    def is_exact(self) -> Bool[np.ndarray, " n"]:
        return self.lower == self.upper

    @property
    def is_bounded(self) -> Bool[np.ndarray, " n"]:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def value(self) -> Float[np.ndarray, " n"]:
        """One number per row: the response, its censoring point or its interval's middle."""
        lower = np.where(np.isfinite(self.lower), self.lower, self.upper)
        upper = np.where(np.isfinite(self.upper), self.upper, self.lower)
        return lower + (upper - lower) / 2

    @property
    def reach(self) -> tuple[float, float]:
        """The range of the values, plus three ranges each way. The data say nothing beyond."""
        least, most = self.value.min(), self.value.max()
        return least - 3 * (most - least), most + 3 * (most - least)


def read_limits(formula: Formula, frame: pd.DataFrame) -> Limits:
    """Evaluate `left=` and `right=`."""
    left, right = Limits.none(len(frame))
    if "left" in formula.response:
        left = _numbers(formula, "left", frame, -np.inf)
    if "right" in formula.response:
        right = _numbers(formula, "right", frame, np.inf)
    if (is_bad := left >= right).any():
        raise InputError(
            f"In {formula.left_side}, the left limit {left[is_bad][0]:g} is not below the right "
            f"limit {right[is_bad][0]:g}, in {first_row(frame.index, is_bad)}. Correct the limits."
        )
    return Limits(left, right)


def read_response(formula: Formula, frame: pd.DataFrame, limits: Limits) -> Response:
    """Evaluate the left side. A value at or past a limit is censored at that limit."""
    if "lower" in formula.response:
        return _read_interval(formula, frame)
    value = np.clip(_numbers(formula, "value", frame), *limits)
    is_above = value == limits.right
    if "event" in formula.response:
        is_above |= ~_read_event(formula, frame)
    is_below = value == limits.left
    if (is_bad := is_above & is_below).any():
        raise InputError(
            f"In {formula.left_side}, {first_row(frame.index, is_bad)} is censored on both sides, "
            "which says nothing of the response. Drop it or correct it."
        )
    return Response(np.where(is_below, -np.inf, value), np.where(is_above, np.inf, value))


def _read_interval(formula: Formula, frame: pd.DataFrame) -> Response:
    lower = _numbers(formula, "lower", frame, -np.inf)
    upper = _numbers(formula, "upper", frame, np.inf)
    if (is_bad := lower > upper).any():
        raise InputError(
            f"In {formula.left_side}, the lower bound {lower[is_bad][0]:g} is above the upper "
            f"bound {upper[is_bad][0]:g}, in {first_row(frame.index, is_bad)}. Swap the bounds."
        )
    if (is_bad := np.isinf(lower) & np.isinf(upper)).any():
        raise InputError(
            f"In {formula.left_side}, both ends are open in {first_row(frame.index, is_bad)}, "
            "which says nothing of the response. Drop it or correct it."
        )
    return Response(lower, upper)


def _read_event(formula: Formula, frame: pd.DataFrame) -> np.ndarray:
    event = _numbers(formula, "event", frame)
    if (is_bad := ~np.isin(event, (0, 1))).any():
        raise InputError(
            f"The event '{formula.response['event']}' is {event[is_bad][0]:g} in "
            f"{first_row(frame.index, is_bad)}. Use 1 for observed and 0 for censored, "
            "or a comparison such as event=(status == 2)."
        )
    return event == 1


def _numbers(
    formula: Formula, role: str, frame: pd.DataFrame, open_end: float | None = None
) -> np.ndarray:
    """Evaluate one part of the left side. Only a bound may be infinite, towards `open_end`."""
    expression = formula.response[role]
    values = evaluate(expression, frame)
    name = f"The response '{expression}'" if role == "value" else f"`{role}` ('{expression}')"
    if not pd.api.types.is_numeric_dtype(values):
        raise InputError(
            f"{name} must be numeric, but holds the text {first_word(values.set_axis(frame.index))}"
            ". Convert it to numbers, or choose another column."
        )
    numbers = values.to_numpy(np.float64, copy=True)
    is_bad = ~np.isfinite(numbers)
    if open_end is not None:
        numbers[is_missing(formula.reads[role], frame)] = open_end
        is_bad &= numbers != open_end
    if is_bad.any():
        raise InputError(
            f"{name} is {numbers[is_bad][0]} in {first_row(frame.index, is_bad)}, and must be "
            "finite. Correct or drop such rows, and check the range of any transform."
        )
    return numbers


def is_missing(usage: Usage, frame: pd.DataFrame) -> np.ndarray:
    """The rows where any of the columns read has no value."""
    return frame[list(usage.columns)].isna().to_numpy().any(axis=1)
