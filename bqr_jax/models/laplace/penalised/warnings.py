"""Signs that the data do not determine a fit with smooth, group or shrunken terms."""

from collections.abc import Mapping

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.errors import at_quantile
from bqr_jax.models.laplace.penalised.problem import PenalisedProblem
from bqr_jax.terms.base import Predictor

_MOST_HIDDEN = 0.5


def of_terms(
    problem: PenalisedProblem,
    terms: Predictor,
    quantile: float,
    variables: Mapping[str, np.ndarray],
) -> list[str]:
    fitted = terms({x.name: variables[x.name].mean(axis=0) for x in terms}, problem.design.rows)
    return at_quantile(quantile, _hidden(problem.design, fitted))


def _hidden(design: Design, fitted: np.ndarray) -> str | None:
    lower, upper = design.response
    is_hidden = (lower < fitted) & (fitted < upper) & ~design.response.is_bounded
    if (share := np.average(is_hidden, weights=design.weights)) <= _MOST_HIDDEN:
        return None
    return (
        f"censoring hides which side of the fit {share:.0%} of the rows lie on, so it rests on the "
        "asymmetric Laplace shape. Choose a quantile further from the censored side."
    )
