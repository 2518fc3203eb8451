"""Kottas and Krnjajić's three mixtures in plain NumPy, in the user's units and for one covariate.

It shares no code with the package. Every array has a first axis of draws, under the posterior's
names, and every prior in the options must be given in numbers.
"""

from typing import Any

import numpy as np
from scipy import stats

from bqr_jax.models import DependentMixture, LaplaceMixture

Draws = dict[str, np.ndarray]


def draw_prior(options: Any, count: int, rng: np.random.Generator) -> Draws:
    draw_side = _processes if isinstance(options, DependentMixture) else _inverse_gammas
    sides = [_sticks(options, r, count, rng) | draw_side(options, r, count, rng) for r in (0, 1)]
    draws = sides[0]
    if not isinstance(options, LaplaceMixture):
        draws = {name: np.stack([side[name] for side in sides], axis=1) for name in draws}
    elif options.skew:
        draws["skew"] = rng.gamma(options.skew.shape, 1 / options.skew.rate, count)
    return {"beta": rng.normal(options.prior.mean, options.prior.sd, (count, 2)), **draws}


def _of_side(prior: Any, side: int) -> Any:
    return prior[side] if isinstance(prior, tuple) else prior


def _sticks(options: Any, side: int, count: int, rng: np.random.Generator) -> Draws:
    prior = _of_side(options.concentration, side)
    alpha, weights, left = rng.gamma(prior.shape, 1 / prior.rate, count), [], np.ones(count)
    for _ in range(options.components - 1):
        kept = rng.beta(alpha, 1)
        weights.append(left * (1 - kept))
        left = left * kept
    return {"concentration": alpha, "stick_weights": np.column_stack([*weights, left])}


def _inverse_gammas(options: Any, side: int, count: int, rng: np.random.Generator) -> Draws:
    prior = _of_side(options.base_scale, side)
    scale = rng.gamma(prior.shape, 1 / prior.rate, count)
    precisions = rng.gamma(options.base_shape, 1 / scale[:, None], (count, options.components))
    return {"base_scale": scale, "atoms": 1 / precisions}


def _processes(options: Any, side: int, count: int, rng: np.random.Generator) -> Draws:
    normal, inverse = (_of_side(p, side) for p in (options.base_mean, options.base_variance))
    mean = rng.normal(normal.mean, normal.sd, count)
    variance = 1 / rng.gamma(inverse.shape, 1 / inverse.rate, count)
    decay = rng.uniform(0, options.decay, count)
    gaps = np.abs(np.subtract.outer(options.knots, options.knots))
    roots = np.linalg.cholesky(variance[:, None, None] * np.exp(-decay[:, None, None] * gaps))
    paths = mean[:, None, None] + rng.normal(size=(count, options.components, len(gaps))) @ roots.mT
    return {"base_mean": mean, "base_variance": variance, "decay": decay, "atoms": np.exp(paths)}


def _widths(options: Any, draws: Draws, x: np.ndarray) -> np.ndarray:
    """The uniforms' widths, as (draw, side, component, row)."""
    if not isinstance(options, DependentMixture):
        return draws["atoms"][..., None]
    if options.resolution:
        x = np.take(options.knots, np.abs(np.subtract.outer(x, options.knots)).argmin(axis=1))
    basis = [np.interp(x, options.knots, corner) for corner in np.eye(len(options.knots))]
    return np.exp(np.log(draws["atoms"]) @ basis)


def _scales(draws: Draws, e: np.ndarray) -> np.ndarray:
    """Yu and Stander's section 6: an atom times the skew below zero, and over it above."""
    skew = draws.get("skew", np.ones(1))[:, None, None]
    return draws["atoms"][..., None] * np.where(e < 0, skew, 1 / skew)


def _is_tapered(options: Any) -> bool:
    return np.isfinite(getattr(options, "sharpness", None) or np.inf)


def _passes(options: Any, t: np.ndarray) -> np.ndarray:
    """The chance that one component's distance from zero is over `t` times its width."""
    if not _is_tapered(options):
        return np.clip(1 - t, 0, 1)
    return 1 / sum(np.clip(t, 0, 1e15) ** power for power in range(options.sharpness))


def _height(options: Any, t: np.ndarray) -> np.ndarray:
    if not _is_tapered(options):
        return t < 1
    slope = sum(power * t ** (power - 1) for power in range(1, options.sharpness))
    return slope * _passes(options, t) ** 2


def _distances(options: Any, uniforms: np.ndarray) -> np.ndarray:
    """In widths, by bisection of their logarithms."""
    if not _is_tapered(options):
        return uniforms
    logs = np.zeros_like(uniforms)
    for step in 16 * 0.5 ** np.arange(45):
        logs += np.where(_passes(options, np.exp(logs)) > uniforms, step, -step)
    return np.exp(logs)


