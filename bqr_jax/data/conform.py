"""Give a column of new rows the type that it had in the fit."""

import pandas as pd

from bqr_jax.data import checks, text, times
from bqr_jax.data.names import as_it_looks
from bqr_jax.data.table import first_row, is_categorical
from bqr_jax.errors import InputError

_KINDS = {"M": "dates", "m": "durations"}


def conform(values: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert new values to the fitted column's type, and refuse unseen categories or kinds."""
    if is_categorical(fitted):
        return _categories(values, fitted)
    if times.is_date(fitted) and is_categorical(values):
        return _dates(values.astype(str))
    was, now = (_KINDS.get(each.dtype.kind, "numbers") for each in (fitted, values))
    if is_categorical(values):
        raise InputError(
            f"Column {values.name!r} was {'numeric' if was == 'numbers' else was} in the fit, but "
            f"here holds categories or text ({text.first_word(values)}). Convert it to {was}."
        )
    if was != now:
        raise InputError(
            f"Column {values.name!r} held {was} in the fit, but here holds {now}. "
            f"Convert it to {was}."
        )
    return values


def _categories(values: pd.Series, fitted: pd.Series) -> pd.Series:
    seen = fitted.cat.categories
    if is_categorical(values) and seen.inferred_type == "string":
        spellings = {as_it_looks(level): level for level in seen} | {level: level for level in seen}
        values = values.map(lambda v: spellings.get(v) or spellings.get(as_it_looks(str(v)), v))
    checks.check_seen(values, seen, str(values.name), values.index)
    return values.astype(object).astype(fitted.dtype)


def _dates(values: pd.Series) -> pd.Series:
    if (is_bad := ~values.str.fullmatch(times.ISO).to_numpy(bool)).any():
        raise InputError(
            f"Column {values.name!r} held dates in the fit, but here holds the text "
            f"{values[is_bad].iloc[0]!r} in {first_row(values.index, is_bad)}. Write dates as "
            "2024-01-31, or convert them with pandas.to_datetime."
        )
    return times.plain(values, "date")
