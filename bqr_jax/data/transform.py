"""Undo the transform on a formula's left side, as when `log(wage)` is to be read in dollars.

A quantile of a rising function of y is that function of y's quantile. So predictions and the ends
of their intervals can be carried back exactly, which means cannot.
"""

import ast
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError, unknown

Scale: TypeAlias = Literal["model", "original"]


class Step(NamedTuple):
    """A rising function, its inverse, and its slope."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


def _logarithm(base: float) -> Step:
    unit = np.log(base)
    return Step(lambda y: np.log(y) / unit, lambda z: np.exp(z * unit), lambda y: 1 / y / unit)


def _exponential(base: float) -> Step:
    unit = np.log(base)
    return Step(
        lambda y: np.exp(y * unit),
        lambda z: np.log(np.maximum(z, 0)) / unit,
        lambda y: unit * np.exp(y * unit),
    )


def _power(exponent: float) -> Step:
    """For a response that is never negative. What the model puts below zero goes to zero."""
    return Step(
        lambda y: np.where(y < 0, np.nan, abs(y) ** exponent),
        lambda z: np.maximum(z, 0) ** (1 / exponent),
        lambda y: exponent * abs(y) ** (exponent - 1),
    )


def _line(intercept: float, slope: float) -> Step:
    return Step(lambda y: intercept + slope * y, lambda z: (z - intercept) / slope, lambda _: slope)


_FUNCTIONS = {
    "log": _logarithm(math.e),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "exp": _exponential(math.e),
    "exp2": _exponential(2),
    "log1p": Step(np.log1p, np.expm1, lambda y: 1 / (1 + y)),
    "expm1": Step(np.expm1, lambda z: np.log1p(np.maximum(z, -1)), np.exp),
    "sqrt": _power(0.5),
    "square": _power(2),
    "cbrt": Step(np.cbrt, lambda z: z**3, lambda y: abs(y) ** (-2 / 3) / 3),
    "arcsinh": Step(np.arcsinh, np.sinh, lambda y: 1 / np.hypot(1, y)),
    "sinh": Step(np.sinh, np.arcsinh, np.cosh),
}
_LOGIT = Step(
    lambda y: np.log(y / (1 - y)), lambda z: (1 + np.tanh(z / 2)) / 2, lambda y: 1 / y / (1 - y)
)
_LINEAR = ("I", "center", "scale", "standardize")


@dataclass(frozen=True)
class Transform:
    """The `steps` that take the response called `name` to the model's scale, innermost first."""

    name: str
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, scale: str) -> "Transform":
        """On the scale "model" it does nothing. `frame` holds the fitted rows."""
        if scale not in get_args(Scale):
            raise unknown("scale", scale, get_args(Scale))
        if scale == "model":
            return cls(str(formula.response.get("value", formula.left_side)))
        roles = [role for role in ("value", "lower", "upper") if role in formula.response]
        found = [_Unwrapper(formula.response[role], frame).transform() for role in roles]
        if len(found) == 1:
            return found[0]
        probes = np.array([0.1, 0.7, 2.3])
        if not np.allclose(*(each.to_original(probes) for each in found)):
            raise _refusal(formula.left_side, "its two bounds are transformed differently")
        return cls(f"{found[0].name} to {found[1].name}", found[0].steps)

    def to_original(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                values = step.inverse(values)
        return values

    def to_model(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also gives the slopes. A value that the response cannot take becomes infinite."""
        found, slopes = values, np.ones_like(values)
        with np.errstate(all="ignore"):
            for step in self.steps:
                found, slopes = step.forward(found), slopes * step.slope(found)
        ends = np.where(values < self.to_original(0.5), -np.inf, np.inf)
        return np.where(np.isnan(found), ends, found), slopes


class _Unwrapper:
    """Peels an expression down to its one column."""

    def __init__(self, expression: Expression, frame: pd.DataFrame) -> None:
        self._expression, self._frame = expression, frame

    def transform(self) -> Transform:
        node, steps = self._expression.tree, list[Step]()
        if len(names := set(self._columns(node))) > 1:
            raise _refusal(self._expression, "it reads several columns")
        while self._expression.column(node) is None:
            inner, step = self._peel(node)
            given, wanted = self._values(inner), self._values(node)
            is_seen = np.isfinite(given) & np.isfinite(wanted)
            size = 1e-6 * np.ptp(given[is_seen])
            if not np.allclose(step.inverse(wanted[is_seen]), given[is_seen], atol=size):
                raise _refusal(self._expression, "different responses can give it the same value")
            node, steps = inner, [step, *steps]
        return Transform(names.pop(), tuple(steps))

    def _peel(self, node: ast.expr) -> tuple[ast.expr, Step]:
        match node:
            case ast.Call(args=[ast.BinOp(y, ast.Div(), ast.BinOp(ast.Constant(1), ast.Sub(), z))]):
                if _called(node) == "log" and not node.keywords and ast.dump(y) == ast.dump(z):
                    return y, _LOGIT
        match node:
            case (
                ast.Call(args=[inner, base])
                | ast.Call(args=[inner], keywords=[ast.keyword("base", base)])
            ) if _called(node) == "log" and self._expression.is_like_r:
                if not any(self._columns(base)):
                    self._positive((number := self._values(base)[0]) - 1)
                    return inner, _logarithm(number)
            case ast.Call(args=[inner]) if _called(node) in _FUNCTIONS:
                return inner, _FUNCTIONS[_called(node)]
            case ast.Call(args=[inner, *_]) if _called(node) in _LINEAR:
                return inner, self._line(inner, node)
            case ast.Call(args=[inner, power]) if _called(node) == "power":
                return self._peel(ast.BinOp(inner, ast.Pow(), power))
            case ast.BinOp(inner, ast.Pow(), power) if not any(self._columns(power)):
                return inner, _power(self._positive(self._values(power)[0]))
            case ast.BinOp(left, ast.Div(), right) if not any(self._columns(left)):
                self._positive(-1)
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
                if len(inners := [side for side in (left, right) if any(self._columns(side))]) == 1:
                    return inners[0], self._line(inners[0], node)
            case ast.UnaryOp(ast.UAdd() | ast.USub(), inner):
                return inner, self._line(inner, node)
        raise _refusal(self._expression, "it has no inverse that is known here")

    def _line(self, inner: ast.expr, outer: ast.expr) -> Step:
        """Its constants are read from the rows, since `scale` and its like learn theirs there."""
        given, wanted = self._values(inner), self._values(outer)
        finite = np.where(np.isfinite(given), given, np.nan)
        low, high = np.nanargmin(finite), np.nanargmax(finite)
        slope = self._positive((wanted[high] - wanted[low]) / (given[high] - given[low]))
        return _line(wanted[low] - slope * given[low], slope)

    def _positive(self, number: float) -> float:
        if not number > 0:
            reason = "it reverses the order, so its upper quantiles are the response's lower ones"
            raise _refusal(self._expression, reason)
        return number

    def _columns(self, node: ast.AST) -> Iterator[str]:
        names = map(self._expression.column, ast.walk(node))
        return (name for name in names if name is not None and name in self._frame)

    def _values(self, node: ast.expr) -> np.ndarray:
        return evaluate(Expression(node, self._expression.aliases), self._frame).to_numpy(float)


def _called(call: Any) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _refusal(expression: object, reason: str) -> InputError:
    return InputError(
        f'Cannot undo {expression} for scale="original", because {reason}. Use scale="model", or '
        "fit a rising transform of one column, such as log(y), np.sqrt(y) or log(y + 1)."
    )
