"""The check loss of many rows, at the cost of the few that lie near the plane.

The loss of a residual r is |r| / 2 + (tau - 1/2) r. A row whose sign is known adds a term that is
linear in the coefficients, and any number of those fold into one (Portnoy and Koenker 1997).

Rows are sorted by their reach: how far the coefficients must move from a centre, in a Gaussian's
standard deviations, before the sign can change. A position scores the blocks of rows that it can
reach, and takes the rest from their folded sum. That is exact everywhere, and a position far enough
out scores every row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from bqr_jax.sampling import devices
from bqr_jax.sampling.approximation import Gaussian

MOST_UNFOLDED = 2048
_MOST_PAIRED_TERMS = 8
# Each turn of a loop launches kernels on a GPU, so there it takes this many rows, and not two.
_GPU_RUN = 16


class Folded(NamedTuple):
    """A row is (x, y) times half its weight, so its product with (-theta, 1) is w r / 2.

    `linear[k]` stands for all that the absolute values in the first k blocks leave out. `reach` is
    each block's least, as a length of `metric @ (theta - centre)`.
    """

    rows: Float[np.ndarray, "block p+1 n"]
    linear: Float[np.ndarray, "block+1 p+1"]
    reach: Float[np.ndarray, " block"]
    centre: Float[np.ndarray, " p"]
    metric: Float[np.ndarray, "p p"]


class Paired(NamedTuple):
    """Rows that are not folded, laid out to be scored two at a time in a loop.

    With few terms and hundreds of positions, a CPU does that in half the time of a matrix product.
    The loop ends after `length` pairs, so padding costs nothing, and there is no gradient.
    """

    rows: Float[np.ndarray, "n/2 2 p+1"]
    linear: Float[np.ndarray, " p+1"]
    length: Int[np.ndarray, ""]

    @classmethod
    def of(cls, folded: Folded) -> "Paired":
        (rows,) = folded.rows
        pairs = rows.T.reshape(-1, 2 if devices.is_cpu() else _GPU_RUN, len(rows))
        length = (pairs.any(axis=(1, 2)) * np.arange(1, len(pairs) + 1)).max()
        return cls(pairs, folded.linear[1], length)


def are_paired(terms: int) -> bool:
    return terms <= _MOST_PAIRED_TERMS


def fold(rows: Float[np.ndarray, "p+1 n"], quantile: float, around: Gaussian | None) -> Folded:
    """Fold padded rows. With nothing to fold them `around`, every position scores them all."""
    size, count = len(rows) - 1, rows.shape[1]
    # About four square roots of the rows, in a power of two that divides their padded number.
    length = min(2 ** ((count.bit_length() + 3) // 2), MOST_UNFOLDED)
    shape = (1, count) if count <= MOST_UNFOLDED else (count // length, length)
    centre, factor = around or (np.zeros(size), np.eye(size))
    residuals, reach = np.append(-centre, 1) @ rows, np.zeros(count)
    if around is not None:
        # By Cauchy and Schwarz, a move of one unit changes a residual by at most this.
        widths = np.linalg.norm(factor.T @ rows[:-1], axis=0)
        reach = np.divide(np.abs(residuals), widths, out=np.full(count, np.inf), where=widths > 0)
        order = np.argsort(reach)
        rows, residuals, reach = rows[:, order], residuals[order], reach[order]
    blocks = np.ascontiguousarray(rows.reshape(size + 1, *shape).swapaxes(0, 1))
    signed = (blocks @ np.sign(residuals).reshape(*shape, 1))[..., 0]
    beyond = np.vstack([signed[::-1].cumsum(axis=0)[::-1], np.zeros(size + 1)])
    linear = beyond + (2 * quantile - 1) * rows.sum(axis=1)
    least = reach.reshape(shape).min(axis=1, initial=np.inf)
    return Folded(blocks, linear, least, centre, np.linalg.inv(factor))


def unfolded(rows: Float[Any, "p+1 n"], quantile: Array) -> Folded:
    """The same for a few rows in compiled code, as one block that is always scored."""
    linear, size = (2 * quantile - 1) * rows.sum(axis=1), len(rows) - 1
    nowhere = np.zeros(1), np.zeros(size), np.zeros((size, size))
    return Folded(rows[None], np.array([[0], [1]]) * linear, *nowhere)


def loss(theta: Float[Array, " p"], folded: Folded | Paired) -> Float[Array, ""]:
    """The weighted check loss of all the rows."""
    plane = jnp.append(-theta, 1)
    if isinstance(folded, Paired):
        return _in_pairs(plane, folded)
    if len(folded.rows) == 1:
        return _absolute(plane, folded.rows[0]) + plane @ folded.linear[1]
    return _reached(plane, jax.tree.map(jnp.asarray, folded))


def num_blocks(theta: Float[Array, " p"], folded: Folded) -> Array:
    """How many hold a row whose sign may differ from its sign at the centre."""
    distance = jnp.linalg.norm(folded.metric @ (theta - folded.centre))
    return most((folded.reach <= distance).sum())


def _in_pairs(plane: Array, paired: Paired) -> Array:
    coefficients = list(plane)

    def add(index: Array, total: Array) -> Array:
        pair = jax.lax.dynamic_index_in_dim(
            paired.rows, index, 0, False, allow_negative_indices=False
        )
        residuals = (sum(map(jnp.multiply, coefficients, row), start=jnp.zeros(())) for row in pair)
        return sum(map(jnp.abs, residuals), start=total)

    return jax.lax.fori_loop(0, most(paired.length), add, plane @ paired.linear)


@jax.custom_jvp
def _reached(plane: Array, folded: Folded) -> Array:
    return _total(_absolute, plane, folded, lambda linear: plane @ linear)


@_reached.defjvp
def _(primals: tuple[Array, Folded], tangents: tuple[Array, Folded]) -> tuple[Array, Array]:
    # A loop of varying length has no reverse mode, so the gradient gets a loop of its own.
    plane, folded = primals
    slope = _total(jax.grad(_absolute), plane, folded, lambda linear: linear)
    return slope @ plane, slope @ tangents[0]


def _total(of_block: Any, plane: Array, folded: Folded, of_rest: Any) -> Array:
    count = num_blocks(-plane[:-1], folded)
    return jax.lax.fori_loop(
        0,
        count,
        lambda block, total: total + of_block(plane, folded.rows[block]),
        of_rest(folded.linear[count]),
    )


def _absolute(plane: Array, rows: Any) -> Array:
    """In the rows' own precision, which "highest" stops a GPU from lowering."""
    residuals = jnp.matmul(plane.astype(rows.dtype), rows, precision="highest")
    return jnp.abs(residuals).sum().astype(plane.dtype)


@custom_vmap
def most(count: Array) -> Array:
    """The greatest over any `vmap`, so that proposals share each block in one matrix product."""
    return count


@most.def_vmap
def _(_size: int, _is_batched: Any, counts: Array) -> tuple[Array, bool]:
    return most(counts.max(axis=0)), False
