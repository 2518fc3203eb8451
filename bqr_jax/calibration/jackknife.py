"""Draws that allow for clusters, time and sampling weights, where the likelihood is a true one.

A row's influence on the posterior mean is the posterior covariance of the parameters with its log
likelihood. That is the infinitesimal jackknife (Giordano and Broderick 2023). The posterior's
covariance already holds the influences' variance as the model sees it. Here that share is replaced
by their variance under the design, and the draws are stretched to match.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from bqr_jax.calibration.bootstrap import Multipliers, matrix_power, whitened
from bqr_jax.data.dependence import Dependence, independent_clusters
from bqr_jax.data.design import Design
from bqr_jax.models.base import Draws
from bqr_jax.terms.group import GroupTerm

_NUMBERS_AT_ONCE = 2**21


def draws(model: Any, chains: Draws, multipliers: Multipliers) -> dict[str, np.ndarray]:
    """The model's `coefficients_of_parts`. Groups' effects follow the others by regression."""
    design, given = model.design, model.coefficients_of_parts(chains)
    groups = {term.name: term for term in model.terms if isinstance(term, GroupTerm)}
    flat = {name: values.reshape(len(values), -1) for name, values in given.items()}
    centred = {name: values - values.mean(axis=0) for name, values in flat.items()}
    white = whitened(np.hstack([values for name, values in centred.items() if name not in groups]))

    step = max(_NUMBERS_AT_ONCE // len(white), 1)
    parts = (slice(start, start + step) for start in range(0, len(design.weights), step))
    pulls = np.vstack([model.log_likelihood(chains, part).T @ white for part in parts]) / len(white)
    # A group that lies within a cluster is left out with it, and the model takes it as one unit.
    nested = [term for term in groups.values() if _is_nested(term, design)]
    for term in nested:
        shares = term.log_priors(chains.variables).T @ white / len(white) / term.counts[:, None]
        pulls += shares[term.codes]
    assumed = pulls * np.sqrt(design.weights)[:, None]
    if nested:
        codes = min((term.codes for term in nested), key=np.max)
        assumed = sparse.csr_array((design.weights, (codes, np.arange(len(codes))))) @ pulls

    # A series' persistence is read at the middle of the rows that are above the lowest value.
    value = design.response.value
    middle = chains._replace(quantile=(1 + np.mean(value == value.min())) / 2)
    is_below = value < model.fitted_values(middle, model.rows)
    units = Dependence.of(design, is_below - 0.5).totals(pulls)
    rest = matrix_power(np.eye(len(white.T)) - assumed.T @ assumed, 1)
    stretched = matrix_power(units.T @ units + rest, 0.5) @ white.T
    moves = multipliers.studentised(stretched, 1 / (2 * _effective_count(units))).T - white
    return {
        name: (flat[name] + moves @ (white.T @ values / len(white))).reshape(given[name].shape)
        for name, values in centred.items()
    }


def _is_nested(term: GroupTerm, design: Design) -> bool:
    if term.is_fixed or (clusters := independent_clusters(design)) is None:
        return False
    return term.is_nested_in(clusters)


def _effective_count(units: Float[np.ndarray, "unit d"]) -> float:
    """Kish's number of the rows, clusters or waves that the variance rests on."""
    squares = (units**2).sum(axis=1)
    return squares.sum() ** 2 / (squares @ squares)
