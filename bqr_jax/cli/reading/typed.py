"""Parquet and Stata files, whose columns have names and types of their own."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from pandas.io.stata import StataReader

from bqr_jax.cli.reading.stata import formats_and_label_sets
from bqr_jax.cli.reading.wanted import Kind
from bqr_jax.errors import DataWarning, InputError, listing, warn

# For each column that has them, Stata's labels by code.
ValueLabels = dict[str, dict[int, str]]
# Beside a missing value these would become floats, which merge long identifiers.
_LONG = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def read_parquet(content: bytes) -> pd.DataFrame:
    try:
        table = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read()
        frame = table.to_pandas(types_mapper=_LONG.get)
    except Exception as error:
        raise _damaged("Parquet", error) from error
    # An index that pandas stored under a name is a column to any other program.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def read_stata(content: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    """The columns, with NaN for `.` and `.a` to `.z`, and the value labels of those with any."""
    try:
        with warnings.catch_warnings(action="ignore"), StataReader(io.BytesIO(content)) as reader:
            frame = reader.read(convert_categoricals=False)
            sets = reader.value_labels()
    except Exception as error:
        raise _damaged("Stata", error) from error
    formats, names = formats_and_label_sets(content, frame.shape[1])
    for column, form in zip(list(frame), formats, strict=True):
        # Stata holds a year as its number. As a date, its coefficient would be per day.
        if form.startswith("%ty") and frame[column].dtype.kind == "M":
            frame[column] = frame[column].dt.year
    return frame, {c: sets[name] for c, name in zip(frame, names, strict=True) if name in sets}


def widened(values: pd.Series) -> pd.Series:
    """Convert float32 to float64 through decimal text, so that 0.1 still equals a limit of 0.1."""
    if values.dtype not in (np.float32, pd.Float32Dtype()):
        return values
    wide = pa.array(values).cast(pa.string()).cast(pa.float64())
    return pd.Series(wide.to_numpy(zero_copy_only=False), values.index, name=values.name)


def with_labels(
    codes: pd.Series, labels: dict[int, str], kind: Kind, missing: tuple[str, ...]
) -> pd.Series:
    """Convert codes to categories in code order, if all have labels and numbers are not needed.

    Otherwise keep the codes, with a warning, since a label often marks a code for no answer.
    """
    codes = codes.mask(codes.isin([code for code in labels if labels[code] in missing]))
    present = sorted(codes.dropna().unique())
    found = {code: labels[code] for code in present if code in labels}
    if found and len(found) == len(present) and kind != "numbers":
        levels = pd.CategoricalDtype(list(dict.fromkeys(found.values())))
        return codes.map(found).astype(levels)
    if found and not set(present) <= {0, 1}:
        some = listing(f"{code:g} = {label}" for code, label in found.items())
        warn(
            f"Column {codes.name!r} has labelled values ({some}), and was read as numbers. If one "
            f"stands for no answer, say so, as in --missing={max(found, key=abs):g}.",
            DataWarning,
        )
    return codes


def _damaged(kind: str, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0].rstrip(".")
    return InputError(f"it is a {kind} file, but damaged or cut short ({reason}). Save it again.")
