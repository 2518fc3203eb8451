"""Joint draws about the chains' own mean, for curves, groups, shrinkage and mixtures of errors.

A row moves the posterior mean by its score times the posterior covariance of the coefficients with
its fitted value (Yang, Wang and He 2016). Where those pulls vary less than the chains do, the rest
is the prior's doing, and the quantiles share it. Where they vary more, the linear coefficients are
widened to match, and the other terms follow them by regression.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from bqr_jax.calibration.bootstrap import (
    SIGN_VARIANCE,
    Influence,
    Multipliers,
    matrix_power,
    whitened,
)
from bqr_jax.calibration.groups import GroupEffects
from bqr_jax.calibration.smoothed import blurred
from bqr_jax.data.dependence import Dependence, are_few
from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.base import Draws, Model
from bqr_jax.terms.base import BasisTerm
from bqr_jax.terms.group import GroupTerm

_FITTED_DRAWS, _ROWS_AT_ONCE = 200, 8192
# The most that is added to the sd of the fitted values, in spreads of the errors.
_MOST_WIDENING = 0.4
# A stretch is hidden if no row reaches the quantile where so many should. The sd of its error there
# is a share of its distance from the median, but at most so many times its depth.
_SEEN_BEYOND, _SHAPE_DOUBT, _STEEPEST = 10, 0.45, 3


def draws(
    model: Model,
    chains: Draws,
    scales: Float[np.ndarray, " n"],
    nested: Design | None,
    multipliers: tuple[Multipliers, Multipliers],
) -> dict[str, np.ndarray]:
    """Each term's coefficients. `nested` is the design with clusters that hold whole groups."""
    variables, size = chains.variables, len(model.design.terms)
    dense = [term for term in model.terms if isinstance(term, BasisTerm)]
    centred = np.hstack([_centred(variables[term.name]) for term in dense])
    white = whitened(centred[:, :size])
    white = np.hstack(
        [white, whitened(centred[:, size:] - white @ _slopes(white, centred)[:, size:])]
    )
    levers = np.hstack([term.columns(model.rows) for term in dense]) @ _slopes(white, centred).T

    scores, doubts, curvatures = _scores(model, chains, scales)
    groups = [term for term in model.terms if isinstance(term, GroupTerm)]
    effects = GroupEffects(groups, model.design, variables, curvatures)
    within = effects.within(levers)
    # With whole groups in each cluster, a cluster's score needs no adjusting (Fisher's identity).
    pulls = (
        within * scores[:, None] if nested is None else levers * effects.balanced(scores)[:, None]
    )
    signs = within * np.sqrt(SIGN_VARIANCE * doubts)[:, None]
    if nested and any(term.is_fixed for term in groups):
        # Fixed effects balance every cluster's scores, so only the rows show the intercept's error.
        signs += np.outer(scores, np.average(within, axis=0, weights=curvatures))
    design = nested or model.design
    totals = Dependence.of(design, scores * scales).totals(pulls)
    # Neighbouring quantiles share the doubt about signs, and distant ones do not. It is split.
    signs *= np.sqrt(design.squared_weights / 2)[:, None]
    doubt = matrix_power(signs.T @ signs, 0.5)
    pulled = Influence(white.mean(axis=0), np.vstack([signs, totals]), doubt)

    variances, axes = np.linalg.eigh(pulled.covariance)
    units = pulled.units @ (axes * np.maximum(variances, 1) ** -0.5) @ axes.T
    rest = matrix_power(np.eye(len(axes)) - units.T @ units, 0.5)
    errors = multipliers[0].errors(Influence(pulled.estimate, units, rest))
    # The linear coefficients keep the chains' shape, such as a horseshoe's peak.
    if model.limits and len(model.terms) == 1:
        # Their margins alone would not keep them off the far side of a plateau's edge.
        errors = white[matching(white, errors.T)].T
    else:
        np.put_along_axis(errors[:size], errors[:size].argsort(), np.sort(white.T[:size]), axis=1)
    if "shrinkage" not in variables and not design.is_wide:
        spread = np.median(scales) / (chains.quantile * (1 - chains.quantile))
        reach = levers[:, :size] / (_MOST_WIDENING * spread)
        # On `tobit`'s plateau the chains' covariance says nothing of the curvature, and widening
        # them would carry draws from behind the limit to far above it.
        if not model.limits or np.mean(reach**2, axis=0).sum() < 1:
            errors[:size] = _widened(errors[:size], pulled, reach, multipliers[0], design)
        if len(model.terms) == 1 and not model.limits:
            # With no prior to steady it, the covariance rests on the few rows near the plane.
            noise = curvatures @ curvatures / (2 * curvatures.sum() ** 2 + 1e-300)
            errors = multipliers[0].studentised(errors, noise)

    if not (model.limits or model.design.response.is_bounded.all()):
        # Where censoring hides the quantile, its place rests on the errors' shape elsewhere.
        sds, roots = _hidden_sds(model, chains, scales), np.sqrt(model.design.weights)
        move = np.linalg.lstsq(levers * roots[:, None], sds * roots, rcond=1e-3)[0]
        errors = errors + np.outer(move, _centred(multipliers[1].normals))

    found = {}
    own = effects.errors(scores, multipliers[1])
    for term in model.terms:
        values = variables[term.name].reshape(len(white), -1)
        moved = errors.T @ _slopes(white, values) + values.mean(axis=0) + own.get(term.name, 0)
        found[term.name] = term.constrained(moved.reshape(variables[term.name].shape))
    return found


