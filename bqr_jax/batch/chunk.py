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
from bqr_jax.sampling.lockstep import in_lockstep
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import crowded, float64
from bqr_jax.storage.outcome import Outcome
from bqr_jax.vectorised import fits

# A larger group fills a device by itself, and would only be held up in a lane.
MOST_ROWS_IN_LANE, GPU_LANES = 2048, 16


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
    return broken + _fit_in_lockstep(job, _with_direct_draws(job, ready))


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


def _fit_in_lockstep(job: Job, ready: Sequence[Ready]) -> list[Outcome]:
    """Finish the fits. On a GPU, whatever they have yet to sample shares programs too."""

    def fit(each: Ready) -> Outcome:
        return attempt(each.member, _fit, job, each)

    small = [each for each in ready if len(each.member.rows) <= MOST_ROWS_IN_LANE]
    large = [each for each in ready if len(each.member.rows) > MOST_ROWS_IN_LANE]
    return [*in_lockstep(fit, small, lockstep_width(), Progress(0, show=False)), *map(fit, large)]


def lockstep_width() -> int:
    """How many fits run at once: one fills a CPU core. It is fixed so that rounding repeats."""
    return 1 if devices.is_cpu() else GPU_LANES


def _fit(job: Job, ready: Ready) -> Outcome:
    _, model, settings, _, lanes, sampled = ready
    sample = partial(model.from_lanes, sampled) if isinstance(model, HasLanes) else model.sample
    fit, warnings = finish(model, *sample(job.quantiles, settings), settings)
    # Other models hold far more than their rows.
    kept = to_keep(job, partial(_with_data, fit.groups, model), can_wait=bool(lanes))
    return Outcome(ready.member.position, None, ready.notes, warnings, summarise(fit), kept)


def _with_data(groups: Groups, model: Model) -> Groups:
    return groups | data_groups(model)
