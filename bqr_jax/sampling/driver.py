"""The one driver of every model's chains: warm up, sample, judge the draws, and extend the run.

Warm-up runs in windows, as in Stan. After each, the sampler adapts its kernel to the draws, and the
driver chooses how far to thin them. The draws that are returned come from one fixed kernel. Every
choice rests on the draws, so a seed fixes the result unless a deadline cuts the run short.
"""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.sampling.chains import CHUNK, Chains, length_of
from bqr_jax.sampling.convergence import autocorrelation_time, convergence

# A run is extended while it takes more draws than this to make an effective one, in the bulk or in
# the tails. Of the default 4,000 draws, that leaves 444, and an R-hat of 1.008.
_MOST_TIME = 9
_LEAST_GROWTH = 1.2
# A run is given up if it would need over `_HOPELESS` times the most steps that its sampler allows,
# but not before it has taken the share `_FAIR_TRIAL` of them.
_FAIR_TRIAL, _HOPELESS = 1 / 8, 2
# A window with fewer draws than this in each chain is too short to learn from.
_SHORTEST_WINDOW = 8
# Roughly how many times as long a run takes once its kernel has been escalated.
_COSTLIER = 20


class Window(NamedTuple):
    """One of the `total` stretches of warm-up, counted from zero."""

    number: int
    total: int

    @property
    def is_first(self) -> bool:
        return self.number == 0

    @property
    def is_last(self) -> bool:
        return self.number == self.total - 1


class Thinning(NamedTuple):
    """Steps per kept draw: at first and at most. Warm-up aims at this autocorrelation time."""

    first: int = 1
    most: int = 64
    aim: float = 12.0


class Sampler(ABC):
    """A kernel, its adaptation, and the current state of its chains.

    A trace is whatever the kernel records, as arrays with the axes (chain, draw, ...).
    """

    # The share of warm-up that each window takes.
    windows: ClassVar[tuple[float, ...]] = (1 / 3, 1 / 3, 1 / 3)
    thinning = Thinning()

    @abstractmethod
    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        """Move the chains on, and give their trace. With no `window` the kernel must stay fixed."""

    @abstractmethod
    def watched(self, trace: Any) -> Float[np.ndarray, "chain draw d"]:
        """The quantities that must mix."""

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        """Tune the kernel to the trace of a window."""
        return

    def escalate(self, autocorrelation_time: float) -> bool:
        """Change to a costlier kernel if there is one and the chains need it, and say so."""
        return False

    def warmup_aim(self, window: Window) -> float:
        """The autocorrelation time that the draws after this window should have."""
        return self.thinning.aim


def sample(sampler: Sampler, chains: Chains) -> tuple[Any, dict[str, np.ndarray]]:
    """Give the trace of the kept draws, with the chains laid end to end, and their thinning."""
    while True:
        start, thinning = time.monotonic(), warm_up(sampler, chains)
        trace = sampler.advance(chains, chains.draws, thinning, None)
        if length_of(trace) < chains.draws:
            return _cut_short(sampler, chains, trace, thinning)
        # A kernel can pass warm-up, and still stick in a tail that it finds later.
        found = _time_to_converge(sampler, trace)
        has_time = chains.seconds_left > _COSTLIER * (time.monotonic() - start)
        if not (has_time and chains.warmup >= CHUNK and sampler.escalate(found / 4)):
            return _finished(*extend_until_converged(sampler, chains, trace, thinning, found))
        chains.progress.extend(chains.count * (chains.warmup + chains.draws))


