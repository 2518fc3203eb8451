"""The public interface as plain values, and the ways in which one interface breaks another.

To freeze a release, run this at its commit and add the file that it writes:

    python -m tests.release.interface tests/release/interfaces/COMMIT.json

Only public names and the command line's parser are read, so private modules are free to move.
"""

import argparse
import dataclasses
import inspect
import json
import re
import sys
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import bqr_jax as bqr
from bqr_jax.cli.parser import build_parser
from tests.paths import FORMATS

Interface = dict[str, dict[str, Any]]

_BATCH = FORMATS / "batch-1"
_MODULES = [f"bqr_jax{part}" for part in ("", ".models", ".distributions", ".plot", ".sklearn")]


def describe() -> Interface:
    """An entry for every public name, model and command-line argument."""
    found: Interface = {}
    for module in map(import_module, _MODULES):
        for name in module.__all__:
            found |= describe_value(f"{module.__name__}.{name}", getattr(module, name))
    return found | _results() | _models() | describe_parser(build_parser())


def describe_value(name: str, value: Any) -> Interface:
    if not inspect.isclass(value):
        return {name: {"signature": _signature(value)} if callable(value) else {}}
    if issubclass(value, BaseException):
        return {name: {"bases": [base.__name__ for base in value.__mro__[1:-1]]}}
    entry = {"signature": _signature(value.__init__, value), "bases": _foreign_bases(value)}
    if dataclasses.is_dataclass(value):
        entry["attributes"] = sorted(field.name for field in dataclasses.fields(value))
    return {name: {key: part for key, part in entry.items() if part}} | _members(name, value)


def describe_parser(parser: argparse.ArgumentParser, command: str = "bqr-jax") -> Interface:
    """Positional arguments go by their place, since their names are never typed."""
    found: Interface = {command: {"required": []}}
    places = (f"<{place}>" for place in range(1, len(parser._actions) + 1))
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= describe_parser(subparser, f"{command} {name}")
            continue
        names = action.option_strings or [next(places)]
        entry = {
            "action": type(action).__name__.strip("_").removesuffix("Action"),
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": action.default,
            "choices": action.choices and list(action.choices),
        }
        if not action.option_strings:
            entry["name"] = action.metavar or action.dest
        if action.required:
            found[command]["required"].append(names[0])
        found |= {f"{command} {name}": dict(entry) for name in names}
    return found


def _is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").partition(".")[0] in ("bqr_jax", "tests")


def _foreign_bases(kind: type) -> list[str]:
    """The other libraries' classes that it extends. Its own bases are private."""
    bases = {base for each in filter(_is_ours, kind.__mro__) for base in each.__bases__}
    return sorted(base.__name__ for base in bases - {object} if not _is_ours(base))


def _members(name: str, kind: type) -> Interface:
    """Our methods and properties. Inherited ones change with the other libraries' versions."""
    found: Interface = {}
    for member in (each for each in dir(kind) if not each.startswith("_")):
        value = inspect.getattr_static(kind, member)
        function = getattr(value, "__func__", value)
        if isinstance(value, property) and _is_ours(value.fget):
            found[f"{name}.{member}"] = {}
        elif inspect.isfunction(function) and _is_ours(inspect.unwrap(function)):
            found[f"{name}.{member}"] = {"signature": _signature(function)}
    return found


def _signature(function: Any, owner: Any = None) -> list[str]:
    """The parameters as Python writes them, with any `/` and `*`."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    defaults = {field.name: _default(field) for field in fields}
    written = []
    for name, each in inspect.signature(function).parameters.items():
        if name in ("self", "cls"):
            continue
        if each.kind is each.KEYWORD_ONLY and not any(x.startswith("*") for x in written):
            written.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else _literal(defaults.get(name, each.default))
        written.append(f"{stars}{name}={default}" if default else stars + name)
        if each.kind is each.POSITIONAL_ONLY:
            written = [*(x for x in written if x != "/"), "/"]
    return written


def _default(field: dataclasses.Field) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


def _literal(value: Any) -> str:
    """Like `repr`, but an option's fields show only if set, so that it may gain others."""
    if dataclasses.is_dataclass(value):
        given = [x.name for x in dataclasses.fields(value) if getattr(value, x.name) != _default(x)]
        fields = ", ".join(f"{name}={_literal(getattr(value, name))}" for name in given)
        return f"{type(value).__name__}({fields})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))})"
    return repr(value)


