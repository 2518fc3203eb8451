"""A frame as arrays of numbers and a JSON description, which netCDF holds without pickling."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bqr_jax.data.encoding import plain_value


def encode(frame: pd.DataFrame) -> tuple[dict[str, tuple[str, np.ndarray]], dict[str, Any]]:
    """Variables along `row`, and the description that `decode` needs."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    parts = {"label": levels, "column": [values for _, values in frame.items()]}
    variables, description = {}, {kind: [] for kind in parts}  # type: ignore[var-annotated]
    for kind, members in parts.items():
        for position, values in enumerate(members):
            numbers, about = _encode(values)
            variables[f"{kind}_{position}"] = ("row", numbers)
            description[kind].append({"name": plain_value(values.name), **about})
    return variables, description


def decode(dataset: xr.Dataset, description: dict[str, Any]) -> pd.DataFrame:
    def read(kind: str) -> Iterator[pd.Index]:
        for position, about in enumerate(description[kind]):
            yield pd.Index(_decode(dataset[f"{kind}_{position}"].values, about), name=about["name"])

    labels, columns = list(read("label")), read("column")
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
    return pd.DataFrame({values.name: values.array for values in columns}, index=index)


def coordinate(labels: pd.Index) -> np.ndarray:
    """Row labels as an xarray coordinate: as they are if netCDF can hold them, else as text."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        return labels.to_numpy()
    return np.array([str(label) for label in labels], dtype=object)


def _encode(values: Any) -> tuple[np.ndarray, dict[str, Any]]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(), {}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        return values.to_numpy().view(np.int64), {"time": str(values.dtype)}
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.array.codes, values.array.categories
        about = {"ordered": bool(values.array.ordered)}
    else:
        codes, levels = pd.factorize(values)
        is_time = values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)
        about = {"time": str(values.dtype)} if is_time else {}  # type: ignore[dict-item]
    return codes.astype(np.int32), about | {"levels": [plain_value(v) for v in levels.tolist()]}


def _decode(numbers: np.ndarray, about: dict[str, Any]) -> Any:
    if "levels" not in about:
        return numbers.astype(about["time"]) if "time" in about else numbers
    levels = pd.Index(about["levels"])
    if "ordered" in about:
        return pd.Categorical.from_codes(numbers, levels, ordered=about["ordered"])
    levels = levels.astype(about["time"]) if "time" in about else levels
    return levels.array.take(numbers, allow_fill=True)
