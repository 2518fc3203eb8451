"""The scale at which a check-loss posterior is as wide as its estimate is uncertain."""

import numpy as np
from scipy import special

from bqr_jax.terms.standardise import weighted_quantile

# In typical residuals. On a point mass the scale is zero, and this stands for it.
_SMALLEST = 1e-9


def sparsity_scale(
    residuals: np.ndarray, weights: np.ndarray, quantile: float, count: float
) -> float:
    """tau (1 - tau) / f, where f is the residuals' density at the quantile.

    That is measured for `count` independent rows, at Hall and Sheather's (1988) bandwidth.
    """
    score = special.ndtri(quantile)
    width = (3.84 * 1.5 * np.exp(-(score**2)) / (2 * np.pi * (2 * score**2 + 1) * count)) ** (1 / 3)
    window = quantile + max(width, 2 / count) * np.array([-1, 1])
    levels = np.clip(window, quantile / 5, 1 - (1 - quantile) / 5)
    ends = weighted_quantile(residuals, levels, weights)
    return max(quantile * (1 - quantile) * np.ptp(ends) / np.ptp(levels), _SMALLEST)
