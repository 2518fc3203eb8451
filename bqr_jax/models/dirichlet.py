"""What every model with a Dirichlet process shares."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.errors import InputError

_MOST_COPIES = 500_000
_MOST_LEFT_OUT = 0.01


def check_rows(design: Design) -> None:
    weights = design.weights
    if design.sampling is None and (is_bad := weights != weights.round()).any():
        raise InputError(
            "A mixture gives each copy of a row its own component, so weights must be whole "
            f'numbers, and one is {weights[is_bad][0]:g}. Use model="laplace" or "joint" for these.'
        )
    if weights.sum() > max(_MOST_COPIES, len(weights)):
        raise InputError(
            f"The weights add up to {weights.sum():,.0f}, and a mixture holds every copy of a row, "
            f'up to {_MOST_COPIES:,}. Use model="laplace" or "joint".'
        )


def stick_weights(gaps: Float[Any, "... k-1"], concentration: Any) -> Float[Any, "... k"]:
    """The weights of a process that is truncated at k components, in NumPy or JAX.

    For a standard exponential gap, `1 - exp(-gap / alpha)` is the stick Beta(1, alpha). Unlike the
    stick, the gap does not round to its bound when alpha is small.
    """
    xp, logs = gaps.__array_namespace__(), -gaps / concentration[..., None]
    one = xp.ones_like(gaps[..., :1])
    sticks = xp.concat([-xp.expm1(logs), one], axis=-1)
    return sticks * xp.concat([one, xp.exp(logs.cumsum(axis=-1))], axis=-1)


def truncated(left_out: Float[np.ndarray, "chain draw ..."]) -> str | None:
    if (mass := left_out.mean(axis=(0, 1)).max()) <= _MOST_LEFT_OUT:
        return None
    return (
        f"the mixture is cut off too soon: its last component holds {mass:.1%} of the weight, in "
        "place of all that would follow. Raise the model's `components`."
    )
