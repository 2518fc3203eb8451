"""The sandwich of the linear coefficients, with the other terms integrated out.

It is that of `check_loss/sandwich.py`, with one change. Once a group's effects are integrated out,
its rows are dependent, and its score is the posterior mean of theirs (Fisher's identity). So each
group counts as a cluster. Where factors are crossed there are no independent units to compare, and
the posterior is kept, which the suited scale has made about right.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bqr_jax.data.dependence import FEWEST_CLUSTERS, Dependence, is_series
from bqr_jax.data.design import Design
from bqr_jax.models.check_loss.sandwich import square_root
from bqr_jax.models.penalised import scale
from bqr_jax.models.penalised.model import PenalisedParameters, PenalisedPosterior
from bqr_jax.models.penalised.problem import PenalisedProblem
from bqr_jax.terms.base import Variables

_SCORE_DRAWS = 250
# The least share of the posterior's variance that the sandwich may leave, in any direction.
_LEAST_SHARE = 0.25


def independent_units(problem: PenalisedProblem) -> Design | None:
    """The design, with clusters that hold whole groups, or None where there is no sandwich.

    That is so with too few such clusters, and for shrunken coefficients.
    """
    design, groups = problem.design, problem.groups
    if problem.shrinkage or design.is_wide:
        return None
    if not groups:
        return design
    clusters = design.clusters
    if clusters is None and design.times is None:
        clusters = min((term.codes for term in groups), key=np.max)
    if clusters is None or clusters.max() + 1 < FEWEST_CLUSTERS:
        return None
    pairs = (np.unique(term.codes * len(clusters) + clusters) for term in groups)
    is_nested = all(len(x) == len(term.counts) for x, term in zip(pairs, groups, strict=True))
    return replace(design, clusters=clusters) if is_nested else None


def design_effect(
    problem: PenalisedProblem, target: PenalisedPosterior, pilot: scale.Pilot
) -> float:
    """How far `cluster` and `time` raise the variance of the scores that no sandwich corrects."""
    design, columns = problem.design, target.matrix
    if independent_units(problem):
        columns = columns[target.prior.blocks.any(axis=0)]
    if (design.clusters is None and design.times is None) or not len(columns):
        return 1.0
    is_below = pilot.errors < np.quantile(pilot.errors[:, : len(problem.rows)], target.quantile)
    signs = problem.by_row(target.quantile - is_below.mean(axis=0))
    scores = np.array([problem.by_row(each / pilot.spreads) for each in columns]).T * signs[:, None]
    totals = Dependence.of(design, signs).totals(scores)
    return max((totals**2).sum() / (design.squared_weights @ scores**2).sum(), 1)


def variables(
    problem: PenalisedProblem,
    target: PenalisedPosterior,
    draws: PenalisedParameters,
    beta: Float[np.ndarray, "sample p"],
    rng: np.random.Generator,
) -> Variables:
    """As a fit holds them: each row's scale, and any sandwich."""
    working = problem.unit * np.median(draws.scale) * problem.by_row(target.spreads)
    found: Variables = {"scale": (("row",), working)}
    if not (design := independent_units(problem)):
        return found
    units = problem.linear.units
    thetas = units.to_theta(beta)
    posterior_root = square_root(np.atleast_2d(np.cov(thetas.T)))
    whitened = np.linalg.solve(posterior_root, (thetas - thetas.mean(axis=0)).T)
    variance, degrees = _score_variance(problem, design, target, draws, rng)
    shares = _relative_covariance(whitened, draws.theta, variance)
    if any(term.is_fixed for term in problem.groups):
        # The fixed effects take up each group's level, and leave the intercept no score.
        level = posterior_root[0] / np.linalg.norm(posterior_root[0])
        rest = np.eye(len(level)) - np.outer(level, level)
        shares = rest @ shares @ rest + np.outer(level, level)
    stretches, axes = np.linalg.eigh(shares)
    shares = (axes * np.maximum(stretches, _LEAST_SHARE)) @ axes.T
    root = square_root(posterior_root @ shares @ posterior_root)
    roots = {"root": root, "posterior_root": posterior_root}
    found |= {name: (("term", "axis"), units.jacobian @ each) for name, each in roots.items()}
    # No row's own curvature is known, so the degrees of freedom are stored as a series' would be.
    return found | {"curvature": (("row",), 0 * working), "cosines": ((), np.float64(2 * degrees))}


def _score_variance(
    problem: PenalisedProblem,
    design: Design,
    target: PenalisedPosterior,
    draws: PenalisedParameters,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "d d"], float]:
    """Of theta's score, the prior's included, and its degrees of freedom."""
    some, below = scale.some_draws(draws, _SCORE_DRAWS), np.zeros(len(target.lower))
    for draw in some:
        below += (scale.residuals(draw, target, rng) < 0) / len(some)
    matrix = np.array([problem.by_row(x / target.spreads) for x in target.matrix]).T / np.median(
        draws.scale
    )
    below = problem.by_row(below)
    dependence = Dependence.of(design, signs := target.quantile - below)
    variance = dependence.variance(matrix * signs[:, None])
    if not problem.groups:
        # The fit draws the rows near it in, so their own signs understate their variance.
        doubts = design.squared_weights * below * (1 - below) * design.response.is_exact
        variance += (matrix.T * doubts) @ matrix
    prior = target.prior
    squares = np.mean(prior.sds(draws.sizes) ** 2, axis=0)
    degrees = (dependence.cosines or np.inf) / 2
    if design.clusters is not None and not is_series(design):
        degrees = design.clusters.max()
    return variance + np.diag(1 / squares), degrees


def _relative_covariance(
    whitened: Float[np.ndarray, "p sample"], thetas: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The sandwich's two sides come from different draws, or their noise would inflate it."""
    halves = zip(
        np.array_split(whitened, 2, axis=1),
        np.array_split(thetas - thetas.mean(axis=0), 2),
        strict=True,
    )
    first, second = (left @ right / len(right) for left, right in halves)
    product = first @ variance @ second.T
    return (product + product.T) / 2
