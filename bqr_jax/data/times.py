"""Dates and durations as covariates. Both count in days, and dates from 1970, as in R."""

from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.errors import InputError

# The names that pandas' `infer_dtype` gives to columns of dates and of durations.
DATES = frozenset({"datetime64", "datetime", "date", "period"})
DURATIONS = frozenset({"timedelta64", "timedelta"})
ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?"

_START, _DAY = np.datetime64("1970-01-01", "us"), np.timedelta64(1, "D")


def plain(values: pd.Series, kind: str) -> pd.Series:
    """Convert dates or durations to microsecond precision, and dates with a zone to UTC."""
    try:
        if kind in DURATIONS:
            return pd.to_timedelta(values).dt.as_unit("us")
        if kind == "period":
            values = values.astype(pd.PeriodIndex(values).dtype).dt.start_time
        dates = pd.to_datetime(values, utc=True, format="ISO8601")
        return dates.dt.tz_localize(None).dt.as_unit("us")
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot read the dates in {values.name!r}: {reason} Correct or drop such rows."
        ) from error


def is_date(values: pd.Series | None) -> bool:
    return values is not None and values.dtype.kind == "M"


def as_numbers(values: pd.Series) -> pd.Series:
    """Dates and durations in days. Any other column stays as it is."""
    if is_date(values):
        values = values - _START
    return values / _DAY if values.dtype.kind == "m" else values


def day_of(text: str) -> float:
    """Convert a date that is written in a formula to days since 1970."""
    if not (dates := pd.Series([text])).str.fullmatch(ISO).all():
        raise InputError(f"In a formula, write a date as '2024-01-31', not {text!r}.")
    return float(as_numbers(plain(dates.rename(text), "date")).iloc[0])


def as_labels(dates: Any) -> pd.Series:
    """Dates as categories, each with a name that does not depend on the other rows."""
    levels = dates.astype("category")
    return levels.cat.rename_categories(lambda date: date.isoformat().removesuffix("T00:00:00"))
