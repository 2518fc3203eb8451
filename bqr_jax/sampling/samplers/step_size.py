"""Tune a step size by stochastic approximation (Andrieu and Thoms 2008).

During warm-up each chain moves its own log step size after every step, by a gain times the gap
between that step's acceptance rate and the target. After a window, the chains pool their values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bqr_jax.sampling.approximation import Gaussian, LogDensity
from bqr_jax.sampling.runtime import AnyArray


class Tuned(NamedTuple):
    """A kernel's own state, and the log of its step size."""

    state: Any
    log_step_size: Float[AnyArray, ""]


class Tuning(NamedTuple):
    """What a step reads that may change without compiling again. `gain` is zero after warm-up."""

    data: Any
    approximation: Gaussian
    gain: float
    extra: Any = None

    def whitened(self, logdensity: LogDensity) -> Callable[[AnyArray], AnyArray]:
        """The log density of a position in the approximation's whitened coordinates."""
        return lambda position: logdensity(self.approximation.colour(position), self.data)


def pooled(log_step_sizes: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, " chain"]:
    """One value for all chains. The median ignores a chain that is stuck in a narrow place."""
    settled = log_step_sizes[:, log_step_sizes.shape[1] // 2 :]
    return np.full(len(settled), np.median(settled.mean(axis=1)))
