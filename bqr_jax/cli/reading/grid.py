"""The cells of a file, and where among them the header is."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from bqr_jax.data.text import MISSING
from bqr_jax.errors import InputError

TEXT = pd.StringDtype("pyarrow")
# The header is sought among this many rows.
HEAD = 200
SPACE = " \t\r\n\x00\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
# A spreadsheet's error cell as text, in any language: #DIV/0!, #¿NOMBRE?, #N/A or Err:502.
ERROR = r"(?:#[¡¿]?[A-ZÚ/0]{3,}[!?]|#N/[ABD]|#NV|#GETTING_DATA|Err:5\d\d)"
_DATUM = re.compile(rf"[-+(\u2212]?[.,]?\d[-+\d.,:/'\s)eETZ]*|{ERROR}")


class Grid(NamedTuple):
    """The rows below a header, under their row numbers. Columns are positions.

    `decimal` is the mark to assume where the numbers do not show it. `stored` has the rows in
    which a workbook holds numbers, which need none. `labels` are Stata's, by column and code.
    """

    names: list[str]
    cells: pd.DataFrame
    header_row: int | None = None
    decimal: str | None = None
    stored: Mapping[int, list[int]] = {}
    labels: Mapping[int, dict[int, str]] = {}
    encoding: str | None = None


def find_header(rows: Iterable[list[str]], options: Namespace) -> tuple[int, list[str]]:
    """Find the number and the names of the fullest row of words above the data.

    A wrong choice only causes an error, as the formula's names are then not found. Skipping a
    row of data would lose it silently, so that is refused.
    """
    head = dict(zip(range(1, 1 + (options.header_row or HEAD)), rows, strict=False))
    filled = {
        number: cells
        for number, row in head.items()
        if (cells := [text for cell in row if (text := cell.strip(SPACE))])
        and number not in options.skip_rows
    }
    if options.header_row in filled:
        return options.header_row, head[options.header_row]
    if options.header_row is not None:
        raise InputError(f"row {options.header_row} is empty. Give another --header-row.")
    if not filled:
        raise InputError("it is empty.")
    counts = Counter(map(len, filled.values()))
    usual = max(counts, key=lambda count: (counts[count], count))
    wide = [number for number, cells in filled.items() if len(cells) >= usual / 2]
    data = {number for number in wide if any(map(_is_datum, filled[number]))}
    start = min((n for n in data if {n + 1, n + 2} <= data), default=max(data, default=wide[-1]))
    words = [number for number in wide if number <= start and number not in data]
    header = max(words or wide[:2], key=lambda number: len(filled[number]))
    if not words and len(filled[wide[0]]) >= usual:
        header = wide[0]
    # A title can be as wide as a narrow table. A gap tells it from names above a row of units.
    if words and (last := words[-1]) + 1 in data:
        has_gap = len(filled.get(last - 1, ())) < len(filled[last])
        header = last if has_gap and len(filled[last]) == len(filled[header]) else header
    if all(map(_is_datum, filled[header])):
        raise InputError(
            f"row {header} holds numbers where the column names should be. Add a row of names, or "
            "give --header-row."
        )
    if above := [n for n in sorted(data) if n < header and len(filled[n]) >= len(filled[header])]:
        raise InputError(
            f"row {header} looks like the header, but row {above[0]} above it looks like data. "
            f"Say which row has the column names, as in --header-row {header}."
        )
    return header, head[header]


def _is_datum(cell: str) -> bool:
    return cell.lower() in MISSING or _DATUM.fullmatch(cell) is not None


def trimmed(cells: pd.DataFrame) -> pd.DataFrame:
    """Strip the spaces round each value, and drop empty rows."""
    cells = pd.DataFrame({key: values.str.strip(SPACE) for key, values in cells.items()})
    return cells[(cells != "").to_numpy(bool).any(axis=1)]
