"""Cells as dates. The order of day and month comes from the column, or from the user."""

import numpy as np
import pandas as pd

from bqr_jax.data.table import first_row
from bqr_jax.data.text import MONTH
from bqr_jax.data.times import ISO
from bqr_jax.errors import DataWarning, InputError, warn

_TIME = r"(?:,? \d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[aApP][mM])?)?"
_NUMERIC = rf"(\d{{4}}|\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{{4}}|\d\d?)({_TIME})"
_NAMED = rf"(?i:\d\d?[-. ]*{MONTH}[-., ]*\d{{4}}|{MONTH}\.? (?:\d\d?,? )?\d{{4}}){_TIME}"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


def parse(cells: pd.Series, order: str | None) -> pd.Series | None:
    """The dates, or None unless most cells are dates."""
    if cells.iloc[:1000].str.fullmatch(f"(?:{ISO}|{_NUMERIC}|{_NAMED})").mean() <= 0.5:
        return None
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct)
    is_iso, is_named = texts.str.fullmatch(ISO), texts.str.fullmatch(_NAMED)
    is_numeric = texts.str.fullmatch(_NUMERIC) & ~is_iso

    def where(is_bad: pd.Series) -> str:
        rows = first_row(cells.index, is_bad.to_numpy(bool)[codes])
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
    has_zone = texts.str.contains(_ZONE)
    if has_zone.any() and (is_bad := ~has_zone & (is_iso | is_numeric | is_named)).any():
        raise InputError(f"{where(is_bad)}, with no time zone. Give one in every row or in none.")

    dates = pd.concat(parts).reindex(texts.index)
    if (is_bad := dates.isna()).any():
        if is_iso.any() and texts.str.fullmatch(r"\d{4}-\d\d").all():
            return None  # Seasons, such as 2019-20.
        raise InputError(
            f"{where(is_bad)}, which is not a date like the others. Correct it, or give "
            f"--missing={texts[is_bad].iloc[0]!r} if it stands for no date."
        )
    # A spreadsheet that expects the other order converts the dates that it can, wrongly, and
    # leaves those after the 12th as text.
    is_early, could_swap = dates.dt.day <= 12, dates.dt.day != dates.dt.month
    if is_numeric.any() and (is_iso == is_early).all() and could_swap[is_iso].any():
        warn(
            f"A spreadsheet may have swapped days and months: {where(is_iso)}, all up to the 12th "
            f"of a month, and later days as text, such as {texts[is_numeric].iloc[0]!r}. Check "
            "them against their source.",
            DataWarning,
        )
    return pd.Series(dates.to_numpy()[codes], cells.index)


def check_packed(values: pd.Series) -> None:
    """Warn of dates such as 20240131. As numbers, they jump at the end of each month."""
    seen = values.dropna()
    is_in_range = values.dtype.kind in "iu" and len(seen) and seen.between(19e6, 21e6).all()
    if is_in_range and _convert(seen.astype(str), "%Y%m%d").notna().all():
        warn(
            f"Column {values.name!r} has {seen.iloc[0]} in row {seen.index[0]}, and was read as "
            "numbers. If they are dates, write each as 2024-01-31.",
            DataWarning,
        )


def _order(fields: pd.DataFrame) -> str | None:
    if not (fields[3].str.len() == 4).all():
        return "ymd" if (fields[0].str.len() == 4).all() else None
    first, second = fields[0].astype(int), fields[2].astype(int)
    if (first > 12).any() or (second > 12).any():
        return "dmy" if (first > 12).sum() >= (second > 12).sum() else "mdy"
    # No country writes the month first with dots.
    return "dmy" if (fields[1] == ".").all() or (first == second).all() else None


def _assemble(fields: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (fields[(0, 2, 3)[order.index(letter)]] for letter in "ymd")
    days = year + "-" + month + "-" + day
    days = _convert(days, "%Y-%m-%d").fillna(_convert(days, "%y-%m-%d"))
    times = _convert("1970-01-01 " + fields[4].fillna("").str.lstrip(", "), "mixed")
    return days + (times - np.datetime64("1970-01-01", "us"))


def _convert(texts: pd.Series, form: str) -> pd.Series:
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).dt.as_unit("us")
