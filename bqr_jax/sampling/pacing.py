"""How long to run a sampler whose single steps are too alike to keep."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.sampling.chains import CHUNK, Chains
from bqr_jax.sampling.convergence import autocorrelation_time

# Draws per effective draw that thinning aims for, and above which a run is doubled.
_BRISK, _SLOW = 5.0, 4.5


def stages(warmup: int, shares: Sequence[float]) -> list[int]:
    """A short warm-up has too few draws to learn from, and only sets the step size."""
    if warmup < CHUNK:
        return [warmup] * (warmup > 0)
    return np.diff(np.round(warmup * np.cumsum(shares)).astype(int), prepend=0).tolist()


def slowness(draws: Float[np.ndarray, "chain draw d"]) -> float:
    """Draws per effective draw: by autocorrelation, or by how far apart the half chains lie."""
    half = draws.shape[1] // 2
    means = draws[:, : 2 * half].reshape(-1, half, draws.shape[-1]).mean(axis=1)
    apart = half * means.var(axis=0, ddof=1) / np.maximum(draws.var(axis=(0, 1)), 1e-300)
    # From a few means that estimate is noisy, so it counts only when it is twice the other.
    return max(autocorrelation_time(draws), apart.max() / 2)


def next_thinning(thinning: int, slow: float, most: int) -> int:
    """The thinning for the next stage of warm-up, which leaves room to double."""
    return max(min(math.ceil(thinning * min(slow / _BRISK, 4)), most // 2), 1)


def until_brisk(
    run: Callable[[Any, int, int], tuple[Any, Any]],
    slowness_of: Callable[[Any], float],
    state: Any,
    chains: Chains,
    draws: int,
    thinning: int,
    most: int,
) -> tuple[Any, int]:
    """Double `run(state, draws, thinning)` and thin it by two, while its records are too alike."""
    state, kept = run(state, draws, thinning)
    while draws >= CHUNK and 2 * thinning <= most and slowness_of(kept) > _SLOW:
        chains.progress.extend(chains.count * draws)
        state, more = run(state, draws, thinning)
        kept = jax.tree.map(_every_other, kept, more)
        del more
        thinning *= 2
    return kept, thinning


def _every_other(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([first[:, 1::2], second[:, 1 - first.shape[1] % 2 :: 2]], axis=1)
