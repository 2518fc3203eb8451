"""Bytes as text. Windows-1252 can only be supposed, so the user is shown a word to check."""

import chardet
import pandas as pd

from bqr_jax.errors import DataWarning, InputError, warn

SUPPOSED = "Windows-1252"
_LIKELY = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_FIX = "name its encoding, such as --encoding cp1250, cp1251, mac-roman, shift-jis or gbk."


def decode(content: bytes, given: str | None) -> tuple[str, str]:
    """Return the text and its encoding."""
    size = len(content) + 1
    name = given or chardet.detect(content, include_encodings=_LIKELY, max_bytes=size)["encoding"]
    if name is None:
        raise InputError("it is not a CSV, TSV, Excel, Parquet or Stata file. Save it as one.")
    try:
        text = content.decode(name, "replace" if name == SUPPOSED else "strict")
    except LookupError as error:
        raise InputError(f"there is no encoding {given!r}. Instead, {_FIX}") from error
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {name}. Save it again, or {_FIX}") from error
    return text.removeprefix("\ufeff"), name


def warn_of_supposed(cells: pd.DataFrame, header_row: int | None) -> None:
    for values in (*(cells[name] for name in cells), pd.Series(cells.columns, dtype=str)):
        if len(found := values[values.str.contains("[^\x00-\x7f\xa0]")]):
            return warn(
                f"The file is not UTF-8. It was read as {SUPPOSED}, which gives {found.iloc[0]!r} "
                f"in row {found.index[0] if found.name else header_row}. If that is wrong, {_FIX}",
                DataWarning,
            )
