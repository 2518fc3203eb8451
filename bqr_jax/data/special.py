"""The parts of a formula that are not columns of its model matrix: smooths, groups and offsets."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any, NamedTuple, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bqr_jax.data import expansion
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError

Token: TypeAlias = str | Expression

# Where the kind of term that each function makes is defined. It is imported when first used.
KINDS = {
    "s": "bqr_jax.terms.smooth:Smooth",
    "te": "bqr_jax.terms.smooth:Smooth",
    "gp": "bqr_jax.terms.gaussian_process:GaussianProcess",
}
FUNCTIONS = (*KINDS, "offset")
_BRACKETS, _OFFSET = "bqr_jax.terms.group:Grouping", "bqr_jax.terms.offset:Offset"


class Sample(NamedTuple):
    """The fitted rows, as a term learns from them.

    `spec` is formulaic's for the term's `values`, and `levels` are those of its factors.
    `residuals` are the response less any offset and its least-squares fit on the linear terms.
    `is_location` says that the term comes before any `|`.
    """

    spec: Any
    values: np.ndarray
    levels: list[str]
    residuals: np.ndarray
    is_location: bool


class SpecialTerm(ABC):
    """A term as the formula gives it. Each kind is a file of `terms/`.

    A kind that is written as a function has the class method `parse(call, number of such terms)`.
    """

    name: str
    # Whether its levels are a sample, so that new rows may have others.
    is_random: bool = False

    def __str__(self) -> str:
        return self.name

    @property
    def covariates_read(self) -> Sequence[Expression]:
        return ()

    @property
    def group_labels(self) -> Sequence[Expression]:
        return ()

    @abstractmethod
    def columns(self, frame: pd.DataFrame) -> tuple[Any, Sequence[Expression]]:
        """Formulaic's terms for its numeric values, and the factors that give each row a level."""

    @abstractmethod
    def learn(self, sample: Sample) -> list[list[float]]:
        """Check the fitted rows, and return any knots that it takes from them."""

    @abstractmethod
    def bind(self, design: Any, encoder: Any, context: Any) -> Any:
        """The term at a design's rows, with its prior."""


class Special(NamedTuple):
    """`offsets` are those before any `|`. `places` says which parts of the formula have a term."""

    terms: tuple[SpecialTerm, ...] = ()
    offsets: tuple[Expression, ...] = ()
    places: frozenset[tuple[int, str]] = frozenset()

    def with_term(self, term: SpecialTerm, part: int = 0) -> "Special":
        is_new = all(term.name != each.name for each in self.terms)
        terms, places = self.terms + (term,) * is_new, self.places | {(part, term.name)}
        return self._replace(terms=terms, places=places)

    @property
    def names(self) -> list[str]:
        """As the user would write them."""
        return [*map(str, self.terms), *(f"offset({each})" for each in self.offsets)]

    def by_role(
        self, parts: Sequence[Any], factors: dict[str, Expression]
    ) -> tuple[list[Expression], list[Expression]]:
        """The expressions that label groups, and those that are outside every group term."""
        labels = [x for term in self.terms for x in term.group_labels]
        curved = [x for term in self.terms for x in term.covariates_read]
        codes = {factor.expr for part in parts for term in part for factor in term.factors}
        return labels, [*self.offsets, *curved, *(factors[code] for code in codes & factors.keys())]


def expand(
    text: str, tokens: Sequence[Token], others: Sequence[str]
) -> tuple[tuple[Any, ...], dict[str, Expression], Special]:
    """As `expansion.expand`, with the special terms set apart. The factors include theirs."""
    tokens, brackets = _without_brackets(tokens)
    parts, factors = expansion.expand(text, tokens, others)
    codes = {code for code, each in factors.items() if code in brackets or function_of(each)}
    found = [
        (place, term)
        for place, part in enumerate(parts)
        for term in part
        if codes & {factor.expr for factor in term.factors}
    ]
    for token in tokens:
        if (
            isinstance(token, Expression)
            and function_of(token) == "offset"
            and str(token) not in codes
        ):
            raise InputError(
                f"{token} cannot be subtracted. Add it, with any minus sign inside it."
            )
    if not found:
        return parts, factors, Special()
    apart = Special()
    curves = sum(function_of(factors[code]) in KINDS for code in codes)
    for place, term in found:
        if len(term.factors) > 1:
            raise InputError(
                f"{term} puts a smooth, group or offset term in an interaction. Write s(x, by=g) "
                "for a curve per category, te(x, z) for a surface, or (1 + x | g) for slopes."
            )
        call = factors[code := term.factors[0].expr]
        if code in brackets:
            terms = list(resolve_name(_BRACKETS).parse(text, brackets[code], factors))
        elif function_of(call) != "offset":
            terms = [resolve_name(KINDS[str(function_of(call))]).parse(call, curves)]
        elif place:
            terms = [resolve_name(_OFFSET)(str(call), _offset(call))]
        else:
            terms, apart = [], apart._replace(offsets=(*apart.offsets, _offset(call)))
        for each in terms:
            apart = apart.with_term(each, place)
    inner = [*(x for term in apart.terms for x in term.covariates_read), *apart.offsets]
    factors = {code: x for code, x in factors.items() if code not in codes}
    parts = tuple(
        formulaic.SimpleFormula([term for term in part if (place, term) not in found])
        for place, part in enumerate(parts)
    )
    if not all(map(len, parts)):
        raise InputError(f"The formula {text!r} needs an intercept. Remove the `0 +` or `- 1`.")
    return parts, factors | {str(x): x for x in inner}, apart


def columns_of(expressions: Sequence[Expression]) -> Any:
    """Formulaic's terms for these expressions, with no intercept."""
    return formulaic.SimpleFormula(
        [Term([Factor(str(x), eval_method="lookup")]) for x in expressions]
    )


def function_of(expression: Expression) -> str | None:
    match expression.tree:
        case ast.Call(func=ast.Name(id=name)) if name in FUNCTIONS:
            return name
    return None


def _without_brackets(tokens: Sequence[Token]) -> tuple[list[Token], dict[str, list[Token]]]:
    """Put a stand-in for each `(... | ...)`, and give the tokens inside each by its name."""
    kept, opened, brackets = list[Token](), [], {}
    for token in tokens:
        kept.append(token)
        if token == "(":
            opened.append(len(kept) - 1)
        elif token == ")" and opened:
            inside = kept[(start := opened.pop()) + 1 : -1]
            if "|" in inside or "||" in inside:
                brackets[name := f"({' '.join(map(str, inside))})"] = inside
                kept[start:] = [Expression.of_column(name)]
    return kept, brackets


def _offset(expression: Expression) -> Expression:
    match expression.tree:
        case ast.Call(args=[argument], keywords=[]):
            return Expression(argument, expression.aliases)
    raise InputError(f"{expression} must have one argument, as in offset(log(exposure)).")
