"""The normalising constant of a density, by the method of Chib and Jeliazkov (2001)."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats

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
    standard = stats.multivariate_t(np.zeros(size), df=size + 8, seed=rng)

    def log_weights(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, size)
        whitened = np.linalg.solve(factor, (flat - mean).T).T
        log_proposal = standard.logpdf(whitened) - np.log(np.diag(factor)).sum()
        return (score(logdensity, flat, data)[0] - log_proposal).reshape(points.shape[:-1])

    # x* enters only through its weight p / q, and a middling one steadies both averages.
    reference = np.quantile(log_weights(pilot[:: max(1, len(pilot) // 256)]), 0.5, method="lower")
    fresh = mean + standard.rvs(positions[..., 0].size).reshape(-1, size) @ factor.T
    arriving = np.exp(np.minimum(reference - log_weights(kept), 0))
    leaving = np.exp(np.minimum(log_weights(fresh) - reference, 0))

    effective = arriving.size / autocorrelation_time(arriving[..., None])
    variance = arriving.var() / arriving.mean() ** 2 / effective
    variance += leaving.var() / leaving.mean() ** 2 / leaving.size
    return float(reference + np.log(leaving.mean() / arriving.mean())), float(np.sqrt(variance))
