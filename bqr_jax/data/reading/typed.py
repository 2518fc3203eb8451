"""Parquet and Stata files, whose columns have names and types of their own."""

import io
import warnings

import pandas as pd
import pyarrow.parquet
from pandas.io.stata import StataReader

from bqr_jax.errors import InputError, listing


def read_parquet(content: bytes) -> pd.DataFrame:
    try:
        frame = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read().to_pandas()
    except Exception as error:
        raise _damaged("Parquet", error) from error
    # An index that pandas stored under a name is a column to any other program.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def read_stata(content: bytes) -> tuple[pd.DataFrame, dict[str, dict[int, str]]]:
    """The columns, with NaN for `.` and `.a` to `.z`, and the value labels of those with any."""
    try:
        with warnings.catch_warnings(action="ignore"), StataReader(io.BytesIO(content)) as reader:
            frame = reader.read(convert_categoricals=False)
            # pandas has no public way to tell which column uses which set of labels.
            sets, names = reader.value_labels(), reader._lbllist
    except Exception as error:
        raise _damaged("Stata", error) from error
    return frame, {c: sets[name] for c, name in zip(frame, names, strict=True) if name in sets}


def with_labels(
    codes: pd.Series, labels: dict[int, str], missing: tuple[str, ...]
) -> tuple[pd.Series, str | None]:
    """Categories in the order of their codes if all have labels. Else numbers, and a caution."""
    codes = codes.mask(codes.isin([code for code in labels if labels[code] in missing]))
    present = sorted(codes.dropna().unique())
    found = {code: labels[code] for code in present if code in labels}
    if found and len(found) == len(present):
        levels = pd.CategoricalDtype(list(dict.fromkeys(found.values())))
        return codes.map(found).astype(levels), None
    if not found:
        return codes, None
    some = listing(f"{code:g} = {label}" for code, label in found.items())
    return codes, (
        f"Column {codes.name!r} has labels for only some values ({some}), and was read as numbers. "
        f"If one stands for no answer, say so, as in --missing={next(iter(found)):g}."
    )


def _damaged(kind: str, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0].rstrip(".")
    return InputError(f"it is a {kind} file, but damaged or cut short ({reason}). Save it again.")
