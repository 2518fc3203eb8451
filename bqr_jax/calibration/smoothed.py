"""A linear quantile and its influence, from a check loss that is smoothed by its own uncertainty.

Each row's kink is blurred by a normal kernel, whose width follows the standard error of its fitted
value. That is Brown and Wang's (2005) induced smoothing. The likelihood's scale plays no part, so
an outlier, a long tail or a point mass cannot blur the estimate as it does the working posterior.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.calibration.bootstrap import SIGN_VARIANCE, Influence, Multipliers, matrix_power
from bqr_jax.data.dependence import Clusters, Dependence, concentration
from bqr_jax.data.jitter import Jitter
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.sampling.runtime import AnyArray
from bqr_jax.terms import linalg
from bqr_jax.terms.coefficient_prior import CoefficientPrior
from bqr_jax.terms.standardise import weighted_quantile

# A kernel's sd, in standard errors of the row's fitted value.
_BANDWIDTH = 1.6
# On a point mass the kernels would vanish. They stop here, in typical residuals and in the widest.
_NARROWEST, _LEAST_SHARE = 1e-10, 1e-5
# What each row counts for beside a row on the plane, so that the curvature is never singular.
_FLOOR = 1e-3
# Smoothing moves the plane outwards, and overfitting brings it back by about a quarter of that.
_BIAS_REMOVED, _WIDE = 0.75, 2.0
# A direction is in doubt once a few units hold more of its information than this.
_MOST_CONCENTRATION = 0.2
_FAR_TAIL = 0.05
# In kernels' widths, a step that is as good as none and still leaves a difference its digits.
_LEAST_SPAN = 1e-3
_MOST_STEPS, _TOLERANCE, _LONGEST_STEP, _REWEIGHTINGS = 80, 0.02, 1.5, 30


class Rows(NamedTuple):
    """In standardised units. Padding has no weight. Only Tobit's rows have `limits`.

    With `steps`, each value stands for an even spread of that width about itself.
    """

    matrix: Float[AnyArray, "n p"]
    value: Float[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    squared_weights: Float[AnyArray, " n"]
    limits: tuple[AnyArray, AnyArray] | None = None
    steps: Float[AnyArray, " n"] | None = None

    def spread(self, jitter: Jitter | None, unit: AnyArray) -> "Rows":
        if jitter is None:
            return self
        return self._replace(value=self.value + jitter.shifts / unit, steps=jitter.widths / unit)


class Smoothing(NamedTuple):
    """The coefficients and each row's kernel, and the state of the search for them.

    `moves` are the changes that the last step asked for in each row's fitted value, over its
    kernel's width, and in the log of that width. `rate` is the share of them that it took.
    """

    theta: Float[AnyArray, " p"]
    widths: Float[AnyArray, " n"]
    moves: Float[AnyArray, "2 n"]
    rate: AnyArray = 1.0
    steps: AnyArray = 0


def solve(
    rows: Rows,
    quantile: AnyArray,
    start: Float[AnyArray, " p"],
    prior: CoefficientPrior | None = None,
    dependence: Dependence | Clusters | None = None,
) -> tuple[Influence, Float[AnyArray, " n"]]:
    """The influence, and the kernels' widths."""
    xp, is_real, sizes = start.__array_namespace__(), rows.weights > 0, abs(rows.value)
    # With only a few rows behind a coefficient, its kernels and its error would feed each other.
    spread = weighted_quantile(sizes, 0.9, rows.weights) + _NARROWEST
    widest = sizes + spread

    def narrowest(widths: AnyArray) -> AnyArray:
        return _NARROWEST + _LEAST_SHARE * xp.minimum((is_real * widths).max(), spread)

    def influence(at: Smoothing, *, is_last: bool = False) -> Influence:
        found = _linearised(rows, quantile, at, dependence, spread if is_last else None)
        return found if prior is None else with_prior(found, prior)

    def improve(at: Smoothing) -> Smoothing:
        step = (found := influence(at)).estimate - at.theta
        variances = ((rows.matrix @ found.covariance) * rows.matrix) @ xp.ones(len(step))
        wanted = xp.minimum(_BANDWIDTH * xp.sqrt(abs(variances)), widest)
        wanted = xp.maximum(wanted, narrowest(wanted))
        moves = is_real * xp.stack([rows.matrix @ step / at.widths, xp.log(wanted / at.widths)])
        # A step that turns back on the last one has overshot.
        rate = xp.minimum(at.rate * xp.where(xp.vdot(moves, at.moves) < 0, 0.5, 1.3), 1)
        length = abs(moves[0]).max()
        theta = at.theta + step * rate / xp.maximum(length / _LONGEST_STEP, 1)
        # The kernels narrow only as fast as the plane can follow them.
        growth = xp.clip(moves[1], -1.2 / xp.maximum(length, 1), 0.4)
        return Smoothing(theta, at.widths * xp.exp(rate * growth), moves, rate, at.steps + 1)

    def goes_on(at: Smoothing) -> Any:
        return (at.steps == 0) | (abs(at.moves).max() > _TOLERANCE) & (at.steps < _MOST_STEPS)

    share = xp.minimum(xp.sqrt(len(start) / rows.weights.sum()), 1)
    at = Smoothing(_nearer(rows, quantile, start), share * widest, xp.zeros((2, len(sizes))))
    if xp is not np:
        at = jax.lax.while_loop(goes_on, improve, at)
    while xp is np and goes_on(at):
        at = improve(at)
    found = influence(at, is_last=True)
    # A plane that lies on a point mass is known only as well as the narrowest kernels place it.
    rounding = 5 * narrowest(at.widths) * xp.eye(len(start))
    return found._replace(shared=xp.vstack([found.shared, rounding])), at.widths


