"""Save and restore, as JSON, the knots, centres and levels that were learnt from the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic import ModelSpec
from formulaic.parser.types import Factor


def learnt(spec: Any) -> dict[str, Any]:
    """The knots, centres and polynomials of each transform, and the levels of each factor."""
    levels = {code: list(map(plain_value, each)) for code, each in levels_of([spec]).items()}
    return {"transforms": _encode(spec.transform_state), "levels": levels}


def spec_of(terms: Any, known: dict[str, Any] | None) -> Any:
    """Build formulaic's ModelSpec, which learns from the rows any state that is not `known`."""
    levels, transforms = (known["levels"], _decode(known["transforms"])) if known else ({}, {})
    factors = {code: (Factor.Kind.CATEGORICAL, {"categories": x}) for code, x in levels.items()}
    return ModelSpec(
        terms, output="numpy", na_action="ignore", transform_state=transforms, encoder_state=factors
    )


def levels_of(specs: Sequence[Any]) -> dict[str, list[Any]]:
    states = {code: state for spec in specs for code, (_, state) in spec.encoder_state.items()}
    return {code: state["categories"] for code, state in states.items() if "categories" in state}


def plain_value(value: Any) -> Any:
    """Return a label or a level as it is if JSON can hold it, and otherwise as text."""
    value = value.item() if isinstance(value, np.number | np.bool) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _encode(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[key, _encode(each)] for key, each in value.items()]}
    if isinstance(value, list | tuple):
        return list(map(_encode, value))
    is_array = isinstance(value, np.ndarray | np.generic)
    return {"array": value.tolist()} if is_array else value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value if not isinstance(value, list) else list(map(_decode, value))
    if "array" in value:
        return np.array(value["array"])[()]
    return {key: _decode(each) for key, each in value["items"]}
