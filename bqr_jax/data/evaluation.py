"""Evaluate a checked expression, by walking its tree.

Unlike `eval`, this sees the operands of each step, and so can refuse one that would be too large.
"""

import ast
import math
import operator
from collections import ChainMap
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bqr_jax.data import limits, splines, times
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.UAdd: operator.pos, ast.USub: operator.neg, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
# The first parameters of each function that makes several columns.
_BASES = {"poly": ("x", "degree"), "bs": ("x", "df", "knots", "degree")}
_BASES |= dict.fromkeys(("ns", "cr", "cs", "cc"), ("x", "df", "knots"))
_FUNCTIONS = ChainMap({"ns": splines.natural}, TRANSFORMS)
_SMALLER = "Use a smaller one."


def compute(expression: Expression, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
    """The expression's value. Transforms keep their knots and means in `state`, for new rows."""
    try:
        with np.errstate(all="ignore"):
            return _Evaluator(expression, frame, state).value(expression.tree)
    except InputError:
        raise
    except Exception as error:
        reason = str(error).rstrip(".")
        fix = "Check its arguments, and that its columns hold numbers."
        if "extend beyond" in reason:
            fix = "Stay within the fitted range, or fit with bs(x, extrapolation='extend')."
        raise InputError(f"Cannot evaluate {expression}: {reason}. {fix}") from error


def learns(expression: Expression) -> bool:
    """Whether one row's value depends on the others, as with a spline's knots."""
    calls = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call))
    names = {ast.unparse(call.func) for call in calls} - {"Q"}
    return any(_is_stateful(_look_up(name)) for name in names)


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


class _Evaluator:
    def __init__(self, expression: Expression, frame: pd.DataFrame, state: dict[str, Any]) -> None:
        self._expression, self._frame, self._state = expression, frame, state

    def value(self, node: Any) -> Any:
        if (column := self._column(node)) is not None:
            return times.as_numbers(column)
        match node:
            case ast.Constant(value=constant):
                return self._bounded(constant)
            case ast.Name() | ast.Attribute():
                return _look_up(ast.unparse(node))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._constant(item) for item in items]
            case ast.Dict(keys=keys, values=items):
                return dict(zip(map(self._constant, keys), map(self._constant, items), strict=True))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](self.value(node.operand))
            case ast.BinOp():
                return self._arithmetic(node.op, self.value(node.left), self.value(node.right))
            case ast.Compare():
                sides = [node.left, *node.comparators]
                return reduce(operator.and_, map(self._compare, node.ops, sides, sides[1:]))
        return self._call(node)

    def _column(self, node: ast.AST) -> pd.Series | None:
        name = self._expression.column(node)
        return None if name is None else self._frame.get(name)

    def _constant(self, node: Any) -> Any:
        if any(self._column(part) is not None for part in ast.walk(node)):
            raise InputError(f"In {self._expression}, a list can hold only constants.")
        return self.value(node)

    def _arithmetic(self, op: ast.operator, left: Any, right: Any) -> Any:
        if any(isinstance(side, str | bytes | list) for side in (left, right)):
            raise InputError(
                f"{self._expression} does arithmetic on a list or on text. Write it out in full."
            )
        if isinstance(op, ast.Pow) and isinstance(left, int) and isinstance(right, int):
            # If the power is too large at all, it already is with this exponent.
            self._bounded(left ** min(max(right, 0), limits.WHOLE_NUMBER.bit_length()))
        _check_shapes(left, right)
        return self._bounded(_OPERATORS[type(op)](left, right))

    def _compare(self, op: ast.cmpop, *nodes: ast.expr) -> Any:
        sides = [self.value(node) for node in nodes]
        if any(times.is_date(self._column(node)) for node in nodes):
            sides = [times.day_of(side) if isinstance(side, str) else side for side in sides]
        _check_shapes(*sides)
        return _OPERATORS[type(op)](*sides)

    def _call(self, call: ast.Call) -> Any:
        name = ast.unparse(call.func)
        function, args = _look_up(name), [self.value(argument) for argument in call.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        if name in _BASES:
            self._check_basis(dict(zip(_BASES[name], args, strict=False)) | keywords)
        elif name.startswith("np."):
            _check_shapes(*args, *keywords.values())
        elif name == "C":
            _check_one_column(args[0] if args else keywords.get("data"))
            if not isinstance(keywords.get("levels"), list | None):
                raise TypeError("`levels` must be a list")
            if args and times.is_date(dates := self._column(call.args[0])):
                args[0] = times.as_labels(dates)
        if _is_stateful(function):
            keywords["_state"] = self._state.setdefault(ast.unparse(call), {})
        return function(*args, **keywords)

    def _check_basis(self, given: dict[str, Any]) -> None:
        _check_one_column(given.get("x"))
        degree, code = given.get("degree") or 0, self._expression
        limits.check(degree, limits.DEGREE, f"{code} has degree {{}}", _SMALLER)
        width = max(given.get("df") or 0, np.size(given.get("knots", [])) + degree)
        limits.check(width, limits.TERMS, f"{code} makes {{}} terms", _SMALLER)
        limits.check(width * len(self._frame), limits.CELLS, f"{code} makes {{}} numbers", _SMALLER)

    def _bounded(self, value: Any) -> Any:
        if isinstance(value, int) and abs(value) > limits.WHOLE_NUMBER:
            raise InputError(
                f"{self._expression} makes a whole number past the limit of "
                f"{limits.WHOLE_NUMBER:.0e}. Write a large number in the form 1e30."
            )
        return value


def _look_up(name: str) -> Any:
    first, *attributes = name.split(".")
    return reduce(getattr, attributes, _FUNCTIONS[first])


def _check_one_column(values: Any) -> None:
    if isinstance(values, dict) or np.ndim(values) != 1:
        raise TypeError("the first argument must be one column")


def _check_shapes(*operands: Any) -> None:
    """Refuse to cross a column with a row, which makes a matrix of rows by rows."""
    shapes = [np.shape(operand) for operand in operands]
    if math.prod(np.broadcast_shapes(*shapes)) > max(map(math.prod, shapes), default=1):
        raise TypeError(f"the shapes {shapes} differ")
