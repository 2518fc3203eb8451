"""Test whether a score of the residuals follows a term, where the model says that it cannot."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.data.design import Design


class Trend(NamedTuple):
    term: str
    column: int
    standard_errors: float


def strongest_trend(
    design: Design, scores: Float[np.ndarray, "n m"], *, p_value: float, correlation: float
) -> Trend | None:
    """Test scores of unit variance against every term. The p-value is for all the tests together.

    A least `correlation` keeps a slight trend in many rows from counting.
    """
    matrix, weights = design.rows.matrix, design.weights
    (varying,) = np.ptp(matrix, axis=0).nonzero()
    if not len(varying):
        return None
    centred = matrix[:, varying] - np.average(matrix[:, varying], axis=0, weights=weights)
    sums = np.abs((weights * centred.T) @ scores)
    errors = sums / np.sqrt(weights**2 @ centred**2)[:, None]
    errors *= sums > correlation * np.sqrt(weights.sum() * weights @ centred**2)[:, None]
    if errors.max() <= -special.ndtri(p_value / 2 / errors.size):
        return None
    term, column = np.unravel_index(errors.argmax(), errors.shape)
    return Trend(design.terms[varying[term]], int(column), errors.max())
