"""Interactions with an empty cell. As in R, the columns that earlier ones determine are left out.

For each, a spec keeps a constraint: weights on the columns, whose sum is zero in every fitted row.
A new row can be predicted only if it obeys them all.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bqr_jax.data import checks
from bqr_jax.data.formula import Formula, columns_read
from bqr_jax.data.table import first_row
from bqr_jax.errors import InputError

_TOLERANCE = 1e-7


def left_out(spec: Any) -> dict[str, dict[str, float]]:
    return spec.transform_state.get("left_out", {})


def find(spec: Any, matrix: Float[np.ndarray, "n p"]) -> dict[str, dict[str, float]]:
    """The columns of interactions that these rows cannot estimate, each with its constraint."""
    places = [x for term, some in spec.term_indices.items() if term.degree > 1 for x in some]
    if not places:
        return {}
    names, (triangle, sizes) = spec.column_names, checks.triangle_of(matrix)
    is_kept = _is_independent(triangle)
    # With no rows to spare, every later column is a mix of the others. A prior has to hold those.
    is_wide = is_kept.sum() == len(matrix)
    if not (lost := [x for x in places if not (matrix[:, x].any() if is_wide else is_kept[x])]):
        return {}
    shares = -np.eye(len(names))[lost]
    shares[:, is_kept] = np.linalg.lstsq(triangle[:, is_kept], triangle[:, lost], rcond=0)[0].T
    return {
        names[place]: {
            names[x]: float(each[x] / sizes[x])
            for x in np.flatnonzero(abs(each) > checks.COLLINEAR)
        }
        for place, each in zip(lost, shares, strict=True)
    }


def leave_out(
    formula: Formula, spec: Any, matrix: Float[np.ndarray, "n p"], frame: pd.DataFrame
) -> tuple[np.ndarray, Any]:
    """The matrix and spec without those columns. A row in an empty cell is refused."""
    lost, places, structure = left_out(spec), spec.column_indices, []
    for part in spec.structure:
        structure.append(part._replace(columns=[x for x in part.columns if x not in lost]))
        for weights in filter(None, map(lost.get, part.columns)):
            terms = matrix[:, [places[name] for name in weights]] * list(weights.values())
            if (is_bad := abs(terms.sum(axis=1)) > _TOLERANCE * (1 + abs(terms).sum(axis=1))).any():
                factors = filter(None, (formula.factors.get(x.expr) for x in part.term.factors))
                cell = frame.loc[is_bad, list(columns_read(factors, formula.available))]
                words = " and ".join(f"{x} is {values.tolist()[0]!r}" for x, values in cell.items())
                raise InputError(
                    f"Cannot predict where {words}, as in {first_row(frame.index, is_bad)}: that "
                    f"cell of {part.term} was empty in the fit. Leave such rows out, merge "
                    "categories, or fit without the interaction."
                )
    return matrix[:, [name not in lost for name in places]], spec.update(structure=structure)


def _is_independent(triangle: np.ndarray) -> Bool[np.ndarray, " p"]:
    """Flag the columns that are not mixes of those before. The diagonal shows only the first."""
    least = checks.COLLINEAR * np.linalg.norm(triangle, axis=0)
    if len(triangle) == len(least) and (abs(np.diag(triangle)) > least).all():
        return np.ones(len(least), bool)
    axes, is_kept = np.zeros((len(triangle),) * 2), np.zeros(len(least), bool)
    for place in np.flatnonzero(least):
        rest, earlier = triangle[:, place], axes[: is_kept.sum()]
        for _ in range(2):
            rest = rest - earlier @ rest @ earlier
        if (length := np.linalg.norm(rest)) > least[place]:
            axes[len(earlier)], is_kept[place] = rest / length, True
    return is_kept
