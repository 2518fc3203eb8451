"""Run the ordinary fits of many data sets at once, with their compiled chunks under one `vmap`.

Warm-up is Python that decides for itself how long each chain runs. So each fit has a thread, which
waits whenever it needs a chunk. Once all are waiting, those that need the same program get it.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any

from bqr_jax.sampling import lanes
from bqr_jax.sampling.compilation import shape_of
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import Item, Result, crowded, in_parallel

_team: ContextVar["Team | None"] = ContextVar("team", default=None)


def team() -> "Team | None":
    """The team that batches this thread's compiled calls, or None outside `fit_many`."""
    return _team.get()


def in_lockstep(
    function: Callable[[Item], Result], items: Sequence[Item], width: int, progress: Progress
) -> list[Result]:
    """Map with `width` items under way at a time. The next takes the lane of one that ends."""
    if width == 1 or not items:
        return [function(item) for item in items]
    size, queue, results = min(width, len(items)), iter(enumerate(items)), {}
    members, all_begun = Team(width, size), threading.Barrier(size)

    def work(_: int) -> None:
        # An early error would cancel a thread that had not begun, and the rest would wait for it.
        all_begun.wait()
        token = _team.set(members)
        try:
            # A fit's own threads would be no part of the team.
            with crowded():
                for index, item in queue:
                    results[index] = function(item)
        finally:
            _team.reset(token)
            members.leave()

    in_parallel(work, range(size), progress, threads=size)
    return [results[index] for index in range(len(items))]


class Team:
    """Threads that share a program's lanes."""

    def __init__(self, width: int, size: int) -> None:
        self._width, self._running, self._lock = width, size, threading.Lock()
        self._waiting: dict[Any, list[tuple[Any, Future]]] = defaultdict(list)

    def call(self, function: Callable, static: Hashable, *arguments: Any) -> Any:
        """`function(static, *arguments)`, once the others are ready to share it."""
        future: Future = Future()
        with self._lock:
            self._waiting[function, static, shape_of(arguments)].append((arguments, future))
        self.leave()
        return future.result()

    def leave(self) -> None:
        """Stop counting this thread as running. The last to stop serves the longest queue."""
        with self._lock:
            self._running -= 1
            if self._running or not self._waiting:
                return
            program = max(self._waiting, key=lambda each: len(self._waiting[each]))
            arguments, futures = zip(*self._waiting.pop(program), strict=True)
            self._running = len(futures)
        try:
            found = lanes.across(*program[:2], *lanes.stacked(arguments, self._width))
            results = lanes.unstacked(found, len(futures))
        except BaseException as error:
            for future in futures:
                future.set_exception(error)
        else:
            for future, result in zip(futures, results, strict=True):
                future.set_result(result)
