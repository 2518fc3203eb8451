"""The one loop that runs every sampler: a scan over steps, vectorised over chains, in chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.sampling import devices, lockstep
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import as_keys, in_parallel, key_data

# Every run is made of chunks of this many steps, so that warm-up and any number of draws share one
# compiled program, and Python gets control back for the progress bar and Ctrl-C.
CHUNK = 50
_MOST_SENT = 4096

# (key, state, parameters) -> (state, record). It is hashed to find its compiled form, so it must
# hold no arrays: data and tuning arrive in `parameters`.
Step = Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]


@partial(jax.jit, static_argnames="step")
def run_chunk(step: Step, keys: Array, states: Any, parameters: Any) -> tuple[Any, Any]:
    """Advance every chain by one step per key."""

    def run_chain(keys: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        return jax.lax.scan(lambda state, key: step(key, state, parameters), state, keys)

    return jax.vmap(run_chain)(as_keys(keys), states)


@dataclass
class Chains:
    """The random stream and the progress bar of one set of chains, which each advance it."""

    count: int
    rng: np.random.Generator
    progress: Progress

    def run(
        self, step: Step, states: Any, parameters: Any, num_draws: int, thinning: int = 1
    ) -> tuple[Any, Any]:
        """Give the final states, and every `thinning`-th record with axes (chain, draw, ...)."""
        shards = max(n for n in range(1, len(devices.current()) + 1) if self.count % n == 0)
        if shards > 1:
            return self._in_parts(shards, step, states, parameters, num_draws, thinning)
        advance: Callable = run_chunk
        if team := lockstep.team():
            advance = partial(team.call, run_chunk)
        else:
            parameters = jax.tree.map(_resident, parameters)
        total, waiting, kept = num_draws * thinning, [], None
        for done in range(0, total, CHUNK):
            keys = key_data(self.rng, self.count, CHUNK)
            states, records = advance(step, keys, states, parameters)
            # One array from the start, since thousands of small ones would fragment the heap.
            if kept is None:
                kept = jax.tree.map(partial(_room, num_draws), records)
            chosen = range(-(done + 1) % thinning, min(CHUNK, total - done), thinning)
            waiting.append((records, chosen, done // thinning))
            # One chunk stays queued, so the device works while the host collects the one before.
            if len(waiting) > 1:
                self._collect(kept, *waiting.pop(0))
        self._collect(kept, *waiting.pop())
        return jax.tree.map(np.asarray, states), kept

    def run_apart(
        self,
        step: Step,
        states: Any,
        parameters: Any,
        num_draws: int,
        thinning: int = 1,
        together: int = 1,
    ) -> tuple[Any, Any]:
        """As `run`, with a thread for every `together` chains on a CPU.

        One chain a thread suits a step whose length varies: under `vmap` all wait for the longest.
        """
        if lockstep.team() or not devices.is_cpu():
            return self.run(step, states, parameters, num_draws, thinning)
        count = self.count // math.gcd(self.count, together)
        return self._in_parts(count, step, states, parameters, num_draws, thinning)

    def _in_parts(self, count: int, step: Step, states: Any, *rest: Any) -> tuple[Any, Any]:
        """Chains never need to talk, so each part gets a thread and a device in turn."""
        size, rngs, available = self.count // count, self.rng.spawn(count), devices.current()

        def run_part(index: int) -> tuple[Any, Any]:
            some = jax.tree.map(lambda x: x[index * size : (index + 1) * size], states)
            with devices.using((available[index % len(available)],)):
                return Chains(size, rngs[index], self.progress).run(step, some, *rest)

        threads = count if len(available) > 1 else None
        parts = in_parallel(run_part, range(count), self.progress, threads)
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def _collect(self, kept: Any, records: Any, chosen: range, start: int) -> None:
        for whole, values in zip(jax.tree.leaves(kept), jax.tree.leaves(records), strict=True):
            whole[:, start : start + len(chosen)] = np.asarray(values).take(chosen, axis=1)
        self.progress.advance(len(chosen) * self.count)


def _resident(value: Any) -> Any:
    """On a CPU, a small array is sooner passed with every call than placed once."""
    is_small = devices.is_cpu() and np.size(value) <= _MOST_SENT
    return value if is_small else jax.device_put(value)


def _room(num_draws: int, chunk: Array) -> np.ndarray:
    return np.empty((len(chunk), num_draws, *chunk.shape[2:]), chunk.dtype)
