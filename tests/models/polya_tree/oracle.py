"""Liu and Daniels' model in plain NumPy, for `y ~ x`. It shares no code with the package.

Draws are mappings of arrays with one leading axis, named as in a fit's posterior.
"""

from typing import Any

import numpy as np
from scipy import special, stats

Draws = dict[str, np.ndarray]


def predictive_density(value: float, seen: np.ndarray, sigma: float, c: float, depth: int) -> float:
    """Equation 6."""

    def neighbours(level: int) -> int:
        cells = np.minimum(special.ndtr(np.append(seen, value) / sigma) * 2**level, 2**level - 1)
        return (np.floor(cells[:-1]) == np.floor(cells[-1])).sum()

    shares = [
        (c * j**2 + neighbours(j)) / (2 * c * j**2 + neighbours(j - 1)) for j in range(2, depth + 1)
    ]
    return np.prod(shares) * 2 ** (depth - 1) * stats.norm.pdf(value, scale=sigma)


def sequential_log_density(errors: np.ndarray, sigma: float, c: float, depth: int) -> float:
    """Equation 10's product."""
    each = [predictive_density(e, errors[:i], sigma, c, depth) for i, e in enumerate(errors)]
    return np.log(each).sum()


def _coefficients(prior: Any, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """From a normal prior, or a spike and slab, whose settings are given for every term."""
    mean, sd, ratio = np.array(prior.mean), np.array(prior.sd), getattr(prior, "ratio", 1)
    is_in = rng.uniform(size=(count, len(sd))) < np.array(getattr(prior, "inclusion", 1))
    return rng.normal(mean * is_in, sd * np.where(is_in, 1, ratio)), is_in


def draw_prior(options: Any, x: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
    location, in_location = _coefficients(options.prior, count, rng)
    slopes, in_scale = _coefficients(options.scale_prior, 10 * count + 50, rng)
    gamma = np.column_stack([1 - slopes * x.mean() * (options.anchor == "average"), slopes])
    kept = np.flatnonzero((gamma @ [[1, 1], [x.min(), x.max()]] > 0).all(axis=1))[:count]
    sigma, c = (rng.gamma(p.shape, 1 / p.rate, count) for p in (options.sigma, options.precision))
    tree = np.full((count, 2), 0.5)
    for level in range(2, options.depth + 1):
        left = rng.beta(*[c[:, None] * level**2] * 2, size=tree.shape)
        tree = np.stack([tree * left, tree * (1 - left)], axis=-1).reshape(count, -1)
    draws = {"location": location, "gamma": gamma[kept], "sigma": sigma, "precision": c}
    draws["tree"] = tree
    if hasattr(options.prior, "inclusion"):
        draws |= {"in_location": in_location, "in_scale": np.insert(in_scale[kept], 0, 1, axis=1)}
    return draws


def error_quantiles(draws: Draws, levels: np.ndarray) -> np.ndarray:
    """Equation 8, with a drawn tree for its P."""
    tree = draws["tree"]
    totals = tree.cumsum(axis=1)
    cell = (totals[:, None, :] < levels[..., None]).sum(axis=-1)
    total, own = (np.take_along_axis(each, cell, axis=1) for each in (totals, tree))
    shares = (levels - total + (cell + 1) * own) / (tree.shape[1] * own)
    return draws["sigma"][:, None] * special.ndtri(shares)


def _lines(draws: Draws, x: np.ndarray) -> list[np.ndarray]:
    return [draws[name] @ np.stack([np.ones(len(x)), x]) for name in ("location", "gamma")]


def responses(draws: Draws, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    centres, scales = _lines(draws, x)
    return centres + scales * error_quantiles(draws, rng.uniform(size=centres.shape))


def likelihoods(draws: Draws, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Given the tree, each exact row's density, and each censored row's probability."""
    (centres, scales), tree = _lines(draws, x), draws["tree"]
    scales, size = scales * draws["sigma"][:, None], tree.shape[1]
    start, end = (lower - centres) / scales, (upper - centres) / scales
    density, chance = np.zeros((2, *centres.shape))
    edges = special.ndtri(np.arange(size + 1) / size)
    for k in range(size):
        ratio = size * tree[:, k, None]
        density += ratio * ((edges[k] <= start) & (start < edges[k + 1]))
        low, high = np.clip([start, end], edges[k], edges[k + 1])
        side = 1 if 2 * k < size else -1
        chance += ratio * np.abs(special.ndtr(side * high) - special.ndtr(side * low))
    return np.where(lower == upper, density * stats.norm.pdf(start) / scales, chance)


def log_posterior(options: Any, draw: Draws, x: np.ndarray, y: np.ndarray) -> float:
    """Equation 10 under normal priors, for one draw without its leading axis."""
    centres, scales = _lines(draw, x)
    total = stats.norm.logpdf(draw["location"], options.prior.mean, options.prior.sd).sum()
    total += stats.norm.logpdf(draw["gamma"][1], options.scale_prior.mean, options.scale_prior.sd)
    for name in ("sigma", "precision"):
        prior = getattr(options, name)
        total += stats.gamma.logpdf(draw[name], prior.shape, scale=1 / prior.rate)
    errors, tree = (y - centres) / scales, (draw["sigma"], draw["precision"], options.depth)
    return total.item() + sequential_log_density(errors, *tree) - np.log(scales).sum()
