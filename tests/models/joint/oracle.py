"""The joint models in slow, plain NumPy, written from their equations and sharing no code.

Parameters have the names of a fit's posterior, with one axis of draws in front. `x` holds the
covariates without the intercept. `base` has SciPy's `ppf` and `pdf`. Curves are tabulated at many
quantile levels, and a row's level is read from the table.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

from bqr_jax.models import Bounded, Gaussian, Joint, PowerPareto

JITTER = 1e-8
Parameters = dict[str, np.ndarray]


class Table(NamedTuple):
    """The coefficients and their derivatives in the quantile, as (draw, level, term)."""

    levels: np.ndarray
    beta: np.ndarray
    rate: np.ndarray


def levels(step: float = 0.01, last: float = 12) -> np.ndarray:
    return special.expit(np.arange(-last, last + step / 2, step))


def distribution(base: Any) -> Any:
    if isinstance(base, Gaussian):
        return stats.norm(base.loc, base.scale)
    if isinstance(base, PowerPareto):
        return stats.burr12(c=base.k, d=base.a, scale=base.scale)
    if isinstance(base, Bounded):
        inner, width = stats.logistic(base.centre, base.width), base.upper - base.lower
        return _transformed(
            inner,
            lambda z: base.lower + width * special.expit(z),
            lambda y: special.logit((y - base.lower) / width),
            lambda z: width * special.expit(z) * special.expit(-z),
        )
    return _transformed(
        stats.t(base.df),
        lambda z: base.loc + base.scale * (np.sinh(np.arcsinh(z) + base.skew) - np.sinh(base.skew)),
        lambda y: np.sinh(np.arcsinh((y - base.loc) / base.scale + np.sinh(base.skew)) - base.skew),
        lambda z: base.scale * np.cosh(np.arcsinh(z) + base.skew) / np.hypot(1, z),
    )


def _transformed(inner: Any, forward: Any, back: Any, slope: Any) -> Any:
    return SimpleNamespace(
        ppf=lambda level: forward(inner.ppf(level)),
        pdf=lambda y: inner.pdf(back(y)) / slope(back(y)),
    )


def whitener(x: np.ndarray) -> np.ndarray:
    """`(x - its mean) @ whitener` has unit covariance."""
    correlation = np.atleast_2d(np.corrcoef(x.T))
    return np.diag(1 / x.std(axis=0)) @ linalg.fractional_matrix_power(correlation, -0.5)


def kernel(decay: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.exp(-((decay[:, None, None] * (left[..., :, None] - right)) ** 2))


def knot_correlation(decay: np.ndarray, count: int) -> np.ndarray:
    knots = np.linspace(0, 1, count)
    return kernel(decay, knots, knots) + JITTER * np.eye(count)


def process(values: np.ndarray, decay: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The conditional mean given the knots (Tokdar and Kadane, section 2.2)."""
    count = values.shape[1]
    weights = np.linalg.solve(knot_correlation(decay, count), values[..., None])
    return (kernel(decay, at, np.linspace(0, 1, count)) @ weights)[..., 0]


