"""Signs that the data do not determine a fit with smooth, group or shrunken terms."""

from collections.abc import Mapping

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.errors import at_quantile
from bqr_jax.models.laplace.penalised.problem import PenalisedProblem
from bqr_jax.terms.base import Predictor
from bqr_jax.terms.group import GroupTerm

_FEWEST_BEYOND_IN_GROUP = 0.75
_MOST_HIDDEN = 0.5


def of_terms(
    problem: PenalisedProblem,
    terms: Predictor,
    quantile: float,
    variables: Mapping[str, np.ndarray],
) -> list[str]:
    fitted = terms({x.name: variables[x.name].mean(axis=0) for x in terms}, problem.design.rows)
    small = (_small_groups(term, quantile) for term in problem.groups)
    return at_quantile(quantile, _hidden(problem.design, fitted), *small)


def _hidden(design: Design, fitted: np.ndarray) -> str | None:
    lower, upper = design.response
    is_hidden = (lower < fitted) & (fitted < upper) & ~design.response.is_bounded
    if (share := np.average(is_hidden, weights=design.weights)) <= _MOST_HIDDEN:
        return None
    return (
        f"censoring hides which side of the fit {share:.0%} of the rows lie on, so it rests on the "
        "asymmetric Laplace shape. Choose a quantile further from the censored side."
    )


def _small_groups(term: GroupTerm, quantile: float) -> str | None:
    size = np.median(term.counts)
    if term.is_fixed or min(quantile, 1 - quantile) * size >= _FEWEST_BEYOND_IN_GROUP:
        return None
    return (
        f"a typical group of {term.grouping.factor_name!r} has {size:.3g} rows, too few to show "
        f"that quantile within it. {term.sizes[0]} is likely too large, and the slopes are pulled "
        'towards the median\'s. Choose a quantile nearer the middle, or use model="distributional".'
    )
