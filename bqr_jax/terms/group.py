"""Effects that differ between groups: `(1 + x | g)`, and the fixed effects of a large factor.

Each group's effects are normal with one covariance, which has Huang and Wand's (2013) prior. Under
it each standard deviation is half-t. Fixed effects are independent, with a wide variance.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from bqr_jax.data.blocks import Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.special import Grouping
from bqr_jax.terms.base import Term, Variables, variable_name

# The prior sd of a fixed effect, in spreads of the response.
FIXED_SD = 5.0
_PROBES = 5


class GroupTerm(Term):
    """The sampler's effects multiply `columns`, which are centred and scaled.

    So the prior is on a group's effect at the average row, and on its slopes per standard
    deviation. `scale` is that prior's. The posterior holds them in the user's units.
    """

    def __init__(self, design: Design, encoder: Encoder, unit: float, scale: float) -> None:
        self.encoder, self.grouping = encoder, cast(Grouping, encoder.term)
        self.name, self.unit, self.scale = variable_name(encoder.term.name), unit, scale
        (values, self.codes), shares = design.rows.blocks[encoder.term.name], design.weights
        self.slopes = [x.replace("Intercept", "1") for x in encoder.spec.column_names]
        self.counts = np.bincount(self.codes, design.weights, len(encoder.levels))
        mixing = np.eye(len(self.slopes))
        if self.slopes[0] == "1":
            mixing[0, 1:] = -np.average(values[:, 1:], axis=0, weights=shares)
        self._mixing = mixing / np.sqrt(np.average((values @ mixing) ** 2, axis=0, weights=shares))
        self.columns = values @ self._mixing

    @property
    def is_fixed(self) -> bool:
        return self.grouping.is_fixed

    @property
    def sizes(self) -> list[str]:
        factor, pairs = self.grouping.factor_name, combinations(self.slopes, 2)
        names = [f"sd({slope} | {factor})" for slope in self.slopes]
        names += [f"cor({first}, {second} | {factor})" for first, second in pairs]
        return [] if self.is_fixed else list(map(variable_name, names))

    @property
    def coords(self) -> dict[str, Any]:
        slopes = {f"{self.name} slope": self.slopes} if len(self.slopes) > 1 else {}
        return {f"{self.name} level": self.encoder.levels} | slopes

    @property
    def prior_words(self) -> str:
        if self.is_fixed:
            return f"{len(self.counts):,} fixed effects, with sd {FIXED_SD * self.unit:.4g}"
        return f"{len(self.counts):,} normal groups, with sd ~ HalfStudentT(3, {self.scale:.4g})"

    def effects(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws level q"]:
        return variables[self.name] if len(self.slopes) > 1 else variables[self.name][..., None]

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[np.ndarray, "*draws n"]:
        values, codes = rows.blocks[self.grouping.name]
        effects = self.effects(variables).take(np.maximum(codes, 0), axis=-2)
        if (is_new := codes < 0).any():
            new, places = np.unique(codes[is_new], return_inverse=True)
            effects[:, is_new] = self._new_effects(variables, new)[:, places]
        return np.einsum("...nq,nq->...n", effects, values)

    def variables(self, effects: np.ndarray, covariances: np.ndarray) -> Variables:
        mixing = self.unit * self._mixing
        effects, covariances = (
            effects[:, : len(self.counts)] @ mixing.T,
            mixing @ covariances @ mixing.T,
        )
        sds, (first, second) = (
            np.diagonal(covariances, 0, 1, 2) ** 0.5,
            np.triu_indices(len(mixing), 1),
        )
        sizes = np.hstack([sds, covariances[:, first, second] / sds[:, first] / sds[:, second]])
        own: Variables = {name: ((), each) for name, each in zip(self.sizes, sizes.T, strict=False)}
        return {
            self.name: (tuple(self.coords), effects if len(mixing) > 1 else effects[..., 0])
        } | own

    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        """The effects of a few groups, from small to large, on which convergence is judged."""
        places = np.unique(np.linspace(0, len(self.counts) - 1, _PROBES, dtype=int))
        some = self.effects(variables)[..., np.argsort(self.counts, kind="stable")[places], :]
        return some.reshape(*some.shape[:-2], -1)

    def state(self) -> dict[str, Any]:
        return {"kind": "group", "parts": [self.encoder.state]}

    def _new_effects(self, variables: Mapping[str, Any], codes: np.ndarray) -> np.ndarray:
        """Each draw's effects for new groups. A group gets the same ones in every call.

        Neighbouring draws get opposite normals, so that these add little to a mean.
        """
        size, sizes = len(self.slopes), np.column_stack([variables[name] for name in self.sizes])
        correlations, (first, second) = (
            np.tile(np.eye(size), (len(sizes), 1, 1)),
            np.triu_indices(size, 1),
        )
        correlations[:, first, second] = correlations[:, second, first] = sizes[:, size:]
        roots = sizes[:, :size, None] * np.linalg.cholesky(correlations + 1e-12 * np.eye(size))
        seeds = ([-code, *self.name.encode(errors="replace")] for code in codes)
        halves = [np.random.default_rng(x).normal(size=(len(sizes) // 2 + 1, size)) for x in seeds]
        normals = np.stack(halves, axis=1).repeat(2, axis=0)[: len(sizes)]
        normals[::2] *= -1
        return normals @ roots.mT