def shifted_median(rows: Rows, quantile: AnyArray) -> Float[AnyArray, " p"]:
    """The rough median plane, from which the values are measured, moved to the quantile."""
    return (
        weighted_quantile(rows.value, quantile, rows.weights)
        * (rows.weights @ rows.matrix)
        / rows.weights.sum()
    )


def _nearer(rows: Rows, quantile: AnyArray, start: AnyArray) -> AnyArray:
    """One gross outlier can leave the chains' mean too far off for the search to come back."""
    xp, guess = start.__array_namespace__(), shifted_median(rows, quantile)
    fitted = xp.stack([start, guess]) @ rows.matrix.T
    fitted = fitted if rows.limits is None else xp.clip(fitted, *rows.limits)
    losses = check_loss(rows.value - fitted, quantile) @ rows.weights
    return xp.where(losses[0] <= losses[1], start, guess)


def draws(
    found: Influence, rows: Rows, multipliers: Multipliers, *, are_few: bool, clusters: Any = None
) -> Float[AnyArray, "p sample"]:
    """Of the standardised coefficients, from `solve`'s influence or from redistribution's."""
    xp, errors = found.estimate.__array_namespace__(), multipliers.errors(found)
    errors = multipliers.of_few_units(errors, found) if are_few else errors
    # A row or cluster that alone decides some direction is fitted exactly, and shows no error.
    shares, axes = linalg.eigh(
        concentration(rows.matrix, rows.weights, rows.squared_weights, clusters)
    )
    excess = xp.clip(shares - _MOST_CONCENTRATION, 0, None) / (2 * xp.maximum(1 - shares, 0.4))
    along = multipliers.studentised(axes.T @ errors, found.log_sd_variance + excess)
    return found.estimate[:, None] + axes @ along


def with_prior(found: Influence, prior: CoefficientPrior) -> Influence:
    """Take the estimate as a normal likelihood. A lasso is replaced by its variational bound."""
    covariance, sizes = found.covariance, np.ones(len(found.estimate))
    for _ in range(_REWEIGHTINGS if prior.is_laplace.any() else 1):
        roots = np.sqrt(prior.is_normal + prior.is_laplace / sizes)
        weighted = prior.matrix * roots[:, None]
        shrinkage = np.linalg.inv(np.eye(len(sizes)) + covariance @ weighted.T @ weighted)
        pulls = weighted @ shrinkage @ covariance
        mean = shrinkage @ found.estimate + (roots * prior.shift) @ pulls
        variances = ((prior.matrix @ shrinkage @ covariance) * prior.matrix).sum(axis=1)
        sizes = np.sqrt((prior.matrix @ mean - prior.shift) ** 2 + abs(variances) + 1e-12)
    shrunk = found.times(shrinkage.T)
    # The standard errors are noisy only as far as the data, and not the prior, decide them.
    noise = found.log_sd_variance * np.clip(np.linalg.eigvals(shrinkage).real.min(), 0, 1) ** 2
    return Influence(mean, shrunk.units, np.vstack([pulls, shrunk.shared]), noise)


