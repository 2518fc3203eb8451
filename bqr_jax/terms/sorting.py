"""Sort floats in compiled code as whole numbers, which XLA does several times faster.

A value's bits are read as an integer that sorts alike, and its place is written over the last of
them. So values that agree to about twelve digits count as tied.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

GREATEST_KEY = np.int64(2**63 - 1)


def argsort(values: Float[Any, " n"]) -> Int[Any, " n"]:
    """For NumPy's arrays or JAX's."""
    return values.argsort() if isinstance(values, np.ndarray) else unpacked(sorted_keys(values))[1]


def sorted_keys(values: Float[Array, " n"]) -> Int[Array, " n"]:
    return jax.lax.sort(packed(values, jnp.arange(len(values))), is_stable=False)


def packed(values: Float[Array, " n"], places: Int[Array, " n"]) -> Int[Array, " n"]:
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    return jnp.where(bits < 0, bits ^ GREATEST_KEY, bits) & ~_place_bits(len(values)) | places


def unpacked(keys: Int[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Integers that are equal where the values tie, and the places."""
    mask = _place_bits(len(keys))
    return keys & ~mask, (keys & mask).astype(jnp.int32)


def _place_bits(count: int) -> int:
    return 2 ** (count - 1).bit_length() - 1