def matching(
    draws: Float[np.ndarray, "sample p"], targets: Float[np.ndarray, "sample p"]
) -> Int[np.ndarray, " sample"]:
    """The order of `draws` that puts each beside a target that is like it.

    Both sets are halved again and again, along one coordinate after another.
    """
    orders = np.tile(places := np.arange(len(draws)), (2, 1))
    for level in range(len(draws).bit_length()):
        cells = places * 2**level // len(draws)
        for order, points in zip(orders, (draws, targets), strict=True):
            order[:] = order[np.lexsort([points[order, level % points.shape[1]], cells])]
    return orders[0][orders[1].argsort()]


def _widened(
    errors: Float[np.ndarray, "p sample"],
    pulled: Influence,
    reach: Float[np.ndarray, "n p"],
    multipliers: Multipliers,
    design: Design,
) -> Float[np.ndarray, "p sample"]:
    """Stretch whitened draws to a wider sandwich, by an sd of at most 1 in `reach`."""
    linear = pulled.times(np.eye(len(pulled.estimate), len(errors)))
    variances, axes = np.linalg.eigh(linear.covariance)
    most = 1 + (np.mean((reach @ axes) ** 2, axis=0) + 1e-100) ** -0.5
    stretched = (axes * np.sqrt(variances.clip(1, most**2))) @ axes.T @ errors
    rest = (axes * np.sqrt(1 - variances.clip(0, 1))).T
    linear = linear._replace(shared=np.vstack([linear.shared, rest]))
    return multipliers.of_few_units(stretched, linear) if are_few(design) else stretched


def _hidden_sds(model: Model, chains: Draws, scales: np.ndarray) -> Float[np.ndarray, " n"]:
    """The error of a quantile that lies past all that was seen of the rows with a like one."""
    (lower, upper), tau = (response := model.design.response), chains.quantile
    order = (fitted := model.fitted_values(chains, model.rows)).argsort()
    size = min(int(_SEEN_BEYOND / min(tau, 1 - tau)), len(order))
    seen = np.empty((2, len(order)))
    seen[0, order] = ndimage.minimum_filter1d(response.value[order], size)
    seen[1, order] = ndimage.maximum_filter1d(response.value[order], size)
    depths = fitted - fitted.clip(*seen)
    depths = abs(depths) * np.where(depths > 0, np.isinf(upper).any(), np.isinf(lower).any())
    spreads = (
        scales
        * np.exp(-((probit := special.ndtri(tau)) ** 2) / 2)
        / np.sqrt(2 * np.pi)
        / (tau * (1 - tau))
    )
    return np.minimum(_STEEPEST * depths, _SHAPE_DOUBT * np.hypot(probit, 0.5) * spreads)


def _scores(model: Model, chains: Draws, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """Over the posterior, the mean and variance of each row's score, and its mean curvature."""
    design, tau = model.design, chains.quantile
    step = -(-len(chains.coefficients) // _FITTED_DRAWS)
    some = {name: values[::step] for name, values in chains.variables.items()}
    parts = (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(scales), _ROWS_AT_ONCE))
    sds = np.hstack([model.terms(some, design.rows.take(part)).std(axis=0) for part in parts])
    means = {term.name: chains.variables[term.name].mean(axis=0) for term in model.terms}
    fitted, sds = model.terms(means, design.rows), sds + 1e-12 * scales
    response = design.response if model.heap is None else model.observed
    (shifts, steps), is_exact = model.jitter or (0, None), response.is_exact
    below, kernel, _, doubts = blurred(fitted - design.response.value - shifts, sds, steps)
    curvatures, doubts = kernel / (np.sqrt(2 * np.pi) * sds * scales), is_exact * doubts
    if not is_exact.all():
        # A censored row is divided as the asymmetric Laplace distribution divides it.
        ends = ((bound[~is_exact] - fitted[~is_exact]) / scales[~is_exact] for bound in response)
        start, end = (_laplace_cdf(each, tau) for each in ends)
        below[~is_exact] = np.clip((tau - start) / np.maximum(end - start, 1e-100), 0, 1)
        curvatures[~is_exact] = (tau - below[~is_exact]) ** 2 / scales[~is_exact] ** 2
    return (tau - below) / scales, doubts / scales**2, design.weights * curvatures


def _laplace_cdf(values: np.ndarray, quantile: float) -> np.ndarray:
    tails = np.exp(-check_loss(values.clip(-1e9, 1e9), quantile))
    return np.where(values < 0, quantile * tails, 1 - (1 - quantile) * tails)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def _slopes(white: Float[np.ndarray, "sample d"], values: np.ndarray) -> Float[np.ndarray, "d k"]:
    return white.T @ _centred(values) / len(white)
