"""Signs that the data do not determine a check-loss fit, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.data.table import first_row
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import listing
from bqr_jax.models.check_loss.posterior import CheckLossPosterior, logdensity, losses
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.sampling.approximation import BATCH, score
from bqr_jax.sampling.samplers.composite import Sample

_FEWEST_BEYOND = 5
# In spreads of the response. The weak prior gives 2.5, and n observed rows about 1 / sqrt(n).
_WIDEST = 0.5
# The working scale over the one that suits the data. Outside this range, calibration fails.
_SCALE_RATIOS = (0.02, 20)
_MOST_LOSS_RATIO = 3
# In the log density, and so roughly the relative error in any probability.
MOST_ROUNDING = 0.01
_BINS, _REDISTRIBUTIONS = 256, 200


def at_quantile(
    problem: CheckLossProblem, target: CheckLossPosterior, sample: Sample, scale: float
) -> Iterator[str]:
    """Each warning about the fit at this quantile, given the posterior mean of the scale."""
    thetas = sample.positions[:, : len(problem.design.terms)]
    theta = thetas.mean(axis=0)
    lower, upper = (bound - problem.units.matrix @ theta for bound in problem.bounds)
    for message in (
        tied(problem, target.quantile, thetas) or _unsuited_scale(problem, target, theta),
        too_few_beyond(problem, lower, upper),
        _on_plateau(problem, target, sample) or undetermined(problem, thetas),
        _overruled(problem, target, theta),
        _leans_on_shape(problem, target, lower, upper, scale),
    ):
        if message is not None:
            yield f"At quantile {target.quantile:g}, {message}"


def rounding(target: CheckLossPosterior, sample: Sample) -> Iterator[str]:
    """Score some draws that were made in single precision again, in double."""
    some = np.linspace(0, sample.logdensities.size - 1, BATCH, dtype=int)
    exact = score(logdensity, sample.positions[some], target)[0]
    if not (error := np.std(exact - sample.logdensities[some])) <= MOST_ROUNDING:
        yield (
            f"At quantile {target.quantile:g}, float32 puts errors of {error:.2g} in the log "
            f"density, where {MOST_ROUNDING} is safe. Leave `precision` out."
        )


def too_few_beyond(problem: CheckLossProblem, lower: np.ndarray, upper: np.ndarray) -> str | None:
    weights, needed = problem.design.weights, max(_FEWEST_BEYOND, len(problem.design.terms))
    count, side = min((weights @ (upper < 0), "below"), (weights @ (lower > 0), "above"))
    if count >= needed:
        return None
    return (
        f"too few rows lie {side} the fitted quantile to estimate it: {count:.3g}, where at least "
        f"{needed} are needed. Choose a quantile nearer the middle"
        f"{'' if (lower == upper).all() else ' of the uncensored rows'}, or use more rows."
    )


def _on_plateau(
    problem: CheckLossProblem, target: CheckLossPosterior, sample: Sample
) -> str | None:
    if not problem.clips:
        return None
    loss = losses(sample.positions, sample.logdensities, target)
    flat = [
        problem.design.weights @ check_loss(problem.value - limit, target.quantile)
        for limit in problem.limits
        if np.isfinite(limit).all()
    ]
    share = np.isclose(loss[..., None], flat, rtol=1e-9, atol=0).any(axis=-1).mean()
    if share == 0:
        return None
    return (
        f"chains left the main mode: {100 * share:.2g}% of the draws put every row beyond its "
        "limit, where the likelihood is flat and only the prior holds them. Choose a quantile "
        "further from the censored side, or a tighter prior."
    )


def undetermined(problem: CheckLossProblem, thetas: np.ndarray) -> str | None:
    """Name the terms that vary mostly along the posterior's widest direction, if it is too wide."""
    units = problem.units
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(thetas.T)))
    is_narrow = np.sqrt(abs(variances[-1])) * units.unit < _WIDEST * units.spread
    if is_narrow or problem.design.response.is_exact.all():
        return None
    parts = (units.jacobian @ axes) ** 2 * variances
    shares = parts[:, -1] / parts.sum(axis=1)
    terms = np.array(problem.design.terms)[shares >= shares.max() / 2].tolist()
    return (
        f"censoring leaves {listing(terms)} undetermined by the data, so the estimates reflect the "
        "prior. Choose a quantile further from the censored side, or drop terms whose rows are "
        "nearly all censored."
    )


