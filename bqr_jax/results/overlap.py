"""Whether the rows that are given another level of a factor are like any that really have it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from bqr_jax.data.design import Rows

# A row has no counterpart if its odds of the level are under this share of the average row's.
_LEAST_ODDS, _MOST_UNMATCHED = 0.02, 0.1
_MOST_ROWS, _MOST_COLUMNS, _NEWTON_STEPS = 5000, 200, 12


def warnings(
    fitted: Rows, has_level: Bool[np.ndarray, " n"], rows: Rows, shares: np.ndarray, level: str
) -> Iterator[str]:
    """By a logistic regression of the level on the terms and their squares.

    In both `fitted` and `rows`, the factor itself must be the same in every row.
    """
    rng, sides = np.random.default_rng(0), (np.flatnonzero(x) for x in (has_level, ~has_level))
    own, others = (rng.permutation(each)[: _MOST_ROWS // 2] for each in sides)
    columns = _columns(fitted.take(np.r_[own, others]))
    varies = np.flatnonzero(columns.std(axis=0) > 1e-9 * abs(columns).max(axis=0))[:_MOST_COLUMNS]
    centre, sds = columns[:, varies].mean(axis=0), columns[:, varies].std(axis=0)

    def features(given: np.ndarray) -> np.ndarray:
        standard = (given[:, varies] - centre) / sds
        return np.column_stack([np.ones(len(given)), standard, np.minimum(standard**2, 9) / 2])

    matrix, outcome = features(columns), np.arange(len(columns)) < len(own)
    coefficients, penalty = np.zeros(len(matrix.T)), np.r_[1e-6, np.ones(2 * len(varies))]
    for _ in range(_NEWTON_STEPS):
        chances = special.expit(matrix @ coefficients)
        curvature = (matrix.T * chances * (1 - chances)) @ matrix + np.diag(penalty)
        slopes = (outcome - chances) @ matrix - penalty * coefficients
        coefficients += np.linalg.solve(curvature, slopes)
    some = rng.choice(len(shares), _MOST_ROWS, p=shares)
    odds = features(_columns(rows.take(some))) @ coefficients - np.log(len(own) / len(others))
    if (share := np.mean(odds < np.log(_LEAST_ODDS))) > _MOST_UNMATCHED:
        yield (
            f"The groups' covariates hardly overlap: {share:.0%} of these rows are unlike any with "
            f"{level}. Their responses at that level come from the formula's shape, and not from "
            "the data. Give as `data` only the rows that have counterparts."
        )


def _columns(rows: Rows) -> Float[np.ndarray, "n k"]:
    return np.nan_to_num(np.hstack([rows.matrix, *(x.values for x in rows.blocks.values())]))
