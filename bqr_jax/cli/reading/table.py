"""Read a table from a file of any supported format."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd

from bqr_jax.cli.reading import columns, dates, encoding, numbers, source, totals, typed
from bqr_jax.cli.reading.delimited import read_delimited
from bqr_jax.cli.reading.grid import SPACE, TEXT, Grid, tidy_name
from bqr_jax.cli.reading.options import Options
from bqr_jax.cli.reading.wanted import Kind, Wanted, respelt
from bqr_jax.cli.reading.workbook import read_workbook
from bqr_jax.data.names import match
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import InputError, unknown

# The flags that do not apply to each format.
_INAPPLICABLE = {
    "text": ("sheet",),
    "Excel": ("encoding", "separator"),
    "Parquet": ("sheet", "encoding", "separator", "header_row"),
    "Stata": ("sheet", "encoding", "separator", "header_row"),
}


def read_table(
    path: str | os.PathLike[str], options: Options | None = None, wanted: Wanted | None = None
) -> pd.DataFrame:
    """Read a file, or standard input for `-`.

    Only the `wanted` columns are parsed and checked, by default all. The rest are left as found.
    """
    options, path = options or Options(), os.fspath(path)
    wanted = wanted or (lambda names: dict.fromkeys(names, "any"))
    with _reading(path):
        content = source.read_bytes(path)
        form = source.format_of(content)
        for field in _INAPPLICABLE[form]:
            if getattr(options, field) is not None:
                flag = field.replace("_", "-")
                raise InputError(f"--{flag} does not apply to {form} files. Leave it out.")
        labels: typed.ValueLabels = {}
        if form == "Parquet":
            frame = typed.read_parquet(content)
        elif form == "Stata":
            frame, labels = typed.read_stata(content)
        elif form == "Excel":
            grid = read_workbook(content, options, wanted)
        else:
            grid = read_delimited(content, options)
    if form in ("text", "Excel"):
        return _from_grid(path, grid, options, wanted)
    return _from_typed(path, frame, labels, options, wanted)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Put the name of the file before the errors of the other modules."""
    try:
        yield
    except InputError as error:
        name = "standard input" if path == "-" else path
        raise InputError(f"Cannot read {name}: {error}") from error


def _from_grid(path: str, grid: Grid, options: Options, wanted: Wanted) -> pd.DataFrame:
    # An empty column is dropped unless it has a name, which a formula may ask for.
    kept = [key for key, name in enumerate(grid.names) if name or (grid.cells[key] != "").any()]
    names = respelt(wanted, [grid.names[key] or f"Unnamed: {key}" for key in kept])
    cells = grid.cells[kept].set_axis(names, axis=1)
    stored = None if grid.is_stored is None else grid.is_stored[kept].set_axis(names, axis=1)
    hint = f" These are from row {grid.header_row}; --header-row names another."
    if len(names) == 1 and grid.is_stored is None:
        hint += " If that is several names, give --separator."
    if grid.is_encoding_guessed and not "".join(names).isascii():
        hint += " If they are garbled, give --encoding."
    kinds = _kinds(wanted, names, hint)

    @cache
    def clue() -> numbers.Clue | None:
        typed_in = cells if stored is None else cells.mask(stored.to_numpy(), "")
        is_used = np.array([kinds.get(name) in ("any", "numbers") for name in names])
        return numbers.find_clue(typed_in, is_used)

    frame = cells.copy(deep=False)
    with _reading(path):
        if grid.is_encoding_guessed:
            header = pd.Series(list(kinds), [grid.header_row] * len(kinds), TEXT)
            encoding.check_guessed(header, [cells[name] for name in kinds])
        if not options.keeps_totals:
            totals.check_labels(cells)
        for name, kind in kinds.items():
            is_stored = None if stored is None else stored[name].to_numpy()
            frame[name] = columns.convert(
                cells[name], kind, options, is_stored=is_stored, usual=grid.decimal, clue=clue
            )
            dates.check_packed(frame[name], kind)
        if not options.keeps_totals:
            totals.check_sums(frame[list(kinds)])
    return frame


def _from_typed(
    path: str, frame: pd.DataFrame, labels: typed.ValueLabels, options: Options, wanted: Wanted
) -> pd.DataFrame:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=tidy_name)
    spellings = dict(zip(frame.columns, respelt(wanted, list(frame.columns)), strict=True))
    labels = {spellings.get(name, name): each for name, each in labels.items()}
    frame = frame.drop(index=list(options.skip_rows), errors="ignore").rename(columns=spellings)
    for name, kind in _kinds(wanted, list(frame.columns), "").items():
        values = columns.without(typed.widened(frame[name]), options.missing)
        if name in labels:
            values = typed.with_labels(values, labels[name], kind, options.missing)
        if is_categorical(values):
            values = values.mask(values.isin(options.missing))
        elif pd.api.types.infer_dtype(values) == "string":
            cells = values.astype(TEXT).fillna("").str.strip(SPACE)
            with _reading(path):
                values = columns.convert(cells, kind, options, usual=".")
        frame[name] = columns.whole(values)
        dates.check_packed(frame[name], kind)
    return frame


def _kinds(wanted: Wanted, names: list[str], hint: str) -> dict[str, Kind]:
    kinds = {match(name, names): kind for name, kind in wanted(names).items()}
    for name in kinds:
        if name not in names:
            raise InputError(f"{unknown('column', name, names)}{hint}")
        if names.count(name) > 1:
            raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
    return kinds
