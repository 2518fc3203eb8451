"""Split text into cells. Arrow reads a regular file fast, and `csv` finds what is irregular."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bqr_jax.cli.reading import encoding
from bqr_jax.cli.reading.grid import HEAD, SPACE, TEXT, Grid, find_header, tidy_name, trimmed
from bqr_jax.cli.reading.options import Options
from bqr_jax.errors import DataWarning, InputError, warn

# Rarer ones first: a tie goes to the one that is less likely to be part of a value.
_SEPARATORS = "\t;|,"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(content: bytes, options: Options) -> Grid:
    text, is_guessed = encoding.decode(content, options.encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Excel reads this line as a setting, and gives it no row.
    hint = re.match(r"sep=(.)\n", text)
    text = text[hint.end() :] if hint else text
    separator = _separator(text, options, hint[1] if hint else None)

    reach = max(HEAD, min(options.header_row or 0, len(text)))
    head = list(islice(_reader(_lines(text), separator), reach))
    header_row = find_header(head, options)
    names = [tidy_name(name) for name in head[header_row - 1]]
    body = text[_end_of_row(text, separator, header_row) :].rstrip("\n")

    cells = _split_regular(body, separator, len(names), header_row)
    if cells is None:
        cells = _split(body, separator, names, header_row, options)
    # Whoever separates with commas all but always writes decimal points. One column shows no
    # separator, so it may as well come from a spreadsheet that writes semicolons.
    decimal = "." if separator in ", " and len(names) > 1 else None
    return Grid(names, header_row, trimmed(cells, options), None, decimal, is_guessed)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _reader(lines: Iterator[str], separator: str, *, strict: bool = False) -> Any:
    csv.field_size_limit(2**31 - 1)
    lines = (line.strip(" \n") + "\n" for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _end_of_row(text: str, separator: str, row: int) -> int:
    """Find the offset in `text` where a row ends. A quoted value may span several lines."""
    reader = _reader(_lines(text), separator)
    next(islice(reader, row - 1, None))
    return sum(map(len, islice(_lines(text), reader.line_num)))


def _separator(text: str, options: Options, hint: str | None) -> str:
    """Return the given separator, or the one that splits the most rows into equally many fields."""
    if given := options.separator or hint:
        if len(separator := _NAMED.get(given, given)) != 1 or separator in '"\n\r':
            raise InputError(f"--separator must be one character, tab or space, not {given!r}.")
        return separator
    head = list(islice(_lines(text), HEAD))

    def score(separator: str) -> int:
        widths = Counter(len(row) for row in _reader(iter(head), separator) if len(row) > 1)
        return max(widths.values(), default=0)

    filled = [line for line in head if line.strip(SPACE)]
    if options.decimal == "," and filled and not set(filled[0]) & set(_SEPARATORS):
        # Commas that the first line lacks are those of the numbers, if nothing else separates.
        is_one_column = all(re.fullmatch(r"[^,]*(\d,\d+\s*)?", line) for line in filled)
        if is_one_column and not any(map(score, _SEPARATORS[:-1])):
            return ";"
    best = max(_SEPARATORS, key=score)
    return best if score(best) else ","


def _split_regular(body: str, separator: str, width: int, header_row: int) -> pd.DataFrame | None:
    """Split the cells quickly with Arrow, or return None unless each line is one full row."""
    if separator == " " or not separator.isascii():
        return None
    # Arrow keeps a quote that follows a space, and lets the last line leave one open.
    if '"' in body and (f'{separator} "' in body or body[body.rfind("\n") + 1 :].count('"') % 2):
        return None
    keys = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != body.count("\n") + 1:
        return None
    rows = pd.RangeIndex(header_row + 1, header_row + 1 + table.num_rows)
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, table.columns))), rows)


def _split(
    body: str, separator: str, names: list[str], header_row: int, options: Options
) -> pd.DataFrame:
    rows: dict[int, list[str]] = {}
    number, reader = header_row, _reader(_lines(body), separator, strict=True)
    try:
        for number, row in enumerate(reader, header_row + 1):
            if number not in options.skip_rows and "".join(row).strip(SPACE):
                rows[number] = row
    except csv.Error as error:
        raise InputError(
            f'row {number + 1} has a quote (") that does not end where its value does. Close it, '
            'and write a quote within a quoted value as "".'
        ) from error
    _check_widths(rows, names, separator)
    cells = pd.DataFrame(list(rows.values()), list(rows), dtype=TEXT)
    cells = cells.reindex(columns=range(len(names)), fill_value="").astype(TEXT)
    if reader.line_num > number - header_row:
        _warn_of_swallowed_rows(cells, separator)
    return cells


def _check_widths(rows: dict[int, list[str]], names: list[str], separator: str) -> None:
    """Refuse ragged rows. A trailing separator is allowed only if every row of data has it.

    An extra field in one row is the sign of a stray separator, which shifts the values after it.
    """
    named = max(position for position, name in enumerate(names, 1) if name or position == 1)
    widths = Counter(map(len, rows.values()))
    fitting = [width for width in widths if width >= named]
    usual = max(fitting, key=lambda width: (widths[width], width == len(names)), default=named)
    ragged = [
        n for n, row in rows.items() if len(row) != usual or any(map(str.strip, row[len(names) :]))
    ]
    if ragged:
        first, width = ragged[0], len(rows[ragged[0]])
        compared = "the header has" if width != len(names) else "most rows have"
        others = f" In all, {len(ragged)} rows do not fit." if len(ragged) > 1 else ""
        fix = (
            f"Correct it, or leave it out with --skip-rows {' '.join(map(str, ragged))}."
            if len(ragged) <= min(8, len(rows) / 2)
            else "Name every column and quote values that hold the separator, or give --separator, "
            "--header-row or --decimal comma."
        )
        raise InputError(
            f"row {first} ({separator.join(rows[first])[:60]!r}) has {width} "
            f"field{'s' * (width != 1)}, and {compared} "
            f"{len(names) if width != len(names) else usual}.{others} {fix}"
        )


def _warn_of_swallowed_rows(cells: pd.DataFrame, separator: str) -> None:
    """Warn if two stray quotes, such as ditto marks, have merged several rows into one value."""
    for _, values in cells.items():
        broken = values[values.str.contains("\n", regex=False)]
        for number, value in broken.items():
            if value.count(separator) >= value.count("\n") * max(cells.shape[1] - 1, 1):
                warn(
                    f"Row {number} has a quoted value over several lines, {value[:60]!r}, which "
                    "looks like more rows. If it is, remove the quotes.",
                    DataWarning,
                )
                return
