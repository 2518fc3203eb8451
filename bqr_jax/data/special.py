"""The parts of a formula that are not columns of its model matrix: smooths, groups and offsets."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import formulaic
from formulaic.parser.types import Factor, Term

from bqr_jax.data import expansion
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError, unknown

Token: TypeAlias = str | Expression

# Per function: its number of covariates, and its default and greatest number of splines for each.
_SMOOTHS = {"s": (1, 20, 200), "te": (2, 7, 30)}
_OPTIONS = {"s": ("by", "k", "period", "monotone"), "te": ("by", "k")}
_DIRECTIONS = {None: 0, False: 0, True: 1, "increasing": 1, "decreasing": -1}
_FEWEST_SPLINES = 4
# A sweep's cost is as the square of all the splines, so with many curves each has fewer by default.
_MANY_CURVES, _SPLINES_AMONG_MANY = 3, 12


@dataclass(frozen=True)
class Smooth:
    """`direction` is 1 for a curve that may only rise, and -1 for one that may only fall."""

    name: str
    covariates: tuple[Expression, ...]
    by: Expression | None
    size: int
    period: float | None
    direction: int

    @property
    def expressions(self) -> list[Expression]:
        return [*self.covariates, *filter(None, [self.by])]


@dataclass(frozen=True)
class Grouping:
    """`slopes` are formulaic's terms, which vary between the combinations of the `factors`.

    The effects of a fixed grouping are those of an ordinary factor with too many levels to list.
    """

    name: str
    slopes: Any
    factors: tuple[Expression, ...]
    is_fixed: bool = False

    @property
    def factor_name(self) -> str:
        return ":".join(map(str, self.factors))


class Special(NamedTuple):
    terms: tuple[Smooth | Grouping, ...] = ()
    offsets: tuple[Expression, ...] = ()

    @property
    def names(self) -> list[str]:
        """As the user would write them."""
        bracketed = (isinstance(x, Grouping) and not x.is_fixed for x in self.terms)
        terms = [f"({x.name})" if b else x.name for x, b in zip(self.terms, bracketed, strict=True)]
        return terms + [f"offset({each})" for each in self.offsets]

    def by_role(
        self, parts: Sequence[Any], factors: dict[str, Expression]
    ) -> tuple[list[Expression], list[Expression]]:
        """The expressions that label groups, and those that are outside every group term."""
        labels = [x for term in self.terms if isinstance(term, Grouping) for x in term.factors]
        curved = [x for term in self.terms if isinstance(term, Smooth) for x in term.expressions]
        codes = {factor.expr for part in parts for term in part for factor in term.factors}
        return labels, [*self.offsets, *curved, *(factors[code] for code in codes & factors.keys())]


def expand(
    text: str, tokens: Sequence[Token], others: Sequence[str]
) -> tuple[tuple[Any, ...], dict[str, Expression], Special]:
    """As `expansion.expand`, with the special terms set apart. The factors include theirs."""
    tokens, brackets = _without_brackets(tokens)
    parts, factors = expansion.expand(text, tokens, others)
    codes = {code for code, each in factors.items() if code in brackets or _function(each)}
    found = [term for part in parts for term in part if codes & {f.expr for f in term.factors}]
    for token in tokens:
        if (
            isinstance(token, Expression)
            and _function(token) == "offset"
            and str(token) not in codes
        ):
            raise InputError(
                f"{token} cannot be subtracted. Add it, with any minus sign inside it."
            )
    if not found:
        return parts, factors, Special()
    terms, offsets = list[Smooth | Grouping](), []
    curves = sum(_function(factors[code]) in _SMOOTHS for code in codes)
    for term in found:
        if len(term.factors) > 1:
            raise InputError(
                f"{term} puts a smooth, group or offset term in an interaction. Write s(x, by=g) "
                "for a curve per category, te(x, z) for a surface, or (1 + x | g) for slopes."
            )
        call = factors[code := term.factors[0].expr]
        if code in brackets:
            terms += _groupings(text, brackets[code], factors)
        elif _function(call) == "offset":
            offsets.append(_offset(call))
        else:
            terms.append(_smooth(call, is_among_many=curves >= _MANY_CURVES))
    inner = [x for term in terms if isinstance(term, Smooth) for x in term.expressions] + offsets
    factors = {code: x for code, x in factors.items() if code not in codes}
    parts = tuple(formulaic.SimpleFormula([t for t in part if t not in found]) for part in parts)
    if not len(parts[0]):
        raise InputError(f"The formula {text!r} needs an intercept. Remove the `0 +` or `- 1`.")
    once = tuple({term.name: term for term in terms}.values())
    return parts, factors | {str(x): x for x in inner}, Special(once, tuple(offsets))


def columns_of(expressions: Sequence[Expression]) -> Any:
    """Formulaic's terms for these expressions, with no intercept."""
    return formulaic.SimpleFormula(
        [Term([Factor(str(x), eval_method="lookup")]) for x in expressions]
    )


