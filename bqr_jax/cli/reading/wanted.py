"""Choose the columns that a command parses, and their kinds. Flaws in the others are ignored."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from bqr_jax.cli.reading.grid import SPACE
from bqr_jax.data.design import Design
from bqr_jax.data.names import composed, match, match_header
from bqr_jax.data.splitting import parse
from bqr_jax.data.syntax import Usage
from bqr_jax.data.table import is_categorical

# "any" infers the type from the cells. So does "numbers", but it keeps Stata's codes unlabelled.
# "labels" may mix numbers with words, and "codes" also keep leading zeros. "text" is never parsed.
Kind: TypeAlias = Literal["any", "numbers", "labels", "codes", "text"]
# From a file's column names to the kinds of those that will be used.
Wanted: TypeAlias = Callable[[list[str]], Mapping[str, Kind]]


def to_fit(formula: str, by: Sequence = (), responses: Sequence = (), **named: Any) -> Wanted:
    """Choose the columns of a formula and of flags. `named` has those such as `weights`."""

    def wanted(names: list[str]) -> dict[str, Kind]:
        options: dict[str | None, Kind] = dict.fromkeys([named.get("cluster"), *by], "codes")
        numeric = [*(named[flag] for flag in named if flag != "cluster"), *responses]
        options |= dict.fromkeys(numeric, "numbers")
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
    design: Design,
    *,
    with_limits: bool,
    given: Any = None,
    groups: bool = True,
    more: Sequence[str] = (),
) -> Wanted:
    """Choose the columns that prediction needs. One that was text in the fit is read as text."""

    def kind(name: str) -> Kind:
        fitted = design.frame[name]
        if not is_categorical(fitted):
            return "numbers"
        return "text" if fitted.cat.categories.inferred_type == "string" else "any"

    limits = design.formula.columns("left", "right") if with_limits else []
    unused = () if groups else design.formula.group_columns
    needed = [name for name in (*design.needs(given), *limits, *more) if name not in unused]

    def wanted(names: list[str]) -> dict[str, Kind]:
        # The design says best what to do about an absent column. If the file has none of the
        # fit's, it was more likely split wrongly, and the reader knows the flags for that.
        others = [name for name in names if name not in design.frame]
        present = [x for x in design.frame if x in names or match_header(x, others) in others]
        return {name: kind(name) for name in needed if not present or name in present}

    return wanted


def to_average(design: Design, *, with_limits: bool = False, with_response: bool = False) -> Wanted:
    """Those, and any columns that weighed, clustered or ordered the fitted rows."""
    responses = design.formula.columns(*design.formula.response) * with_response
    needed = to_predict(design, with_limits=with_limits, more=responses)
    optional: dict[str, Kind] = dict.fromkeys(design.weight_columns, "numbers")
    optional |= {
        y: "codes" if x == "cluster" else "numbers" for x, y in design.unit_columns.items()
    }

    def wanted(names: list[str]) -> dict[str, Kind]:
        return {name: kind for name, kind in optional.items() if name in names} | {**needed(names)}

    return wanted


def respelt(wanted: Wanted, names: list[str]) -> list[str]:
    """The headers, tidied, and in the command's spelling where that differs only in case."""
    names = [" ".join(composed(name).strip(SPACE).split()) for name in names]
    absent = [name for name in wanted(names) if match(name, names) not in names]
    spellings = {match_header(name, names): name for name in absent}
    renamed = [spellings.get(name, name) for name in names]
    # A command that has both spellings means two columns.
    lost = set(names) - set(renamed)
    return names if lost and lost & set(wanted(renamed)) else renamed
