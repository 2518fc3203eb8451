"""What every model with a Dirichlet process shares."""

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.errors import InputError
from bqr_jax.sampling.runtime import AnyArray

_MOST_COPIES = 500_000
_MOST_LEFT_OUT = 0.01


def check_rows(design: Design) -> None:
    weights = design.weights
    if design.clusters is not None:
        raise InputError(
            "A mixture takes its rows to be independent, and cannot allow for `cluster`. "
            'Leave it out, or use model="laplace".'
        )
    if (is_bad := weights != weights.round()).any():
        raise InputError(
            "A mixture gives each copy of a row its own component, so weights must be whole "
            f'numbers, and one is {weights[is_bad][0]:g}. Use model="laplace" or "joint" for these.'
        )
    if weights.sum() > max(_MOST_COPIES, len(weights)):
        raise InputError(
            f"The weights add up to {weights.sum():,.0f}, and a mixture holds every copy of a row, "
            f'up to {_MOST_COPIES:,}. Use model="laplace" or "joint".'
        )


def draw_weights(concentration: np.ndarray, components: int, rng: np.random.Generator) -> AnyArray:
    """Weights from the truncated prior, along a new last axis."""
    gaps = rng.exponential(size=(components - 1, *concentration.shape)) / concentration
    return -np.diff(np.exp(-np.moveaxis(gaps.cumsum(axis=0), 0, -1)), prepend=1, append=0)


def truncated(left_out: Float[np.ndarray, "chain draw ..."]) -> str | None:
    if (mass := left_out.mean(axis=(0, 1)).max()) <= _MOST_LEFT_OUT:
        return None
    return (
        f"the mixture is cut off too soon: its last component holds {mass:.1%} of the weight, in "
        "place of all that would follow. Raise the model's `components`."
    )
