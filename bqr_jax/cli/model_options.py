"""A model's options from `--option NAME=VALUE`. A value is parsed, and never evaluated."""

import ast
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from bqr_jax import models
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.models import registry

_WORDS = {"true": True, "false": False, "none": None, "inf": math.inf}
_EXAMPLES = "Write a number, a word, a [list], a {name: number} or a prior such as Gamma(2, 1)."


def build(model: str, settings: Sequence[str]) -> Any:
    """The options object of the model with this name."""
    kind, given = type(registry.options_of(model)), {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(
                f"--option takes NAME=VALUE, as in --option prior=lasso, not {setting!r}."
            )
        if (name := name.replace("-", "_")) not in _fields(kind):
            raise unknown(f"option of {model} called", name, _fields(kind))
        if name in given:
            raise InputError(f"--option {name} is given twice. Keep one.")
        try:
            given[name] = _parse(text)
        except InputError as error:
            raise InputError(f"Cannot read --option {setting}. {error}") from error
    return _construct(kind, [], given)


def _parse(text: str) -> Any:
    try:
        return _value(ast.parse(text, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError) as error:
        # A column's name may have spaces.
        if isinstance(error, SyntaxError) and not set(text) & set("()[]{}'\""):
            return text
        raise InputError(_EXAMPLES) from error


def _value(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(str() | int() | float() | None as constant):
            return constant
        case ast.Name(word):
            return _WORDS.get(word.lower(), word)
        case ast.UnaryOp(ast.USub(), inner):
            return -_number(inner)
        case ast.BinOp(top, ast.Div(), bottom):
            return _number(top) / _number(bottom)
        case ast.List(items) | ast.Tuple(items):
            return tuple(map(_value, items))
        case ast.Dict(keys, items):
            return {str(_value(key)): _value(x) for key, x in zip(keys, items, strict=True)}
        case ast.Call(ast.Name(name), arguments, keywords):
            named = {str(each.arg): _value(each.value) for each in keywords}
            return _construct(_prior(name), list(map(_value, arguments)), named)
    raise InputError(f"{_EXAMPLES} Put any other text in quotes.")


def _number(node: ast.expr) -> float:
    if not isinstance(found := _value(node), int | float):
        raise InputError(f"{found!r} is not a number. If the whole is a name, put it in quotes.")
    return found


def _prior(name: str) -> type:
    whole_models = {kind.__name__ for kind, _ in registry.MODELS.values()}
    if name not in (known := [each for each in models.__all__ if each not in whole_models]):
        raise unknown("prior or base", name, known)
    return getattr(models, name)


def _fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _construct(kind: type, arguments: list[Any], named: dict[str, Any]) -> Any:
    try:
        return kind(*arguments, **named)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{kind.__name__} cannot take these values ({error}). Its arguments are "
            f"{listing(_fields(kind), most=20)}."
        ) from error
