"""Koenker and Bassett's estimate, as the yardstick that other fits are set beside."""

import numpy as np
from scipy import optimize


def quantile_regression(matrix: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    """The coefficients are the multipliers of the dual linear programme."""
    totals = (1 - quantile) * matrix.sum(axis=0)
    return -optimize.linprog(-y, A_eq=matrix.T, b_eq=totals, bounds=(0, 1)).eqlin.marginals


def check_loss(residuals: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The mean over the rows, for residuals of (row, quantile)."""
    return (residuals * (quantiles - (residuals < 0))).mean(axis=0)
