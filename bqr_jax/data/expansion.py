"""Expand a formula's operators into terms, within the limits.

Formulaic does the algebra, on numbered stand-ins. It never sees a Python expression, since its
parser evaluates parts of those, which have not yet passed the allow-list.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from bqr_jax.data import limits, names
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError

_FEWER = "Use fewer covariates or interactions."


def tokenise(text: str, available: Collection[str], is_like_r: bool) -> list[str | Expression]:
    """Split a formula into expressions (columns and Python) and text (operators and numbers)."""

    def read(token: Any) -> str | Expression:
        match token.kind.value:
            case "name":
                return Expression.of_column(names.match(token.token, available))
            case "python":
                expression = Expression.parse(token.token, available)
                if not is_like_r:
                    expression.leave_to_numpy()
                return expression
        if not is_like_r:
            return "%nested%" if token.token == "in" else token.token
        if token.token != "in" and text[token.source_start] == "%":
            raise _unreadable(text, "%in% is the only operator with a %. Put arithmetic in I(...).")
        return "%in%" if token.token == "in" else token.token

    try:
        return [read(token) for token in tokenize(text, word_chars=re.compile(names.CHARACTER))]
    except FormulaicError as error:
        raise _unreadable(text, str(error)) from error


def expand(
    text: str, tokens: Sequence[str | Expression], others: Sequence[str]
) -> tuple[tuple[Any, ...], dict[str, Expression]]:
    """The terms of each part of the right side, and their factors. A `.` stands for `others`."""
    _check_structure(text, [token for token in tokens if isinstance(token, str)])
    expressions: list[Expression] = []
    keys: dict[str, str] = {}

    def key(expression: Expression) -> str:
        if (code := str(expression)) not in keys:
            keys[code] = f"_{len(expressions)}"
            expressions.append(expression)
        return keys[code]

    skeleton = " ".join(token if isinstance(token, str) else key(token) for token in tokens)
    dots = tokens.count(".")
    resolver = _BoundedResolver()
    resolver.spend(dots * len(others))
    dotted = [key(Expression.of_column(name)) for name in others] if dots else []
    parser = DefaultFormulaParser(operator_resolver=resolver)
    context = {"__formulaic_variables_available__": dotted}
    try:
        parsed = formulaic.Formula(skeleton, _parser=parser, _context=context)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError) as error:
        codes = {stand_in: code for code, stand_in in keys.items()}
        reason = re.sub(r"\b_\d+", lambda found: codes.get(found[0], found[0]), str(error))
        raise _unreadable(text, reason) from error

    factors: dict[str, Expression] = {}

    def restore(factor: Any) -> Any:
        if factor.eval_method.value == "literal":
            return factor
        expression = expressions[int(factor.expr[1:])]
        factors[code := str(expression)] = expression
        return Factor(code, eval_method="lookup")

    parts = tuple(
        formulaic.SimpleFormula([Term(map(restore, term.factors)) for term in part])
        for part in _parts(text, parsed)
    )
    return parts, factors


def wrong_form(text: str) -> InputError:
    return InputError(
        f'The formula {text!r} must have the form "response ~ terms", or for a model with '
        'several parts "response ~ terms | terms of the scale | terms of the skew".'
    )


def _check_structure(text: str, symbols: Sequence[str]) -> None:
    """Refuse many `|` or deep brackets, which formulaic would take quadratic time to parse."""
    if sum(symbol.count("|") for symbol in symbols if symbol[0] not in "\"'") > 2:
        raise wrong_form(text)
    steps = ((symbol in ("(", "[")) - (symbol in (")", "]")) for symbol in symbols)
    what = "The formula has {} levels of brackets"
    limits.check(max(accumulate(steps), default=0), limits.NESTING, what, "Remove some.")


def _parts(text: str, parsed: Any) -> tuple[Any, ...]:
    rhs = getattr(parsed, "rhs", None)
    parts = rhs if isinstance(rhs, tuple) else (rhs,)
    if not all(isinstance(part, formulaic.SimpleFormula) for part in parts):
        raise wrong_form(text)
    if not all(map(len, parts)):
        raise InputError(f'The formula {text!r} has no terms. For none but the intercept: "y ~ 1".')
    return parts


def _unreadable(text: str, reason: str) -> InputError:
    reason = reason.partition("\n")[0]
    hint = " Put a name with spaces in backticks." if "Missing operator" in reason else ""
    hint += " Put a comparison inside I(...), as in I(x > 2)." * ("Unknown operator" in reason)
    return InputError(f"Cannot read the formula {text!r}: {reason}{hint}")


def _within(inner: Any, outer: Any) -> Any:
    common = [factor for term in outer for factor in term.factors]
    return OrderedSet(Term([*term.factors, *common]) for term in inner)


@dataclass
class _BoundedResolver(DefaultOperatorResolver):
    """Formulaic's operators, which count their work before they do it."""

    spent: int = 0

    @property
    def operators(self) -> list[Any]:
        usual = [operator for operator in super().operators if operator.symbol != "in"]
        cross, nest = (next(x for x in usual if x.symbol == symbol) for symbol in ":/")
        left_to_right = partial(Operator, arity=2, associativity="left")
        # R's %in% adds no term for the outer factors. Formulaic's, here %nested%, is / reversed.
        usual += [
            left_to_right("in", precedence=cross.precedence - 1, to_terms=_within),
            left_to_right(
                "nested", precedence=nest.precedence, to_terms=lambda a, b: nest.to_terms(b, a)
            ),
        ]

        def bounded(operator: Any) -> Any:
            if operator.arity != 2 or operator.structural:
                return operator
            is_power = operator.symbol in ("**", "^")
            apply = partial(self._power, cross) if is_power else partial(self._apply, operator)
            return Operator(
                operator.symbol,
                arity=2,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=apply,
            )

        return list(map(bounded, usual))

    def spend(self, count: int) -> None:
        self.spent += count
        what = "Expanding the formula takes at least {} products of terms"
        limits.check(self.spent, limits.PRODUCTS, what, _FEWER)

    def _apply(self, operator: Any, left: Any, right: Any) -> Any:
        is_product = operator.symbol not in ("+", "-")
        self.spend(len(left) * len(right) * is_product)
        terms = operator.to_terms(left, right)
        limits.check(len(terms), limits.TERMS, "The formula makes at least {} terms", _FEWER)
        if is_product:
            order = max((term.degree for term in terms), default=0)
            limits.check(order, limits.INTERACTION, "An interaction joins {} covariates", _FEWER)
        return terms

    def _power(self, cross: Any, base: Any, exponent: Any) -> Any:
        """Expand `**` by repeated products without repeats. Formulaic would list n**k terms."""
        power = " + ".join(map(str, exponent))
        if not re.fullmatch("[1-9][0-9]*", power):
            raise ValueError("The right-hand argument of `**` must be a positive integer.")
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = self._apply(cross, terms, base)
        return terms