def tied(problem: CheckLossProblem, quantile: float, thetas: np.ndarray) -> str | None:
    """Whether the plane rests on one repeated value, where the response has no density."""
    matrix, response = problem.units.matrix, problem.design.response
    variances = ((matrix @ np.atleast_2d(np.cov(thetas.T))) * matrix).sum(axis=1)
    is_near = (problem.value - matrix @ thetas.mean(axis=0)) ** 2 < 9 * variances
    values, counts = np.unique(response.value[is_near & response.is_exact], return_counts=True)
    noise = np.sqrt(len(matrix) * quantile * (1 - quantile))
    if counts.max(initial=0) < max(10, 2 * noise, counts.sum() / 3):
        return None
    return (
        f"the fit rests on {counts.max()} rows tied at {values[counts.argmax()]:g}. The model is "
        "for a continuous response, and its intervals are wrong here. Add uniform noise as wide as "
        'the rounding to the response, or use the "tobit" model if that value is a limit.'
    )


def _unsuited_scale(
    problem: CheckLossProblem, target: CheckLossPosterior, theta: np.ndarray
) -> str | None:
    """The scale sets the posterior's width, which should be near the estimate's own error."""
    loss, weights = problem.row_losses(theta, target.quantile), problem.design.weights
    usual = np.argsort(loss)[: int(0.99 * len(loss))]
    suited = max(np.average(loss[usual], weights=weights[usual]), 1e-6)
    advice, (least, most) = f"about {suited * problem.units.unit:.3g}", _SCALE_RATIOS
    if target.fixed_scale is not None and not least < target.fixed_scale / suited < most:
        return (
            f"the scale is fixed at {problem.scale:g}, but the data suggest {advice}. Neither raw "
            "nor calibrated intervals can be trusted. Use that, or leave `scale` out."
        )
    if target.fixed_scale is None and np.average(loss, weights=weights) > _MOST_LOSS_RATIO * suited:
        worst = first_row(problem.design.rows.labels, loss == loss.max())
        return (
            f"a few extreme responses, above all in {worst}, inflate the scale, which blurs and "
            "biases the fit. Check them, transform the response (quantiles carry over through a "
            f"logarithm), or fix the scale at {advice}."
        )
    return None


def _overruled(
    problem: CheckLossProblem, target: CheckLossPosterior, theta: np.ndarray
) -> str | None:
    if not problem.has_own_prior:
        return None
    tau = target.quantile
    ratio = problem.mean_loss(theta, tau) / problem.mean_loss(problem.pilot(tau), tau)
    if ratio < _MOST_LOSS_RATIO:
        return None
    return (
        f"the prior overrules the data: the fit's loss is {ratio:.3g} times that of a fit without "
        "it. Check that the prior is in the units of the response and the terms."
    )


def _leans_on_shape(
    problem: CheckLossProblem,
    target: CheckLossPosterior,
    lower: np.ndarray,
    upper: np.ndarray,
    scale: float,
) -> str | None:
    """Check how the model divides the censored rows that straddle the plane between its sides.

    It divides them by the asymmetric Laplace's shape. Turnbull's self-consistent estimate divides
    them by the other rows' residuals. The gap, against binomial noise, is the bias in errors.
    """
    weights, tau = problem.design.weights, target.quantile
    if target.censored is None or not ((lower < 0) & (upper > 0)).any():
        return None
    ends = np.concatenate([lower, upper])
    edges = np.quantile(ends[np.isfinite(ends)], np.linspace(0, 1, _BINS), method="nearest")
    edges = np.union1d(edges, 0)
    # Bin k ends at edges[k], and a row may lie in any bin from its first to just before its stop.
    stop = np.searchsorted(edges, upper) + 1
    first = np.minimum(np.searchsorted(edges, lower, side="right"), stop - 1)
    size = len(edges) + 2
    spans, which = np.unique(first * size + stop, return_inverse=True)
    (first, stop), counts = np.divmod(spans, size), np.bincount(which, weights)

    tails = np.exp(-check_loss(edges, tau) / scale)
    levels = np.where(edges < 0, tau * tails, 1 - (1 - tau) * tails)
    masses, below = np.diff(levels, prepend=0, append=1) + 1e-12, []
    for _ in range(_REDISTRIBUTIONS):
        totals = np.append(0, masses.cumsum())
        rates = counts / np.maximum(totals[stop] - totals[first], 1e-300)
        steps = np.bincount(first, rates, size) - np.bincount(stop, rates, size)
        masses = np.maximum(masses * steps.cumsum()[:-1], 0) / counts.sum()
        below.append(masses[: np.searchsorted(edges, 0) + 1].sum())
    if abs(below[-1] - below[0]) < np.sqrt(tau * (1 - tau) / counts.sum()):
        return None
    return (
        "the fit leans on the asymmetric Laplace shape to place censored rows, and the data "
        f"disagree with it: about {below[-1]:.1%} of responses seem to lie below the fitted "
        "quantile. Calibration does not remove this bias. If every row's limit is known, use the "
        '"tobit" model.'
    )
