"""Sample a log density with the composite kernel, after a warm-up that chooses its moves.

Warm-up runs in stages. After each, the proposal is refitted to the draws; if the chains mixed
slowly, the Hamiltonian move is switched on, and after that the draws are thinned. Every choice
rests on the draws and never on a clock, so a seed fixes the result. Nothing adapts after warm-up.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.diagnostics import effective_sample_size

from bqr_jax.kernels import composite, student_t
from bqr_jax.kernels.composite import CompositeInfo, CompositeState
from bqr_jax.sampling.approximation import Gaussian, LogDensity, match_draws, score
from bqr_jax.sampling.chains import CHUNK, Chains

_STAGES = (0.2, 0.2, 0.2, 0.4)
_MOST_IN_ONE_BLOCK = 20
_BLOCK_SIZE = 6
_TARGET_ACCEPTANCE = 0.75
_MOST_INTEGRATION_STEPS = 24
_MOST_THINNING = 16
# Steps per effective draw above which the local move is added, and that thinning aims for.
_SLOW = 3.5
_BRISK = 2.5


class Parameters(NamedTuple):
    """What a step reads that may change without compiling again."""

    data: Any
    approximation: Gaussian
    step_size: np.float64
    num_integration_steps: np.int64


@dataclass(frozen=True)
class Moves:
    """The composite kernel on the whitened target, as a step for `Chains.run`."""

    logdensity: LogDensity
    num_blocks: int
    is_local: bool

    def __call__(
        self, rng_key: PRNGKeyArray, state: CompositeState, parameters: Parameters
    ) -> tuple[CompositeState, tuple[CompositeState, CompositeInfo]]:
        data, approximation, *tuning = parameters

        def whitened(position: Array) -> Array:
            return self.logdensity(approximation.colour(position), data)

        kernel = composite.build_kernel(self.num_blocks, self.is_local)
        state, info = kernel(rng_key, state, whitened, *tuning)
        return state, (state, info)


class Sample(NamedTuple):
    """Draws with their log densities, and statistics of the sampler at each."""

    positions: Float[np.ndarray, "chain draw d"]
    logdensities: Float[np.ndarray, "chain draw"]
    stats: dict[str, Float[np.ndarray, "chain draw"]]


def sample(
    logdensity: LogDensity,
    data: Any,
    approximation: Gaussian,
    chains: Chains,
    warmup: int,
    draws: int,
) -> Sample:
    """Warm up and sample, from starting points dispersed around `approximation`."""
    size = len(approximation.mean)
    num_blocks = 1 if size <= _MOST_IN_ONE_BLOCK else math.ceil(size / _BLOCK_SIZE)
    moves = Moves(logdensity, num_blocks, is_local=False)
    parameters = _with_step_size(data, approximation, size**-0.25)
    starts = 2 * student_t.SCALE * chains.rng.standard_normal((chains.count, size))
    states = CompositeState(starts, score(logdensity, approximation.colour(starts), data)[0])

    thinning = 1
    ends = np.round(warmup * np.cumsum(_STAGES)).astype(int)
    for stage, length in enumerate(np.diff(ends, prepend=0)):
        if length == 0:
            continue
        states, parameters, whitened = _run_stage(
            chains, moves, states, parameters, length, thinning
        )
        if length < 10:
            continue
        whitened = whitened[:, length // 5 :] if stage == 0 else whitened
        slowness = _autocorrelation_time(whitened)
        if stage < len(_STAGES) - 1:
            old = parameters.approximation
            new = match_draws(old, whitened, whitened[..., 0].size / slowness)
            states = states._replace(position=new.whiten(old.colour(states.position)))
            parameters = parameters._replace(approximation=new)
        if slowness > _SLOW and not moves.is_local and 0 < stage < len(_STAGES) - 1:
            moves = replace(moves, is_local=True)
        elif stage > 0:
            thinning = min(math.ceil(thinning * slowness / _BRISK), _MOST_THINNING)

    _, (path, info) = chains.run(moves, states, parameters, draws, thinning)
    stats = info._asdict() | {
        "thinning": np.full(path.logdensity.shape, thinning),
        "blocks": np.full(path.logdensity.shape, num_blocks),
    }
    return Sample(parameters.approximation.colour(path.position), path.logdensity, stats)


def _run_stage(
    chains: Chains,
    moves: Moves,
    states: CompositeState,
    parameters: Parameters,
    length: int,
    thinning: int,
) -> tuple[CompositeState, Parameters, np.ndarray]:
    """Run `length` draws, steering the local move's step size after each window."""
    window = CHUNK if moves.is_local else length
    paths = []
    for done in range(0, length, window):
        states, (path, info) = chains.run(
            moves, states, parameters, min(window, length - done), thinning
        )
        paths.append(path.position)
        if moves.is_local:
            excess = info.local_acceptance_rate.mean() - _TARGET_ACCEPTANCE
            step_size = parameters.step_size * math.exp(2.5 * excess)
            parameters = _with_step_size(parameters.data, parameters.approximation, step_size)
    return states, parameters, np.concatenate(paths, axis=1)


def _with_step_size(data: Any, approximation: Gaussian, step_size: float) -> Parameters:
    # A quarter of an orbit, pi / 2, decorrelates a standard normal.
    steps = np.clip(math.ceil(math.pi / 2 / step_size), 3, _MOST_INTEGRATION_STEPS)
    return Parameters(data, approximation, np.float64(step_size), np.int64(steps))


def _autocorrelation_time(whitened: np.ndarray) -> float:
    """Steps per effective draw, for the slowest coordinate or the distance from the centre."""
    radius = np.linalg.norm(whitened, axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(np.concatenate([whitened, radius], axis=-1))
    count = whitened[..., 0].size
    return float(np.clip(np.nan_to_num(count / sizes, nan=count).max(), 1, count))
