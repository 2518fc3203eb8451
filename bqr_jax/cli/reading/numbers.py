"""Cells as numbers, with a decimal point or a decimal comma, and any thousands separators."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from bqr_jax.errors import DataWarning, InputError, warn

_GAPS = " '\u2019\xa0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
# A value that reads under either mark, as two different numbers.
_AMBIGUOUS = "[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}"
SAMPLE = 1000


def _matches(cells: pd.Series, mark: str) -> pd.Series:
    grouped = f"[1-9][0-9]{{0,2}}(([{_OTHER[mark]}][0-9]{{3}})+|([{_GAPS}][0-9]{{3}})+)"
    digits = f"(([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
    return cells.str.fullmatch(f"[-+\u2212]?({digits}|[iI]nf(inity)?)")


def find_clue(columns: list[pd.Series], used: list[str]) -> tuple[str, str, bool]:
    """The decimal mark that other columns show, if any, an example, and whether it is sure."""
    # In a column that is not used as numbers, 1,2 may be two answers and 1.2 a heading's number.
    for is_sure in (True, False):
        examples: dict[str, str] = {}
        for filled in (each for each in columns if (each.name in used) == is_sure):
            point, comma = (_matches(filled, mark) for mark in _OTHER)
            for mark, only in ((".", point & ~comma), (",", comma & ~point)):
                if only.any() and (point | comma).mean() > 0.5:
                    examples.setdefault(mark, f"column {filled.name!r} has {_first(filled, only)}")
        if examples:
            break
    return (*examples.popitem(), is_sure) if len(examples) == 1 else ("", "", False)


def parse(
    cells: pd.Series, given: str | None, usual: str | None, clue: Callable
) -> np.ndarray | None:
    """The numbers, or None if some cell is not one. `usual` is the mark of such files."""
    point, comma = (_matches(cells.iloc[:SAMPLE], mark) for mark in _OTHER)
    if not (point | comma).all():
        return None
    # Most columns need no pattern matched past their first rows.
    if given == "." or not (given or (comma.all() and cells.str.contains("[.]").any())):
        with suppress(pa.ArrowInvalid):
            return np.asarray(pa.array(cells).cast(pa.float64()))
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
    return cells.str.replace(",", ".").str.replace("\u2212", "-").astype(float).to_numpy()


def _choose_mark(cells: pd.Series, fits: dict, usual: str | None, clue: Callable) -> str:
    if not (possible := [mark for mark in fits if fits[mark].all()]):
        raise InputError(f"{_both(cells, ~fits[','], ~fits['.'])}.")
    mark, other = possible[0], _OTHER[possible[0]]
    if not (is_ambiguous := cells.str.fullmatch(_AMBIGUOUS)).any():
        return mark
    if len(possible) == 1:
        is_grouped, is_proof = cells.str.contains(f"[{other}]"), ~fits[other]
        # One mistyped 2,5 must not make thousands of a column of 1.234 and the like.
        if mark == usual or is_grouped.sum() <= 5 * is_proof.sum() or is_grouped[is_proof].any():
            return mark
        fix = f"give --decimal {_NAMES[mark]} if the {_NAMES[other]}s separate thousands"
        raise InputError(f"{_both(cells, is_grouped, is_proof)}, or {fix}.")
    found, example, is_sure = clue()
    if not found and usual and not cells.str.contains(f"[{_OTHER[usual]}]").any():
        return usual
    if is_sure or found == usual:
        return found
    if found and not usual:
        warn(
            f"Column {cells.name!r} has {_first(cells, is_ambiguous)}, and was read with a decimal "
            f"{_NAMES[found]}, since {example}. If that is wrong, give --decimal "
            f"{_NAMES[_OTHER[found]]}.",
            DataWarning,
        )
        return found
    value = cells[is_ambiguous].iloc[0]
    raise InputError(
        f"column {cells.name!r} has {_first(cells, is_ambiguous)}, which may be a decimal or "
        f"{value[:-4]}{value[-3:]}. Give the decimal mark: --decimal point or --decimal comma."
    )


def _both(cells: pd.Series, one: pd.Series, other: pd.Series) -> str:
    values = f"{_first(cells, one)} and {_first(cells, other)}"
    return f"column {cells.name!r} has both {values}. Use one decimal mark throughout"


def _first(cells: pd.Series, rows: pd.Series) -> str:
    return f"{cells[rows].iloc[0]!r} in row {cells[rows].index[0]}"
