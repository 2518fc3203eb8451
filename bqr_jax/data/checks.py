"""Refuse data that no model can fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bqr_jax.data.response import Response
from bqr_jax.data.syntax import Expression
from bqr_jax.data.table import first_row
from bqr_jax.data.text import first_word
from bqr_jax.errors import InputError, listing

# Relative to a column's length. Rounding leaves about 1e-15, and a cubic in years about 1e-8.
COLLINEAR = 1e-11


def check_weights(values: pd.Series) -> np.ndarray:
    """Convert the weights to floats, with NaN where one is missing, and refuse bad ones."""
    try:
        if values.dtype.kind in "mM":
            raise TypeError("NumPy would count the ticks of a clock")
        weights = values.to_numpy(np.float64, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The weights {values.name!r} must be numbers, but hold {first_word(values)}. "
            "Correct or drop such rows."
        ) from error
    if (is_bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"Weights cannot be negative or infinite, but {values.name!r} is "
            f"{weights[is_bad][0]:g} in {first_row(values.index, is_bad)}. "
            "A weight counts copies of its row; use 0 to leave the row out."
        )
    return weights


def check_finite(values: np.ndarray, names: Sequence[str], labels: pd.Index, kind: str) -> None:
    """Refuse an infinity or NaN, and name the first column of `values` that holds one."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        index = int(is_bad.any(axis=0).argmax())
        rows = is_bad[:, index]
        raise InputError(
            f"{kind} {names[index]!r} is {values[rows, index][0]} in {first_row(labels, rows)}, "
            "and must be finite. Correct or drop such rows, and check the range of any transform."
        )


def check_known(factor: Expression, values: pd.Series, labels: pd.Index) -> None:
    """Refuse a NaN among categories, which would otherwise be taken for one."""
    if factor.is_like_r:
        check_finite(np.where(values.isna(), np.nan, 0)[:, None], [str(factor)], labels, "The term")


def check_levels(name: str, levels: Sequence[object]) -> None:
    """Refuse a factor with one level, which would otherwise vanish from the fit."""
    if len(levels) == 1:
        raise InputError(
            f"{name!r} is {listing(levels)} in every row, so its effect cannot be estimated. "
            "Remove it from the formula."
        )


def check_seen(values: pd.Series, seen: Sequence[object], name: str, labels: pd.Index) -> None:
    """Refuse categories that the fit has no coefficient for."""
    if (is_new := ~values.isin(seen).to_numpy()).any():
        raise InputError(
            f"{name!r} has the category {listing(values[is_new].unique())} in "
            f"{first_row(labels, is_new)}, which the fit never saw. Use one of {listing(seen)}, "
            "or refit with such rows included."
        )


def check_response(response: Response, name: str) -> None:
    """Refuse a response that is constant, or censored in every row."""
    if not response.is_bounded.any():
        raise InputError(
            f"Every row of {name} is censored, so there is nothing to fit. Check the limit, and "
            "that an event is 1 where the response was observed."
        )
    if np.ptp(response.value) == 0:
        raise InputError(
            f"The response {name!r} is constant ({response.value[0]:g} in every row), so all its "
            "quantiles are that value. Choose a response that varies."
        )


def triangle_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R of a QR decomposition, and the sizes by which the columns were first divided."""
    sizes = np.abs(columns := np.asfortranarray(columns)).max(axis=0)
    sizes[sizes == 0] = 1
    return np.asarray(np.linalg.qr(columns / sizes, mode="r")), sizes


def check_terms(matrix: np.ndarray, terms: Sequence[str], response: Response, name: str) -> None:
    """Refuse too few rows, collinear terms, and terms that leave no error to model."""
    num_rows, num_terms = matrix.shape
    if num_terms == 0:
        raise InputError("The formula gives no terms. Add an intercept or a covariate.")
    if num_rows <= num_terms:
        raise InputError(
            f"There are {num_rows} rows for {num_terms} terms ({listing(terms)}). A fit needs more "
            "rows than terms: add rows, remove terms, or shrink them with "
            'model=bqr.models.Laplace(prior="horseshoe").'
        )
    triangle, _ = triangle_of(np.column_stack([matrix, response.value]))
    is_dependent = np.abs(np.diag(triangle)) <= COLLINEAR * np.linalg.norm(triangle, axis=0)
    index = int(is_dependent.argmax())
    if is_dependent[:-1].any():
        mix = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
        others = [term for term, share in zip(terms, mix, strict=False) if abs(share) > 1e-7]
        cause = f"is collinear with {listing(others)}" if others else "is zero in every row"
        is_spline = terms[index].startswith(("cr(", "cs(", "cc("))
        fix = "Give it constraints='center'." if is_spline else "Remove it from the formula."
        spline = terms[index].rpartition("[")[0]
        is_within_itself = all(x == "Intercept" or x.startswith(spline) for x in others)
        if spline.startswith("bs(") and is_within_itself:
            fix = (
                "The spline's knots are tied, or have too few values between them. Give it fewer, "
                "or write s(x), which allows for that."
            )
        raise InputError(
            f"The term {terms[index]!r} {cause}, so its coefficient cannot be estimated. {fix}"
        )
    if is_dependent[-1] and response.is_exact.all():
        raise InputError(
            f"The terms reproduce {name!r} exactly, so all its quantiles coincide. "
            "Remove any term that was computed from the response."
        )


def are_far_from_collinear(grams: Float[np.ndarray, "table k k"]) -> Bool[np.ndarray, " table"]:
    """From the products of each table's terms and response, that `check_terms` would pass it."""
    with np.errstate(all="ignore"):
        lengths = np.sqrt(grams.diagonal(axis1=1, axis2=2))
        cosines = np.nan_to_num(grams / lengths[:, None] / lengths[..., None], posinf=0, neginf=0)
    return np.linalg.eigvalsh(cosines)[:, 0] > COLLINEAR


def check_within(matrix: np.ndarray, terms: Sequence[str], codes: np.ndarray, name: str) -> None:
    """Refuse a term that, with those before it, does not vary within the fixed effects' groups."""
    columns = pd.DataFrame(matrix[:, 1:] / np.linalg.norm(matrix[:, 1:], axis=0))
    within = (columns - columns.groupby(codes).transform("mean")).to_numpy()
    if (is_lost := np.abs(np.diag(np.linalg.qr(within, mode="r"))) <= COLLINEAR).any():
        raise InputError(
            f"The term {terms[1 + is_lost.argmax()]!r} is collinear with the fixed effects of "
            f"{name}, so its coefficient cannot be estimated. Remove it, or give the groups random "
            "effects, as in (1 | g)."
        )


def check_varying(matrix: np.ndarray, terms: Sequence[str]) -> None:
    for term, column in zip(terms, matrix.T, strict=True):
        if term != "Intercept":
            check_levels(term, np.unique(column).tolist())
