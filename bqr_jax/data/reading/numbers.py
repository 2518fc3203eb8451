"""Cells as numbers, with a decimal point or a decimal comma, and any thousands separators."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from bqr_jax.errors import InputError

_GAPS = " '\u2019\xa0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
# A value that reads under either mark, as two different numbers.
_EITHER = "[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SAMPLE = 1000


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(([{_OTHER[mark]}][0-9]{{3}})+|([{_GAPS}][0-9]{{3}})+)"
    digits = f"(([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
    return f"[-+\u2212]?({digits}|[iI]nf(inity)?)"


def _fits(cells: pd.Series, mark: str) -> np.ndarray:
    return cells.str.fullmatch(f"(?:{_pattern(mark)})").to_numpy(bool)


def mark_shown(columns: Iterable[pd.Series]) -> frozenset[str]:
    """The decimal marks that the first rows of these columns leave no doubt of."""
    shown = set()
    for cells in columns:
        cells = cells.iloc[:_SAMPLE]
        point, comma = (_fits(cells[cells != ""], mark) for mark in _OTHER)
        if len(point) and (point | comma).mean() > 0.5:
            shown |= {m for m, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    return frozenset(shown)


def parse(
    cells: pd.Series, given: str | None, usual: str | None, shown: Callable[[], frozenset[str]]
) -> np.ndarray | None:
    """The numbers, or None if some cell is not one.

    The mark is the `given` one, or the one that the column shows, or that other columns have
    `shown`. Failing those, a value that holds the `usual` mark is a decimal.
    """
    start = cells.iloc[:_SAMPLE]
    point, comma = (_fits(start, mark) for mark in _OTHER)
    if not (point | comma).all():
        return None
    # Most columns need no pattern matched past their first rows.
    is_plain = given == "." or (given is None and not (comma.all() and _has(cells, ".")))
    if is_plain and (numbers := _cast(cells)) is not None:
        return numbers
    fits = {mark: _fits(cells, mark) for mark in _OTHER}
    if not (fits["."] | fits[","]).all():
        return None
    mark = given or _choose(cells, fits, usual, shown)
    if not fits[mark].all():
        raise InputError(
            f"column {cells.name!r} has {_first(cells, ~fits[mark])}, which is not a number with "
            f"a decimal {_NAMES[mark]}. Correct it, or change --decimal."
        )
    cells = cells.str.replace(f"[{_OTHER[mark]}{_GAPS}]", "", regex=True)
    return _cast(cells.str.replace(",", ".").str.replace("\u2212", "-"))


def _choose(
    cells: pd.Series,
    fits: dict[str, np.ndarray],
    usual: str | None,
    shown: Callable[[], frozenset[str]],
) -> str:
    possible = [mark for mark, rows in fits.items() if rows.all()]
    if not possible:
        raise InputError(
            f"column {cells.name!r} has both {_first(cells, ~fits[','])} and "
            f"{_first(cells, ~fits['.'])}. Use one decimal mark throughout."
        )
    is_doubtful = cells.str.fullmatch(_EITHER).to_numpy(bool)
    if len(possible) == 1 or not is_doubtful.any():
        return possible[0]
    if len(elsewhere := shown()) == 1:
        return min(elsewhere)
    if usual and not _has(cells, _OTHER[usual]):
        return usual
    value = cells[is_doubtful].iloc[0]
    raise InputError(
        f"column {cells.name!r} has {_first(cells, is_doubtful)}, which may be a decimal or "
        f"{value[:-4]}{value[-3:]}. Give the decimal mark: --decimal point or --decimal comma."
    )


def _cast(cells: pd.Series) -> np.ndarray | None:
    try:
        return np.asarray(pa.array(cells).cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _has(cells: pd.Series, mark: str) -> bool:
    return bool(cells.str.contains(mark, regex=False).any())


def _first(cells: pd.Series, rows: np.ndarray) -> str:
    return f"{cells[rows].iloc[0]!r} in row {cells.index[rows][0]}"