def logistic_transform(
    values: np.ndarray, decay: np.ndarray, cells: int, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equation 7 and its derivative, by the trapezoidal rule of section 2.2."""
    grid = np.linspace(0, 1, cells + 1)
    zeta = np.exp(process(values, decay, grid))
    areas = integrate.cumulative_trapezoid(zeta, grid, initial=0)
    cell = np.minimum((at * cells).astype(int), cells - 1)
    step, slope = at - grid[cell], np.diff(zeta)[:, cell] * cells
    xi = areas[:, cell] + step * zeta[:, cell] + step**2 * slope / 2
    return xi / areas[:, -1:], (zeta[:, cell] + step * slope) / areas[:, -1:]


def base_quantiles(options: Any, draws: Parameters, levels: np.ndarray) -> tuple[Any, Any]:
    """The base's quantile function and its derivative, under each draw's tail weight."""
    base = distribution(options.base)
    # Nearer an end than this, a bounded base's quantile rounds to its bound.
    nearest = 1e-15 if isinstance(options.base, Bounded) else 0
    values = base.ppf(np.clip(levels, nearest, 1 - nearest))
    if "delta" not in draws:
        return values, 1 / base.pdf(values)
    z, delta = (values - options.base.loc) / options.base.scale, draws["delta"][:, None]
    power = (abs(z) + np.sqrt(1 + z**2)) ** delta
    stretched = options.base.loc + options.base.scale * np.sign(z) * (power - 1 / power) / 2
    return stretched, delta * (power + 1 / power) / 2 / np.sqrt(1 + z**2) / base.pdf(values)


def table(options: Any, draws: Parameters, x: np.ndarray, at: np.ndarray) -> Table:
    """`x` holds the corners of the region: the fitted rows, unless there is a `domain`."""
    build = _single_index if isinstance(options, Joint) else _planes
    beta, rate = build(options, draws, x, at)
    return Table(at, beta + draws["gamma"][:, None] if "gamma" in draws else beta, rate)


def _single_index(options: Any, draws: Parameters, x: np.ndarray, at: np.ndarray) -> Any:
    """Equations 6 and 12."""
    count = len(draws["rho"])
    alpha, sigma = draws.get("alpha", np.ones((count, 1))), draws.get("sigma", np.ones((count, 2)))
    least, most = (alpha @ x.T).min(axis=1), (alpha @ x.T).max(axis=1)
    projection = np.column_stack([-(most + least) / 2, alpha]) / ((most - least) / 2)[:, None]
    beta = rate = 0
    for end, sign in enumerate((-1, 1)):
        xi, xi_rate = logistic_transform(draws["omega"][:, end], draws["lambda"], options.grid, at)
        share = sigma[:, [end]] * (np.eye(1, x.shape[1] + 1) + sign * projection) / 2
        eta, slope = base_quantiles(options, draws, xi)
        beta = beta + eta[..., None] * share[:, None]
        rate = rate + (xi_rate * slope)[..., None] * share[:, None]
    return beta, rate


def _planes(options: Any, draws: Parameters, x: np.ndarray, at: np.ndarray) -> Any:
    """Yang and Tokdar's planes, which equal `gamma` at the median, or at 0 for a positive base."""
    knots, decay, white = draws["w"], draws["lambda"], whitener(x)
    zeta, zeta_rate = logistic_transform(knots[:, 0], decay[:, 0], options.grid, at)
    level, rise = (draws["sigma"][:, None] * each for each in base_quantiles(options, draws, zeta))
    rise *= zeta_rate

    w = np.stack([process(knots[:, j], decay[:, j], zeta) for j in range(1, knots.shape[1])], -1)
    norm = np.linalg.norm(w, axis=-1)
    radius = (-w @ ((x - x.mean(axis=0)) @ white).T).max(axis=-1) / norm
    tilt = (w / (radius * np.sqrt(1 + norm**2))[..., None]) @ white.T
    slopes = integrate.cumulative_trapezoid(tilt, level[..., None], axis=1, initial=0)
    if "gamma" in draws:
        median = np.abs(at - 0.5).argmin()
        slopes -= slopes[:, [median]]
        level -= level[:, [median]] - draws["sigma"][:, None] * options.base.loc
    else:
        slopes += tilt[:, :1] * level[:, :1, None]

    def uncentred(intercept: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.concatenate([(intercept - others @ x.mean(axis=0))[..., None], others], axis=-1)

    return uncentred(level, slopes), uncentred(rise, rise[..., None] * tilt)


def cdf_and_density(curves: Table, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equation 3, as (draw, row). Beyond the table the density counts as zero."""
    matrix = np.column_stack([np.ones(len(x)), x])
    heights, rates = curves.beta @ matrix.T, curves.rate @ matrix.T
    after = np.clip((heights < y).sum(axis=1), 1, len(curves.levels) - 1)

    def ends(values: np.ndarray) -> list[np.ndarray]:
        return [np.take_along_axis(values, (after - k)[:, None], axis=1)[:, 0] for k in (1, 0)]

    (low, high), (first, second) = ends(heights), ends(rates)
    share = np.clip((y - low) / (high - low), 0, 1)
    logits = special.logit(curves.levels)
    level = special.expit((1 - share) * logits[after - 1] + share * logits[after])
    density = first ** (share - 1) * second**-share * ((low <= y) & (y <= high))
    return np.where(np.isinf(y), y > 0, level), density


def row_likelihoods(curves: Table, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
    below, density = cdf_and_density(curves, x, lower)
    return np.where(lower == upper, density, cdf_and_density(curves, x, upper)[0] - below)


def _priors(options: Any, x: np.ndarray) -> SimpleNamespace:
    """`standardised` takes `gamma` to the coefficients that have independent Cauchy priors."""

    def gamma(prior: Any) -> Any:
        return stats.gamma(prior.shape, scale=1 / prior.rate)

    is_single = x.shape[1] == 1
    centre = (x.max(axis=0) + x.min(axis=0)) / 2 if is_single else x.mean(axis=0)
    standardised = np.diag(np.r_[1, np.ptp(x, axis=0) / 2 if is_single else x.std(axis=0)])
    standardised[0, 1:] = centre
    found = SimpleNamespace(standardised=standardised, variance=gamma(options.variance))
    if isinstance(options, Joint):
        found.precision, found.roughness = gamma(options.precision), gamma(options.roughness)
        found.correlation = stats.beta(options.correlation.a, options.correlation.b)
        if options.loose:
            found.correlation = stats.uniform(-1, 2)
        if options.loose and options.precision == Joint().precision:
            found.precision = stats.gamma(3, scale=1 / (48 if is_single else 4))
            found.roughness = stats.gamma(5, scale=20 if is_single else 10)
    else:
        rates = np.r_[
            4 if options.loose else 1 / 3,
            np.full(x.shape[1], (6 if options.loose else 1) / x.shape[1]),
        ]
        is_auto = options.precision == "auto"
        found.precision = stats.gamma(3, scale=1 / rates) if is_auto else gamma(options.precision)
        found.proximity = stats.beta(options.proximity.a, options.proximity.b)
    return found


def _knot_covariance(draws: Parameters, count: int) -> np.ndarray:
    """Of all the knots, laid end to end."""
    if "rho" in draws:
        among = np.where(np.eye(2), 1, draws["rho"][:, None, None])
        blocks = np.einsum("sij,skl->sikjl", among, knot_correlation(draws["lambda"], count))
        blocks *= draws["kappa"][:, None, None, None, None] ** 2
    else:
        each = np.stack([knot_correlation(decay, count) for decay in draws["lambda"].T], axis=1)
        blocks = np.einsum("si,ij,sikl->sikjl", draws["kappa"] ** 2, np.eye(each.shape[1]), each)
    return blocks.reshape(len(blocks), blocks.shape[1] * count, -1)


def draw_prior(options: Any, x: np.ndarray, count: int, rng: np.random.Generator) -> Parameters:
    """`options` has a complete base and, if the base is free to move, a Cauchy `location`."""
    priors, terms, draws = _priors(options, x), x.shape[1] + 1, {}
    if not isinstance(options.base, PowerPareto | Bounded):
        standard = options.location.scale * rng.standard_cauchy((terms, count))
        draws["gamma"] = np.linalg.solve(priors.standardised, standard).T
    if options.tail_sd:
        draws["delta"] = rng.lognormal(0, options.tail_sd, count)
    if is_index := isinstance(options, Joint):
        if not isinstance(options.base, Bounded):
            draws["sigma"] = priors.variance.rvs((count, 2), rng) ** 0.5
        if terms > 2:
            draws["alpha"] = rng.normal(size=(count, terms - 1)) @ whitener(x).T
        draws["kappa"] = priors.precision.rvs(count, rng) ** -0.5
        draws["lambda"] = priors.roughness.rvs(count, rng) ** 0.5
        draws["rho"] = priors.correlation.rvs(count, rng)
    else:
        draws["sigma"] = priors.variance.rvs(count, rng) ** 0.5
        draws["kappa"] = priors.precision.rvs((count, terms), rng) ** -0.5
        draws["lambda"] = (-np.log(priors.proximity.rvs((count, terms), rng))) ** 0.5 / 0.1
    root = np.linalg.cholesky(_knot_covariance(draws, options.knots))
    knots = root @ rng.normal(size=(*root.shape[:2], 1))
    return draws | {"omega" if is_index else "w": knots.reshape(count, -1, options.knots)}


def log_prior(options: Any, draws: Parameters, x: np.ndarray) -> np.ndarray:
    """The density of all the parameters but the index, whose own is constant."""
    priors, count = _priors(options, x), len(draws["kappa"])
    kappa, decay = draws["kappa"], draws["lambda"]
    parts = [priors.precision.logpdf(kappa**-2) + np.log(2 / kappa**3)]
    if "gamma" in draws:
        standard = draws["gamma"] @ priors.standardised.T
        parts.append(stats.cauchy.logpdf(standard, scale=options.location.scale))
    if "delta" in draws:
        parts.append(stats.lognorm.logpdf(draws["delta"], options.tail_sd))
    if "sigma" in draws:
        parts.append(priors.variance.logpdf(draws["sigma"] ** 2) + np.log(2 * draws["sigma"]))
    if isinstance(options, Joint):
        parts.append(priors.roughness.logpdf(decay**2) + np.log(2 * decay))
        parts.append(priors.correlation.logpdf(draws["rho"]))
    else:
        proximity = np.exp(-((0.1 * decay) ** 2))
        parts.append(priors.proximity.logpdf(proximity) + np.log(0.02 * decay * proximity))
    knots = draws.get("omega", draws.get("w")).reshape(count, -1)
    covariance = _knot_covariance(draws, options.knots)
    squares = knots * np.linalg.solve(covariance, knots[..., None])[..., 0]
    parts += [-squares / 2, -np.linalg.slogdet(covariance)[1] / 2]
    return sum(part.reshape(count, -1).sum(axis=1) for part in parts)
