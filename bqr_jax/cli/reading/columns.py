"""One column of cells as numbers, Booleans, dates or text."""

from argparse import Namespace
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from bqr_jax.cli.reading import dates
from bqr_jax.cli.reading.grid import ERROR
from bqr_jax.cli.reading.wanted import Kind
from bqr_jax.data import text
from bqr_jax.data.names import as_it_looks
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import DataWarning, InputError, listing, warn

_CASES = (str.lower, str.upper, str.title)
_SPELLINGS = [*(case(mark) for mark in text.MISSING for case in _CASES), "NaN", "NaT"]
_BOOLEANS = {case(word): word == "true" for word in ("true", "false") for case in _CASES}
_STRAY = "Correct that, give --missing WORD for no value or --skip-rows ROW for units or notes"


def convert(
    cells: pd.Series, kind: Kind, options: Namespace, parse: Callable, stored: Collection[int]
) -> pd.Series:
    """Parse a column of text. `stored` has the rows in which a workbook holds a number."""
    is_absent = cells.isin(["", *options.missing]) | cells.str.fullmatch(ERROR)
    is_padded = kind == "codes" and cells[~is_absent].str.fullmatch("0[0-9]+").any()
    if kind != "text" and not is_padded:
        seen = cells[~is_absent & ~cells.isin(_SPELLINGS)]
        # Labels need only differ, so they can stay text where their meaning is in doubt.
        is_label = kind in ("labels", "codes")
        with suppress(*[InputError] * is_label):
            values = _numbers(seen, seen.index.isin(stored), parse)
            if values is None and seen.isin(list(_BOOLEANS)).all():
                values = seen.map(_BOOLEANS).astype("boolean")
            values = dates.parse(seen, options.date_order) if values is None else values
            if values is not None and not (is_label and _merges(seen, values)):
                return values.reindex(cells.index)
    return _text(cells.mask(is_absent), kind)


def without(values: pd.Series, missing: list[str]) -> pd.Series:
    """Set to NaN what --missing names, however the file spells a number."""
    if values.dtype.kind not in "iuf":
        return values.mask(values.isin(missing)) if is_categorical(values) else values
    codes = pd.to_numeric([code.replace(",", ".") for code in missing], errors="coerce")
    return values.mask(values.isin(codes).to_numpy(bool))


def whole(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that `C()` names a level 2 whether the file has 2 or 2.0."""
    seen = values.dropna()
    is_whole = values.dtype.kind == "f" and (seen.abs() < 2**53).all() and not (seen % 1).any()
    return values.astype("Int64") if is_whole else values


def _numbers(cells: pd.Series, is_stored: np.ndarray, parse: Callable) -> pd.Series | None:
    if (parsed := parse(cells[~is_stored])) is None:
        return None
    values = np.empty(len(cells))
    values[~is_stored], values[is_stored] = parsed, cells[is_stored].astype(float)
    # Floats would merge long identifiers.
    if (np.abs(values) >= 2**53).any() and cells.str.fullmatch("[0-9]+").all():
        return cells.astype("Int64") if values.max() < 2**63 - 2**10 else None
    return pd.Series(values, cells.index)


def _merges(cells: pd.Series, values: pd.Series) -> bool:
    """Whether parsing merged codes such as 1.1 and 1.10. Merging 2 and 2.0 does not count."""
    fractions = values[values % 1 > 0] if values.dtype.kind == "f" else values[:0]
    return cells[fractions.index].nunique() > fractions.nunique()


def _text(cells: pd.Series, kind: Kind) -> pd.Series:
    levels = cells.dropna().unique()
    if respelt := {level: x for level in levels if (x := as_it_looks(level)) != level}:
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