def warm_up(sampler: Sampler, chains: Chains) -> int:
    """Adapt the sampler, and give the thinning that its draws need."""
    lengths, thinning = window_lengths(chains.warmup, sampler.windows), sampler.thinning.first
    own, steps, start = chains, 0, time.monotonic()
    for number, length in enumerate(lengths):
        if own.seconds_left <= 0:
            break
        window = Window(number, len(lengths))
        trace = sampler.advance(own, length, thinning, window)
        steps += length_of(trace) * thinning
        if window.is_first:
            # Compiling is over. Of any time that is left, half is saved for the draws.
            own = replace(chains, deadline=((start := time.monotonic()) + chains.deadline) / 2)
            trace = jax.tree.map(lambda each: each[:, each.shape[1] // 2 :], trace)
        if length_of(trace) < _SHORTEST_WINDOW:
            continue
        found = autocorrelation_time(sampler.watched(trace))
        sampler.adapt(trace, window, chains.count * length_of(trace) / found)
        if window.is_first:
            continue
        if own.seconds_left <= 0 or not sampler.escalate(found):
            # Half of the most is left for doubling.
            wanted = math.ceil(thinning * min(found / sampler.warmup_aim(window), 4))
            thinning = max(min(wanted, sampler.thinning.most // 2), 1)
        elif window.is_last:
            chains.progress.extend(chains.count * chains.warmup)
            return warm_up(sampler, chains)
        else:
            thinning = sampler.thinning.first
    # If time is short, thin no further than leaves a few chunks of draws to summarise.
    affordable = chains.seconds_left * max(steps, 1) / max(time.monotonic() - start, 1e-9)
    return int(np.clip(affordable / (4 * CHUNK), 1, thinning))


def extend_until_converged(
    sampler: Sampler, chains: Chains, trace: Any, thinning: int, found: float
) -> tuple[Any, np.ndarray]:
    """Lengthen the run by as much as its draws fall short, and keep evenly spaced ones.

    This gives their trace, and the number of steps that led to each from the one before.
    """
    kept, places, most = trace, np.arange(chains.draws), sampler.thinning.most * chains.draws
    while found > _MOST_TIME and chains.seconds_left > 0:
        length, shortfall = length_of(trace), found / _MOST_TIME
        wanted = CHUNK * math.ceil(length * max(shortfall, _LEAST_GROWTH) / CHUNK)
        wanted, spent = min(wanted, 2 * chains.draws, most // thinning), length * thinning / most
        if wanted <= length or (spent >= _FAIR_TRIAL and spent * shortfall > _HOPELESS):
            break
        del kept
        chains.progress.extend(chains.count * (wanted - length))
        trace = jax.tree.map(_join, trace, sampler.advance(chains, wanted - length, thinning, None))
        if length_of(trace) == 2 * chains.draws:
            trace, thinning = _take(trace, np.arange(1, 2 * chains.draws, 2)), 2 * thinning
        places = np.arange(1, chains.draws + 1) * length_of(trace) // chains.draws - 1
        found = _time_to_converge(sampler, kept := _take(trace, places))
    return kept, thinning * np.diff(places, prepend=-1)


def window_lengths(warmup: int, shares: tuple[float, ...]) -> list[int]:
    """Windows end with a chunk, since the rest of one would be run and thrown away."""
    ends = CHUNK * np.round(warmup * np.cumsum(shares[:-1]) / CHUNK).astype(int)
    return np.diff(np.unique([0, *ends[ends <= warmup - CHUNK // 2], warmup])).tolist()


def end_to_end(trace: Any) -> Any:
    """Merge the axes of chains and draws."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), trace)


def _time_to_converge(sampler: Sampler, trace: Any) -> float:
    """Draws per effective draw for the worst quantity, judged on bulk, tails and R-hat."""
    if length_of(trace) < CHUNK:
        return 1.0
    draws = sampler.watched(trace)
    (bulk, tail, r_hat), (chains, length, _) = convergence(draws), draws.shape
    # R-hat implies a time too, from the spread of the half chains' means.
    between = 1 + length // 2 * (r_hat**2 - 1)
    times = np.fmax.reduce([chains * length / bulk, chains * length / tail, between])
    return float(np.fmax.reduce(times, initial=1))


def _cut_short(sampler: Sampler, chains: Chains, trace: Any, thinning: int) -> tuple[Any, Any]:
    """Past the deadline, one unthinned chunk is run if there are too few draws to summarise."""
    if length_of(trace) < (least := min(chains.draws, CHUNK)):
        trace, thinning = sampler.advance(replace(chains, deadline=math.inf), least, 1, None), 1
    return _finished(trace, thinning)


def _finished(trace: Any, thinning: int | np.ndarray) -> tuple[Any, dict[str, np.ndarray]]:
    steps = np.broadcast_to(thinning, jax.tree.leaves(trace)[0].shape[:2])
    return end_to_end(trace), {"thinning": steps.flatten()}


def _take(trace: Any, places: np.ndarray) -> Any:
    return jax.tree.map(lambda each: each.take(places, axis=1), trace)


def _join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([first, second], axis=1)
