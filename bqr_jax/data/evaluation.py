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

from bqr_jax.data import arithmetic, limits, splines, times
from bqr_jax.data.syntax import CONTRASTS, Expression, respelling, too_many_arguments
from bqr_jax.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.UAdd: operator.pos, ast.USub: operator.neg, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_R_OPERATORS = arithmetic.like_r(_OPERATORS)
# The first parameters of each function that makes several columns.
_BASES = {"poly": ("x", "degree"), "bs": ("x", "df", "knots", "degree")}
_BASES |= dict.fromkeys(("ns", "cr", "cs", "cc"), ("x", "df", "knots"))
_FUNCTIONS = ChainMap({"ns": splines.natural}, TRANSFORMS)
_SMALLER = "Use a smaller one."


def compute(expression: Expression, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
    """The expression's value. Transforms keep their knots and means in `state`, for new rows."""
    evaluator = _REvaluator if expression.is_like_r else _Evaluator
    try:
        with np.errstate(all="ignore"):
            return evaluator(expression, frame, state).value(expression.tree)
    except InputError:
        raise
    except Exception as error:
        reason = str(error).rstrip(".")
        fix = (
            respelling(str(expression)) or "Check its arguments, and that its columns hold numbers."
        )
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
    """With NumPy's meaning for each operator and function."""

    operators = _OPERATORS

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
                return self.operators[type(node.op)](self.value(node.operand))
            case ast.BinOp():
                return self._arithmetic(node.op, self.value(node.left), self.value(node.right))
            case ast.Compare():
                sides = [node.left, *node.comparators]
                return reduce(
                    self.operators[ast.BitAnd], map(self._compare, node.ops, sides, sides[1:])
                )
        return self._call(node)

    def _column(self, node: ast.AST) -> pd.Series | None:
        name = self._expression.column(node)
        return None if name is None else self._frame.get(name)

    def _constant(self, node: Any) -> Any:
        if any(self._column(part) is not None for part in ast.walk(node)):
            raise InputError(
                f"In {self._expression}, {ast.unparse(node)} reads a column where a constant is "
                "needed. Write its value out, or for a surface write te(x, z)."
            )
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
        return self._bounded(self.operators[type(op)](left, right))

    def _compare(self, op: ast.cmpop, *nodes: ast.expr) -> Any:
        sides = [self.value(node) for node in nodes]
        if any(times.is_date(self._column(node)) for node in nodes):
            sides = [times.day_of(side) if isinstance(side, str) else side for side in sides]
        _check_shapes(*sides)
        return self.operators[type(op)](*sides)

    def _call(self, call: ast.Call) -> Any:
        name = ast.unparse(call.func)
        function, args, keywords = self._prepare(name, call)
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

    def _prepare(self, name: str, call: ast.Call) -> tuple[Any, list[Any], dict[str, Any]]:
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        return _look_up(name), [self.value(argument) for argument in call.args], keywords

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


class _REvaluator(_Evaluator):
    """With R's meaning. It refuses what R and Python would read differently."""

    operators = _R_OPERATORS

    def _compare(self, op: ast.cmpop, *nodes: ast.expr) -> Any:
        if any(isinstance(getattr(x, "op", 0), ast.BitAnd | ast.BitOr | ast.Invert) for x in nodes):
            raise InputError(
                f"In {self._expression}, &, | and ~ would be applied before the comparison. Put "
                "each comparison in brackets, as in (x > 0) & ~(z > 0)."
            )
        return super()._compare(op, *nodes)

    def _prepare(self, name: str, call: ast.Call) -> tuple[Any, list[Any], dict[str, Any]]:
        function, args, keywords = super()._prepare(name, call)
        if name.startswith("contr.") and args and isinstance(args[0], int):
            raise InputError(
                f"In {self._expression}, R would take {args[0]} for the number of levels. Write "
                f"{name} alone, or Treatment(level) to name the base level."
            )
        if name == "C" or _is_stateful(function):
            named = (each.value for each in call.keywords if each.arg not in ("x", "data"))
            for option in (*call.args[1:], *named):
                self._constant(option)
            if name != "C" and args and np.ndim(args[0]):
                args[0] = 1.0 * args[0]
            if name == "bs" and len(args) > 2 and args[2] is not None:
                args[2] = np.sort(args[2], axis=None).tolist()
            if keywords.get("knots") is not None:
                keywords["knots"] = np.sort(keywords["knots"], axis=None).tolist()
        elif name not in {"I", "np.where", *CONTRASTS}:
            is_fixed = isinstance(function, np.ufunc) and name != "log"
            if is_fixed and (keywords or len(args) > function.nin):
                raise too_many_arguments(self._expression, name)
            args = list(map(arithmetic.number, args))
        return arithmetic.FUNCTIONS.get(name, function), args, keywords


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
