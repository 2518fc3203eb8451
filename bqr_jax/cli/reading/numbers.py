"""Cells as numbers, with a decimal point or a decimal comma, and any thousands separators."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bqr_jax.errors import DataWarning, InputError, warn

_GAPS = " '\u2019\xa0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
# A value that reads under either mark, as two different numbers.
_AMBIGUOUS = "[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SAMPLE = 1000


class Clue(NamedTuple):
    """A decimal mark that another column shows.

    It is sure if the formula reads that column as numbers. In any other, 1,2 may be two answers to
    a question, and 1.2 a heading's number.
    """

    mark: str
    example: str
    is_sure: bool


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(([{_OTHER[mark]}][0-9]{{3}})+|([{_GAPS}][0-9]{{3}})+)"
    digits = f"(([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
    return f"[-+\u2212]?({digits}|[iI]nf(inity)?)"


def _matches(cells: pd.Series, mark: str) -> np.ndarray:
    return cells.str.fullmatch(f"(?:{_pattern(mark)})").to_numpy(bool)


def find_clue(cells: pd.DataFrame, is_used: np.ndarray) -> Clue | None:
    """Infer the decimal mark from the first rows of the used columns, or else of the others."""
    for is_sure in (True, False):
        examples: dict[str, str] = {}
        for name, column in cells.iloc[:_SAMPLE, is_used == is_sure].items():
            filled = column[column != ""]
            point, comma = (_matches(filled, mark) for mark in _OTHER)
            for mark, only in ((".", point & ~comma), (",", comma & ~point)):
                if only.any() and (point | comma).mean() > 0.5:
                    examples.setdefault(mark, f"column {name!r} has {_first(filled, only)}")
        if examples:
            return Clue(*examples.popitem(), is_sure) if len(examples) == 1 else None
    return None


def parse(
    cells: pd.Series, given: str | None, usual: str | None, clue: Callable[[], Clue | None]
) -> np.ndarray | None:
    """The numbers, or None if some cell is not one.

    The mark is the `given` one, or the one that the column shows, or that of a `clue` from other
    columns. Failing those, a value that holds the `usual` mark is a decimal.
    """
    start = cells.iloc[:_SAMPLE]
    point, comma = (_matches(start, mark) for mark in _OTHER)
    if not (point | comma).all():
        return None
    # Most columns need no pattern matched past their first rows.
    is_plain = given == "." or (given is None and not (comma.all() and _contains(cells, ".").any()))
    if is_plain and (numbers := _cast(cells)) is not None:
        return numbers
    fits = {mark: _matches(cells, mark) for mark in _OTHER}
    if not (fits["."] | fits[","]).all():
        return None
    mark = given or _choose_mark(cells, fits, usual, clue)
    if not fits[mark].all():
        raise InputError(
            f"column {cells.name!r} has {_first(cells, ~fits[mark])}, which is not a number with "
            f"a decimal {_NAMES[mark]}. Correct it, or change --decimal."
        )
    cells = cells.str.replace(f"[{_OTHER[mark]}{_GAPS}]", "", regex=True)
    return _cast(cells.str.replace(",", ".").str.replace("\u2212", "-"))


def _choose_mark(
    cells: pd.Series, fits: dict, usual: str | None, clue: Callable[[], Clue | None]
) -> str:
    possible = [mark for mark, rows in fits.items() if rows.all()]
    if not possible:
        raise InputError(
            f"column {cells.name!r} has both {_first(cells, ~fits[','])} and "
            f"{_first(cells, ~fits['.'])}. Use one decimal mark throughout."
        )
    is_ambiguous = cells.str.fullmatch(_AMBIGUOUS).to_numpy(bool)
    if not is_ambiguous.any():
        return possible[0]
    if len(possible) == 1:
        mark, other = possible[0], _OTHER[possible[0]]
        is_grouped, is_proof = _contains(cells, other), ~fits[other]
        # One mistyped 2,5 must not make thousands of a column of 1.234 and the like.
        is_slip = is_grouped.sum() > 5 * is_proof.sum() and not (is_grouped & is_proof).any()
        if mark == usual or not is_slip:
            return mark
        raise InputError(
            f"column {cells.name!r} has both {_first(cells, is_grouped)} and "
            f"{_first(cells, is_proof)}. Use one decimal mark throughout, or give --decimal "
            f"{_NAMES[mark]} if the {_NAMES[other]}s separate thousands."
        )
    if (found := clue()) is None:
        if usual and not _contains(cells, _OTHER[usual]).any():
            return usual
    elif found.is_sure or found.mark == usual:
        return found.mark
    elif usual is None:
        warn(
            f"Column {cells.name!r} has {_first(cells, is_ambiguous)}, and was read with a decimal "
            f"{_NAMES[found.mark]}, since {found.example}. If that is wrong, give --decimal "
            f"{_NAMES[_OTHER[found.mark]]}.",
            DataWarning,
        )
        return found.mark
    value = cells[is_ambiguous].iloc[0]
    raise InputError(
        f"column {cells.name!r} has {_first(cells, is_ambiguous)}, which may be a decimal or "
        f"{value[:-4]}{value[-3:]}. Give the decimal mark: --decimal point or --decimal comma."
    )


def _cast(cells: pd.Series) -> np.ndarray | None:
    try:
        return np.asarray(pa.array(cells).cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _contains(cells: pd.Series, mark: str) -> np.ndarray:
    return cells.str.contains(mark, regex=False).to_numpy(bool)


def _first(cells: pd.Series, rows: np.ndarray) -> str:
    return f"{cells[rows].iloc[0]!r} in row {cells.index[rows][0]}"
