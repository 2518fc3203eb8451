"""Apply a method of every draw's conditional distribution to many rows, a block at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bqr_jax.data.design import Rows
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.model import Given
from bqr_jax.models.density.solver import Invertible
from bqr_jax.models.response import MethodOf, PerDrawAndRow
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import in_parallel, map_draws

ATOMS = ("stick_weights", "means", "covariances", "probabilities", "rates")
# Blocks come in two sizes, so that little is compiled.
_FEW, _MANY = 16, 128


def alike(matrix: np.ndarray) -> list[np.ndarray]:
    """The positions of the rows, grouped by which of their values are missing."""
    patterns = np.unique(np.isnan(matrix), axis=0, return_inverse=True)[1]
    return np.split(np.argsort(patterns, kind="stable"), np.cumsum(np.bincount(patterns))[:-1])


def _cut(rows: np.ndarray) -> list[np.ndarray]:
    whole = len(rows) - (rest if (rest := len(rows) % _MANY) <= 4 * _FEW else 0)
    starts = [*range(0, whole, _MANY), *range(whole, len(rows), _FEW)]
    return np.split(rows, starts[1:])


@dataclass(frozen=True)
class DensityResponse:
    """The response's distribution at some rows, under each draw of the mixing distribution."""

    kernel: Kernel
    atoms: Mapping[str, np.ndarray]
    rows: Rows

    def density(self, values: np.ndarray) -> PerDrawAndRow:
        return self.evaluate("density", values)

    def cdf(self, values: np.ndarray) -> PerDrawAndRow:
        return self.evaluate("cdf", values)

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow:
        return self.evaluate("icdf", levels)

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow:
        shape = len(self.atoms["means"]), len(self.rows.labels)
        return self.evaluate("sample", 1 - rng.uniform(size=shape), rng.normal(size=shape))

    def log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> PerDrawAndRow:
        """Of the response given its row's covariates, so that it compares with other models'."""
        return self.evaluate("log_likelihood", lower, upper)

    def evaluate(self, method: str, *values: np.ndarray) -> PerDrawAndRow:
        """Call a method of `Conditional`, whose `values` are per row, or per draw and row."""
        kernel, rows = self.kernel, self.rows
        atoms = {name: self.atoms[name] for name in ATOMS if name in self.atoms}
        found = np.empty((len(atoms["means"]), len(rows.labels)))
        continuous, discrete = kernel.continuous(rows), kernel.discrete(rows)

        def fill(some: np.ndarray) -> None:
            block = np.resize(some, _FEW if len(some) <= _FEW else _MANY)
            given = Given(
                ~np.isnan(continuous[:, some[0]]),
                np.nan_to_num(continuous[:, block]),
                discrete[:, block],
                rows.limits.left[block],
                rows.limits.right[block],
                np.bool(rows.is_within),
            )
            arguments = [np.broadcast_to(each, found.shape)[:, block] for each in values]
            each = map_draws(MethodOf(Invertible.of, method), (atoms, arguments), given)
            found[:, some] = each[:, : len(some)]

        blocks = [block for group in alike(continuous.T) for block in _cut(group)]
        in_parallel(fill, blocks, Progress(0, show=False))
        return found
