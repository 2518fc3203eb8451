"""Where chunks are fitted: in threads on this machine's devices, or on a Dask cluster."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from dataclasses import replace
from itertools import cycle
from typing import Any

from bqr_jax.batch.chunk import Job, fit_chunk
from bqr_jax.data.splitting import Split
from bqr_jax.errors import InputError
from bqr_jax.results.outcome import Outcome
from bqr_jax.sampling import devices
from bqr_jax.sampling.progress import Progress


class Local:
    """Runs chunks in threads: one per core, and at least one per device. Devices take turns."""

    def __init__(self, device: Any) -> None:
        self._devices = devices.resolve(device)
        self.is_cpu = self._devices[0].platform == "cpu"
        # With two threads for a GPU, one prepares and summarises while the other's program runs.
        on_cpu, on_gpu = max(devices.cores(), len(self._devices)), 2 * len(self._devices)
        self.count = self.sharing_memory = on_cpu if self.is_cpu else on_gpu

    def run(self, job: Job, chunks: Sequence[Split], progress: Progress) -> Iterator[list[Outcome]]:
        job = replace(job, settings=replace(job.settings, progress=progress))
        is_crowded = len(chunks) >= self.count
        pool = ThreadPoolExecutor(self.count)
        try:
            yield from _results(
                pool.submit(fit_chunk, job, chunk, device, is_crowded=is_crowded)
                for chunk, device in zip(chunks, cycle(self._devices))
            )
        finally:
            progress.cancel()
            pool.shutdown(cancel_futures=True)


class Cluster:
    """Runs chunks on Dask, which reruns a lost worker's chunks with the same seeds and draws."""

    sharing_memory = 1

    def __init__(self, client: Any, device: Any) -> None:
        if not hasattr(client, "get_executor"):
            raise InputError(
                f"`client` must be a dask.distributed.Client, not {type(client).__name__}. Install "
                '"bqr-jax[dask]", and pass Client(cluster).'
            )
        self._client, self._device = client, devices.check_name(device)
        self.is_cpu = device != "gpu"
        self.count = max(1, sum(client.nthreads().values()))

    def run(self, job: Job, chunks: Sequence[Split], progress: Progress) -> Iterator[list[Outcome]]:
        job = replace(job, settings=replace(job.settings, progress=False))
        pool = self._client.get_executor(pure=False)
        try:
            yield from _results(pool.submit(fit_chunk, job, each, self._device) for each in chunks)
        finally:
            pool.shutdown(wait=False)


def _results(futures: Iterable[Future]) -> Iterator[list[Outcome]]:
    """Yield results as they finish. A list of the futures would keep every chunk's draws alive."""
    return (future.result() for future in as_completed(futures))
