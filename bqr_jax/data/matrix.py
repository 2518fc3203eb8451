"""Build a model matrix, after counting its columns."""

import ast
import math
import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues

from bqr_jax.data import cells, checks, limits
from bqr_jax.data.evaluation import compute
from bqr_jax.data.formula import Formula
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError

_FEWER = "Use fewer interactions, categories or knots."
_LISTS = (ast.List, ast.Tuple, ast.Dict)


class _Size(NamedTuple):
    """The number of a factor's columns or, if it is categorical, of its levels."""

    width: int
    has_levels: bool


def materialise(
    formula: Formula, spec: Any, frame: pd.DataFrame, codes_booleans: bool = True
) -> tuple[np.ndarray, Any]:
    """The matrix of `spec`'s terms, and the spec that encodes new rows in the same way.

    With `codes_booleans`, a Boolean has a column for False too wherever a factor would have.
    """
    spec = spec.update(structure=None) if cells.left_out(spec) else spec
    rows = frame.reset_index(drop=True)
    terms = [[f.expr for f in t.factors if f.eval_method.value != "literal"] for t in spec.formula]
    values, sizes, least = {}, {}, 0
    for code in dict.fromkeys(chain(*terms)):
        values[code] = compute(formula.factors[code], rows, spec.transform_state)
        size = _size(formula.factors[code], values[code], frame.index)
        if size == (1, False) and codes_booleans and formula.is_like_r:
            # New rows may give a Boolean as a number, or the reverse.
            booleans = spec.transform_state.setdefault("booleans", {})
            if booleans.setdefault(code, np.asarray(values[code]).dtype == bool):
                values[code], size = _two_levels(values[code]), _Size(2, True)
        sizes[code] = size
        least += 1 if size.has_levels else size.width
        _check_columns(least, len(rows))
    _check_terms(terms, sizes, len(rows))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = spec.get_model_matrix(rows[[]], context=values)
        matrix = np.asarray(built, dtype=np.float64)
    except DataMismatchWarning as error:
        raise InputError(
            "A factor has categories that its `levels=` leaves out. List them all."
        ) from error
    except (FormulaicError, ValueError, TypeError, AttributeError, LookupError) as error:
        raise InputError(f"Cannot build the formula's terms. {error}") from error
    names = built.model_spec.column_names
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two terms are named {repeated[0]!r}. Rename the column of that name.")
    checks.check_finite(matrix, names, frame.index, "The term")
    if cells.left_out(spec):
        return cells.leave_out(formula, built.model_spec, matrix, frame)
    return matrix, built.model_spec


def _two_levels(flags: Any) -> Any:
    """Where one column is enough, it has the Boolean's own name."""
    true = np.asarray(flags, float)
    return FactorValues(
        {"False": 1 - true, "True": true},
        kind="numerical",
        spans_intercept=True,
        drop_field="False",
        format_reduced="{name}",
    )


def _size(expression: Expression, values: Any, labels: pd.Index) -> _Size:
    if isinstance(values, dict):
        return _Size(len(values), False)
    if np.shape(values)[:1] != labels.shape:
        raise InputError(f"{expression} must give a value in each row. Let it read a column.")
    if np.ndim(values) > 1:
        return _Size(math.prod(np.shape(values)[1:]), False)
    about = getattr(values, "__formulaic_metadata__", None)
    column = pd.Series(getattr(values, "__wrapped__", values))
    if column.dtype.kind in "biuf" and not (about and about.kind.value == "categorical"):
        return _Size(1, False)
    checks.check_known(expression, column, labels)
    # `levels=` and a custom contrast can list more than the rows hold.
    lists = (node for node in ast.walk(expression.tree) if isinstance(node, _LISTS))
    listed = [len(node.keys if isinstance(node, ast.Dict) else node.elts) for node in lists]
    count = max([len(column.astype("category").cat.categories), *listed])
    fix = "Merge rare ones, or leave it out if it only labels the rows."
    limits.check(count, limits.LEVELS, f"{str(expression)!r} has {{}} categories", fix)
    return _Size(count, True)


def _check_terms(terms: Iterable[list[str]], sizes: dict[str, _Size], num_rows: int) -> None:
    """Refuse too many columns. Each subset of a term's factors adds its contrasts, only once."""
    spanned, total = set(), 0
    for term in terms:
        factors = [code for code in term if sizes[code].has_levels]
        for count in range(len(factors) + 1):
            for absent in combinations(factors, count):
                if (present := frozenset(term).difference(absent)) not in spanned:
                    spanned.add(present)
                    total += math.prod(sizes[c].width - sizes[c].has_levels for c in present)
        _check_columns(total, num_rows)


def _check_columns(count: int, num_rows: int) -> None:
    limits.check(count, limits.TERMS, "The formula makes at least {} terms", _FEWER)
    what = f"{num_rows:,} rows of {count:,} terms make {{}} numbers"
    limits.check(count * num_rows, limits.CELLS, what, "Use fewer rows or terms.")
