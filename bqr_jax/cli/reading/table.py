"""Read a table from a file of any supported format."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import pandas as pd

from bqr_jax.cli.reading import columns, dates, encoding, numbers, source, totals, typed
from bqr_jax.cli.reading.delimited import read_delimited
from bqr_jax.cli.reading.grid import TEXT, Grid
from bqr_jax.cli.reading.wanted import Kind, Wanted, respelt
from bqr_jax.cli.reading.workbook import read_workbook
from bqr_jax.data.names import match
from bqr_jax.errors import InputError, unknown

# The flags that only some formats take.
_FORMATS = {"sheet": "Excel", "encoding": "text", "separator": "text", "header-row": "text Excel"}


def read_table(options: Namespace, wanted: Wanted) -> pd.DataFrame:
    """Read the command's file, as its flags say. Only the `wanted` columns are parsed."""
    with _reading(options.file):
        grid = _read_grid(source.read_bytes(options.file), options, wanted)
    cells = grid.cells.drop(index=options.skip_rows, errors="ignore")
    # An empty column is dropped unless it has a name, which a formula may ask for.
    cells = cells[[key for key in cells if grid.names[key].strip() or (cells[key] != "").any()]]
    names = respelt(wanted, [grid.names[key].strip() or f"Unnamed: {key}" for key in cells])
    kinds = {match(name, names): kind for name, kind in wanted(names).items()}
    hint = f" These are from row {grid.header_row}; --header-row names another."
    hint += " If they are misread, give --separator or --encoding." * bool(grid.encoding)
    for name in kinds:
        if name not in names:
            raise InputError(f"{unknown('column', name, names)}{hint * bool(grid.header_row)}")
        if names.count(name) > 1:
            raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
    with _reading(options.file):
        return _parsed(grid._replace(names=names, cells=cells), kinds, options)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        name = "standard input" if path == "-" else path
        raise InputError(f"Cannot read {name}: {error}") from error


def _read_grid(content: bytes, options: Namespace, wanted: Wanted) -> Grid:
    form = "compressed"
    try:
        form = source.format_of(content := source.unpacked(content))
        for flag, forms in _FORMATS.items():
            if vars(options)[flag.replace("-", "_")] is not None and form not in forms:
                raise InputError(f"--{flag} does not apply to {form} files. Leave it out.")
        if form == "Excel":
            return read_workbook(content, options, wanted)
        if form != "text":
            return typed.read_parquet(content) if form == "Parquet" else typed.read_stata(content)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        words = f"this {form} file is damaged, cut short or has a password ({reason})"
        raise InputError(f"{words}. Save it again.") from error
    return read_delimited(content, options)


def _parsed(grid: Grid, kinds: dict[str, Kind], options: Namespace) -> pd.DataFrame:
    frame = grid.cells.set_axis(grid.names, axis=1)
    keys = dict(zip(grid.names, grid.cells, strict=True))
    used = [name for name, kind in kinds.items() if kind in ("any", "numbers")]
    texts = frame.head(numbers.SAMPLE).select_dtypes(TEXT).items()
    typed_in = [x[(x != "") & ~x.index.isin(grid.stored.get(keys[name], ()))] for name, x in texts]
    clue = cache(partial(numbers.find_clue, typed_in, used))
    parse = partial(numbers.parse, given=options.decimal, usual=grid.decimal, clue=clue)
    if grid.encoding == encoding.SUPPOSED and not options.encoding:
        encoding.warn_of_supposed(frame[list(kinds)], grid.header_row)
    if may_have_totals := grid.header_row and 0 not in options.skip_rows:
        totals.check_labels(frame)
    for name, kind in kinds.items():
        values = frame[name] if grid.header_row else typed.plain(frame[name])
        if values.dtype == TEXT:
            values = columns.convert(values, kind, options, parse, grid.stored.get(keys[name], ()))
        values = columns.without(values.rename(name), options.missing)
        if labels := grid.labels.get(keys[name]):
            values = typed.with_labels(values, labels, kind, options.missing)
        frame[name] = columns.whole(values)
        if name in used:
            dates.check_packed(frame[name])
    if may_have_totals:
        totals.check_sums(frame[list(kinds)])
    return frame
