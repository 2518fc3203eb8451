"""The cells of one sheet of an Excel or OpenDocument workbook."""

import datetime
import io
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from bqr_jax.cli.reading.grid import HEAD, TEXT, Grid, find_header, tidy_name, trimmed
from bqr_jax.cli.reading.options import Options
from bqr_jax.cli.reading.wanted import Wanted, are_among
from bqr_jax.data.names import composed
from bqr_jax.errors import InputError, listing

_NUMBERS = (int, float, datetime.timedelta)


def read_workbook(content: bytes, options: Options, wanted: Wanted) -> Grid:
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            rows = _sheet(book, options, wanted).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"it is not a workbook that can be opened ({error}). Save it again, with no password."
        ) from error
    texts = [[_text(cell) for cell in row] for row in rows]
    header_row, names = _header(rows, options)
    axes = (range(header_row + 1, len(rows) + 1), range(len(names)))
    cells = trimmed(pd.DataFrame(texts[header_row:], *axes, dtype=TEXT), options)
    stored = [[type(cell) in _NUMBERS for cell in row] for row in rows[header_row:]]
    return Grid(names, header_row, cells, pd.DataFrame(stored, *axes, dtype=bool).loc[cells.index])


def _header(rows: list[list[Any]], options: Options) -> tuple[int, list[str]]:
    texts = [[_text(cell) for cell in row] for row in rows[: max(HEAD, options.header_row or 0)]]
    header_row = find_header(texts, options)
    return header_row, [tidy_name(name) for name in texts[header_row - 1]]


def _has_columns(sheet: Any, options: Options, wanted: Wanted) -> bool:
    rows = sheet.to_python(skip_empty_area=False, nrows=max(HEAD, options.header_row or 0))
    try:
        return are_among(wanted, list(filter(None, _header(rows, options)[1])))
    except InputError:
        return False


def _sheet(book: Any, options: Options, wanted: Wanted) -> Any:
    """The sheet that was named, the only one that is filled, or the only one with the columns."""
    names = [about.name for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    if (given := options.sheet) is None:
        filled = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.start is not None]
        if not filled:
            raise InputError("it is empty.")
        if len(filled) > 1:
            filled = [sheet for sheet in filled if _has_columns(sheet, options, wanted)] or filled
        if len(filled) > 1:
            raise InputError(
                f"it has the sheets {listing((sheet.name for sheet in filled), most=30)}. Choose "
                f"one, as in --sheet {max(filled, key=lambda sheet: sheet.height).name!r}."
            )
        return filled[0]
    choices = {str(number): name for number, name in enumerate(names, 1)}
    choices |= {composed(name).strip().casefold(): name for name in names}
    if (name := choices.get(composed(given).strip().casefold())) is None:
        raise InputError(f"it has no sheet {given!r}. Choose from {listing(names, most=30)}.")
    return book.get_sheet_by_name(name)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
