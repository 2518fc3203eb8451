"""Sample a log density with the composite kernel, after a warm-up that chooses its moves.

Warm-up runs in stages. After each, the proposal is refitted to the draws; if the chains mixed
slowly, the Hamiltonian move is switched on, and after that the draws are thinned. Every choice
rests on the draws and never on a clock, so a seed fixes the result. The draws that are
returned come from one fixed kernel.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import composite
from bqr_jax.kernels.composite import CompositeInfo, CompositeState
from bqr_jax.sampling.approximation import Gaussian, LogDensity, match_draws, score
from bqr_jax.sampling.chains import CHUNK, Chains
from bqr_jax.sampling.convergence import autocorrelation_time

_STAGES = (0.2, 0.2, 0.2, 0.4)
_SHORTEST_RUN = 50  # too few draws to learn from, below this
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


class _Sampler(NamedTuple):
    """Where the chains are, and all that warm-up has chosen so far."""

    states: CompositeState
    moves: Moves
    parameters: Parameters
    thinning: int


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
    starts = 1.5 * chains.rng.standard_normal((chains.count, size))
    sampler = _Sampler(
        CompositeState(starts, score(logdensity, approximation.colour(starts), data)[0]),
        Moves(logdensity, num_blocks, is_local=False),
        _with_step_size(data, approximation, size**-0.25),
        thinning=1,
    )
    while True:
        sampler, is_settled = _warm_up(chains, sampler, warmup)
        if is_settled:
            sampler, path, info = _run(chains, sampler, draws)
            # The independence move can pass warm-up and still stick in a tail that it finds later.
            can_improve = not sampler.moves.is_local and min(warmup, draws) >= _SHORTEST_RUN
            if not can_improve or _autocorrelation_time(path.position) <= 2 * _SLOW:
                break
        sampler = _with_local_move(sampler)
        chains.progress.extend(chains.count * (warmup + draws * is_settled))

    stats = info._asdict() | {
        "thinning": np.full(path.logdensity.shape, sampler.thinning),
        "blocks": np.full(path.logdensity.shape, num_blocks),
    }
    return Sample(sampler.parameters.approximation.colour(path.position), path.logdensity, stats)


def _warm_up(chains: Chains, sampler: _Sampler, warmup: int) -> tuple[_Sampler, bool]:
    """Run the stages. It is not settled if the need for the local move showed only in the last."""
    if warmup < _SHORTEST_RUN:
        return (_run(chains, sampler, warmup)[0] if warmup else sampler), True

    ends = np.round(warmup * np.cumsum(_STAGES)).astype(int)
    for stage, length in enumerate(np.diff(ends, prepend=0)):
        is_first, is_last = stage == 0, stage == len(_STAGES) - 1
        sampler, whitened = _run_stage(chains, sampler, length)
        whitened = whitened[:, length // 5 :] if is_first else whitened
        slowness = _autocorrelation_time(whitened)
        if not is_last:
            sampler = _refitted(sampler, whitened, slowness)
        if is_first:
            continue
        if sampler.moves.is_local or slowness <= _SLOW:
            thinning = math.ceil(sampler.thinning * slowness / _BRISK)
            sampler = sampler._replace(thinning=min(thinning, _MOST_THINNING))
        elif is_last:
            return sampler, False
        else:
            sampler = _with_local_move(sampler)
    return sampler, True


def _run(
    chains: Chains, sampler: _Sampler, length: int
) -> tuple[_Sampler, CompositeState, CompositeInfo]:
    states, (path, info) = chains.run(
        sampler.moves, sampler.states, sampler.parameters, length, sampler.thinning
    )
    return sampler._replace(states=states), path, info


def _run_stage(chains: Chains, sampler: _Sampler, length: int) -> tuple[_Sampler, np.ndarray]:
    """Run `length` draws, steering the local move's step size after each window."""
    window = CHUNK if sampler.moves.is_local else length
    paths = []
    for done in range(0, length, window):
        sampler, path, info = _run(chains, sampler, min(window, length - done))
        paths.append(path.position)
        if sampler.moves.is_local:
            data, approximation, step_size, _ = sampler.parameters
            step_size *= math.exp(2.5 * (info.local_acceptance_rate.mean() - _TARGET_ACCEPTANCE))
            sampler = sampler._replace(parameters=_with_step_size(data, approximation, step_size))
    return sampler, np.concatenate(paths, axis=1)


def _refitted(sampler: _Sampler, whitened: np.ndarray, slowness: float) -> _Sampler:
    old = sampler.parameters.approximation
    new = match_draws(old, whitened, whitened[..., 0].size / slowness)
    return sampler._replace(
        states=sampler.states._replace(position=new.whiten(old.colour(sampler.states.position))),
        parameters=sampler.parameters._replace(approximation=new),
    )


def _with_local_move(sampler: _Sampler) -> _Sampler:
    return sampler._replace(moves=replace(sampler.moves, is_local=True), thinning=1)


def _with_step_size(data: Any, approximation: Gaussian, step_size: float) -> Parameters:
    # A quarter of an orbit, pi / 2, decorrelates a standard normal.
    steps = np.clip(math.ceil(math.pi / 2 / step_size), 3, _MOST_INTEGRATION_STEPS)
    return Parameters(data, approximation, np.float64(step_size), np.int64(steps))


def _autocorrelation_time(whitened: np.ndarray) -> float:
    """Steps per effective draw, for the slowest coordinate or the distance from the centre."""
    radius = np.linalg.norm(whitened, axis=-1, keepdims=True)
    return autocorrelation_time(np.concatenate([whitened, radius], axis=-1))
