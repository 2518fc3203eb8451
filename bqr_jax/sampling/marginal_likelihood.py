"""The normalising constant of a density, by the method of Chib and Jeliazkov (2001)."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from bqr_jax.sampling.approximation import LogDensity, score
from bqr_jax.sampling.convergence import autocorrelation_time


def chib_jeliazkov(
    logdensity: LogDensity,
    data: Any,
    positions: Float[np.ndarray, "chain draw d"],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log of the integral of `exp(logdensity)`, and its Monte Carlo standard error.

    Detailed balance of a Metropolis-Hastings step with proposal q and acceptance probability
    alpha gives the posterior density at any point x*,

        p(x* | y) = E_posterior[alpha(x, x*)] q(x*) / E_q[alpha(x*, x)],

    whichever sampler made the draws. Here q is a Student-t, independent of x. It and x* come from
    the first third of each chain and the average from the rest, since q flatters its own draws.
    """
    size = positions.shape[-1]
    pilot, kept = np.split(positions, [positions.shape[1] // 3], axis=1)
    pilot = pilot.reshape(-1, size)
    mean = pilot.mean(axis=0)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(pilot.T)))
    # The Student-t is written out, since importing SciPy's would slow every fit's start.
    degrees = size + 8
    log_peak = gammaln((degrees + size) / 2) - gammaln(degrees / 2)
    log_peak -= size / 2 * np.log(degrees * np.pi) + np.log(np.diag(factor)).sum()

    def log_weights(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, size)
        squares = (np.linalg.solve(factor, (flat - mean).T).T ** 2).sum(axis=1)
        log_proposal = log_peak - (degrees + size) / 2 * np.log1p(squares / degrees)
        return (score(logdensity, flat, data)[0] - log_proposal).reshape(points.shape[:-1])

    # x* enters only through its weight p / q, and a middling one steadies both averages.
    reference = np.quantile(log_weights(pilot[:: max(1, len(pilot) // 256)]), 0.5, method="lower")
    normals = rng.normal(size=(positions[..., 0].size, size))
    fresh = mean + normals / np.sqrt(rng.chisquare(degrees, (len(normals), 1)) / degrees) @ factor.T
    arriving = np.exp(np.minimum(reference - log_weights(kept), 0))
    leaving = np.exp(np.minimum(log_weights(fresh) - reference, 0))

    effective = arriving.size / autocorrelation_time(arriving[..., None])
    variance = arriving.var() / arriving.mean() ** 2 / effective
    variance += leaving.var() / leaving.mean() ** 2 / leaving.size
    return float(reference + np.log(leaving.mean() / arriving.mean())), float(np.sqrt(variance))
