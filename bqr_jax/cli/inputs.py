"""What a command reads: the user's table, and what an earlier command saved."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

import bqr_jax as bqr
from bqr_jax.cli.output import say
from bqr_jax.cli.parser import MARKS
from bqr_jax.cli.reading.table import read_table
from bqr_jax.cli.reading.wanted import Kind, Wanted
from bqr_jax.errors import InputError
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack, used_fits
from bqr_jax.storage.fits import Fits


def table(options: argparse.Namespace, *wanted: Wanted) -> pd.DataFrame:
    """Read the columns that any of `wanted` asks for."""

    def kinds(names: list[str]) -> dict[str, Kind]:
        return {name: kind for each in wanted for name, kind in each(names).items()}

    options.decimal = MARKS.get(options.decimal, options.decimal)
    return read_table(options, kinds)


def one_fit(path: str, command: str) -> Fit:
    if isinstance(saved := fit_or_stack(path, command), Stack):
        raise _not_single(path, "stack", command)
    return saved


def fit_or_stack(path: str, command: str) -> Fit | Stack:
    if isinstance(saved := bqr.load(path), Fits):
        raise _not_single(path, "batch", command)
    source = saved if isinstance(saved, Stack) else Fit.of(saved)
    for fit in used_fits(source):
        recall(warnings_of(fit), path)
    return source


def short_names(paths: list[str]) -> list[str]:
    stems = [Path(path).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else paths


def _not_single(path: str, kind: str, command: str) -> InputError:
    return InputError(
        f"{path} is a {kind}, and {command} takes single fits. Save one with bqr-jax fit --out."
    )


def warnings_of(fit: Fit) -> list[str]:
    return fit.posterior.attrs.get("warnings", "").splitlines()


def recall(messages: Iterable[str], name: str = "this") -> None:
    for message in messages:
        say(f"warning: when {name} was fitted: {message}")
