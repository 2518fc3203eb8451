"""The cells of a text file or a sheet, and where among them the header is."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bqr_jax.cli.reading.options import Options
from bqr_jax.data.names import composed
from bqr_jax.data.text import MISSING
from bqr_jax.errors import InputError

TEXT = pd.StringDtype("pyarrow")
# The header is sought among this many rows.
HEAD = 200
SPACE = " \t\r\n\x00\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
# What a spreadsheet's error cell becomes in a text file, from Excel, LibreOffice or Google Sheets,
# in English and then in German, French, Spanish, Italian, Portuguese and Dutch.
_ERROR_WORDS = (
    "#DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #FIELD! #ERROR! #BLOCKED! "
    "#BUSY! #CONNECT! #UNKNOWN! #GETTING_DATA "
    "#NV #WERT! #BEZUG! #ZAHL! #VALEUR! #NOM? #NOMBRE! #NUL! "
    "#¡DIV/0! #¡VALOR! #¡REF! #¡NUM! #¡NULO! #¿NOMBRE? #N/D #VALORE! #RIF! #NOME? "
    "#VALOR! #NÚM! #DEEL/0! #N/B #WAARDE! #VERW! #GETAL! #NAAM?"
)
ERRORS = frozenset([*_ERROR_WORDS.split(), *(f"Err:{code}" for code in range(501, 541))])
_DATUM = re.compile(r"[-+(\u2212]?[.,]?\d[-+\d.,:/'\s)eETZ]*")


class Grid(NamedTuple):
    """The rows below a header, as trimmed text under their row numbers. Columns are positions.

    `is_stored` marks the cells that a workbook holds as numbers, which need no decimal mark.
    `decimal` is the mark to assume where the numbers do not show it.
    """

    names: list[str]
    header_row: int
    cells: pd.DataFrame
    is_stored: pd.DataFrame | None = None
    decimal: str | None = None
    is_encoding_guessed: bool = False


def tidy_name(name: object) -> str:
    return " ".join(composed(str(name)).strip(SPACE).split())


def find_header(rows: Sequence[Sequence[str]], options: Options) -> int:
    """Find the header's row number, which is that of the fullest row of words above the data.

    A wrong choice only causes an error, as the formula's names are then not found. Skipping a
    row of data would lose it silently, so that is refused.
    """
    filled = {
        number: cells
        for number, row in enumerate(rows, 1)
        if (cells := [text for cell in row if (text := cell.strip(SPACE))])
        and number not in options.skip_rows
    }
    if options.header_row is not None:
        if options.header_row not in filled:
            raise InputError(f"row {options.header_row} is empty. Give another --header-row.")
        return options.header_row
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
    return header


def _is_datum(cell: str) -> bool:
    return cell.lower() in MISSING or cell in ERRORS or _DATUM.fullmatch(cell) is not None


def trimmed(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Strip the spaces round each value, and drop empty rows and those in --skip-rows."""
    cells = pd.DataFrame({key: values.str.strip(SPACE) for key, values in cells.items()})
    is_filled = pd.Series(False, cells.index)
    for _, values in cells.items():
        if (is_filled := is_filled | (values != "")).all():
            break
    keep = is_filled.to_numpy(bool) & ~cells.index.isin(options.skip_rows)
    return cells if keep.all() else cells[keep]
