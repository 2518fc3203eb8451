"""Encode the rows for a smooth or group term, and learn its knots and levels."""

import ast
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bqr_jax.data import checks, encoding
from bqr_jax.data.evaluation import learns
from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.matrix import materialise
from bqr_jax.data.names import as_it_looks
from bqr_jax.data.special import Sample, SpecialTerm
from bqr_jax.data.syntax import Expression
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import DataWarning, InputError, listing, warn


class Block(NamedTuple):
    """A smooth's covariates and any numeric `by`, or what a group's effects multiply.

    `codes` are each row's level. A level that the fit never saw has a negative code of its own.
    """

    values: Float[np.ndarray, "n q"]
    codes: Int[np.ndarray, " n"]


@dataclass(frozen=True)
class Encoder:
    """A term with what it learnt from the fitted rows. `spec` is formulaic's, for its values."""

    term: SpecialTerm
    spec: Any
    factors: Sequence[Expression]
    levels: list[str]
    knots: list[list[float]]

    @classmethod
    def of(
        cls, term: SpecialTerm, formula: Formula, frame: pd.DataFrame, state: Any, residuals: Any
    ) -> Self:
        """`state` is that of a saved fit, or None to learn it from the rows and `residuals`."""
        columns, factors = term.columns(frame)
        if learnt := [each for each in factors if learns(each)]:
            raise InputError(
                f"The categories {learnt[0]} would change with the rows that they are computed "
                "from. Compute them as a column of the data first."
            )
        values, spec = materialise(formula, encoding.spec_of(columns, state), frame, term.is_random)
        if state is not None:
            return cls(term, spec, factors, state["groups"], state["knots"])
        levels = _labels(factors, frame)[1] if factors else []
        sample = Sample(spec, values, levels, residuals, (0, term.name) in formula.special.places)
        return cls(term, spec, factors, levels, term.learn(sample))

    @property
    def state(self) -> dict[str, Any]:
        return encoding.learnt(self.spec) | {"groups": self.levels, "knots": self.knots}

    def encode(self, formula: Formula, frame: pd.DataFrame) -> Block:
        values, term = materialise(formula, self.spec, frame, self.term.is_random)[0], self.term
        if not self.levels:
            return Block(values, np.zeros(len(frame), np.int64))
        places, labels = _labels(self.factors, frame)
        if not term.is_random:
            checks.check_seen(pd.Series(labels).iloc[places], self.levels, term.name, frame.index)
        elif alike := [x for x in labels if x not in self._codes and _loosely(x) in self._loose]:
            warn(
                f"{listing(alike)} will be taken for new groups in ({term.name}), though the "
                f"fit has {self._loose[_loosely(alike[0])]!r}. If they are its own, respell them.",
                DataWarning,
            )
        codes = [self._codes.get(x, -1 - zlib.crc32(x.encode(errors="replace"))) for x in labels]
        return Block(values, np.array(codes)[places])

    def absent(self, count: int) -> Block:
        """Rows at which a group term is zero."""
        return Block(np.zeros((count, len(self.spec.column_names))), np.zeros(count, np.int64))

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.levels)}

    @cached_property
    def _loose(self) -> dict[str, str]:
        return {_loosely(label): label for label in self.levels}


def _loosely(label: str) -> str:
    return label.strip().casefold().lstrip("0")


def offset(expression: Expression, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
    if learns(expression) or (values := evaluate(expression, frame)).dtype.kind not in "biuf":
        raise InputError(
            f"offset({expression}) must be a plain number in each row. Compute it first."
        )
    found = values.to_numpy(np.float64)
    checks.check_finite(found[:, None], [str(expression)], frame.index, "The offset")
    return found


def column_of(expression: Expression) -> str | None:
    """The column that an expression is, with or without a plain `C()` around it."""
    match expression.tree:
        case ast.Call(func=ast.Name(id="C"), args=[subject], keywords=[]):
            return expression.column(subject)
    return expression.column(expression.tree)


def _values(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    return frame[name] if (name := column_of(expression)) else evaluate(expression, frame)


def is_declared(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether it is a factor, by `C()` or by its column's type."""
    name = expression.column(expression.tree)
    return is_categorical(frame[name]) if name else str(expression).startswith("C(")


def is_factor(expression: Expression, frame: pd.DataFrame) -> bool:
    return is_declared(expression, frame) or _values(expression, frame).dtype.kind not in "iufmM"


def _labels(factors: Sequence[Expression], frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the combinations that occur, and those as text, in order."""
    each = []
    for factor in factors:
        checks.check_known(factor, values := _values(factor, frame), frame.index)
        each.append(pd.factorize(values, sort=True, use_na_sentinel=False))
    found, places = np.unique([codes for codes, _ in each], axis=1, return_inverse=True)
    words = [[_as_text(value) for value in levels] for _, levels in each]
    return places.ravel(), [":".join(map(list.__getitem__, words, codes)) for codes in found.T]


def _as_text(value: Any) -> str:
    """The same for 3 and 3.0, since a missing value elsewhere turns a column into floats."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else as_it_looks(str(value)).removesuffix(" 00:00:00")
