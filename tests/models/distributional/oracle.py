"""The model in plain NumPy and SciPy. It reads the sampler's arrays, and shares no other code."""

import numpy as np
from scipy import integrate, special, stats

from bqr_jax.models.distributional.errors import KNOTS, spline_basis
from bqr_jax.models.distributional.model import Parameters

NU = 3
_U = np.linspace(-4, 4, 8001)
_STEPS = np.array(
    [stats.beta(2, 2, a, b - a).cdf(_U) for a, b in zip(KNOTS, KNOTS[2:], strict=False)]
)
_RAMPS = integrate.cumulative_simpson(_STEPS, x=_U, initial=0)
_RAMPS -= _RAMPS[:, [len(_U) // 2]]


class Errors:
    """The spline is integrated numerically on a fine grid, and is straight beyond it."""

    def __init__(self, shape, skew):
        levels, self.tail, self.skew = (
            np.exp(2 * np.tanh(spline_basis() @ shape[1:] / 2)),
            np.exp(shape[0]),
            skew,
        )
        self.slopes = levels[0] + np.diff(levels) @ _STEPS
        self.heights = levels[0] * _U + np.diff(levels) @ _RAMPS

    def _u(self, errors):
        inner = self.tail * np.cosh(self.skew) * errors + np.sinh(self.skew)
        angle = (np.arcsinh(inner) - self.skew) / self.tail
        return np.sinh(angle), np.cosh(angle) * np.cosh(self.skew) / np.hypot(1, inner)

    def _t(self, u):
        return np.interp(u, _U, self.heights) + np.interp(u, _U, self.slopes) * (u - u.clip(-4, 4))

    def logpdf(self, errors):
        u, slope = self._u(errors)
        return stats.t.logpdf(self._t(u), 8) + np.log(slope * np.interp(u, _U, self.slopes))

    def between(self, lower, upper):
        start, end = (self._t(self._u(each)[0]) for each in (lower, upper))
        return (
            np.where(start > 0, -1, 1)
            * np.diff(special.stdtr(8, np.where(start > 0, -1, 1) * [start, end]), axis=0)[0]
        )

    def at(self, t):
        beyond = t - t.clip(self.heights[0], self.heights[-1])
        u = np.interp(t, self.heights, _U) + beyond / np.interp(t, self.heights, self.slopes)
        moved = np.sinh(self.tail * np.arcsinh(u) + self.skew) - np.sinh(self.skew)
        return moved / (self.tail * np.cosh(self.skew))


def parts(at, target):
    """Each row's location, scale, errors and chance of the heap."""
    *thetas, shape = np.split(at.theta, np.cumsum([len(part.matrix) for part in target.parts]))
    sums = [x.offset + x.matrix.T @ theta for x, theta in zip(target.parts, thetas, strict=True)]
    for factor, owner, effects in zip(target.factors, target.owners, at.effects, strict=True):
        sums[owner.argmax()] += (effects[factor.codes] * factor.columns.T).sum(axis=1)
    heap = special.expit(sums[3]) if len(sums) > 3 else 0 * sums[0]
    return sums[0], np.exp(sums[1]) + target.observed.floor, Errors(shape, sums[2]), heap


def log_likelihood(at, target):
    (mu, sigma, errors, heap), (lower, upper, on_heap, weights, *_) = (
        parts(at, target),
        target.observed,
    )
    logs = errors.logpdf((lower - mu) / sigma) - np.log(sigma)
    if upper is not None:
        chances = errors.between((lower - mu) / sigma, (upper - mu) / sigma)
        logs = np.where(lower == upper, logs, np.log(chances + 1e-300))
    logs = np.logaddexp(logs, _log_strays(lower, lower if upper is None else upper))
    if on_heap is not None:
        logs = np.where(on_heap, np.log(heap), np.log1p(-heap) + logs)
    return logs @ weights


def _log_strays(lower, upper):
    wide = stats.cauchy(0, 10)
    return np.log(
        np.where(lower == upper, wide.pdf(lower), wide.cdf(upper) - wide.cdf(lower)) / 9999
    )


def _sds(sizes, prior):
    return prior.widths * np.where(prior.blocks, sizes[:, None], 1).prod(axis=0)


def log_prior(at, target):
    prior = target.prior
    total = stats.norm.logpdf(at.theta, prior.centres, _sds(at.sizes, prior)).sum()
    total += stats.t.logpdf(at.sizes, prior.degrees, 0, prior.scales).sum()
    for factor, effects, root in zip(target.factors, at.effects, at.roots, strict=True):
        covariance = factor.scale**2 if factor.is_fixed else root @ root.T
        total += stats.multivariate_normal(cov=covariance).logpdf(effects).sum()
        total += _huang_wand(root @ root.T, factor.scale)
        total += sum((len(root) - k) * np.log(root[k, k]) for k in range(len(root)))
    return total


def _huang_wand(covariance, scale):
    """The inverse Wishart's density, with each of its auxiliary variables integrated out."""
    size, degrees, a = len(covariance), NU + len(covariance) - 1, np.exp(np.linspace(-30, 30, 3001))
    total = -(degrees + size + 1) / 2 * np.linalg.slogdet(covariance)[1]
    for precision in np.diag(np.linalg.inv(covariance)):
        given = -degrees / 2 * np.log(a) - NU * precision / a
        total += special.logsumexp(
            given + stats.invgamma.logpdf(a, 0.5, scale=scale**-2) + np.log(a)
        )
    return total


def draw(rng, target):
    prior, roots, effects = target.prior, [], []
    sizes = abs(prior.scales * rng.standard_t(prior.degrees))
    for factor in target.factors:
        size = len(factor.columns)
        a = factor.scale**-2 / rng.gamma(0.5, size=size)
        normals = rng.normal(size=(NU + size - 1, size)) * np.sqrt(a / (2 * NU))
        roots.append(np.linalg.cholesky(np.linalg.inv(normals.T @ normals)))
        used = np.full((1, 1), factor.scale) if factor.is_fixed else roots[-1]
        effects.append(rng.normal(size=(len(factor.is_real), size)) @ used.T)
    return Parameters(
        rng.normal(prior.centres, _sds(sizes, prior)), sizes, tuple(effects), tuple(roots)
    )


def respond(rng, at, target):
    """New responses. Where the target has intervals, every other row shows only its cell."""
    (mu, sigma, errors, heap), observed = parts(at, target), target.observed
    is_stray = rng.random(len(mu)) < 1e-4
    lower = upper = mu + sigma * errors.at(rng.standard_t(8, len(mu)))
    lower[is_stray] = 10 * rng.standard_cauchy(is_stray.sum())
    if observed.upper is not None:
        edges = np.array([-1e12, -1, 0, 1, 1e12])
        cells, is_hidden = edges.searchsorted(lower.clip(-9, 9)), np.arange(len(mu)) % 2 == 1
        lower, upper = (np.where(is_hidden, edges[cells - x], lower) for x in (1, 0))
    return observed._replace(
        lower=lower,
        log_strays=_log_strays(lower, upper),
        upper=None if observed.upper is None else upper,
        on_heap=None if observed.on_heap is None else 1.0 * (rng.random(len(mu)) < heap),
    )
