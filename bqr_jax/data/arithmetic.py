"""R's operators and functions, where NumPy's mean something else.

A Boolean counts as 0 or 1, a number is true unless it is 0, integers do not overflow, and a
comparison with NaN is unknown.
"""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


def number(values: Any) -> Any:
    return 1 * values if np.asarray(values).dtype.kind == "b" else values


def _calculate(function: Callable[..., Any], *operands: Any) -> Any:
    """Integers stay so where they fit, since they may name categories."""
    sides = list(map(number, operands))
    if all(np.asarray(side).dtype.kind == "i" for side in sides) and any(map(np.ndim, sides)):
        rough = function(*(1.0 * side for side in sides))
        if not np.all(abs(rough) < 2**62):
            return rough
    return function(*sides)


def _power(base: Any, exponent: Any) -> Any:
    is_whole = isinstance(base, int) and isinstance(exponent, int)
    return base**exponent if is_whole else np.float_power(base, exponent)


def _compare(function: Callable[..., Any], left: Any, right: Any) -> Any:
    if len({pd.api.types.infer_dtype(np.ravel(x)) == "string" for x in (left, right)}) > 1:
        raise TypeError("it compares text with a number. Put text in quotes, and numbers in none")
    is_unknown = pd.isna(left) | pd.isna(right)
    if function in (operator.eq, operator.ne):
        # Pandas compares two factors only if they have the same levels.
        left = np.asarray(left)
    return _flags(function(left, right), is_unknown)


def _combine(function: Callable[..., Any], *operands: Any) -> Any:
    """With a half for unknown, "and" is the minimum and "or" the maximum."""
    truth = function(*(np.where(np.isnan(x), 0.5, x != 0) for x in operands))
    return _flags(truth == 1, truth == 0.5)


def _flags(values: Any, is_unknown: Any) -> Any:
    return np.where(is_unknown, np.nan, values) if np.any(is_unknown) else values


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(condition, yes, no)
    is_unknown = np.broadcast_to(pd.isna(condition), chosen.shape)
    return pd.Series(chosen).mask(is_unknown) if chosen.ndim == 1 else chosen


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) / (1 if base is None else np.log(number(base)))


def like_r(numpys: dict[type, Callable[..., Any]]) -> dict[type, Callable[..., Any]]:
    """R's counterpart of each operator."""
    return {
        kind: partial(_compare if issubclass(kind, ast.cmpop) else _calculate, function)
        for kind, function in numpys.items()
    } | {
        ast.Pow: _power,
        ast.BitAnd: partial(_combine, np.minimum),
        ast.BitOr: partial(_combine, np.maximum),
        ast.Invert: partial(_combine, lambda truth: 1 - truth),
    }


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": _log,
    "np.power": np.float_power,
    "np.square": lambda x: np.float_power(x, 2),
    "np.where": _choose,
}
