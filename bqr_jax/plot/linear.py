"""The formula's linear terms, each with the coefficients that it makes."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

from bqr_jax.data.syntax import Expression, Usage
from bqr_jax.models.protocols import HasCoefficients
from bqr_jax.results.record import Fit

_BASES = ("bs", "ns", "cr", "cs", "cc", "poly")


class LinearTerm(NamedTuple):
    """`curved` are those of its `columns` that pass through a spline's or a polynomial's basis."""

    name: str
    coefficients: list[str]
    columns: list[str]
    curved: list[str]


def terms(fit: Fit) -> Iterator[LinearTerm]:
    """All but the intercept."""
    if not isinstance(fit.model, HasCoefficients):
        return
    formula, seen = fit.design.formula, set[str]()
    for spec in fit.design.specs:
        for term, places in spec.term_indices.items():
            codes = [each.expr for each in term.factors if each.expr in formula.factors]
            if not (codes and places) or (name := ":".join(codes)) in seen:
                continue
            seen.add(name)
            plain, curved = Usage(), Usage()
            for factor in map(formula.factors.__getitem__, codes):
                factor.check(formula.available, curved if _is_basis(factor) else plain)
            coefficients = [spec.column_names[place] for place in places]
            columns = list(curved.columns | plain.columns)
            yield LinearTerm(name, coefficients, columns, list(curved.columns))


def families(fit: Fit) -> dict[str, list[str]]:
    """The coefficients that each term's name stands for, and each column's.

    A column stands for the terms that read nothing else or, failing any, for its interactions.
    """
    found, by_name = list(terms(fit)), {}
    for column in dict.fromkeys(name for term in found for name in term.columns):
        readers = [term for term in found if column in term.columns]
        readers = [term for term in readers if term.columns == [column]] or readers
        by_name[column] = [name for term in readers for name in term.coefficients]
    return by_name | {term.name: term.coefficients for term in found}


def _is_basis(factor: Expression) -> bool:
    return isinstance(factor.tree, ast.Call) and ast.unparse(factor.tree.func) in _BASES
