"""Fit a batch's chunks on Dask, which reruns a lost worker's with the same seeds and draws."""

import os
import secrets
import socket
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

from distributed import KilledWorker, WorkerPlugin, get_worker

from bqr_jax.batch.chunk import fit_chunk
from bqr_jax.batch.job import Job
from bqr_jax.batch.workers import Chunk, completed
from bqr_jax.data.splitting import Member, Shared, Split
from bqr_jax.errors import warn
from bqr_jax.sampling import devices
from bqr_jax.sampling.progress import Progress
from bqr_jax.storage.outcome import Outcome

_KILLED = (
    "Every worker that fitted its chunk died, most likely for lack of memory. Lower `memory`, or "
    "give the workers more, and run the batch again."
)


class Hardware(NamedTuple):
    """What a worker would fit on. Workers with equal values see the same cards."""

    host: str
    visible: str | None
    cards: int


@dataclass
class Briefing(WorkerPlugin):
    """What Dask gives once to every worker, including any that starts or restarts later."""

    job: Job
    shared: Shared | None
    device: str
    cards: Mapping[Hashable, int]

    def setup(self, worker: Any) -> None:
        _take_memory_as_needed(worker)


class Cluster:
    sharing_memory = 1

    def __init__(self, client: Any, device: Any, suits_gpu: bool) -> None:
        self._client, self._device = client, devices.check_name(device)
        self._cards: dict[Hashable, int] = {}
        if not client.nthreads():
            # There must be a worker to look at, and an adaptive cluster starts none without a task.
            client.submit(os.getpid, pure=False).result()
        if device != "cpu":
            found = dict(client.run(_hardware, device, suits_gpu).values())
            # Chunks are sized for one kind of device, so "auto" needs a card on every worker.
            if device == "gpu" or (found and all(each.cards for each in found.values())):
                self._device, self._cards = "gpu", share_out(found)
            else:
                self._device = "cpu"
        self.is_cpu = self._device == "cpu"

    @property
    def count(self) -> int:
        """The threads that the cluster has now."""
        return max(1, sum(self._client.nthreads().values()))

    def run(
        self, job: Job, split: Split, chunks: list[Chunk], progress: Progress
    ) -> Iterator[list[Outcome]]:
        job = replace(job, settings=replace(job.settings, progress=False), is_local=False)
        # Only responses without groups all read the same rows.
        is_shared = all(len(member.rows) == len(split.shared.table) for member in split.members)
        briefing = Briefing(job, split.shared if is_shared else None, self._device, self._cards)
        name, pool = f"bqr-jax-{secrets.token_hex(8)}", self._client.get_executor(pure=False)

        def submit(chunk: Chunk) -> Future:
            part = split.only(chunk)
            return pool.submit(_fit, name, _Parcel(None if is_shared else part.shared, *part[1:]))

        self._client.register_plugin(briefing, name=name)
        try:
            suspects = []
            for chunk, future in completed(submit, chunks, lambda: 2 * self.count):
                if isinstance(future.exception(), KilledWorker):
                    suspects.append(chunk)
                else:
                    yield future.result()
            # Dask blames every chunk that a dead worker held, so each is tried again by itself.
            for chunk, future in completed(submit, suspects, lambda: 1):
                if isinstance(future.exception(), KilledWorker):
                    yield [Outcome(x.position, _KILLED, is_final=False) for x in chunk]
                else:
                    yield future.result()
        finally:
            pool.shutdown(wait=False)
            if self._client.status == "running":
                self._client.unregister_worker_plugin(name)


def share_out(workers: Mapping[Hashable, Hardware]) -> dict[Hashable, int]:
    """Give each worker one of the cards that it sees, and warn if some must share."""
    neighbours = defaultdict(list)
    for name, hardware in workers.items():
        neighbours[hardware].append(name)
    if crowded := [(x, names) for x, names in neighbours.items() if len(names) > x.cards]:
        (host, _, cards), names = crowded[0]
        warn(
            f"{len(names)} workers on {host} share {cards} GPU{'s' * (cards > 1)}, so they take "
            'turns and may run out of its memory. Start one worker per GPU, or give device="cpu".',
            RuntimeWarning,
        )
    return {
        name: rank % hardware.cards
        for hardware, names in neighbours.items()
        for rank, name in enumerate(names)
    }


@dataclass(frozen=True)
class _Parcel:
    """A chunk on its way to a worker. Dask would search through every element of a tuple."""

    shared: Shared | None
    responses: Mapping[str, Any]
    members: list[Member]


def _hardware(device: str, suits_gpu: bool, dask_worker: Any) -> tuple[Hashable, Hardware]:
    _take_memory_as_needed(dask_worker)
    cards = sum(each.platform != "cpu" for each in devices.resolve(device, suits_gpu))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return dask_worker.name, Hardware(socket.gethostname(), visible, cards)


def _take_memory_as_needed(worker: Any) -> None:
    """JAX would reserve 75% of a card for the first process to use it.

    A worker with no nanny may be a thread of the user's own process, which is left as it is.
    """
    if worker.nanny:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _fit(name: str, parcel: _Parcel) -> list[Outcome]:
    worker = get_worker()
    briefing = cast(Briefing, worker.plugins[name])
    available = devices.resolve(briefing.device)
    # A worker that joined later was given no card.
    card = briefing.cards.get(worker.name, os.getpid()) if briefing.cards else 0
    chunk = Split(cast(Shared, parcel.shared or briefing.shared), parcel.responses, parcel.members)
    return fit_chunk(briefing.job, chunk, available[card % len(available)])
