"""Taddy and Kottas's model in plain NumPy and SciPy, in the user's units. It shares no code.

The normal variables are the covariates whose names begin with x, and then y. `b` is Bernoulli, `g`
multinomial on 0, 1 and 2, and `c` Poisson. A column has a value per row, or per draw and row.
"""

from typing import Any

import numpy as np
from scipy import stats

Draws = dict[str, np.ndarray]
Columns = dict[str, np.ndarray]


def levels(options: Any) -> dict[str, slice]:
    """Where each categorical covariate's probabilities are."""
    found, start = {}, 0
    for name, shapes in (options.dirichlet or {}).items():
        found[name], start = slice(start, start + len(shapes)), start + len(shapes)
    return found


def wishart(degrees: float, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By its definition, for whole degrees of freedom."""
    vectors = np.linalg.cholesky(scale) @ rng.normal(size=(*scale.shape[:-1], int(degrees)))
    return vectors @ vectors.mT


def draw_prior(options: Any, count: int, rng: np.random.Generator) -> Draws:
    """Sections 2.2 and 2.3, truncated."""
    h, sd, within = (
        np.array(list(each.values())) for each in (options.centre, options.sd, options.component_sd)
    )
    nu, a_v, a_s = options.component_degrees, options.base_degrees, options.scale_degrees
    size, each, inverse = len(h), (count, options.components), np.linalg.inv
    b_v = np.tile((a_v - size - 1) * np.diag(sd**2), (count, 1, 1))
    b_s = np.tile((nu - size - 1) / a_s * np.diag(within**2), (count, 1, 1))
    m, v, s = (
        rng.normal(h, sd, (count, size)),
        wishart(a_v, inverse(b_v), rng),
        wishart(a_s, b_s, rng),
    )
    v = inverse(v)
    alpha = rng.gamma(options.concentration.shape, 1 / options.concentration.rate, count)
    left = rng.beta(alpha[:, None], 1, each)
    left[:, -1] = 0
    draws = {
        "concentration": alpha,
        "base_mean": m,
        "base_covariance": v,
        "base_scale": s,
        "stick_weights": (1 - left) * np.c_[np.ones(count), left.cumprod(axis=1)[:, :-1]],
        "means": m[:, None] + rng.normal(size=(*each, size)) @ np.linalg.cholesky(v).mT,
        "covariances": inverse(wishart(nu, np.stack([inverse(s)] * each[1], axis=1), rng)),
    }
    if options.dirichlet:
        chances = [rng.dirichlet(shapes, each) for shapes in options.dirichlet.values()]
        draws["probabilities"] = np.concatenate(chances, axis=-1)
    if "c" in options.kinds:
        rate = rng.gamma(options.count_rate.shape, 1 / options.count_rate.rate, (count, 1))
        draws |= {
            "base_rate": rate,
            "rates": rng.gamma(options.count_shape, 1 / rate, each)[..., None],
        }
    return draws


def simulate(options: Any, draws: Draws, rows: int, rng: np.random.Generator) -> Columns:
    def choose(chances: np.ndarray) -> np.ndarray:
        uniforms = rng.uniform(size=(len(chances), rows, 1))
        return (chances.cumsum(axis=-1)[..., :-1] < uniforms).sum(axis=-1)

    own = np.arange(len(draws["means"]))[:, None], choose(draws["stick_weights"][:, None])
    means, roots = draws["means"][own], np.linalg.cholesky(draws["covariances"][own])
    normal = means + (roots @ rng.normal(size=means.shape)[..., None])[..., 0]
    columns = dict(zip(options.centre, np.moveaxis(normal, -1, 0), strict=True))
    for name, place in levels(options).items():
        columns[name] = choose(draws["probabilities"][own][..., place])
    if "rates" in draws:
        columns["c"] = rng.poisson(draws["rates"][own][..., 0])
    return {name: values.astype(float) for name, values in columns.items()}


def regressions(options: Any, draws: Draws, row: Columns) -> tuple[np.ndarray, ...]:
    """Section 3: each component's weight times its density of the covariates, m(x) and s(x)."""
    names, count = list(options.centre), len(draws["means"])
    row = {k: np.broadcast_to(v, count) for k, v in row.items() if not np.isnan(v).any()}
    weights, seen = draws["stick_weights"], [i for i, k in enumerate(names[:-1]) if k in row]
    for name, place in levels(options).items():
        if name in row:
            weights = (
                weights * draws["probabilities"][..., place][range(count), :, row[name].astype(int)]
            )
    if "c" in row:
        weights = weights * stats.poisson.pmf(row["c"][:, None], draws["rates"][..., 0])
    mean, variance = draws["means"][..., -1], draws["covariances"][..., -1, -1]
    if seen:
        gaps = np.stack([row[names[i]] for i in seen], -1)[:, None] - draws["means"][..., seen]
        own, cross = (
            draws["covariances"][..., seen, :][..., seen],
            draws["covariances"][..., -1, seen],
        )
        pulls, slopes = (np.linalg.solve(own, each[..., None])[..., 0] for each in (gaps, cross))
        weights = (
            weights * np.exp(-(gaps * pulls).sum(-1) / 2) / np.linalg.det(2 * np.pi * own) ** 0.5
        )
        mean, variance = mean + (slopes * gaps).sum(-1), variance - (slopes * cross).sum(-1)
    return weights, mean, variance**0.5


def cdf(options: Any, draws: Draws, row: Columns, y: Any) -> np.ndarray:
    weights, mean, sd = regressions(options, draws, row)
    return (weights * stats.norm.cdf(np.reshape(y, (-1, 1)), mean, sd)).sum(1) / weights.sum(1)


def likelihoods(options: Any, draws: Draws, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Per draw and row, the joint likelihood and that of the response given the covariates.

    The column `width` is that of the cell which each value of x stands for.
    """
    joint, conditional = [], []
    for index in range(columns["lower"].shape[-1]):
        row = {name: values[..., index] for name, values in columns.items()}
        weights, mean, sd = regressions(options, draws, row)
        lower, upper = (np.reshape(row[end], (-1, 1)) for end in ("lower", "upper"))
        if (lower == upper).all():
            each = stats.norm.pdf(lower, mean, sd)
        else:
            from_above = stats.norm.sf(lower, mean, sd) - stats.norm.sf(upper, mean, sd)
            from_below = stats.norm.cdf(upper, mean, sd) - stats.norm.cdf(lower, mean, sd)
            each = np.where(lower > mean, from_above, from_below)
        conditional.append((weights * each).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300))
        if row.get("width", 0):
            each *= np.exp(
                -(row["width"] ** 2) / 24 * np.linalg.inv(draws["covariances"])[..., 0, 0]
            )
        joint.append((weights * each).sum(axis=1))
    return np.transpose(joint), np.transpose(conditional)


def log_prior(options: Any, draws: Draws) -> np.ndarray:
    """Sections 2.2 and 2.3, as a density of the sticks and the covariance matrices."""
    h, sd, within = (
        np.array(list(each.values())) for each in (options.centre, options.sd, options.component_sd)
    )
    nu, a_v, a_s = options.component_degrees, options.base_degrees, options.scale_degrees
    size, totals = len(h), []
    for values in zip(*draws.values(), strict=True):
        at = dict(zip(draws, values, strict=True))
        left, gamma = at["stick_weights"][::-1].cumsum()[::-1], options.concentration
        terms = [
            stats.gamma.logpdf(at["concentration"], gamma.shape, scale=1 / gamma.rate),
            stats.beta.logpdf(left[1:] / left[:-1], at["concentration"], 1),
            stats.norm.logpdf(at["base_mean"], h, sd),
            stats.invwishart.logpdf(at["base_covariance"], a_v, (a_v - size - 1) * np.diag(sd**2)),
            stats.wishart.logpdf(at["base_scale"], a_s, (nu - size - 1) / a_s * np.diag(within**2)),
            stats.multivariate_normal.logpdf(at["means"], at["base_mean"], at["base_covariance"]),
            stats.invwishart.logpdf(at["covariances"].T, nu, at["base_scale"]),
        ]
        for name, place in levels(options).items():
            terms.append(
                stats.dirichlet.logpdf(at["probabilities"].T[place], options.dirichlet[name])
            )
        if "rates" in at:
            gamma = options.count_rate
            terms.append(stats.gamma.logpdf(at["base_rate"], gamma.shape, scale=1 / gamma.rate))
            terms.append(
                stats.gamma.logpdf(at["rates"], options.count_shape, scale=1 / at["base_rate"])
            )
        totals.append(sum(map(np.sum, terms)))
    return np.array(totals)
