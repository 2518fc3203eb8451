"""Find the quantile at which the errors peak, so that it need not be the one that is asked for."""

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.data.design import Design
from bqr_jax.terms.standardise import weighted_quantile

# A window holds this share of 200 rows, and shrinks as a kernel's bandwidth does.
_WINDOW, _WIDEST, _WINDOWS = 0.2, 0.4, 50


def level(design: Design, residuals: Float[np.ndarray, " n"]) -> float:
    """The mean place of windows of equal probability, each weighted by how crowded it is.

    The weights are the likelihoods of a flat density within each. The mixture fits about as well
    with its peak anywhere along a flat top, but follows a steep side only by its jump at the peak.
    So the nearer a window is to one end, the nearer to that end of it the peak is put.
    """
    weights = design.weights * (design.response.is_bounded + 1e-9)
    width = min(_WINDOW * (weights.sum() / 200) ** -0.2, _WIDEST)
    starts = np.linspace(0, 1 - width, _WINDOWS)
    least, middles, most = (
        weighted_quantile(residuals, np.clip(starts + x * width, 1e-6, 1 - 1e-6), weights)
        for x in (0, starts / (1 - width), 1)
    )
    crowding = special.softmax(-width * weights.sum() * np.log(most - least + 1e-9))
    share = np.average(residuals < crowding @ middles, weights=design.weights)
    return float(np.clip(share, width / 4, 1 - width / 4).round(3))


def has_constant(design: Design) -> bool:
    """Whether some change of the coefficients raises every row alike."""
    matrix = design.rows.matrix / abs(design.rows.matrix).max(axis=0)
    return np.allclose(matrix @ np.linalg.lstsq(matrix, np.ones(len(matrix)))[0], 1)
