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
    of_errors = smoothed_log_density if options.smooth else sequential_log_density
    return total.item() + of_errors(errors, *tree) - np.log(scales).sum()


def _window(draws: Draws, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells' probabilities under a window one cell wide about each level, and their shares."""
    size = draws["tree"].shape[1]
    start = size * levels - 0.5
    cells = np.clip([np.floor(start), np.floor(start) + 1], 0, size - 1).astype(int)
    return np.take_along_axis(draws["tree"][None], cells, 2), np.stack([1 - start % 1, start % 1])


def smoothed_densities(draws: Draws, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With the tree's factor in each log density averaged over the row's window."""
    (centres, scales), size = _lines(draws, x), draws["tree"].shape[1]
    baseline = stats.norm(centres, scales * draws["sigma"][:, None])
    probabilities, shares = _window(draws, baseline.cdf(y))
    return size * (probabilities**shares).prod(axis=0) * baseline.pdf(y)


def smoothed_responses(draws: Draws, x: np.ndarray, rng: np.random.Generator) -> tuple[Any, Any]:
    """Responses, and the chance with which to keep each draw's for them to have that density.

    Blurring a level by its window gives the mean of the probabilities under it, which is never
    less than their geometric mean.
    """
    (centres, scales), sigma = _lines(draws, x), draws["sigma"][:, None]
    levels = special.ndtr(error_quantiles(draws, rng.uniform(size=centres.shape)) / sigma)
    levels += rng.uniform(-0.5, 0.5, levels.shape) / draws["tree"].shape[1]
    levels = 1 - np.abs(1 - np.abs(levels))
    probabilities, shares = _window(draws, levels)
    chances = (probabilities**shares).prod(axis=0) / (probabilities * shares).sum(axis=0)
    return centres + scales * sigma * special.ndtri(levels), chances.prod(axis=1)


def smoothed_log_density(errors: np.ndarray, sigma: float, c: float, depth: int) -> float:
    """The same with the tree integrated out: a product of beta functions of part counts."""
    edges = np.r_[-np.inf, 1 : 2**depth, np.inf][:, None]
    counts = np.diff(np.clip(edges - 2**depth * special.ndtr(errors / sigma), -0.5, 0.5), axis=0)
    total = stats.norm.logpdf(errors, scale=sigma).sum()
    for level in range(2, depth + 1):
        (left, right), shape = counts.reshape(2 ** (level - 1), 2, -1).sum(axis=2).T, c * level**2
        total += (special.betaln(shape + left, shape + right) - special.betaln(shape, shape)).sum()
    return total + len(errors) * (depth - 1) * np.log(2)
