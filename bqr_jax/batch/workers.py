"""Fit a batch's chunks on this machine, with only a few of them in existence at a time."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

from joblib import cpu_count as cores

from bqr_jax.batch.chunk import fit_chunk
from bqr_jax.batch.job import Job
from bqr_jax.data.splitting import Member, Split
from bqr_jax.sampling import devices
from bqr_jax.sampling.progress import Progress
from bqr_jax.storage.outcome import Outcome

# The members that are fitted together. Their rows are gathered only when their turn comes.
Chunk: TypeAlias = list[Member]

_WAKING_SECONDS = 1.0
# While one thread's program runs on a GPU, the others prepare and summarise.
THREADS_PER_GPU = 4


class Local:
    """Runs chunks in threads: one per core, and at least one per device."""

    def __init__(self, device: Any, suits_gpu: bool) -> None:
        self._devices = devices.resolve(device, suits_gpu)
        self.is_cpu = self._devices[0].platform == "cpu"
        on_cpu, on_gpu = max(cores(), len(self._devices)), THREADS_PER_GPU * len(self._devices)
        self.count = self.sharing_memory = on_cpu if self.is_cpu else on_gpu

    def run(
        self, job: Job, split: Split, chunks: list[Chunk], progress: Progress
    ) -> Iterator[list[Outcome]]:
        job = replace(job, settings=replace(job.settings, progress=progress))
        free = [self._devices[thread % len(self._devices)] for thread in range(self.count)]
        pool, is_crowded = ThreadPoolExecutor(self.count), len(chunks) >= self.count

        def fit(chunk: Chunk) -> list[Outcome]:
            device = free.pop(0)
            try:
                return fit_chunk(job, split.only(chunk), device, is_crowded=is_crowded)
            finally:
                free.append(device)

        try:
            # With one chunk queued, no thread is idle while another's results are written.
            for _, future in completed(
                lambda x: pool.submit(fit, x), chunks, lambda: self.count + 1
            ):
                yield future.result()
        finally:
            progress.cancel()
            pool.shutdown(cancel_futures=True)


def completed(
    submit: Callable[[Chunk], Future], chunks: Iterable[Chunk], most: Callable[[], int]
) -> Iterator[tuple[Chunk, Future]]:
    """Yield chunks as they finish, with at most `most()` submitted and not yet yielded."""
    waiting, running = iter(chunks), dict[Future, Chunk]()
    while True:
        room = max(most() - len(running), 0)
        running |= {submit(chunk): chunk for chunk in islice(waiting, room)}
        if not running:
            return
        # The wait is short, so that new workers are noticed, and on Windows Ctrl-C too.
        for finished in islice(wait(running, _WAKING_SECONDS, FIRST_COMPLETED).done, 1):
            yield running.pop(finished), finished
