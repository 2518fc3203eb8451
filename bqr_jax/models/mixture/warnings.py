"""Signs that a mixture fit is not to be trusted, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import stats

from bqr_jax.data.design import Design
from bqr_jax.models.dirichlet import truncated
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.models.laplace.warnings import undetermined
from bqr_jax.models.misfit import strongest_trend

# A spike is this narrow beside the typical residual, and holds this much of a chain's weight.
_SPIKE_WIDTH, _SPIKE_WEIGHT = 1e-3, 0.01
_MOST_CROWDING, _LEAST_EXACT = 1.5, 0.9
# On 200 rows at the quantile 0.9, this warns of 92% of normal errors, and 3% of split normal ones.
_TAIL, _MOST_IN_TAIL = 0.8, 1.03


def of_mixture(
    problem: CheckLossProblem,
    quantile: float,
    thetas: Float[np.ndarray, "sample p"],
    weights: Float[np.ndarray, "chain draw side k"],
    atoms: Float[np.ndarray, "chain draw side k ..."],
    *,
    is_rounded: bool,
) -> list[str]:
    """The likelihood of rounded responses is bounded, so no component can collapse on them."""
    collapsed = None if is_rounded else _collapsed(weights, atoms / (4 * quantile * (1 - quantile)))
    return list(
        filter(None, [undetermined(problem, thetas), collapsed, truncated(weights[..., -1])])
    )


def changing_spread(problem: CheckLossProblem) -> Iterator[str]:
    """By the ranks of the rows' distances from a rough median plane."""
    if not _is_mostly_exact(problem.design):
        return
    ranks = stats.rankdata(np.abs(problem.value)) / (1 + len(problem.value))
    scores = 12**0.5 * (ranks[:, None] - 0.5)
    if trend := strongest_trend(problem.design, scores, p_value=0.01, correlation=0.2):
        yield (
            f"The residuals' spread changes with {trend.term}, but this model gives every row the "
            "same errors. So its densities are wrong, and so are uniform_mixture's tail slopes. "
            'Transform the response, or use model="dependent_mixture", "joint" or "laplace".'
        )


def _is_mostly_exact(design: Design) -> bool:
    return np.average(design.response.is_exact, weights=design.weights) >= _LEAST_EXACT


def off_peak(problem: CheckLossProblem, quantile: float, thetas: np.ndarray) -> str | None:
    """Whether the residuals crowd closer well inside their quantile than next to it.

    Where the density is flat, the ratio of two mean spacings has an F distribution. Few data peak
    in a tail, so there the residuals get no benefit of that doubt.
    """
    design, residuals = problem.design, problem.value - problem.units.matrix @ thetas.mean(axis=0)
    if not _is_mostly_exact(design):
        return None
    inwards = -quantile if quantile > 0.5 else 1 - quantile
    is_in_tail = abs(inwards) >= _TAIL
    levels = quantile + inwards * np.array([0, 0.15, 0.85] if is_in_tail else [0, 0.1, 0.7])
    edges = np.quantile(residuals, levels, weights=design.weights, method="inverted_cdf")
    counts = np.abs(np.diff(levels)) * len(residuals)
    near, inside = np.abs(np.diff(edges)) / counts
    most = max(_MOST_CROWDING, stats.f.isf(0.025, *2 * counts))
    if not 0 < inside * (_MOST_IN_TAIL if is_in_tail else most) < near:
        return None
    return (
        "the residuals show no peak there, so the fit is likely biased, and its intervals too "
        "narrow. With an intercept, and `peak` and `resolution` left out, the peak is free."
    )


def _collapsed(weights: np.ndarray, atoms: np.ndarray) -> str | None:
    """A few more rows than terms on one plane make the posterior improper, by a spike at zero."""
    is_spike = atoms.reshape(*weights.shape, -1).min(axis=-1) < _SPIKE_WIDTH
    if (weights * is_spike).sum(axis=-1).mean(axis=1).max() <= _SPIKE_WEIGHT:
        return None
    return (
        "part of the errors' distribution has collapsed to a point, on rows that tie or have large "
        "weights, and more draws will not help. Write the response as interval(y - 0.5, y + 0.5) "
        'or its like, or use model="laplace".'
    )
