"""Censoring can leave the likelihood flat far from its mode, where a lane's proposals never go.

A posterior that may have such a ridge gets the composite kernel, whose warm-up can find it.
"""

import numpy as np

from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.sampling.direct import Lane
from bqr_jax.sampling.samplers.composite import Sample

_LEAST_BOUNDED = 0.2
# In the log likelihood. The prior makes a plateau up to about exp(5) times as wide as the mode.
_LEAST_DEPTH = 15
# In typical residuals. A row that has no limit counts as having one here.
_FAR = 1e6


def is_bounded(problem: CheckLossProblem) -> bool:
    """Whether every change of the coefficients moves a fair share of the bounded rows."""
    matrix, design = problem.units.matrix, problem.design
    shares = design.response.is_bounded * design.weights / design.weights.sum()
    return bool(np.linalg.eigvalsh((matrix.T * shares) @ matrix)[0] >= _LEAST_BOUNDED)


def has_plateau(problem: CheckLossProblem, lane: Lane, sample: Sample) -> bool:
    """Whether `tobit` would fit nearly as well with some row, and those like it, at a limit.

    Row j is as like row i as its fitted value moves with i's. Among a factor's levels that is 1
    within i's own, and 0 elsewhere.
    """
    if not problem.clips:
        return False
    matrix, quantile = problem.units.matrix, lane.data.quantile
    theta = sample.positions.mean(axis=0)
    scale = lane.data.fixed_scale or problem.mean_loss(theta, quantile)
    losses = check_loss(problem.value - np.clip(matrix @ theta, *problem.limits), quantile)
    for limit in (each.clip(-_FAR, _FAR) for each in problem.limits if np.isfinite(each).any()):
        rises = problem.design.weights * (check_loss(problem.value - limit, quantile) - losses)
        totals = ((matrix @ ((matrix.T * rises) @ matrix)) * matrix).sum(axis=1)
        if (totals < _LEAST_DEPTH * scale * (matrix**2).sum(axis=1) ** 2).any():
            return True
    return False
