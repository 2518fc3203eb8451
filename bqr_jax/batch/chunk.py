"""Fit one chunk of a batch, in a thread or on a worker of a cluster."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

from bqr_jax.batch import together
from bqr_jax.batch.job import Job, Ready, attempt, design_lock, prepare, sorted_out, to_keep
from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Split
from bqr_jax.fitting import finish
from bqr_jax.models import registry
from bqr_jax.models.base import Model
from bqr_jax.models.datasets import Groups
from bqr_jax.models.protocols import HasLanes
from bqr_jax.results.record import data_groups
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import devices, direct
from bqr_jax.sampling.runtime import crowded, float64
from bqr_jax.storage.outcome import Outcome
from bqr_jax.vectorised import fits

# A chain on so few rows is mostly launches of kernels, and runs sooner on a CPU than on a GPU.
_MOST_ROWS_ON_HOST = 2048


def fit_chunk(job: Job, chunk: Split, device: Any, *, is_crowded: bool = True) -> list[Outcome]:
    """Fit a chunk's members on one device. A failure is recorded, and the other members go on."""
    sharing = crowded() if is_crowded else nullcontext()
    with devices.using(devices.resolve(device)[:1]), float64(), sharing:
        with design_lock:
            pool = Pool(chunk, registry.design_kind(job.options))
        routine = together.routine(job, pool, chunk.members)
        others = (each for each in chunk.members if each.position not in routine)
        bound, failed = sorted_out(attempt(x, prepare, job, pool, x) for x in others)
        entries = [together.Entry.of(x) for x in bound if fits.takes(x.model)]
        entries += routine.values()
        is_survey = chunk.shared.options.sampling_weights is not None
        unsuited, finished = sorted_out(together.fit(job, entries, is_survey=is_survey))
        finished += _fit_singly(job, (x for x in bound if not fits.takes(x.model)))
        with devices.using(devices.host()):
            return failed + finished + _fit_singly(job, unsuited)


def _fit_singly(job: Job, bound: Iterable[Ready]) -> list[Outcome]:
    ready, broken = sorted_out(attempt(x.member, _with_lanes, job, x) for x in bound)
    return broken + [attempt(x.member, _fit, job, x) for x in _with_direct_draws(job, ready)]


def _with_lanes(job: Job, ready: Ready) -> Ready:
    if not isinstance(ready.model, HasLanes):
        return ready
    return ready._replace(lanes=ready.model.lanes(job.quantiles, ready.settings.seed))


def _with_direct_draws(job: Job, ready: Sequence[Ready]) -> list[Ready]:
    """Sample the lanes of all the members at once."""
    lanes = [lane for each in ready for lane in each.lanes.values()]
    samples = iter(direct.sample(lanes, job.settings.chains, job.settings.draws))
    return [
        each._replace(
            sampled={at: (lane, x) for at, lane in each.lanes.items() if (x := next(samples))}
        )
        for each in ready
    ]


def _fit(job: Job, ready: Ready) -> Outcome:
    member, model, settings, _, lanes, sampled = ready
    sample = partial(model.from_lanes, sampled) if isinstance(model, HasLanes) else model.sample
    is_small = len(member.rows) <= _MOST_ROWS_ON_HOST
    with devices.using(devices.host() if is_small else devices.current()):
        fit, warnings = finish(model, *sample(job.quantiles, settings), settings)
    # Other models hold far more than their rows.
    kept = to_keep(job, partial(_with_data, fit.groups, model), can_wait=bool(lanes))
    return Outcome(member.position, None, ready.notes, warnings, summarise(fit), kept)


def _with_data(groups: Groups, model: Model) -> Groups:
    return groups | data_groups(model)
