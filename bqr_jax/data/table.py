"""Any supported table as a pandas frame, with columns of a few plain types."""

from collections.abc import Mapping
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from bqr_jax.data import names, times
from bqr_jax.errors import InputError, unknown

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas or Polars frame, an Arrow table or a mapping of arrays."""
    if isinstance(data, pd.DataFrame):
        return data.rename(columns=str)
    if isinstance(data, Mapping):
        try:
            columns = {str(name): _to_numpy(values) for name, values in data.items()}
            is_one_row = all(map(pd.api.types.is_scalar, columns.values()))
            return pd.DataFrame([columns] if is_one_row else columns)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The columns of `data` must be one-dimensional arrays of one length: {error}."
            ) from error
    table = narwhals.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(table, narwhals.DataFrame):
        raise InputError(
            "`data` must be a pandas or Polars frame, an Arrow table or a mapping of arrays, "
            f"not {type(data).__name__}. Read a file first, as with pandas.read_csv."
        )
    return pd.DataFrame({name: _from_narwhals(table[name]) for name in table.columns})


def _to_numpy(values: Any) -> Any:
    is_foreign = hasattr(values, "__array__") and not type(values).__module__.startswith("pandas")
    if isinstance(values, np.ma.MaskedArray) or not is_foreign:
        return values
    return np.asarray(values)[()]


def _from_narwhals(series: Any) -> Any:
    if isinstance(series.dtype, narwhals.Enum):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories)
    if series.dtype.is_integer() and series.null_count() and (series.abs() > 2**53).any():
        # Floats would merge long identifiers.
        return pd.array(series.to_list())
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column of that name."""
    if (name := names.match(name, frame.columns)) not in frame.columns:
        raise unknown("column", name, frame.columns)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
    return values


def per_row(frame: pd.DataFrame, given: Any, option: str) -> pd.Series:
    """An option that is either a column's name or one value per row."""
    if isinstance(given, str):
        return column(frame, given)
    if np.ndim(given) != 1 or len(given) != len(frame):
        raise InputError(
            f"`{option}` must be a column's name or {len(frame)} values, one per row, "
            f"but has shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(
            f"`{option}` has other row labels than the data. Reindex it, or pass "
            f"`{option}.to_numpy()` to match rows by position."
        )
    return pd.Series(_to_numpy(given), index=frame.index, name=option)


def plain(values: pd.Series, *, as_category: bool = False) -> pd.Series:
    """Convert a column to floats, Booleans, dates, durations or categories.

    Integers become floats, so that powers cannot overflow, unless the formula treats the column as
    a category, where they name the levels. Beside a missing value, they and Booleans are floats.
    """
    if is_categorical(values):
        values = values.cat.remove_unused_categories()
        is_storable = values.cat.categories.inferred_type in ("integer", "floating", "boolean")
        return values if is_storable else values.cat.rename_categories(str)
    kind = pd.api.types.infer_dtype(values)
    if kind in _NUMERIC and values.hasnans:
        return values.astype(object).where(values.notna(), np.nan).astype(np.float64)
    if kind == "boolean":
        return values.astype(bool)
    if kind in _NUMERIC:
        return values.astype(np.int64 if as_category and kind == "integer" else np.float64)
    if kind in times.DATES | times.DURATIONS:
        return times.plain(values, kind)
    if kind == "complex":
        raise InputError(f"Column {values.name!r} holds complex values. Convert it to real ones.")
    try:
        return values.astype(str).where(values.notna()).astype("category")
    except UnicodeError as error:
        raise InputError(
            f"Column {values.name!r} holds bytes that are not UTF-8. Convert it to text."
        ) from error


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def cross(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Pair every label of `outer`, which may have several levels, with every label of `inner`."""
    levels = [outer.get_level_values(i).repeat(len(inner)) for i in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, inner[np.tile(np.arange(len(inner)), len(outer))]])


def first_row(labels: pd.Index, is_bad: np.ndarray) -> str:
    """Name the first flagged row, and count the others."""
    label = labels[is_bad][:1].tolist()[0]
    others = int(is_bad.sum()) - 1
    return f"row {label!r}" + (f" and {others} more" if others else "")
