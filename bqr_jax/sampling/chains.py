"""Run a kernel: a scan over steps, vectorised over chains, in chunks."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.sampling import devices
from bqr_jax.sampling.compilation import program
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import as_keys, in_parallel, key_data, resident, stacked

# Every run is made of chunks of this many steps, so that warm-up and any number of draws share one
# compiled program, and Python gets control back for the progress bar, Ctrl-C and the deadline.
CHUNK = 50

# (key, state, parameters) -> (state, record). It is hashed to find its compiled form, so it must
# hold no arrays: data and tuning arrive in `parameters`.
Step = Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]


@program(static=1)
def run_chunk(step: Step, keys: Array, states: Any, parameters: Any) -> tuple[Any, Any]:
    """Advance every chain by one step per key."""

    def run_chain(keys: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        return jax.lax.scan(lambda state, key: step(key, state, parameters), state, keys)

    if len(keys) > 1:
        return jax.vmap(run_chain)(as_keys(keys), states)
    # Even an axis of length one would make XLA's gathers and scatters slower.
    alone = run_chain(as_keys(keys[0]), jax.tree.map(lambda each: each[0], states))
    return jax.tree.map(lambda each: each[None], alone)


@dataclass
class Chains:
    """A set of chains: their number, random stream, progress bar and length.

    `deadline` is the reading of `time.monotonic` at which they stop.
    """

    count: int
    rng: np.random.Generator
    progress: Progress
    warmup: int = 0
    draws: int = 0
    deadline: float = math.inf

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def run(
        self,
        step: Step,
        states: Any,
        parameters: Any,
        draws: int,
        thinning: int = 1,
        per_thread: int | None = None,
    ) -> tuple[Any, Any]:
        """Give the final states, and every `thinning`-th record with axes (chain, draw, ...).

        There are fewer than `draws` if the deadline passes. On a CPU, `per_thread` chains share a
        thread. One suits a step whose length varies, since under `vmap` all wait for the longest.
        """
        parts = max(n for n in range(1, len(devices.current()) + 1) if self.count % n == 0)
        if per_thread and devices.is_cpu():
            parts = self.count // math.gcd(self.count, per_thread)
        elif parts == 1:
            return self._run_together(step, states, parameters, draws, thinning)
        size, rngs, available = self.count // parts, self.rng.spawn(parts), devices.current()

        def run_part(index: int) -> tuple[Any, Any]:
            some = jax.tree.map(lambda x: x[index * size : (index + 1) * size], states)
            with devices.using((available[index % len(available)],)):
                own = replace(self, count=size, rng=rngs[index])
                return own._run_together(step, some, parameters, draws, thinning)

        # Under a deadline all parts advance at once, so that none is left without draws.
        threads = parts if len(available) > 1 or self.deadline < math.inf else None
        results = in_parallel(run_part, range(parts), self.progress, threads)
        ends, traces = zip(*results, strict=True)
        even = [first_draws(each, min(map(length_of, traces))) for each in traces]
        return stacked(ends, np.concatenate), stacked(even, np.concatenate)

    def _run_together(
        self, step: Step, states: Any, parameters: Any, draws: int, thinning: int
    ) -> tuple[Any, Any]:
        parameters = resident(parameters)
        total, waiting, trace = draws * thinning, [], None
        for done in range(0, total, CHUNK):
            if self.seconds_left <= 0 and trace is not None:
                draws = done // thinning
                break
            keys = key_data(self.rng, self.count, CHUNK)
            states, records = run_chunk(step, keys, states, parameters)
            # One array from the start, since thousands of small ones would fragment the heap.
            if trace is None:
                trace = jax.tree.map(partial(_room, draws), records)
            chosen = range(-(done + 1) % thinning, min(CHUNK, total - done), thinning)
            waiting.append((records, chosen, done // thinning))
            # One chunk stays queued, so the device works while the host collects the one before.
            if len(waiting) > 1 or self.deadline < math.inf:
                self._collect(trace, *waiting.pop(0))
        for each in waiting:
            self._collect(trace, *each)
        return jax.tree.map(np.asarray, states), first_draws(trace, draws)

    def _collect(self, trace: Any, records: Any, chosen: range, start: int) -> None:
        for whole, values in zip(jax.tree.leaves(trace), jax.tree.leaves(records), strict=True):
            whole[:, start : start + len(chosen)] = np.asarray(values).take(chosen, axis=1)
        self.progress.advance(len(chosen) * self.count)


def length_of(trace: Any) -> int:
    """The number of draws in each chain."""
    return jax.tree.leaves(trace)[0].shape[1]


def first_draws(trace: Any, count: int) -> Any:
    return jax.tree.map(lambda each: each[:, :count], trace)


def _room(draws: int, chunk: Array) -> np.ndarray:
    return np.empty((len(chunk), draws, *chunk.shape[2:]), chunk.dtype)
