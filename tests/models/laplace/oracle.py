"""The papers' densities in slow, plain NumPy, in the user's units. No code is bqr_jax's."""

import numpy as np
from scipy import integrate


def density(error: np.ndarray, scale: np.ndarray | float, tau: float) -> np.ndarray:
    """Kottas and Krnjajić, equation 2."""
    return tau * (1 - tau) / scale * np.exp(-(np.abs(error) + (2 * tau - 1) * error) / (2 * scale))


def distribution(error: np.ndarray, scale: np.ndarray | float, tau: float) -> np.ndarray:
    below = tau * np.exp((1 - tau) * np.minimum(error, 0) / scale)
    above = 1 - (1 - tau) * np.exp(-tau * np.maximum(error, 0) / scale)
    return np.where(error < 0, below, above)


def laplace_rows(
    fitted: np.ndarray, scale: np.ndarray | float, tau: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Each row's likelihood: Kottas and Krnjajić, section 2.5."""
    mass = distribution(upper - fitted, scale, tau) - distribution(lower - fitted, scale, tau)
    return np.where(
        lower == upper, density(np.nan_to_num(lower, neginf=0) - fitted, scale, tau), mass
    )


def tobit_rows(
    fitted: np.ndarray,
    scale: np.ndarray | float,
    tau: float,
    y: np.ndarray,
    left: np.ndarray | float = -np.inf,
    right: np.ndarray | float = np.inf,
) -> np.ndarray:
    """Each row's working likelihood: Yu and Stander, equation 3 and section 3.2."""
    return density(y - np.minimum(np.maximum(left, fitted), right), scale, tau)


def quadrature(log_joint: np.ndarray, *axes: np.ndarray) -> tuple[float, list[float], list[float]]:
    """The log integral of a density on a grid, and the mean and sd along each axis."""
    values = np.exp(log_joint - log_joint.max())

    def integral(function: np.ndarray) -> float:
        for axis in reversed(axes):
            function = integrate.trapezoid(function, axis)
        return float(function)

    total, grids = integral(values), np.meshgrid(*axes, indexing="ij")
    means = [integral(values * grid) / total for grid in grids]
    sds = [
        (integral(values * (g - m) ** 2) / total) ** 0.5 for g, m in zip(grids, means, strict=True)
    ]
    return np.log(total) + log_joint.max(), means, sds
