"""Factorisations for NumPy's arrays or JAX's, which are safe under `vmap` on a CPU.

There jaxlib shares a batch of them out to its own threads, and waits. Once every thread is waiting,
as happens with nine terms on two cores, nothing can go on. So on a CPU they are taken in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap


def in_turn(function: Callable, *arrays: Any) -> Any:
    """Call it, and under `vmap` on a CPU do so for one lane after another."""
    return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)


def _factorisation(name: str, **options: Any) -> Callable:
    def call(*arrays: Any) -> Any:
        if all(isinstance(each, np.ndarray) for each in arrays):
            return getattr(np.linalg, name)(*arrays, **options)
        return in_turn(partial(getattr(jax.numpy.linalg, name), **options), *arrays)

    return call


cholesky, eigh, inv, lstsq = map(_factorisation, ("cholesky", "eigh", "inv", "lstsq"))
qr_triangle = _factorisation("qr", mode="r")
