"""Messages, and tables on the screen or in a file."""

import io
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bqr_jax.errors import InputError
from bqr_jax.storage.writing import check_writable, replacing, write_csv

PICTURES = (".pdf", ".png", ".svg")
TABLES = (".md", ".tex", ".html", ".xlsx", ".csv")
# A file's name, if the user gave one, and what writes it.
Output: TypeAlias = tuple[str | None, Callable[[str], object]]
_FORMATS = {"ess_bulk": "{:.0f}", "r_hat": "{:.3f}", "p_positive": "{:.3f}"}


def say(message: str) -> None:
    print(message, file=sys.stderr)


def check_paths(inputs: Sequence[str | None], outputs: Sequence[str | None]) -> None:
    """Refuse now what could not be written after the fit, or would destroy another file."""
    taken = {Path(path).expanduser().resolve() for path in filter(None, inputs) if path != "-"}
    for path in filter(None, outputs):
        if (target := check_writable(path)) in taken:
            raise InputError(f"{path} is named twice, and would be overwritten. Use another name.")
        taken.add(target)


def check_ending(path: str | None, endings: Sequence[str]) -> None:
    if path and Path(path).suffix.lower() not in endings:
        choices = f"{', '.join(endings[:-1])} or {endings[-1]}"
        raise InputError(f"Cannot tell what to write as {path}. End it in {choices}.")


def deliver(table: pd.DataFrame, path: str | None, *others: Output) -> None:
    """Print a table, save it as CSV, and write the other outputs. An output with no path is off.

    A failure costs no other output. All of them share one error at the end.
    """
    failures = []
    own: list[Output] = [("-", lambda _: show(table)), (path, partial(write_csv, table))]
    for name, write in (*own, *others):
        try:
            if name:
                write(name)
        except (InputError, OSError) as error:
            failures.append(str(error))
    if failures:
        raise InputError(" ".join(failures))


def show(table: pd.DataFrame) -> None:
    """A terminal gets blocks of columns that fit it. A pipe or a file gets one line a row."""
    if table.columns.name:
        say(f"Intervals: {table.columns.name}")
    formats = {name: _FORMATS.get(name, "{:.5g}").format for name in table.columns}

    def text(columns: list[str]) -> str:
        flat = pd.DataFrame(table[columns]).rename_axis(columns=None).reset_index()
        return flat.to_string(index=False, formatters=formats | {"quantile": "{:g}".format})

    blocks = [list(table.columns)]
    if sys.stdout.isatty():
        room, blocks = shutil.get_terminal_size().columns, []
        for name in table.columns.drop("upper", errors="ignore"):
            unit = ["lower", "upper"] if name == "lower" else [name]
            if blocks and text(blocks[-1] + unit).index("\n") <= room:
                blocks[-1] += unit
            else:
                blocks.append(unit)
    try:
        print("\n\n".join(map(text, blocks)), flush=True)
    except OSError as error:
        close_stdout()
        if not isinstance(error, BrokenPipeError):
            message = f"Cannot print the table: {error.strerror}. Send it elsewhere."
            raise InputError(message) from error


def close_stdout() -> None:
    """Discard what could not be printed, or Python would complain of it again on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_for_paper(table: Any, path: str) -> None:
    """Write `bqr.table`'s result in the format that the file's name ends in."""
    if (ending := Path(path).suffix.lower()) == ".csv":
        return write_csv(table, path, are_estimates=True)
    with replacing(path) as scratch:
        if ending == ".xlsx":
            # A zip file that fails on disk complains again when it is collected.
            table.to_excel(book := io.BytesIO(), engine="openpyxl")
            scratch.write_bytes(book.getvalue())
            return
        text = {".md": table.to_markdown, ".tex": table.to_latex, ".html": table.to_html}[ending]()
        charset = '<meta charset="utf-8">\n' * (ending == ".html")
        scratch.write_text(f"{charset}{text.rstrip()}\n", encoding="utf-8")
