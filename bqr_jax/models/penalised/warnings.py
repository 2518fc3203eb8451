"""Signs that the data do not determine a fit with smooth, group or shrunken terms."""

from collections.abc import Iterator, Mapping

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.models.check_loss.warnings import tied_rows
from bqr_jax.models.penalised.problem import PenalisedProblem
from bqr_jax.terms.base import Predictor
from bqr_jax.terms.group import GroupTerm

_DRAWS = 25
_FEWEST_BEYOND, _FEWEST_BEYOND_IN_GROUP = 5, 0.75
_MOST_HIDDEN = 0.5


def at_quantile(
    problem: PenalisedProblem,
    terms: Predictor,
    quantile: float,
    variables: Mapping[str, np.ndarray],
) -> Iterator[str]:
    design, some = (
        problem.design,
        {name: x[:: 1 + len(x) // _DRAWS] for name, x in variables.items()},
    )
    fitted = terms(some, design.rows)
    centre = fitted.mean(axis=0)
    for message in (
        tied_rows(design, quantile, design.response.value - centre, fitted.var(axis=0)),
        _too_few_beyond(design, quantile) or _hidden(design, centre),
        *(_small_groups(term, quantile) for term in problem.groups),
    ):
        if message is not None:
            yield f"At quantile {quantile:g}, {message}"


def _too_few_beyond(design: Design, quantile: float) -> str | None:
    if (count := min(quantile, 1 - quantile) * design.weights.sum()) >= _FEWEST_BEYOND:
        return None
    return (
        f"too few rows lie beyond the fitted quantile to estimate it: about {count:.2g}. Choose a "
        "quantile nearer the middle, or use more rows."
    )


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
        f"that quantile within it. The slopes still hold, but {term.sizes[0]} is likely too large, "
        "and so are the groups' effects. For those, choose a quantile nearer the middle."
    )