def blurred(
    gaps: Float[AnyArray, " n"], widths: Float[AnyArray, " n"], steps: AnyArray | None = None
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """For fits that lie `gaps` past their kinks, give or take normal errors of these `widths`.

    This gives the chance of lying past, the kernel, the bias of that chance, and the variance of
    the side. With `steps`, the first three are averaged over each kink's spread, in closed form.
    """
    xp, gaps = gaps.__array_namespace__(), gaps / widths
    cdf = (special if xp is np else jax.scipy.special).ndtr
    if steps is None:
        past, kernel = cdf(gaps := xp.clip(gaps, -30, 30)), xp.exp(-(gaps**2) / 2)
        return past, kernel, -gaps * kernel / np.sqrt(8 * np.pi), past * (1 - past)
    spans = xp.maximum(steps / widths, _LEAST_SPAN)
    ends = xp.clip(gaps, -spans / 2 - 30, spans / 2 + 30) + np.array([[0.5], [-0.5]]) * spans
    levels, densities = cdf(ends), xp.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
    past, kernel, bias = (
        (x[0] - x[1]) / spans for x in (ends * levels + densities, levels, densities)
    )
    past = past.clip(0, 1)
    return past, np.sqrt(2 * np.pi) * kernel, bias / 2, past * (1 - past) / (1 + spans**2)


def _linearised(
    rows: Rows, quantile: AnyArray, at: Smoothing, dependence: Any, spread: AnyArray | None
) -> Influence:
    """One Newton step, and the sandwich at its start.

    Given the residuals' `spread`, as the last step is, it also removes the kernels' bias.
    """
    xp, fitted = at.theta.__array_namespace__(), rows.matrix @ at.theta

    below, kernel, bias, doubts = blurred(fitted - rows.value, at.widths, rows.steps)
    scores = quantile - below
    if rows.limits is not None:
        # Beyond a limit the loss is flat, and a row that lies on the limit has no density there.
        ends = (blurred(fitted - limit, at.widths) for limit in rows.limits)
        (left, _, left_bias, _), (right, _, right_bias, _) = ends
        scores = quantile * left - below + (1 - quantile) * right
        bias = bias - quantile * left_bias - (1 - quantile) * right_bias
        is_exact = (rows.limits[0] < rows.value) & (rows.value < rows.limits[1])
        kernel, doubts = kernel * is_exact, doubts * is_exact
    floor = _FLOOR * quantile * (1 - quantile) / rows.weights.sum()
    curvatures = rows.weights * (kernel + floor) / (np.sqrt(2 * np.pi) * at.widths)
    levers = rows.matrix @ linalg.inv((rows.matrix.T * curvatures) @ rows.matrix)
    pulls, doubts = (
        levers * scores[:, None],
        rows.squared_weights * (SIGN_VARIANCE * doubts + floor),
    )
    if spread is not None:
        # Only the rows' mean bias is precise enough to take off, unless their kernels are wide.
        mean, own = (
            xp.average(bias, weights=rows.weights),
            xp.minimum(_WIDE * at.widths / spread, 1),
        )
        scores = scores + _BIAS_REMOVED * (mean + own**2 * (bias - mean))
        # In a far tail the kernels reach rows that are much denser than at the plane. A kernel of
        # the fourth order measures how that overstates the curvature, and half is made good.
        reaches = at.widths if rows.steps is None else xp.hypot(at.widths, rows.steps / 12**0.5)
        gaps = (fitted - rows.value) / reaches
        true = xp.average((3 - gaps.clip(-4, 4) ** 2) / 2, weights=curvatures)
        farness = xp.maximum(1 - xp.minimum(quantile, 1 - quantile) / _FAR_TAIL, 0)
        stretch = xp.clip(true, 0.6, 1) ** (-farness / 2)
        pulls, doubts = stretch * pulls, stretch**2 * doubts
    units = dependence.totals(pulls) if dependence else pulls * rows.squared_weights[:, None] ** 0.5
    # The curvature is a sum over the few rows within a kernel of the plane, which may come in runs.
    noise = rows.squared_weights @ kernel**2
    if dependence and dependence.score_df:
        noise = max(noise, (dependence.totals(kernel - kernel.mean()) ** 2).sum())
    # Only the last step's parts are drawn from. For the others any root of their variance serves.
    signs = levers * doubts[:, None] ** 0.5
    return Influence(
        at.theta + (rows.weights * scores) @ levers,
        units,
        signs if spread is None else matrix_power(signs.T @ signs, 0.5),
        noise / ((rows.weights @ kernel) ** 2 + 1),
    )
