"""One column of cells as numbers, Booleans, dates or text."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from bqr_jax.cli.reading import dates, numbers
from bqr_jax.cli.reading.grid import ERRORS
from bqr_jax.cli.reading.options import Options
from bqr_jax.cli.reading.wanted import Kind
from bqr_jax.data import text
from bqr_jax.data.names import as_it_looks
from bqr_jax.errors import DataWarning, InputError, listing, warn

_CASES = (str.lower, str.upper, str.title)
_SPELLINGS = [*(case(mark) for mark in text.MISSING for case in _CASES), "NaN", "NaT"]
_BOOLEANS = {case(word): word == "true" for word in ("true", "false") for case in _CASES}
_STRAY = "Correct that, or give --missing WORD if it stands for no value"


def convert(
    cells: pd.Series,
    kind: Kind,
    options: Options,
    *,
    is_stored: np.ndarray | None = None,
    usual: str | None = None,
    clue: Callable[[], numbers.Clue | None] = lambda: None,
) -> pd.Series:
    """Parse a column. `is_stored` marks numbers in a workbook. See also `numbers.parse`."""
    is_absent = cells.isin(["", *ERRORS, *options.missing]).to_numpy(bool)
    is_padded = kind == "codes" and cells[~is_absent].str.fullmatch("0[0-9]+").any()
    kind = "labels" if kind == "codes" else kind
    if kind != "text" and not is_padded:
        is_seen = ~is_absent & ~cells.isin(_SPELLINGS).to_numpy(bool)
        seen = cells if is_seen.all() else cells[is_seen]
        stored = np.zeros(len(seen), bool) if is_stored is None else is_stored[is_seen]
        # Labels need only differ, so they can stay text where their meaning is in doubt.
        with suppress(*[InputError] * (kind == "labels")):
            parse = partial(numbers.parse, given=options.decimal, usual=usual, clue=clue)
            values = _numbers(seen, stored, parse)
            values = _booleans(seen) if values is None else values
            values = dates.parse(seen, options.date_order) if values is None else values
            if values is not None and not (kind == "labels" and _merges(seen, values)):
                return without(values, options.missing).reindex(cells.index)
    return _text(cells.mask(is_absent), kind)


def without(values: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    """Set to NaN the numbers that --missing names, however the file spells them."""
    if not missing or values.dtype.kind not in "iuf":
        return values
    codes = pd.to_numeric(pd.Series(missing).str.replace(",", "."), errors="coerce").dropna()
    return values.mask(values.isin(codes).to_numpy(bool))


def whole(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that `C()` names a level 2 whether the file has 2 or 2.0."""
    if values.dtype.kind != "f":
        return values
    seen = values.dropna().to_numpy(np.float64)
    is_whole = ((np.abs(seen) < 2**53) & (seen == np.rint(seen))).all()
    return values.astype("Int64") if is_whole else values


def _numbers(cells: pd.Series, is_stored: np.ndarray, parse: Callable) -> pd.Series | None:
    typed = cells[~is_stored] if is_stored.any() else cells
    if (parsed := parse(typed)) is None:
        return None
    values = np.empty(len(cells))
    values[~is_stored], values[is_stored] = parsed, cells[is_stored].astype(float)
    # Floats would merge long identifiers.
    if (np.abs(values) >= 2**53).any() and cells.str.fullmatch("[0-9]+").all():
        return cells.astype("Int64") if values.max() < 2**63 - 2**10 else None
    return whole(pd.Series(values, cells.index))


def _merges(cells: pd.Series, values: pd.Series) -> bool:
    """Whether parsing merged codes such as 1.1 and 1.10. Merging 2 and 2.0 does not count."""
    if values.dtype.kind != "f":
        return False
    is_fraction = (values != values.round()).to_numpy(bool)
    return cells[is_fraction].nunique() > values[is_fraction].nunique()


def _booleans(cells: pd.Series) -> pd.Series | None:
    is_boolean = cells.iloc[0] in _BOOLEANS and cells.isin(list(_BOOLEANS)).all()
    return cells.map(_BOOLEANS).astype("boolean") if is_boolean else None


def _text(cells: pd.Series, kind: Kind) -> pd.Series:
    levels = cells.dropna().unique()
    if respelt := {level: as_it_looks(level) for level in levels if as_it_looks(level) != level}:
        cells = cells.replace(respelt)
    if kind in ("any", "numbers"):
        text.check_categories(cells, _STRAY)
    marks = [level for level in levels if level.lower() in (*text.MISSING, "none")]
    if marks and kind != "text":
        warn(
            f"Column {cells.name!r} has {listing(marks)} in {cells.isin(marks).sum()} of "
            f"{len(cells)} rows, which was kept as a category. If it stands for no value, give "
            f"--missing {' '.join(marks)}.",
            DataWarning,
        )
    return cells
