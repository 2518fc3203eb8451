"""Signs that the data do not determine a check-loss fit, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import listing
from bqr_jax.models.check_loss import scale
from bqr_jax.models.check_loss.calibration import Calibrated
from bqr_jax.models.check_loss.posterior import CheckLossPosterior, logdensity, losses
from bqr_jax.models.check_loss.problem import CheckLossProblem
from bqr_jax.models.check_loss.sandwich import covariance_of
from bqr_jax.sampling.approximation import BATCH, score
from bqr_jax.sampling.samplers.composite import Sample

_FEWEST_BEYOND = 5
# In spreads of the response. The weak prior gives 2.5, and n observed rows about 1 / sqrt(n).
_WIDEST = 0.5
# The working scale over the one that suits the data. Outside this range, calibration fails.
_SCALE_RATIOS = (0.01, 10)
_MOST_LOSS_RATIO = 3
# In the log density, and so roughly the relative error in any probability.
MOST_ROUNDING = 0.01


def at_quantile(
    problem: CheckLossProblem, target: CheckLossPosterior, sample: Sample, answer: Calibrated
) -> Iterator[str]:
    """Each warning about the fit at this quantile."""
    thetas = sample.positions[:, : len(problem.design.terms)]
    theta = thetas.mean(axis=0)
    centre = theta if answer.centre is None else answer.centre
    lower, upper = (bound - problem.units.matrix @ centre for bound in problem.bounds)
    yield from at_level(
        target.quantile,
        tied(problem, target.quantile, centre, thetas) or _unsuited_scale(problem, target, theta),
        too_few_beyond(problem.design, lower, upper),
        _on_plateau(problem, target, sample) or undetermined(problem, thetas),
        _overruled(problem, target, theta),
        answer.warning,
    )


def at_level(quantile: float, *messages: str | None) -> list[str]:
    """Those of the messages that there are, as warnings about one quantile."""
    return [f"At quantile {quantile:g}, {message}" for message in messages if message]


def rounding(target: CheckLossPosterior, sample: Sample) -> Iterator[str]:
    """Score some draws that were made in single precision again, in double."""
    some = np.linspace(0, sample.logdensities.size - 1, BATCH, dtype=int)
    exact = score(logdensity, sample.positions[some], target)[0]
    if not (error := np.std(exact - sample.logdensities[some])) <= MOST_ROUNDING:
        yield (
            f"At quantile {target.quantile:g}, float32 puts errors of {error:.2g} in the log "
            f"density, where {MOST_ROUNDING} is safe. Leave `precision` out."
        )


def too_few_beyond(design: Design, lower: np.ndarray, upper: np.ndarray) -> str | None:
    weights, needed = design.weights, max(_FEWEST_BEYOND, len(design.terms))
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
        f"chains left the main mode: {100 * share:.3g}% of the draws put every row beyond its "
        "limit, where the likelihood is flat and only the prior holds them. Choose a quantile "
        "further from the censored side, or a tighter prior."
    )


def undetermined(problem: CheckLossProblem, thetas: np.ndarray) -> str | None:
    """Name the terms that vary mostly along the posterior's widest direction, if it is too wide."""
    if problem.design.response.is_exact.all():
        return None
    units = problem.units
    variances, axes = np.linalg.eigh(covariance_of(thetas))
    if np.sqrt(abs(variances[-1])) * units.unit < _WIDEST * units.spread:
        return None
    parts = (units.jacobian @ axes) ** 2 * variances
    shares = parts[:, -1] / parts.sum(axis=1)
    terms = np.array(problem.design.terms)[shares >= shares.max() / 2].tolist()
    return (
        f"censoring leaves {listing(terms)} undetermined by the data, so the estimates reflect the "
        "prior. Choose a quantile further from the censored side, or drop terms whose rows are "
        "nearly all censored."
    )


def tied(
    problem: CheckLossProblem, quantile: float, centre: np.ndarray, thetas: np.ndarray
) -> str | None:
    """Whether the plane `centre` rests on one repeated value, to within the draws' spread."""
    matrix = problem.units.matrix
    variances = ((matrix @ covariance_of(thetas)) * matrix).sum(axis=1)
    return tied_rows(problem.design, quantile, problem.value - matrix @ centre, variances)


def tied_rows(
    design: Design, quantile: float, residuals: np.ndarray, variances: np.ndarray
) -> str | None:
    response, is_near = design.response, residuals**2 < 9 * variances
    values, counts = np.unique(response.lower[is_near & response.is_exact], return_counts=True)
    noise = np.sqrt(len(residuals) * quantile * (1 - quantile))
    if counts.max(initial=0) < max(10, 2 * noise, counts.sum() / 3):
        return None
    return (
        f"the fit rests on {counts.max()} rows tied at {values[counts.argmax()]:g}, so it cannot "
        "show how the terms move the response there, and its intervals may be too narrow. If the "
        "response was rounded, write interval(y - 0.5, y + 0.5) or its like. Otherwise choose a "
        "quantile away from that value."
    )


def _unsuited_scale(
    problem: CheckLossProblem, target: CheckLossPosterior, theta: np.ndarray
) -> str | None:
    """A scale that the user fixed is kept, though it should be near the estimate's own error."""
    if target.fixed_scale is None:
        return None
    suited, (least, most) = scale.suited(problem, target.quantile, theta), _SCALE_RATIOS
    if least < target.fixed_scale / suited < most:
        return None
    return (
        f"the scale is fixed at {problem.scale:g}, but the data suggest about "
        f"{suited * problem.units.unit:.3g}. Neither raw nor calibrated intervals can be trusted. "
        "Use that, or leave `scale` out."
    )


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
