"""The cells of one sheet of an Excel or OpenDocument workbook."""

import io
from argparse import Namespace
from datetime import timedelta
from functools import partial
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum

from bqr_jax.cli.reading.grid import HEAD, TEXT, Grid, find_header, trimmed
from bqr_jax.cli.reading.wanted import Wanted, respelt
from bqr_jax.data.names import composed, match
from bqr_jax.errors import InputError, listing


def read_workbook(content: bytes, options: Namespace, wanted: Wanted) -> Grid:
    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        rows = _sheet(book, options, wanted).to_python(skip_empty_area=False)
    texts = [[_text(cell) for cell in row] for row in rows]
    header_row, names = find_header(texts, options)
    index = range(header_row + 1, len(rows) + 1)
    cells = trimmed(pd.DataFrame(texts[header_row:], index, range(len(names)), dtype=TEXT))
    numeric = (int, float, timedelta)
    stored = {key: [n for n in index if type(rows[n - 1][key]) in numeric] for key in cells}
    return Grid(names, cells, header_row, stored=stored)


def _has_columns(sheet: Any, options: Namespace, wanted: Wanted) -> bool:
    rows = sheet.to_python(skip_empty_area=False, nrows=options.header_row or HEAD)
    try:
        _, names = find_header([[_text(cell) for cell in row] for row in rows], options)
        needed = wanted(names := respelt(wanted, [x for x in names if x.strip()]))
    except InputError:
        return False
    return bool(needed) and all(match(name, names) in names for name in needed)


def _sheet(book: Any, options: Namespace, wanted: Wanted) -> Any:
    """The sheet that was named, the only one that is filled, or the only one with the columns."""
    names = [about.name for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    read = partial(book.get_sheet_by_name, load_merged_cells=False)
    if (given := options.sheet) is None:
        filled = [sheet for sheet in map(read, names) if sheet.start is not None]
        if not filled:
            raise InputError("it is empty.")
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
    return read(name)


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        cell = cell / timedelta(days=1)
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
