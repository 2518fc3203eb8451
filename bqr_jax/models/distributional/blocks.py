"""The likelihood of many rows, a block at a time, so that its work stays in a CPU's cache."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from bqr_jax.models.distributional import model
from bqr_jax.models.distributional.model import Parameters, Posterior
from bqr_jax.sampling import devices
from bqr_jax.sampling.runtime import stacked

# Past the most, every padded number of rows is a multiple of the length.
_LENGTH, _MOST_UNCUT = 4096, 16384


def cut(target: Posterior) -> Posterior:
    """With a new first axis of blocks in every array, if the rows are many."""
    count = len(target.observed.weights)
    if count <= _MOST_UNCUT or not devices.is_cpu():
        return target

    def part(start: int) -> Posterior:
        def take(rows: Any) -> Any:
            return jax.tree.map(lambda x: x[..., start : start + _LENGTH] if x.ndim else x, rows)

        factors = (x._replace(codes=take(x.codes), columns=take(x.columns)) for x in target.factors)
        parts, observed = take((target.parts, target.observed))
        return target._replace(parts=parts, factors=tuple(factors), observed=observed)

    starts = range(0, np.flatnonzero(target.observed.weights)[-1] + 1, _LENGTH)
    return stacked(list(map(part, starts)))


def log_likelihood(at: Parameters, rows: Posterior) -> Array:
    """Of a posterior that has been through `cut`."""
    return model.log_likelihood(at, rows) if rows.observed.weights.ndim == 1 else _total(at, rows)


@jax.custom_jvp
def _total(at: Parameters, blocks: Posterior) -> Array:
    return jax.lax.map(partial(model.log_likelihood, at), blocks).sum()


@_total.defjvp
def _(primals: tuple[Parameters, Posterior], tangents: tuple[Parameters, Any]) -> tuple[Any, Any]:
    """JAX's own derivative would keep every block's intermediate values for a second pass."""
    at, blocks = primals
    each = jax.lax.map(partial(jax.value_and_grad(model.log_likelihood), at), blocks)
    total, slopes = jax.tree.map(partial(jnp.sum, axis=0), each)
    return total, ravel_pytree(slopes)[0] @ ravel_pytree(tangents[0])[0]
