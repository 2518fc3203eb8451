"""New rows with their own responses, weights, clusters and times, read as the fitted rows were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data import checks, names
from bqr_jax.data.conform import conform
from bqr_jax.data.design import (
    Design,
    cluster_codes,
    complete,
    missing_values,
    select,
    time_ranks,
)
from bqr_jax.data.evaluation import learns
from bqr_jax.data.response import Limits, Response, read_limits, read_response
from bqr_jax.data.table import as_frame, column, plain
from bqr_jax.errors import DataWarning, InputError, warn


def with_responses(designs: list[Design], data: Any) -> pd.DataFrame:
    """The rows of `data` that have all that each of the designs needs."""
    table, missing = as_frame(data), dict[str, np.ndarray]()
    for design in designs:
        frame = select(table, design.formula.columns())
        missing |= missing_values(design.formula, frame, {}, design.required)
    return table[complete(missing, table)]


def responses(design: Design, table: pd.DataFrame) -> tuple[Response, Limits]:
    formula = design.formula
    if any(map(learns, formula.response.values())):
        raise InputError(
            f"{formula.left_side} depends on the rows that it is computed from, so new rows would "
            "be on another scale. Compute it as a column of the data, and fit again."
        )
    frame = select(table, formula.columns(*formula.response))
    columns = {name: conform(plain(x), design.frame[name]).array for name, x in frame.items()}
    limits = read_limits(formula, frame := pd.DataFrame(columns, frame.index))
    return read_response(formula, frame, limits), limits


def weights_in(design: Design, table: pd.DataFrame) -> np.ndarray | None:
    """From the columns that weighed the fit, if `table` has them."""
    named = [names.match(name, table.columns) for name in design.weight_columns]
    if not named or not all(name in table for name in named):
        return None
    return np.nan_to_num(np.prod([checks.check_weights(column(table, x)) for x in named], 0))


def as_sample(design: Design, table: pd.DataFrame, rows: Any, weights: np.ndarray) -> Design:
    """The design with these rows in place of its own, so that `Dependence` can read them."""
    found = replace(design, rows=rows, weights=weights, clusters=None, times=None)
    found = found if design.sampling is None else replace(found, sampling=weights)
    for field, option, encode in (
        ("clusters", "cluster", cluster_codes),
        ("times", "time", time_ranks),
    ):
        if (own := getattr(design, field)) is None:
            continue
        name = names.match(design.unit_columns.get(option, ""), table.columns)
        if name in table and column(table, name).notna().all():
            is_single = column(table, name).nunique() < 2
            codes: Any = None if is_single else encode(column(table, name))
        elif (places := _among_fitted(design, table)) is not None:
            codes = np.unique(own[places], return_inverse=True)[1]
        else:
            fix = f"Add {name!r} to it, with no gaps." if name else f"Give `{option}` as a column."
            message = (
                f"The fit has `{option}` and `data` does not, so its rows count as independent."
            )
            warn(f"{message} {fix}", DataWarning)
            continue
        found = replace(found, **{field: codes})
    return found


def _among_fitted(design: Design, table: pd.DataFrame) -> np.ndarray | None:
    """Each row's place, if all have a fitted row's label and its numbers."""
    fitted = design.frame.select_dtypes("number")
    fitted = fitted[[name for name in fitted if name in table]]
    if table.index.equals(fitted.index):
        places = np.arange(len(table))
    elif not fitted.index.is_unique or (places := fitted.index.get_indexer(table.index)).min() < 0:
        return None
    given = table[list(fitted)].to_numpy(object, na_value=np.nan)
    return places if (given == fitted.to_numpy()[places]).all() else None
