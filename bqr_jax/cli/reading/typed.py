"""Parquet and Stata files, whose columns have names and types of their own."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat

from bqr_jax.cli.reading.grid import SPACE, TEXT, Grid
from bqr_jax.cli.reading.wanted import Kind
from bqr_jax.errors import DataWarning, InputError, listing, warn

# Beside a missing value these would become floats, which merge long identifiers.
_LONG = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
# Stata counts from 1960 in these units. A year stays a number, so that its slope is per year.
_UNITS = {"c": "ms", "C": "ms", "d": "D", "w": "W", "m": "M", "q": "3M", "h": "6M"}


def read_parquet(content: bytes) -> Grid:
    # In nanoseconds, the timestamps of Spark and Hive would wrap round after 2262.
    file = pyarrow.parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us")
    frame = file.read().to_pandas(types_mapper=_LONG.get)
    # An index that pandas stored under a name is a column to any other program.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _grid(frame.reset_index(named) if named else frame, {})


def read_stata(content: bytes) -> Grid:
    if release := re.match(rb"<stata_dta><header><release>(1[2-9]\d)", content):
        raise InputError(f"it has Stata's format {int(release[1])}. Save it again with saveold.")
    frame, about = pyreadstat.read_dta(io.BytesIO(content), disable_datetime_conversion=True)
    shown = about.original_variable_types
    for name in frame:
        if (stored := about.readstat_variable_types[name]) != "string":
            frame[name] = frame[name].astype(np.float32 if stored == "float" else np.float64)
            if form := re.match("%-?t?((?<=t)[cCwmqh]|d)", shown[name] or ""):
                frame[name] = _dates(frame[name].to_numpy(np.float64), _UNITS[form[1]])
    labels = {key: about.variable_value_labels.get(name, {}) for key, name in enumerate(frame)}
    return _grid(frame, labels)


def _dates(counts: np.ndarray, unit: str) -> np.ndarray:
    if unit == "W":  # Each year has 52, and the last takes the days that are left.
        return _dates(counts // 52, "Y") + (counts % 52 * 7).astype("m8[D]")
    return (np.datetime64("1960") + np.floor(counts).astype(f"m8[{unit}]")).astype("M8[ms]")


def _grid(frame: pd.DataFrame, labels: dict[int, dict]) -> Grid:
    cells = frame.set_axis(range(1, len(frame) + 1)).set_axis(range(frame.shape[1]), axis=1)
    return Grid(list(map(str, frame)), cells, decimal=".", labels=labels)


def plain(values: pd.Series) -> pd.Series:
    """Trim text. Widen float32 through its decimals, so that 0.1 still equals a limit of 0.1."""
    if pd.api.types.infer_dtype(values) == "string":
        return values.astype(TEXT).fillna("").str.strip(SPACE)
    if values.dtype not in (np.float32, pd.Float32Dtype()):
        return values
    return pd.Series(np.asarray(pa.array(values).cast("string").cast("float64")), values.index)


def with_labels(
    codes: pd.Series, labels: dict[int, str], kind: Kind, missing: list[str]
) -> pd.Series:
    """Convert codes to categories in code order, if all have labels and numbers are not needed.

    Otherwise keep the codes, with a warning, since a label often marks a code for no answer.
    """
    codes = codes.mask(codes.isin([code for code in labels if labels[code] in missing]))
    present = sorted(codes.dropna().unique())
    found = {code: labels[code] for code in present if code in labels}
    if found and len(found) == len(present) and kind != "numbers":
        return codes.map(found).astype(pd.CategoricalDtype(list(dict.fromkeys(found.values()))))
    if found and not set(present) <= {0, 1}:
        some = listing(f"{code:g} = {label}" for code, label in found.items())
        warn(
            f"Column {codes.name!r} has labelled values ({some}), and was read as numbers. If one "
            f"stands for no answer, say so, as in --missing={max(found, key=abs):g}.",
            DataWarning,
        )
    return codes
