"""Parse a formula, and evaluate its expressions on a frame."""

import ast
import re
from collections.abc import Collection, Iterable, KeysView
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data import expansion, limits, special
from bqr_jax.data.evaluation import compute
from bqr_jax.data.special import Special
from bqr_jax.data.syntax import Expression, Usage
from bqr_jax.errors import InputError

# Each form's positional arguments, then its keyword arguments.
_FORMS = {
    "censored": (("value",), ("left", "right", "event")),
    "interval": (("lower", "upper"), ()),
}
_EXAMPLES = (
    "Write censored(y, left=0), censored(y, right=limit), censored(y, event=died) "
    "or interval(lower, upper)."
)


@dataclass(frozen=True)
class Formula:
    """A formula whose every expression has passed the allow-list.

    `response` maps a role (`value`, `left`, `right`, `event`, `lower`, `upper`) to its expression,
    and `reads` maps each of those roles, and `terms`, to the columns that it needs. `parts` holds
    the terms before any `|`, and then those after each, but for the `special` ones.
    `group_columns` are read by group terms and by nothing else. Unless it `is_like_r`, it has the
    meaning that NumPy and formulaic give it, which a saved fit may need.
    """

    text: str
    available: list[str]
    left_side: str
    response: dict[str, Expression]
    parts: tuple[Any, ...]
    factors: dict[str, Expression]
    reads: dict[str, Usage]
    special: Special
    group_columns: frozenset[str]
    is_like_r: bool

    @classmethod
    def parse(cls, text: str, available: Collection[str], is_like_r: bool = True) -> "Formula":
        """Parse `text`; `available` names the columns that a `.` stands for."""
        check_is_text(text)
        fix = "Write . for all the other columns."
        limits.check(len(text), limits.LENGTH, "The formula has {} characters", fix)
        return cls._parse(text, tuple(available), is_like_r)

    @classmethod
    @lru_cache(maxsize=16)
    def _parse(cls, text: str, available: tuple[str, ...], is_like_r: bool) -> "Formula":
        known = dict.fromkeys(available)
        tokens = expansion.tokenise(text, known, is_like_r)
        left = _left_side(text, tokens)
        if is_like_r:
            _check_intercepts(text, tokens)
        response = _roles(left)
        reads = {role: Usage() for role in (*response, "terms")}
        for role, expression in response.items():
            expression.check(known, reads[role])
        taken = {name for usage in reads.values() for name in usage.columns}
        parts, factors, apart = special.expand(text, tokens, [n for n in known if n not in taken])
        for expression in factors.values():
            expression.check(known, reads["terms"])
        own = frozenset[str]()
        if apart.terms:
            labels, others = (columns_read(each, known) for each in apart.by_role(parts, factors))
            reads["terms"].categorical.update(labels)
            reads["terms"].labels.update(labels)
            own = frozenset(reads["terms"].columns.keys() - others - taken)
        return cls(
            text, list(available), str(left), response, parts, factors, reads, apart, own, is_like_r
        )

    @property
    def as_factors(self) -> set[str]:
        """The columns that are declared to be categories: by `C()`, or by comparison with text."""
        return {name for usage in self.reads.values() for name in usage.labels}

    @property
    def limits(self) -> tuple[str, ...]:
        """Which of the roles `left` and `right` the formula gives."""
        return tuple(role for role in ("left", "right") if role in self.response)

    def columns(self, *roles: str) -> list[str]:
        """The columns that these roles read, or that the whole formula does."""
        usages = [usage for role, usage in self.reads.items() if not roles or role in roles]
        return list({name: None for usage in usages for name in usage.columns})


def check_is_text(formula: object) -> None:
    if not isinstance(formula, str):
        raise InputError(f'The formula must be text such as "y ~ x", not {type(formula).__name__}.')


def columns_read(expressions: Iterable[Expression], known: Collection[str]) -> KeysView[str]:
    usage = Usage()
    for expression in expressions:
        expression.check(known, usage)
    return usage.columns.keys()


def _left_side(text: str, tokens: list[str | Expression]) -> Expression:
    left = list(takewhile(lambda token: not (isinstance(token, str) and "~" in token), tokens))
    if len(left) in (0, len(tokens)):
        raise expansion.wrong_form(text)
    # Formulaic would read `after - before` as `after`, and `x^2` as `x`, without a word.
    for base, operator in pairwise(tokens):
        if operator in ("^", "**") and base not in (")", "."):
            raise InputError(
                f"In a formula, {operator} crosses terms. For a power, write I({base}**2)."
            )
    match [token for token in left if token not in ("(", ")")]:
        case [Expression() as response]:
            return response
    raise InputError(
        f"The left side of {text!r} must be one response. Put arithmetic inside I(...), and a "
        "name with spaces in backticks."
    )


def _check_intercepts(text: str, tokens: list[str | Expression]) -> None:
    """Refuse a 0 or 1 in a product or in brackets, or two signs, which R reads in its own way."""
    shape = "".join(x if isinstance(x, str) and x[0] not in "\"'" else "x" for x in tokens)
    shape = re.sub(r"(\*\*|[\^<>=])-?[\d.]+|[\d.]{2,}", "", shape)
    is_misplaced = re.search(r"[*:/%][01]|[01][*:/%]|-[-+]", shape)
    for _ in range(limits.NESTING):
        is_misplaced = is_misplaced or re.search(r"\((?=[^()|]*\))[^()]*[01]", shape)
        shape = re.sub(r"\([^()]*\)", "x", shape)
    if is_misplaced:
        raise InputError(
            f"In {text!r}, a 0 or 1 is in a product or in brackets, or a sign follows a minus. "
            "Write y ~ 0 + x for no intercept, and put arithmetic inside I(...), as in I(1 / x)."
        )


def _roles(left: Expression) -> dict[str, Expression]:
    call = left.tree
    if not isinstance(call, ast.Call) or ast.unparse(call.func) not in _FORMS:
        return {"value": left}
    positional, optional = _FORMS[ast.unparse(call.func)]
    nodes = dict(zip(positional, call.args, strict=False))
    nodes |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if (
        len(nodes) != len(call.args) + len(call.keywords)
        or len(nodes) < 2
        or not set(positional) <= set(nodes) <= {*positional, *optional}
    ):
        raise InputError(f"Cannot read the censoring in {left}. {_EXAMPLES}")
    return {role: Expression(node, left.aliases) for role, node in nodes.items()}


def evaluate(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    """The value of a checked expression in every row."""
    values = compute(expression, frame.reset_index(drop=True), {})
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict) or np.shape(values) not in ((), (len(frame),)):
        raise InputError(f"{expression} must give one value in each row. Use a simpler expression.")
    return pd.Series(values, index=pd.RangeIndex(len(frame)))
