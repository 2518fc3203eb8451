"""The columns that a command will use. A flaw in any other column is none of its business."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

from bqr_jax.data.design import Design
from bqr_jax.data.formula import Formula
from bqr_jax.data.names import match
from bqr_jax.data.table import is_categorical

# "any" is whatever the cells hold. "labels" may mix numbers with words. "text" is never parsed.
Kind: TypeAlias = Literal["any", "labels", "text"]
# From a file's column names to the kinds of those that will be used.
Wanted: TypeAlias = Callable[[list[str]], Mapping[str, Kind]]


def to_fit(formula: str, weights: str | None = None, cluster: str | None = None) -> Wanted:
    def wanted(names: list[str]) -> dict[str, Kind]:
        options: dict[str | None, Kind] = {cluster: "labels", weights: "any"}
        kinds = {match(name, names): kind for name, kind in options.items() if name}
        parsed = Formula.parse(formula, [name for name in names if name not in kinds])
        labels = parsed.as_factors
        return kinds | {name: "labels" if name in labels else "any" for name in parsed.columns()}

    return wanted


def to_predict(design: Design, *, with_limits: bool, given: Any = None) -> Wanted:
    """Text in the fit is text here, though a few rows of it may look like numbers."""

    def kind(name: str) -> Kind:
        fitted = design.frame[name]
        is_text = is_categorical(fitted) and fitted.cat.categories.inferred_type == "string"
        return "text" if is_text else "any"

    limits = design.formula.columns("left", "right") if with_limits else []
    needed = [*design.needs(given), *limits]
    # The design says best what to do about a column that is absent.
    return lambda names: {name: kind(name) for name in needed if match(name, names) in names}
