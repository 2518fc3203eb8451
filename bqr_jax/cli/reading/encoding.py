"""Decode a file. Without a byte order mark or valid UTF-8, Windows-1252 is only a guess."""

import codecs
import re

import pandas as pd

from bqr_jax.errors import DataWarning, InputError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western words have few accents in a row. The second pattern is UTF-8 read as a code page.
_GARBLED = "[^\x00-\x7f]{3}|[ÃÂ][^\x00-\x7f]|\ufffd"
_DOCUMENT = re.compile(r'\W?\s*(%PDF|<\?xml|<!doctype|<html|<table|\[?\s*{\s*")', re.I)
_FIX = "name its encoding, such as --encoding cp1250, cp1251, mac-roman, shift-jis or gbk."


def decode(content: bytes, given: str | None) -> tuple[str, bool]:
    """Return the text, and whether its encoding was guessed."""
    encoding, is_guessed = given or _detect(content), False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no encoding {given!r}. Instead, {_FIX}") from error
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not {encoding}. Save it again, or {_FIX}") from error
        text, is_guessed = content.decode("cp1252", errors="replace"), True
    start = text[:2000]
    is_binary = len(re.findall("[\x01-\x08\x0e-\x19]", start)) > len(start) / 100
    if is_binary or _DOCUMENT.match(start):
        raise InputError("it is not a CSV, TSV, Excel, Parquet or Stata file. Save it as one.")
    return text.removeprefix("\ufeff"), is_guessed


def _detect(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and separators is zero.
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > max(len(content[:2000]) / 8, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_guessed(header: pd.Series, columns: list[pd.Series]) -> None:
    """Warn that the encoding was guessed, with an example, or refuse text that looks garbled."""
    for cells in columns:
        if len(found := cells[cells.str.contains(_GARBLED)]):
            raise InputError(
                f"it is not UTF-8, and as Windows-1252 row {found.index[0]} has "
                f"{found.iloc[0]!r}. Save it as UTF-8, or {_FIX}"
            )
    for cells in (*columns, header):
        if len(found := cells[cells.str.contains("[^\x00-\x7f\xa0]")]):
            warn(
                f"The file is not UTF-8. It was read as Windows-1252, which gives "
                f"{found.iloc[0]!r} in row {found.index[0]}. If that is wrong, {_FIX}",
                DataWarning,
            )
            return
