"""A group term as the arrays that a sampler reads, with Huang and Wand's (2013) prior:

Sigma | a ~ InverseWishart(nu + q - 1, 2 nu diag(1 / a)),    a_j ~ InverseGamma(1/2, 1 / A^2).
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import stats

from bqr_jax.sampling.runtime import AnyArray, pad, take
from bqr_jax.terms.base import DEGREES
from bqr_jax.terms.group import GroupTerm

_LEVEL_STEP = 8


class Factor(NamedTuple):
    """`is_real` is 0 for a level that is padding. `scale` is A. A fixed factor has Sigma = A^2."""

    codes: Int[AnyArray, " n"]
    columns: Float[AnyArray, "q n"]
    is_real: Float[AnyArray, " level"]
    scale: Float[AnyArray, ""]
    is_fixed: AnyArray

    @classmethod
    def of(cls, term: GroupTerm, rows: Int[np.ndarray, " n"]) -> Self:
        """At these of the fitted rows, in the term's `unit`."""
        return cls(
            term.codes[rows].astype(np.int32),
            np.ascontiguousarray(term.columns[rows].T),
            pad(np.ones(len(term.counts)), least_step=_LEVEL_STEP),
            np.float64(term.scale / term.unit),
            np.bool(term.is_fixed),
        )

    def values(self, effects: Float[AnyArray, "level q"]) -> Float[AnyArray, "q n"]:
        if isinstance(effects, np.ndarray):
            return effects[self.codes].T * self.columns
        # One plain look-up for each slope compiles to a far quicker loop.
        return jnp.stack([take(each, self.codes) for each in effects.T]) * self.columns

    def log_prior(self, precisions: Float[Array, " q"], log_determinant: Array) -> Array:
        """The marginal density of Sigma (their section 2.2), from its inverse's diagonal."""
        size, pulls = len(precisions), DEGREES * precisions + self.scale**-2
        volume = (DEGREES + 2 * size) * log_determinant
        return -(volume + (DEGREES + size) * jnp.log(pulls).sum()) / 2

    def draw_covariances(
        self, rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "sample q q"]:
        size = len(self.columns)
        if self.is_fixed:
            return np.full((count, 1, 1), self.scale**2)
        roots = np.sqrt(2 * DEGREES * rng.gamma(0.5, self.scale**2, (count, size)))
        standard = stats.invwishart(DEGREES + size - 1, np.eye(size)).rvs(count, rng)
        return roots[:, :, None] * np.reshape(standard, (count, size, size)) * roots[:, None, :]
