"""The groups' effects given the other coefficients, as a normal distribution with sparse precision.

That precision is `Z' W Z + P`, for the groups' columns Z, the rows' curvatures W and the prior's
precision P. Solving with it keeps nested and crossed factors in step with each other.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from bqr_jax.calibration.bootstrap import Multipliers
from bqr_jax.data.design import Design
from bqr_jax.terms.group import GroupTerm

_NUMBERS_AT_ONCE = 2**22


class GroupEffects:
    """The effects of all the `terms`, laid end to end. With no terms, it changes nothing."""

    def __init__(
        self,
        terms: Sequence[GroupTerm],
        design: Design,
        variables: Mapping[str, np.ndarray],
        curvatures: Float[np.ndarray, " n"],
    ) -> None:
        # Eliminating the largest factor first keeps the Cholesky factor sparse.
        self._terms = sorted(terms, key=lambda term: -len(term.counts))
        self._design, self._curvatures = design, curvatures
        if not terms:
            return
        effects = [term.effects(variables) for term in self._terms]
        self._columns = sparse.hstack([x.sparse_columns(design.rows) for x in self._terms], "csc")
        self._root = sparse.block_diag(list(map(_prior_root, self._terms, effects)), "csc")
        self._mean = np.hstack([each.mean(axis=0).ravel() for each in effects])
        self._ends = np.cumsum([each[0].size for each in effects])[:-1]
        precision = (self._columns.T * curvatures) @ self._columns + self._root.T @ self._root
        self._solve = splu(sparse.csc_array(precision), "NATURAL", diag_pivot_thresh=0).solve

    def within(self, columns: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """What is left of the columns once the groups' effects have taken their share."""
        if not self._terms:
            return columns
        shares = self._solve((self._columns.T * self._curvatures) @ columns)
        each = zip(self._terms, np.split(shares, self._ends), strict=True)
        return columns - self._columns @ np.vstack([term.constrained(x.T).T for term, x in each])

    def balanced(self, scores: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Each group's mean scores must balance its prior's pull. This removes their noise."""
        if not self._terms:
            return scores
        weights = self._design.weights
        excess = self._columns.T @ (weights * scores) - self._root.T @ (self._root @ self._mean)
        return scores - self._curvatures / weights * (self._columns @ self._solve(excess))

    def errors(
        self, scores: np.ndarray, multipliers: Multipliers
    ) -> dict[str, Float[np.ndarray, "sample effect"]]:
        """By term, draws about the effects' mean, from their rows' scores and from their prior."""
        if not self._terms:
            return {}
        codes, pulls = self._terms[0].codes, scores * np.sqrt(self._design.squared_weights)
        # The scores give the correlation between quantiles, and the curvature gives the size.
        wanted, found = (np.bincount(codes, each) for each in (self._curvatures, pulls**2))
        pulls *= multipliers.flips[: len(codes)] * np.sqrt(wanted / (found + 1e-300))[codes]
        parts = sparse.vstack([self._columns * pulls[:, None], self._root])
        count, places = multipliers.mixing.size, np.arange(parts.shape[0])
        dealt = sparse.csr_array(
            (np.ones(len(places)), (places, places % count)), shape=(len(places), count)
        )
        cells = sparse.csr_array(parts.T @ dealt)

        draws = np.empty((cells.shape[0], len(multipliers.normals)))
        for some in _slices(len(draws), count):
            draws[some] = multipliers.rotate(cells[some].toarray())
        for some in _slices(draws.shape[1], len(draws)):
            draws[:, some] = self._solve(draws[:, some])
        each = zip(self._terms, np.split(draws, self._ends), strict=True)
        return {term.name: own.T for term, own in each}


def _prior_root(term: GroupTerm, effects: Float[np.ndarray, "sample level q"]) -> sparse.sparray:
    """Of the precision that would give the effects their posterior mean square."""
    flat = effects.reshape(-1, effects.shape[-1])
    covariance = np.array([[term.scale**2]]) if term.is_fixed else flat.T @ flat / len(flat)
    return sparse.kron(
        sparse.eye_array(len(term.counts)), np.linalg.inv(np.linalg.cholesky(covariance))
    )


def _slices(count: int, each: int) -> list[slice]:
    step = max(_NUMBERS_AT_ONCE // each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]
