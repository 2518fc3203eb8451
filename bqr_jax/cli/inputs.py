"""What a command reads: the user's table, and what an earlier command saved."""

import argparse
from collections.abc import Iterable

import pandas as pd

import bqr_jax as bqr
from bqr_jax.cli.output import say
from bqr_jax.cli.parser import MARKS
from bqr_jax.cli.reading.table import read_table
from bqr_jax.cli.reading.wanted import Kind, Wanted
from bqr_jax.errors import InputError
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack
from bqr_jax.storage.fits import Fits


def table(options: argparse.Namespace, *wanted: Wanted) -> pd.DataFrame:
    """Read the columns that any of `wanted` asks for."""

    def kinds(names: list[str]) -> dict[str, Kind]:
        return {name: kind for each in wanted for name, kind in each(names).items()}

    options.decimal = MARKS.get(options.decimal, options.decimal)
    return read_table(options, kinds)


def one_fit(path: str, command: str) -> Fit:
    saved = bqr.load(path)
    if isinstance(saved, Fits | Stack):
        kind = "batch" if isinstance(saved, Fits) else "stack"
        raise InputError(
            f"{path} is a {kind}, and {command} takes single fits. Save one with bqr-jax fit --out."
        )
    recall(warnings_of(fit := Fit.of(saved)), path)
    return fit


def warnings_of(fit: Fit) -> list[str]:
    return fit.posterior.attrs.get("warnings", "").splitlines()


def recall(messages: Iterable[str], name: str = "this") -> None:
    for message in messages:
        say(f"warning: when {name} was fitted: {message}")
