"""Encode the rows for a smooth or group term, and learn its knots and levels."""

import ast
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import formulaic
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bqr_jax.data import checks, encoding, limits, special, splines, text
from bqr_jax.data.evaluation import learns
from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.matrix import materialise
from bqr_jax.data.names import as_it_looks
from bqr_jax.data.special import Grouping, Smooth
from bqr_jax.data.syntax import Expression
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import DataWarning, InputError, listing, warn

# A factor with more levels than this is not given a column for each.
MOST_LISTED = 200
_FEWEST_DISTINCT = 3


class Block(NamedTuple):
    """A smooth's covariates and any numeric `by`, or what a group's effects multiply.

    `codes` are each row's level. A level that the fit never saw has a negative code of its own.
    """

    values: Float[np.ndarray, "n q"]
    codes: Int[np.ndarray, " n"]


@dataclass(frozen=True)
class Encoder:
    """A term with what it learnt from the fitted rows. `spec` is formulaic's, for its values."""

    term: Smooth | Grouping
    spec: Any
    levels: list[str]
    knots: list[list[float]]

    @classmethod
    def of(cls, term: Smooth | Grouping, formula: Formula, frame: pd.DataFrame, state: Any) -> Self:
        """`state` is that of a saved fit, or None to learn it."""
        if isinstance(term, Grouping):
            columns, factors = term.slopes, list(term.factors)
        else:
            factors = [term.by] if term.by and _is_factor(term.by, frame) else []
            columns = special.columns_of(term.covariates if factors else term.expressions)
        if learnt := [each for each in factors if learns(each)]:
            raise InputError(
                f"The categories {learnt[0]} would change with the rows that they are computed "
                "from. Compute them as a column of the data first."
            )
        values, spec = materialise(formula, encoding.spec_of(columns, state), frame)
        if state is not None:
            return cls(term, spec, state["groups"], state["knots"])
        levels = _labels(factors, frame)[1] if factors else []
        if isinstance(term, Grouping):
            _check_grouping(term, levels, values)
            return cls(term, spec, levels, [])
        _check_smooth(term, spec, values, levels)
        each = values.T[: len(term.covariates)]
        return cls(
            term, spec, levels, [splines.quantile_knots(x, term.size).tolist() for x in each]
        )

    @property
    def state(self) -> dict[str, Any]:
        return encoding.learnt(self.spec) | {"groups": self.levels, "knots": self.knots}

    @property
    def is_random(self) -> bool:
        return isinstance(self.term, Grouping) and not self.term.is_fixed

    def encode(self, formula: Formula, frame: pd.DataFrame) -> Block:
        values, term = materialise(formula, self.spec, frame)[0], self.term
        if not self.levels:
            return Block(values, np.zeros(len(frame), np.int64))
        factors: Any = term.factors if isinstance(term, Grouping) else [term.by]
        places, labels = _labels(factors, frame)
        if not self.is_random:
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


def absorb(formula: Formula, frame: pd.DataFrame) -> Formula:
    """Make a fixed grouping of each large factor that stands alone beside an intercept."""
    terms = list(formula.parts[0])
    if len(frame) <= MOST_LISTED or terms[0].degree:
        return formula
    uses, absorbed = [factor.expr for term in terms for factor in term.factors], {}
    for term in terms[1:]:
        code = term.factors[0].expr
        if len(term.factors) > 1 or uses.count(code) > 1 or code not in formula.factors:
            continue
        name = _column(factor := formula.factors[code])
        if name and _is_declared(factor, frame) and frame[name].nunique() > MOST_LISTED:
            absorbed[term] = Grouping(
                f"C({name})", formulaic.SimpleFormula(terms[:1]), (factor,), True
            )
    if not absorbed:
        return formula
    kept = formulaic.SimpleFormula([term for term in terms if term not in absorbed])
    more = formula.special._replace(terms=(*formula.special.terms, *absorbed.values()))
    return replace(formula, parts=(kept, *formula.parts[1:]), special=more)


def _column(expression: Expression) -> str | None:
    """The column that an expression is, with or without a plain `C()` around it."""
    match expression.tree:
        case ast.Call(func=ast.Name(id="C"), args=[subject], keywords=[]):
            return expression.column(subject)
    return expression.column(expression.tree)


def _values(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    return frame[name] if (name := _column(expression)) else evaluate(expression, frame)


def _is_declared(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether it is a factor, by `C()` or by its column's type."""
    name = expression.column(expression.tree)
    return is_categorical(frame[name]) if name else str(expression).startswith("C(")


def _is_factor(expression: Expression, frame: pd.DataFrame) -> bool:
    return _is_declared(expression, frame) or _values(expression, frame).dtype.kind not in "iufmM"


def _labels(factors: Sequence[Expression], frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the combinations that occur, and those as text, in order."""
    each = [pd.factorize(_values(x, frame), sort=True, use_na_sentinel=False) for x in factors]
    found, places = np.unique([codes for codes, _ in each], axis=1, return_inverse=True)
    words = [[_as_text(value) for value in levels] for _, levels in each]
    return places.ravel(), [":".join(map(list.__getitem__, words, codes)) for codes in found.T]


def _as_text(value: Any) -> str:
    """The same for 3 and 3.0, since a missing value elsewhere turns a column into floats."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else as_it_looks(str(value)).removesuffix(" 00:00:00")


def _check_grouping(term: Grouping, levels: list[str], values: np.ndarray) -> None:
    name = term.factor_name
    checks.check_levels(name, levels)
    text.warn_of_spellings(name, levels)
    limits.check(len(levels), limits.GROUPS, f"{name!r} has {{}} categories", "Merge some.")
    what, fix = f"({term.name}) gives each group {{}} effects", "Let fewer slopes vary."
    limits.check(values.shape[1], limits.SLOPES, what, fix)
    if len(levels) > 0.9 * len(values):
        raise InputError(
            f"{name!r} has {len(levels):,} categories in {len(values):,} rows, so their effects "
            "cannot be told from the errors. Leave it out if it only labels the rows."
        )
    if np.linalg.matrix_rank(values / np.abs(values).max(axis=0, initial=1e-300)) < values.shape[1]:
        raise InputError(f"The slopes of ({term.name}) are constant or collinear. Remove one.")


def _check_smooth(term: Smooth, spec: Any, values: np.ndarray, levels: list[str]) -> None:
    if encoding.levels_of([spec]) or values.shape[1] != len(spec.formula):
        raise InputError(
            f"{term.name} needs one number in each row for each covariate. For a category, write "
            "s(x, by=g) or (1 | g)."
        )
    for name, column in zip(spec.column_names, values.T[: len(term.covariates)], strict=False):
        if (count := len(np.unique(column))) < _FEWEST_DISTINCT:
            raise InputError(
                f"{name!r} has only {count} distinct values, which leave no curve for {term.name} "
                "to fit. Write it as an ordinary term."
            )
    if term.by and not levels:
        if not values[:, -1].any():
            raise InputError(f"The `by` of {term.name} is zero in every row. Remove the term.")
        if term.direction:
            raise InputError(
                f"{term.name} can be monotone only by a factor. Write by=C({term.by})."
            )
    width, fix = max(len(levels), 1) * term.size ** len(term.covariates), "Lower its `k`."
    limits.check(width, limits.TERMS, f"{term.name} makes {{}} terms", fix)
    limits.check(width * len(values), limits.CELLS, f"{term.name} makes {{}} numbers", fix)
