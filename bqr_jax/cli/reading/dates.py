"""Cells as dates. The order of day and month comes from the column, or from the user."""

import warnings

import numpy as np
import pandas as pd

from bqr_jax.cli.reading.wanted import Kind
from bqr_jax.data.table import first_row
from bqr_jax.data.text import MONTH
from bqr_jax.data.times import ISO
from bqr_jax.errors import DataWarning, InputError, warn

_TIME = r"(?:,? \d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[aApP][mM])?)?"
_NUMERIC = rf"(\d{{4}}|\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{{4}}|\d\d?)({_TIME})"
_NAMED = rf"(?i:\d\d?[-. ]*{MONTH}[-., ]*\d{{4}}|{MONTH}\.? (?:\d\d?,? )?\d{{4}}){_TIME}"
_ISO = rf"(?:{ISO})"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


def parse(cells: pd.Series, order: str | None) -> pd.Series | None:
    """The dates, or None unless most cells are dates."""
    if _matches(cells.iloc[:1000], f"(?:{_ISO}|{_NUMERIC}|{_NAMED})").mean() <= 0.5:
        return None
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct)
    is_iso = _matches(texts, _ISO)
    is_numeric, is_named = _matches(texts, _NUMERIC) & ~is_iso, _matches(texts, _NAMED)

    def where(is_bad: np.ndarray) -> str:
        rows = first_row(cells.index, is_bad[codes])
        return f"column {cells.name!r} has {texts[is_bad].iloc[0]!r} in {rows}"

    parts = [_convert(texts[is_iso], "ISO8601"), _convert(texts[is_named], "mixed")]
    if is_numeric.any():
        fields = texts[is_numeric].str.extract(_NUMERIC)
        if (chosen := order or _order(fields)) is None:
            raise InputError(
                f"{where(is_numeric)}, and the order of day, month and year is not certain. Give "
                "--date-order dmy, mdy or ymd. A year of two digits is taken to be 1969 to 2068."
            )
        parts.append(_assemble(fields, chosen))
    has_zone = texts.str.contains(_ZONE).to_numpy(bool)
    if has_zone.any() and (is_bad := ~has_zone & (is_iso | is_numeric | is_named)).any():
        raise InputError(f"{where(is_bad)}, with no time zone. Give one in every row or in none.")

    dates = pd.concat(parts).reindex(texts.index)
    if (is_bad := dates.isna().to_numpy()).any():
        if is_iso.any() and texts.str.fullmatch(r"\d{4}-\d\d").all():
            return None  # Seasons, such as 2019-20.
        raise InputError(
            f"{where(is_bad)}, which is not a date like the others. Correct it, or give "
            f"--missing={texts[is_bad].iloc[0]!r} if it stands for no date."
        )
    # A spreadsheet that expects the other order converts the dates that it can, wrongly, and
    # leaves those after the 12th as text.
    is_early, could_swap = (dates.dt.day <= 12).to_numpy(), dates.dt.day != dates.dt.month
    if is_numeric.any() and (is_iso == is_early).all() and could_swap[is_iso].any():
        warn(
            f"A spreadsheet may have swapped days and months: {where(is_iso)}, all up to the 12th "
            f"of a month, and later days as text, such as {texts[is_numeric].iloc[0]!r}. Check "
            "them against their source.",
            DataWarning,
        )
    return pd.Series(dates.to_numpy()[codes], cells.index)


def check_packed(values: pd.Series, kind: Kind) -> None:
    """Warn of dates such as 20240131. As numbers, they jump at the end of each month."""
    if kind in ("labels", "codes") or values.dtype.kind not in "iu":
        return
    seen = values.dropna()
    is_in_range = len(seen) and seen.between(19000101, 20991231).all()
    if is_in_range and _convert(seen.drop_duplicates().astype(str), "%Y%m%d").notna().all():
        warn(
            f"Column {values.name!r} has {seen.iloc[0]} in row {seen.index[0]}, and was read as "
            "numbers. If they are dates, write each as 2024-01-31.",
            DataWarning,
        )


def _matches(texts: pd.Series, form: str) -> np.ndarray:
    return texts.str.fullmatch(form).to_numpy(bool)


def _order(fields: pd.DataFrame) -> str | None:
    first, mark, second, last = (fields[position] for position in range(4))
    if (first.str.len() == 4).all():
        return "ymd"
    if not (last.str.len() == 4).all():
        return None
    first, second = first.astype(int), second.astype(int)
    days_first, days_second = (first > 12).sum(), (second > 12).sum()
    if days_first or days_second:
        return "dmy" if days_first >= days_second else "mdy"
    # No country writes the month first with dots.
    return "dmy" if (mark == ".").all() or (first == second).all() else None


def _assemble(fields: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (fields[(0, 2, 3)[order.index(letter)]] for letter in "ymd")
    century = np.where(year.str.len() > 2, "", np.where(year.astype(int) > 68, "19", "20"))
    days = _convert(year.radd(century) + "-" + month + "-" + day, "%Y-%m-%d")
    codes, clocks = pd.factorize(fields[4].fillna("").str.lstrip(", "))
    times = _convert("1970-01-01 " + pd.Series(clocks), "mixed") - pd.Timestamp("1970-01-01")
    return (days + times.to_numpy()[codes]).dt.as_unit("us")


def _convert(texts: pd.Series, form: str) -> pd.Series:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).dt.as_unit("us")
