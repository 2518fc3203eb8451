"""Choose the columns that a command parses, and their kinds. Flaws in the others are ignored."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from bqr_jax.data.design import Design
from bqr_jax.data.names import match, match_header
from bqr_jax.data.splitting import parse
from bqr_jax.data.syntax import Usage
from bqr_jax.data.table import is_categorical

# "any" infers the type from the cells. So does "numbers", but it keeps Stata's codes unlabelled.
# "labels" may mix numbers with words, and "codes" also keep leading zeros. "text" is never parsed.
Kind: TypeAlias = Literal["any", "numbers", "labels", "codes", "text"]
# From a file's column names to the kinds of those that will be used.
Wanted: TypeAlias = Callable[[list[str]], Mapping[str, Kind]]


def to_fit(
    formula: str,
    weights: str | None = None,
    cluster: str | None = None,
    by: Sequence[str] = (),
    responses: Sequence[str] = (),
    sampling_weights: str | None = None,
    time: str | None = None,
) -> Wanted:
    def wanted(names: list[str]) -> dict[str, Kind]:
        options: dict[str | None, Kind] = dict.fromkeys([cluster, *by], "codes")
        options |= dict.fromkeys([weights, sampling_weights, time, *responses], "numbers")
        kinds = {match(name, names): kind for name, kind in options.items() if name}
        first = match(responses[0], names) if responses else None
        parsed = parse(formula, tuple(name for name in names if name not in kinds), first)
        computed = Usage(dict.fromkeys(parsed.columns(*parsed.response)))
        for expression in parsed.factors.values():
            if expression.column(expression.tree) is None:
                expression.check(parsed.available, computed)
        for name in parsed.columns():
            kinds[name] = "numbers" if name in computed.columns else "any"
        return kinds | dict.fromkeys(parsed.as_factors, "labels")

    return wanted


def to_predict(
    design: Design, *, with_limits: bool, given: Any = None, groups: bool = True
) -> Wanted:
    """Choose the columns that prediction needs. One that was text in the fit is read as text."""

    def kind(name: str) -> Kind:
        fitted = design.frame[name]
        if not is_categorical(fitted):
            return "numbers"
        return "text" if fitted.cat.categories.inferred_type == "string" else "any"

    limits = design.formula.columns("left", "right") if with_limits else []
    unused = () if groups else design.formula.group_columns
    needed = [name for name in (*design.needs(given), *limits) if name not in unused]

    def wanted(names: list[str]) -> dict[str, Kind]:
        # The design says best what to do about an absent column. If the file has none of the
        # fit's, it was more likely split wrongly, and the reader knows the flags for that.
        others = [name for name in names if name not in design.frame]
        present = [
            name for name in design.frame if name in names or match_header(name, others) in others
        ]
        return {name: kind(name) for name in needed if not present or name in present}

    return wanted


def respelt(wanted: Wanted, names: list[str]) -> list[str]:
    """The headers, in the command's own spelling where one differs from that only in case."""
    absent = [name for name in wanted(names) if match(name, names) not in names]
    spellings = {match_header(name, names): name for name in absent}
    renamed = [spellings.get(name, name) for name in names]
    # A command that has both spellings means two columns.
    lost = set(names) - set(renamed)
    return names if lost and lost & set(wanted(renamed)) else renamed


def are_among(wanted: Wanted, names: list[str]) -> bool:
    """Whether these headers have every column that is wanted."""
    needed = wanted(names := respelt(wanted, names))
    return bool(needed) and all(match(name, names) in names for name in needed)
