"""Write files so that a failure loses nothing."""

import csv
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bqr_jax.errors import InputError

# A spreadsheet runs a cell that starts with one of these as a formula, even if it is in quotes.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table and its index, so that a spreadsheet takes its text as text."""
    flat = table.reset_index().rename(columns=_escape_formula)
    for name in flat.columns.difference(flat.select_dtypes("number").columns):
        flat[name] = flat[name].map(_escape_formula)
    # Quotes keep a name whole where the spreadsheet also splits at semicolons.
    text = flat.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    with replacing(path) as scratch:
        # Excel takes a file for UTF-8 only if it has the mark, which some other readers trip on.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Resolve `path` to a file, and refuse it if it plainly cannot be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch file that takes the place of `path` only once it is complete."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