def density(options: Any, p: float, draws: Draws, x: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Equations 2 and 3, or 5 and 6, at errors `e` by draw and row."""
    weights, e = draws["stick_weights"][..., None], e[:, None]
    if isinstance(options, LaplaceMixture):
        sigma = _scales(draws, e)
        kernel = p * (1 - p) / sigma * np.exp(-(np.abs(e) + (2 * p - 1) * e) / (2 * sigma))
        return (weights * kernel).sum(axis=1)
    left, right = _widths(options, draws, x).swapaxes(0, 1)
    below, above = (_height(options, abs(e) / width) / width for width in (left, right))
    below, above = p * (e < 0) * below, (1 - p) * (e >= 0) * above
    return (weights[:, 0] * below + weights[:, 1] * above).sum(axis=1)


def cdf(options: Any, p: float, draws: Draws, x: np.ndarray, e: np.ndarray) -> np.ndarray:
    weights, e = draws["stick_weights"][..., None], e[:, None]
    if isinstance(options, LaplaceMixture):
        sigma = _scales(draws, e)
        below = p * np.exp((1 - p) * np.minimum(e, 0) / sigma)
        return (weights * (below - (1 - p) * np.expm1(-p * np.maximum(e, 0) / sigma))).sum(axis=1)
    left, right = _widths(options, draws, x).swapaxes(0, 1)
    below, above = p * _passes(options, -e / left), (1 - p) * (1 - _passes(options, e / right))
    return (weights[:, 0] * below + weights[:, 1] * above).sum(axis=1)


def centres(options: Any, draws: Draws, x: np.ndarray, limit: float) -> np.ndarray:
    plane = draws["beta"][:, :1] + draws["beta"][:, 1:] * x
    return np.maximum(plane, limit) if getattr(options, "tobit", False) else plane


def widened(options: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of each response, if an exact one stands for an interval about it."""
    half = (lower == upper) * getattr(options, "resolution", 0) / 2
    return lower - half, upper + half


def likelihoods(
    options: Any, p: float, draws: Draws, x: np.ndarray, lower: Any, upper: Any, limit: float
) -> np.ndarray:
    """Each row's density if its bounds are equal, and otherwise its probability (section 2.5)."""
    centre, widths = centres(options, draws, x, limit), np.ones(np.shape(lower))
    widths[lower == upper] = getattr(options, "resolution", 0) or 1
    lower, upper = widened(options, lower, upper)
    below, above = (cdf(options, p, draws, x, bound - centre) for bound in (lower, upper))
    exact = density(options, p, draws, x, np.where(lower == upper, lower, 0) - centre)
    return np.where(lower == upper, exact, (above - below) / widths)


def errors(
    options: Any, p: float, draws: Draws, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One error per draw and row, by the hierarchical forms 4 and 7."""
    shape, weights = (len(draws["beta"]), len(x)), draws["stick_weights"][..., None]
    gumbels = rng.gumbel(size=(*weights.shape[:-1], len(x)))
    chosen = (np.log(weights + 1e-300) + gumbels).argmax(axis=-2, keepdims=True)
    if isinstance(options, LaplaceMixture):
        sigma = np.take_along_axis(draws["atoms"][..., None], chosen, axis=-2)[:, 0]
        e = sigma * (rng.exponential(size=shape) / p - rng.exponential(size=shape) / (1 - p))
        return e * draws.get("skew", np.ones(1))[:, None] ** -np.sign(e)
    widths = np.take_along_axis(_widths(options, draws, x), chosen, axis=-2)[:, :, 0]
    is_left = rng.uniform(size=shape) < p
    return _distances(options, rng.uniform(size=shape)) * np.where(
        is_left, -widths[:, 0], widths[:, 1]
    )


def log_prior(options: Any, draws: Draws) -> np.ndarray:
    """As a density of the sticks, and in the dependent mixture of the atoms' logarithms."""
    total = stats.norm.logpdf(draws["beta"], options.prior.mean, options.prior.sd).sum(axis=1)
    if "skew" in draws:
        total += stats.gamma.logpdf(draws["skew"], options.skew.shape, scale=1 / options.skew.rate)
    for side in range(1 if (has_one := isinstance(options, LaplaceMixture)) else 2):
        own = draws if has_one else {name: values[:, side] for name, values in draws.items()}
        prior, alpha = _of_side(options.concentration, side), own["concentration"]
        total += stats.gamma.logpdf(alpha, prior.shape, scale=1 / prior.rate)
        left = own["stick_weights"][:, ::-1].cumsum(axis=1)[:, ::-1]
        total += stats.beta.logpdf(left[:, 1:] / left[:, :-1], alpha[:, None], 1).sum(axis=1)
        if not isinstance(options, DependentMixture):
            prior, scale = _of_side(options.base_scale, side), own["base_scale"]
            total += stats.gamma.logpdf(scale, prior.shape, scale=1 / prior.rate)
            total += stats.invgamma.logpdf(own["atoms"].T, options.base_shape, scale=scale).sum(0)
            continue
        normal, inverse = (_of_side(p, side) for p in (options.base_mean, options.base_variance))
        total += stats.norm.logpdf(own["base_mean"], normal.mean, normal.sd)
        total += stats.invgamma.logpdf(own["base_variance"], inverse.shape, scale=inverse.rate)
        gaps = np.abs(np.subtract.outer(options.knots, options.knots))
        for i, paths in enumerate(np.log(own["atoms"]) - own["base_mean"][:, None, None]):
            covariance = own["base_variance"][i] * np.exp(-own["decay"][i] * gaps)
            total[i] += stats.multivariate_normal(cov=covariance).logpdf(paths).sum()
    return total
