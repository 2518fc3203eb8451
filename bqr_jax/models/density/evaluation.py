"""Apply a method of every draw's conditional distribution to many rows, a block at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array

from bqr_jax.data.design import Rows
from bqr_jax.models.base import PerDrawAndRow
from bqr_jax.models.density.conditional import Conditional, Given
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import in_parallel, map_draws

ATOMS = ("stick_weights", "means", "covariances", "probabilities", "rates")
# Blocks come in two sizes, so that little is compiled.
_FEW, _MANY = 16, 128


def evaluate(
    method: str, kernel: Kernel, draws: Mapping[str, np.ndarray], rows: Rows, *values: np.ndarray
) -> PerDrawAndRow:
    """`values` are the method's arguments: each is one number per row, or per draw and row."""
    atoms = {name: draws[name] for name in ATOMS if name in draws}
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
        found[:, some] = map_draws(_Call(method), (atoms, arguments), given)[:, : len(some)]

    blocks = [block for group in alike(continuous.T) for block in _cut(group)]
    in_parallel(fill, blocks, Progress(0, show=False))
    return found


def alike(matrix: np.ndarray) -> list[np.ndarray]:
    """The positions of the rows, grouped by which of their values are missing."""
    patterns = np.unique(np.isnan(matrix), axis=0, return_inverse=True)[1]
    return np.split(np.argsort(patterns, kind="stable"), np.cumsum(np.bincount(patterns))[:-1])


def _cut(rows: np.ndarray) -> list[np.ndarray]:
    whole = len(rows) - (rest if (rest := len(rows) % _MANY) <= 4 * _FEW else 0)
    starts = [*range(0, whole, _MANY), *range(whole, len(rows), _FEW)]
    return np.split(rows, starts[1:])


@dataclass(frozen=True)
class _Call:
    """One method of one draw's conditional, which is hashed to find its compiled form."""

    method: str

    def __call__(self, draw: tuple[Mapping[str, Array], list[Array]], given: Given) -> Array:
        atoms, values = draw
        return getattr(Conditional.of(atoms, given), self.method)(*values)
