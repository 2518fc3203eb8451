"""The penalised model in plain NumPy and SciPy, from its hierarchical form.

It reads the arrays of a `PenalisedPosterior`, and shares no code with the package. Parameters are
in the order of `PenalisedParameters`, each with a first axis of draws.
"""

from typing import Any

import numpy as np
from scipy import integrate, stats

NU = 3


def draw_prior(target: Any, count: int, rng: np.random.Generator) -> tuple:
    theta, sizes, variances = _dense(target.prior, count, rng)
    covariances = tuple(_covariances(factor, count, rng) for factor in target.factors)
    effects = tuple(
        np.einsum(
            "sqr,slr->slq",
            np.linalg.cholesky(x),
            rng.normal(size=(count, len(f.is_real), x.shape[1])),
        )
        for f, x in zip(target.factors, covariances, strict=True)
    )
    shape, rate = target.scale_prior
    scale = stats.invgamma.rvs(shape, scale=rate, size=count, random_state=rng)
    return (
        theta,
        sizes,
        None if target.prior.kinds is None else variances,
        effects,
        covariances,
        scale,
    )


def _dense(prior: Any, count: int, rng: np.random.Generator) -> tuple:
    sizes = abs(stats.t(prior.degrees, 0, prior.scales).rvs((count, len(prior.scales)), rng))
    variances = np.ones((count, len(prior.widths)))
    if prior.kinds is not None:
        variances = np.where(prior.kinds[0], rng.exponential(2, variances.shape), variances)
        variances = np.where(prior.kinds[1], rng.standard_cauchy(variances.shape) ** 2, variances)
    return rng.normal(0, _sds(prior, sizes) * variances**0.5), sizes, variances


def _sds(prior: Any, sizes: np.ndarray) -> np.ndarray:
    sds = np.tile(prior.widths, (len(sizes), 1))
    for block, size in zip(prior.blocks > 0, sizes.T, strict=True):
        sds[:, block] *= size[:, None]
    return sds


def _covariances(factor: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Huang and Wand's equation 2. A Wishart of whole degrees is a sum of outer products."""
    size = len(factor.columns)
    if factor.is_fixed:
        return np.full((count, 1, 1), factor.scale**2)
    a = stats.invgamma.rvs(0.5, scale=factor.scale**-2, size=(count, 1, size), random_state=rng)
    normals = rng.normal(size=(count, NU + size - 1, size)) * np.sqrt(a / (2 * NU))
    return np.linalg.inv(normals.mT @ normals)


def fitted(target: Any, draws: tuple) -> np.ndarray:
    total = draws[0] @ target.matrix
    for factor, effects in zip(target.factors, draws[3], strict=True):
        for column, values in enumerate(factor.columns):
            total = total + effects[:, factor.codes, column] * values
    return total


def errors(target: Any, draws: tuple) -> Any:
    tau = target.quantile
    scale = draws[5][:, None] * target.spreads / np.sqrt(tau * (1 - tau))
    return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), fitted(target, draws), scale)


def log_likelihood(target: Any, draws: tuple, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    response = errors(target, draws)
    with np.errstate(all="ignore"):
        between = np.where(
            np.isinf(upper), response.sf(lower), response.cdf(upper) - response.cdf(lower)
        )
        rows = np.where(lower == upper, response.logpdf(lower), np.log(np.maximum(between, 1e-300)))
    return rows @ target.weights


def log_prior(target: Any, draws: tuple) -> np.ndarray:
    """Huang and Wand's a are integrated out by quadrature. Fixed parameters are left out."""
    (theta, sizes, variances, effects, covariances, scale), prior = draws, target.prior
    total = stats.t.logpdf(sizes, prior.degrees, 0, prior.scales).sum(axis=1)
    total += stats.invgamma.logpdf(scale, target.scale_prior[0], scale=target.scale_prior[1])
    sds = _sds(prior, sizes)
    if variances is not None:
        total += stats.expon.logpdf(variances, scale=2) @ prior.kinds[0]
        total += (stats.halfcauchy.logpdf(variances**0.5) - np.log(variances) / 2) @ prior.kinds[1]
        sds *= variances**0.5
    total += stats.norm.logpdf(theta, 0, sds).sum(axis=1)
    for factor, values, matrices in zip(target.factors, effects, covariances, strict=True):
        for draw, (u, sigma) in enumerate(zip(values, matrices, strict=True)):
            total[draw] += stats.multivariate_normal(cov=sigma).logpdf(u).sum()
            total[draw] += 0 if factor.is_fixed else _huang_wand(sigma, factor.scale)
    return total


def _huang_wand(sigma: np.ndarray, scale: float) -> float:
    """The inverse Wishart's density is a product over the a, so each has its own integral."""
    degrees, logs = NU + len(sigma) - 1, np.linspace(-25, 25, 4001)
    total, a = -(degrees + len(sigma) + 1) / 2 * np.linalg.slogdet(sigma)[1], np.exp(logs)
    for precision in np.diag(np.linalg.inv(sigma)):
        heights = a ** (-degrees / 2) * np.exp(-NU * precision / a)
        total += np.log(
            integrate.trapezoid(heights * a * stats.invgamma.pdf(a, 0.5, scale=scale**-2), logs)
        )
    return total