def _function(expression: Expression) -> str | None:
    match expression.tree:
        case ast.Call(func=ast.Name(id="s" | "te" | "offset" as name)):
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


def _groupings(
    text: str, inside: list[Token], factors: dict[str, Expression]
) -> Iterator[Grouping]:
    """As in lme4, `a/b` is `a` and `a:b`, and `||` makes each slope independent of the others."""
    bars = [place for place, token in enumerate(inside) if token in ("|", "||")]
    depths = list(accumulate((token == "(") - (token == ")") for token in inside))
    if len(bars) > 1 or depths[bars[0]] or bars[0] in (0, len(inside) - 1) or "." in inside:
        raise InputError(f"Cannot read a group term in {text!r}. Write (1 | g) or (1 + x | g).")
    (bar,), left_side = bars, list[Token]([Expression.of_column("y"), "~"])
    (slopes,), own = expansion.expand(text, [*left_side, *inside[:bar]], ())
    (labels,), names = expansion.expand(text, [*left_side, "0", "+", *inside[bar + 1 :]], ())
    if nested := [code for code, each in (own | names).items() if _function(each) or " | " in code]:
        raise InputError(
            f"{nested[0]} cannot be inside a group term. For a curve in each, write s(x, by=g)."
        )
    factors |= own | names
    for term in labels:
        if not term.degree:
            raise InputError(f"In {text!r}, what follows a | must name the groups' column.")
        grouped_by = tuple(names[factor.expr] for factor in term.factors)
        for some in [[each] for each in slopes] if inside[bar] == "||" else [list(slopes)]:
            left = " + ".join(["0"] * bool(some[0].degree) + list(map(str, some)))
            name = f"{left} | {':'.join(map(str, grouped_by))}"
            yield Grouping(name, formulaic.SimpleFormula(some), grouped_by)


def _offset(expression: Expression) -> Expression:
    match expression.tree:
        case ast.Call(args=[argument], keywords=[]):
            return Expression(argument, expression.aliases)
    raise InputError(f"{expression} must have one argument, as in offset(log(exposure)).")


def _smooth(expression: Expression, *, is_among_many: bool) -> Smooth:
    call: Any = expression.tree
    count, size, most = _SMOOTHS[function := call.func.id]
    size = min(size, _SPLINES_AMONG_MANY) if is_among_many else size
    covariates = tuple(Expression(node, expression.aliases) for node in call.args)
    if len(set(map(str, covariates))) != count or len(covariates) != count:
        raise InputError(
            f"Cannot read {expression}. Write s(x) for a curve, or te(x, z) for a surface."
        )
    nodes = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if strange := [name for name in nodes if name not in _OPTIONS[function]]:
        raise unknown(f"option of {function}() called", strange[0], _OPTIONS[function])
    by = Expression(nodes.pop("by"), expression.aliases) if "by" in nodes else None
    given = {name: _constant(expression, name, node) for name, node in nodes.items()}
    size, period, monotone = given.get("k", size), given.get("period"), given.get("monotone")
    if size not in range(_FEWEST_SPLINES, most + 1):
        raise InputError(f"In {expression}, `k` must be a whole number from 4 to {most}.")
    if period is not None and not (isinstance(period, int | float) and 0 < period < 1e300):
        raise InputError(f"In {expression}, `period` must be a positive number.")
    if monotone not in _DIRECTIONS:
        raise InputError(f'In {expression}, `monotone` must be "increasing" or "decreasing".')
    if period and monotone:
        raise InputError(f"{expression} cannot be both periodic and monotone. Leave one out.")
    return Smooth(str(expression), covariates, by, int(size), period, _DIRECTIONS[monotone])


def _constant(expression: Expression, name: str, node: ast.expr) -> Any:
    if not isinstance(node, ast.Constant):
        raise InputError(
            f"In {expression}, `{name}` must be written out, as a number or in quotes."
        )
    return node.value