def _results() -> Interface:
    """The objects that are public only as what a function returns."""

    def attributes(value: Any) -> list[str]:
        return sorted(name for name in dir(value) if not name.startswith("_"))

    batch = bqr.load(_BATCH)
    target = bqr.log_density("y ~ x", {"x": range(8), "y": [0.3, 2, 1, 5, 3.5, 4, 8, 6.1]})
    # A plane passes through two rows, so nothing is sampled.
    with warnings.catch_warnings(action="ignore"):
        regressor = import_module("bqr_jax.sklearn").BayesianQuantileRegressor()
        regressor.fit([[0.0], [1.0]], [1.0, 3.0])
    stack = bqr.load(FORMATS / "stack-1.nc")
    return {
        "bqr_jax.datasets.engel": {"signature": _signature(bqr.datasets.engel)},
        "stack(...)": {"attributes": [x for x in attributes(stack) if x in ("fits", "weights")]},
        "fit_many(...)": {"bases": _foreign_bases(type(batch)), "attributes": attributes(batch)},
        **_members("fit_many(...)", type(batch)),
        "log_density(...)": {"fields": list(target._fields)},
        "BayesianQuantileRegressor().fit(...)": {
            "attributes": [name for name in attributes(regressor) if name.endswith("_")]
        },
    }


def _models() -> Interface:
    names = (re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower() for name in bqr.models.__all__)
    return {f"model={name!r}": {} for name in names if is_model(name)}


def is_model(name: str) -> bool:
    """Whether `fit` gets past the name, as far as a column that is not there."""
    try:
        bqr.fit("absent ~ x", {"x": [1.0, 2.0, 3.0]}, model=name)
    except bqr.InputError as error:
        return "absent" in str(error)
    raise AssertionError("A column that is not there was fitted.")


def breaks(old: Interface, new: Interface) -> list[str]:
    """Each way in which a program written for `old` could fail under `new`. Additions are none."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in (name for name in old if name in new):
        for key, before in old[name].items():
            found += [f"{name}: {what}" for what in _changes(key, before, new[name].get(key))]
    return found


def _changes(key: str, old: Any, new: Any) -> Iterator[str]:
    if key == "signature" and new is not None:
        yield from _signature_changes(_parse(old), _parse(new))
    elif key == "required":
        yield from (f"{each} is now required" for each in new if each not in old)
    elif key in ("bases", "attributes"):
        yield from (f"{each} is gone from its {key}" for each in old if each not in (new or ()))
    elif key == "choices" and old is not None:
        yield from (f"the choice {x} is gone" for x in old if new is not None and x not in new)
    elif old != new:
        # A named tuple's `fields` come here too: one more would break unpacking it.
        yield f"{key} was {old!r}, and is {new!r}"


class _Parameter(NamedTuple):
    place: int | None
    takes_keyword: bool
    default: str


def _parse(signature: list[str]) -> dict[str, _Parameter]:
    found, is_positional = {}, True
    for index, written in enumerate(signature):
        name, _, default = written.partition("=")
        is_positional &= not name.startswith("*")
        if name.startswith("*") and name != "*":
            found["**kwargs" if name.startswith("**") else "*args"] = _Parameter(None, False, "()")
        elif name not in ("*", "/"):
            place = len(found) if is_positional else None
            found[name] = _Parameter(place, "/" not in signature[index:], default)
    return found


def _signature_changes(old: dict[str, _Parameter], new: dict[str, _Parameter]) -> Iterator[str]:
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        if before.place not in (None, new[name].place):
            yield f"{name} is no longer argument {before.place + 1}"
        if before.takes_keyword and not new[name].takes_keyword:
            yield f"{name} can no longer be given by name"
        if before.default and before.default != new[name].default:
            now = new[name].default or "gone"
            yield f"the default of {name} was {before.default}, and is {now}"
    yield from (f"{name} is now required" for name in new.keys() - old if not new[name].default)


def to_json(interface: Interface) -> str:
    """One entry a line."""
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(to_json(describe()), encoding="utf-8")
