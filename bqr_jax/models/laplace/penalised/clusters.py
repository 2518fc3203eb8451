"""Which rows are independent once the groups' effects are integrated out, and what the rest cost.

A group's rows are then dependent, so it counts as a cluster. Where `cluster` or `time` inflates a
variance that calibration does not correct, the likelihood's scale is raised by that factor.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bqr_jax.data.dependence import FEWEST_CLUSTERS, Dependence
from bqr_jax.data.design import Design
from bqr_jax.models.laplace.penalised.model import PenalisedPosterior
from bqr_jax.models.laplace.penalised.problem import PenalisedProblem


def independent_units(problem: PenalisedProblem) -> Design | None:
    """The design, with clusters that hold whole groups, or None if there are too few.

    Shrunken coefficients have none either, since their prior decides much of their variance.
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
    is_nested = all(term.is_nested_in(clusters) for term in groups)
    return replace(design, clusters=clusters) if is_nested else None


def design_effect(
    problem: PenalisedProblem, target: PenalisedPosterior, are_below: Callable
) -> float:
    """How far `cluster` and `time` raise the variance of the scores that no sandwich corrects."""
    design, columns = problem.design, target.matrix
    if independent_units(problem):
        columns = columns[target.prior.blocks.any(axis=0)]
    if (design.clusters is None and design.times is None) or not len(columns):
        return 1.0
    signs = problem.by_row(target.quantile - are_below(target))
    scores = (
        np.array([problem.by_row(each / target.spreads) for each in columns]).T * signs[:, None]
    )
    totals = Dependence.of(design, signs).totals(scores)
    return max((totals**2).sum() / (design.squared_weights @ scores**2).sum(), 1)
