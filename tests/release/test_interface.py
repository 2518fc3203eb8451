"""A program written against any release's public interface keeps working."""

import argparse
import json
from dataclasses import field, make_dataclass
from pathlib import Path

import pytest

from tests.release.interface import breaks, describe, describe_parser, describe_value, is_model

RELEASES = sorted((Path(__file__).parent / "interfaces").glob("*.json"))
IN_THE_CHANGELOG = {
    "bqr_jax.models.Joint: the default of grid was 100, and is 40",
    "bqr_jax.predict: the default of rearrange was False, and is True",
    "bqr_jax.plot.fan: the default of rearrange was False, and is True",
    "bqr-jax predict --rearrange: action was 'StoreTrue', and is 'BooleanOptional'",
    "bqr-jax predict --rearrange: default was False, and is True",
    "bqr_jax.models.PolyaTree: the default of precision was Gamma(shape=0.5, rate=0.5), "
    "and is None",
}


def test_no_release_is_broken():
    current = describe()
    assert RELEASES
    for release in RELEASES:
        found = breaks(json.loads(release.read_text(encoding="utf-8")), current)
        assert set(found) <= IN_THE_CHANGELOG, release.name


def test_an_unknown_name_is_not_taken_for_a_model():
    assert (is_model("laplace"), is_model("laplacian")) == (True, False)


def assert_breaks(old, new, expected):
    found = breaks(old, new)
    assert any(expected in each for each in found) if expected else found == []


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1, e=0, *, d=3, f=4, c=2: 0, None),
        (lambda a=0, b=1, c=2, *, d=3, **more: 0, None),
        (lambda a, b=1, *, c=2: 0, "d is gone"),
        (lambda z, b=1, *, c=2, d=3: 0, "a is gone"),
        (lambda b=1, a=0, *, c=2, d=3: 0, "a is no longer argument 1"),
        (lambda a, e=0, b=1, *, c=2, d=3: 0, "b is no longer argument 2"),
        (lambda a, *, b=1, c=2, d=3: 0, "b is no longer argument 2"),
        (lambda a, /, b=1, *, c=2, d=3: 0, "a can no longer be given by name"),
        (lambda a, b=1, *, c=2, d=3, e: 0, "e is now required"),
        (lambda a, b=1, *, c=5, d=3: 0, "the default of c was 2, and is 5"),
        (lambda a, b, *, c=2, d=3: 0, "the default of b was 1, and is gone"),
        ("no function", "signature was"),
    ],
)
def test_a_changed_function_is_caught(function, expected):
    old = describe_value("f", lambda a, b=1, *, c=2, d=3: 0)
    assert_breaks(old, describe_value("f", function), expected)


def options(prior_fields, **given):
    prior = make_dataclass("Prior", prior_fields, frozen=True)
    fields = [("prior", prior, field(default_factory=lambda: prior(**given)))]
    return describe_value("Options", make_dataclass("Options", fields))


def test_a_changed_class_is_caught():
    old = options(["rate"], rate=1)
    assert_breaks(old, options(["rate", ("shift", int, 0)], rate=1), None)
    assert_breaks(old, options(["rate"], rate=2), "was Prior(rate=1), and is Prior(rate=2)")
    assert_breaks(old, {}, "Options is gone")
    errors = (describe_value("E", type("E", (base,), {})) for base in (ValueError, TypeError))
    assert_breaks(*errors, "ValueError is gone from its bases")
    classes = (describe_value("C", type("C", (), {name: lambda self: 0})) for name in "fg")
    assert_breaks(*classes, "C.f is gone")


SIZE = {"type": int, "default": 1, "choices": [1, 2]}
ARGUMENTS = {"file": {}, "formula": {}, "--size": SIZE}


def command(arguments):
    parser = argparse.ArgumentParser()
    fit = parser.add_subparsers().add_parser("fit")
    for name, settings in arguments.items():
        fit.add_argument(name, **settings)
    return describe_parser(parser)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (ARGUMENTS | {"--new": {}, "--size": SIZE | {"choices": [1, 2, 3]}}, None),
        ({"file": {}, "formula": {}, "--sizes": SIZE}, "--size is gone"),
        ({"formula": {}, "file": {}, "--size": SIZE}, "<1>: name was 'file'"),
        (ARGUMENTS | {"third": {}}, "<3> is now required"),
        (ARGUMENTS | {"--new": {"required": True}}, "--new is now required"),
        (ARGUMENTS | {"--size": SIZE | {"choices": [1]}}, "the choice 2 is gone"),
        (ARGUMENTS | {"--size": SIZE | {"default": 2}}, "default was 1"),
        (ARGUMENTS | {"--size": SIZE | {"type": float}}, "type was 'int'"),
        (ARGUMENTS | {"--size": SIZE | {"nargs": "+"}}, "nargs was None"),
        (ARGUMENTS | {"--size": SIZE | {"action": "append"}}, "action was 'Store'"),
    ],
)
def test_a_changed_command_is_caught(arguments, expected):
    assert_breaks(command(ARGUMENTS), command(arguments), expected)
