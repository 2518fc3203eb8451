"""Split text into cells. Arrow reads a regular file fast, and `csv` finds what is irregular."""

import csv
import io
import re
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any

import clevercsv
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bqr_jax.cli.reading.encoding import decode
from bqr_jax.cli.reading.grid import HEAD, SPACE, TEXT, Grid, find_header, trimmed
from bqr_jax.errors import DataWarning, InputError, warn

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(content: bytes, options: Namespace) -> Grid:
    text, encoding = decode(content, options.encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Excel reads this line as a setting, and gives it no row.
    if hint := re.match(r"sep=(.)\n", text):
        text = text[hint.end() :]
    given = options.separator or (hint[1] if hint else _detect(text, options.decimal))
    if len(separator := _NAMED.get(given, given)) != 1 or separator in '"\n\r':
        raise InputError(f"--separator must be one character, tab or space, not {given!r}.")
    header_row, names = find_header(_reader(text, separator), options)
    # A quoted value may span several lines.
    next(islice(reader := _reader(text, separator), header_row - 1, None))
    body = "".join(text.split("\n", reader.line_num)[reader.line_num :]).rstrip("\n")
    if (cells := _split_regular(body, separator, len(names), header_row + 1)) is None:
        cells = _split(body, separator, names, header_row + 1, options)
    # Whoever separates with commas all but always writes decimal points. One column shows no
    # separator, so it may as well come from a spreadsheet that writes semicolons.
    decimal = "." if separator in ", " and len(names) > 1 else None
    return Grid(names, trimmed(cells), header_row, decimal, encoding=encoding)


def _detect(text: str, decimal: str | None) -> str:
    # A comma before a word, as in "Weight, kg", is no sign of a separator.
    head = re.sub(r"\0|, (?=[^\W\d])", " ", "\n".join(text[:50_000].split("\n")[:HEAD]))
    is_one_column = decimal == "," and re.fullmatch(r"([^,\n]*(\d,\d+ *)?(\n|$))*+", head)
    choices = "\t|;" if is_one_column else "\t|;,"
    dialect = clevercsv.Detector().detect(head, list(choices), method="consistency")
    return (dialect and dialect.delimiter) or choices[-1]


def _reader(text: str, separator: str, *, strict: bool = False) -> Any:
    csv.field_size_limit(2**31 - 1)
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    lines = (line.strip(" \n") + "\n" for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _split_regular(body: str, separator: str, width: int, first: int) -> pd.DataFrame | None:
    """Split the cells quickly with Arrow, or return None unless each line is one full row."""
    # Arrow keeps a quote that follows a space, and lets the last line leave one open.
    if separator == " " or f'{separator} "' in body or body.rpartition("\n")[2].count('"') % 2:
        return None
    keys = [str(position) for position in range(width)]
    with suppress(ValueError):
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
        if len(rows := range(first, first + body.count("\n") + 1)) == table.num_rows:
            return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, table))), rows)
    return None


def _split(
    body: str, separator: str, names: list[str], first: int, options: Namespace
) -> pd.DataFrame:
    rows, number, reader = {}, first - 1, _reader(body, separator, strict=True)
    try:
        for number, row in enumerate(reader, first):
            if number not in options.skip_rows and "".join(row).strip(SPACE):
                rows[number] = row
    except csv.Error as error:
        raise InputError(
            f'row {number + 1} has a quote (") that does not end where its value does. Close it, '
            'and write a quote within a quoted value as "".'
        ) from error
    _check_widths(rows, names, separator)
    # Two stray quotes, such as ditto marks, merge the rows between them into one value.
    for number, value in ((n, x) for n, row in rows.items() for x in row if "\n" in x):
        if value.count(separator) >= value.count("\n") * max(len(names) - 1, 1):
            words = f"Row {number} has a quoted value over several lines, {value[:60]!r}, which"
            warn(f"{words} looks like more rows. If it is, remove the quotes.", DataWarning)
            break
    cells = pd.DataFrame(list(rows.values()), list(rows), dtype=TEXT)
    return cells.reindex(columns=range(len(names)), fill_value="").astype(TEXT)


def _check_widths(rows: dict[int, list[str]], names: list[str], separator: str) -> None:
    """Refuse ragged rows, since a stray separator shifts the values after it."""
    named = max(position for position, name in enumerate(names, 1) if name.strip() or position == 1)
    widths = Counter(len(row) for row in rows.values() if len(row) >= named)
    usual = max(widths, key=lambda width: (widths[width], width == len(names)), default=named)
    ragged = [n for n, x in rows.items() if len(x) != usual or "".join(x[len(names) :]).strip()]
    if ragged:
        width = len(row := rows[ragged[0]])
        other = f"most rows have {usual}" if width == len(names) else f"the header has {len(names)}"
        fix = (
            f"Correct it, or leave it out with --skip-rows {' '.join(map(str, ragged))}."
            if len(ragged) <= min(8, len(rows) / 2)
            else f"In all, {len(ragged)} rows do not fit. Name every column and quote values that "
            "hold the separator, or give --separator, --header-row or --decimal comma."
        )
        raise InputError(
            f"row {ragged[0]} ({separator.join(row)[:60]!r}) has {width} "
            f"field{'s' * (width != 1)}, and {other}. {fix}"
        )
