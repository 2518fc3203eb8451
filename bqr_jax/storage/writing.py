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


def write_csv(
    table: pd.DataFrame, path: str | os.PathLike[str], *, are_estimates: bool = False
) -> None:
    """Write a table and its index, so that a spreadsheet takes the user's text as text.

    If the cells `are_estimates`, such as `-0.4 [-0.6, -0.2]`, only their labels can be such text.
    """
    flat = table.reset_index().rename(columns=_escape_formula)
    labels = flat.iloc[:, : table.index.nlevels] if are_estimates else flat
    for name in labels.select_dtypes(exclude="number"):
        flat[name] = flat[name].map(_escape_formula)
    # Quotes keep a name whole where the spreadsheet also splits at semicolons.
    text = flat.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    with replacing(path) as scratch:
        # Excel takes a file for UTF-8 only if it has the mark, which some other readers trip on.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Resolve `path` to a file, and refuse it if `replacing` could not start to write it."""
    target = Path(path).expanduser().resolve()
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        # Permissions do not tell of a network drive, a quota or a mount. Only a trial does.
        (trial := _scratch_for(target)).touch()
        trial.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: no file can be made in {target.parent} ({error.strerror}). "
            "Choose another place."
        ) from error
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch file that takes the place of `path` only once it is complete."""
    scratch = _scratch_for(target := check_writable(path))
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except Exception as error:
        # Matplotlib's PDF writer raises another error as it tidies up after the disk's.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        # Windows cannot replace a file that a spreadsheet has open.
        fix = "Close it if it is open" if isinstance(cause, PermissionError) else "Make room"
        reason = cause.strerror or cause
        failure = type(cause)(f"Cannot write {path}: {reason}. {fix}, or choose another place.")
        failure.errno = cause.errno
        raise failure from error
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_for(target: Path) -> Path:
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
