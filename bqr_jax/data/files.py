"""Read tables from files, and write files so that a failure loses nothing."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path

import pandas as pd

from bqr_jax.errors import InputError


def read_table(path: str | os.PathLike[str], text: Collection[str] = ()) -> pd.DataFrame:
    """Read a CSV file with a header. Columns named in `text` are not parsed as numbers."""
    try:
        header = pd.read_csv(path, header=None, nrows=2, dtype=str, keep_default_na=False).iloc[0]
        frame = pd.read_csv(path, dtype=dict.fromkeys(text, str), low_memory=False)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except ValueError as error:
        raise InputError(
            f"Cannot read {path}: {str(error).strip()}. Save it as comma-separated UTF-8 text with "
            "the column names in the first line."
        ) from error
    if len(header) == 1 and any(separator in header[0] for separator in "\t;"):
        raise InputError(f"{path} is separated by tabs or semicolons. Save it with commas.")
    # pandas renames a repeated name, and a formula would then take the first one in silence.
    frame.columns = [name or made_up for name, made_up in zip(header, frame.columns, strict=True)]
    return frame


def read_engel() -> pd.DataFrame:
    """Income and food spending, in francs a year, of 235 Belgian households (Engel 1857).

    Public domain. As used by Koenker and Bassett (1982), through statsmodels.
    """
    with resources.as_file(resources.files(__package__) / "engel.csv") as path:
        return read_table(path)


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to, or an error if it plainly cannot be written."""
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
