"""Fit one chunk of a batch, in a thread or on a worker of a cluster."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax

from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Member, Split
from bqr_jax.errors import InputError, collected
from bqr_jax.fitting import check_size, finish
from bqr_jax.models import registry
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.datasets import Groups
from bqr_jax.models.protocols import HasLanes
from bqr_jax.results.record import data_groups
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import devices, direct
from bqr_jax.sampling.lockstep import in_lockstep
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import crowded, float64
from bqr_jax.sampling.samplers.composite import Sample
from bqr_jax.storage.outcome import Outcome
from bqr_jax.vectorised import fits

# A larger group fills a device by itself, and would only be held up in a lane.
MOST_ROWS_IN_LANE, GPU_LANES = 2048, 16
# Building a design changes the process's filters for warnings, which two threads must not do.
_design_lock = threading.Lock()


@dataclass(frozen=True)
class Job:
    """What all members of a batch are fitted with."""

    options: Any
    quantiles: Sequence[float]
    settings: Settings
    summary_only: bool = False
    is_local: bool = True


class _Ready(NamedTuple):
    member: Member
    model: Model
    settings: Settings
    notes: list[str]
    lanes: Mapping[float, direct.Lane] = {}
    sampled: Mapping[float, tuple[direct.Lane, Sample]] = {}


class _Entry(NamedTuple):
    """A member for the lanes. A routine one is bound to its model only if that is needed."""

    member: Member
    table: fits.Table
    terms: list[str]
    bind: Callable[[], _Ready]
    is_routine: bool = False

    @classmethod
    def of(cls, ready: _Ready) -> "_Entry":
        design, jitter = ready.model.design, ready.model.jitter
        return cls(ready.member, fits.Table.of(design, jitter), design.terms, lambda: ready)


def fit_chunk(job: Job, chunk: Split, device: Any, *, is_crowded: bool = True) -> list[Outcome]:
    """Fit a chunk's members on one device. A failure is recorded, and the other members go on."""
    sharing = crowded() if is_crowded else nullcontext()
    with devices.using(devices.resolve(device)[:1]), float64(), sharing:
        with _design_lock:
            pool = Pool(chunk, registry.design_kind(job.options))
        routine = _routine(job, pool, chunk.members)
        others = (each for each in chunk.members if each.position not in routine)
        bound, failed = _sorted_out(_attempt(x, _bind, job, pool, x) for x in others)
        entries = [*routine.values(), *(_Entry.of(x) for x in bound if _is_vectorised(x.model))]
        is_survey = chunk.shared.options.sampling_weights is not None
        unsuited, finished = _sorted_out(_fit_vectorised(job, entries, is_survey))
        finished += _fit_singly(job, (x for x in bound if not _is_vectorised(x.model)))
        with devices.using(devices.host()):
            return failed + finished + _fit_singly(job, unsuited)


def bind(job: Job, pool: Pool, member: Member) -> tuple[Model, list[str]]:
    """Build the model on one member's rows, and return it with the warnings about those rows."""
    with _design_lock, collected() as notes:
        model = registry.bind(job.options, pool.design(member))
    check_size(model, job.quantiles, job.settings)
    return model, notes


def _bind(job: Job, pool: Pool, member: Member) -> _Ready:
    model, notes = bind(job, pool, member)
    return _Ready(member, model, replace(job.settings, seed=member.seed(job.settings.seed)), notes)


def _routine(job: Job, pool: Pool, members: Sequence[Member]) -> dict[int, _Entry]:
    whole = pool.whole
    if not (whole and fits.is_screened(whole) and fits.suits(job.options, whole)):
        return {}
    table, places = fits.Table.of(whole, None), pool.routine()
    return {
        x.position: _Entry(x, table.take(rows), whole.terms, partial(_bind, job, pool, x), True)
        for x in members
        if (rows := places.get(x.position)) is not None
        and fits.has_room(len(rows), len(whole.terms))
    }


def _is_vectorised(model: Model) -> bool:
    return fits.suits(model.options, model.design) and fits.has_room(
        *model.design.rows.matrix.shape
    )


def _sorted_out(tried: Iterable[_Ready | Outcome]) -> tuple[list[_Ready], list[Outcome]]:
    every = list(tried)
    return [x for x in every if isinstance(x, _Ready)], [x for x in every if isinstance(x, Outcome)]


def _fit_vectorised(
    job: Job, entries: Sequence[_Entry], is_survey: bool
) -> Iterator[Outcome | _Ready]:
    """Each member's outcome, or the member itself if its posterior needs another sampler."""

    def conclude(entry: _Entry, sampled: fits.Sampled) -> Outcome:
        notes, warnings = list[str](), list[str]()
        if not (sampled.is_quiet and entry.is_routine):
            ready = entry.bind()
            notes, warnings = ready.notes, list(sampled.warnings(ready.model))

        def groups() -> Groups:
            _, model, settings, *_ = entry.bind()
            return sampled.groups(model, settings.seed, warnings) | data_groups(model)

        kept = _kept(job, groups, can_wait=True)
        return Outcome(
            entry.member.position, None, notes, warnings, sampled.summary(entry.terms), kept
        )

    task = fits.Task(job.quantiles, job.settings, is_survey, not job.summary_only)
    seeds = [each.member.seed(job.settings.seed) for each in entries]
    for entry, sampled in zip(
        entries, fits.sample(task, [x.table for x in entries], seeds), strict=True
    ):
        work = partial(conclude, entry, sampled) if sampled else entry.bind
        yield _attempt(entry.member, work)


def _fit_singly(job: Job, bound: Iterable[_Ready]) -> list[Outcome]:
    ready, broken = _sorted_out(_attempt(x.member, _with_lanes, job, x) for x in bound)
    return broken + _fit_in_lockstep(job, _with_direct_draws(job, ready))


def _with_lanes(job: Job, ready: _Ready) -> _Ready:
    if not isinstance(ready.model, HasLanes):
        return ready
    return ready._replace(lanes=ready.model.lanes(job.quantiles, ready.settings.seed))


def _with_direct_draws(job: Job, ready: Sequence[_Ready]) -> list[_Ready]:
    """Sample the lanes of all the members at once."""
    lanes = [lane for each in ready for lane in each.lanes.values()]
    samples = iter(direct.sample(lanes, job.settings.chains, job.settings.draws))
    return [
        each._replace(
            sampled={at: (lane, x) for at, lane in each.lanes.items() if (x := next(samples))}
        )
        for each in ready
    ]


def _fit_in_lockstep(job: Job, ready: Sequence[_Ready]) -> list[Outcome]:
    """Finish the fits. On a GPU, whatever they have yet to sample shares programs too."""

    def fit(each: _Ready) -> Outcome:
        return _attempt(each.member, _fit, job, each)

    small = [each for each in ready if len(each.member.rows) <= MOST_ROWS_IN_LANE]
    large = [each for each in ready if len(each.member.rows) > MOST_ROWS_IN_LANE]
    return [*in_lockstep(fit, small, lockstep_width(), Progress(0, show=False)), *map(fit, large)]


def lockstep_width() -> int:
    """How many fits run at once: one fills a CPU core. It is fixed so that rounding repeats."""
    return 1 if devices.is_cpu() else GPU_LANES


def _fit(job: Job, ready: _Ready) -> Outcome:
    _, model, settings, _, lanes, sampled = ready
    sample = partial(model.from_lanes, sampled) if isinstance(model, HasLanes) else model.sample
    fit, warnings = finish(model, *sample(job.quantiles, settings), settings)
    # Other models hold far more than their rows.
    kept = _kept(job, partial(_with_data, fit.groups, model), can_wait=bool(lanes))
    return Outcome(ready.member.position, None, ready.notes, warnings, summarise(fit), kept)


def _with_data(groups: Groups, model: Model) -> Groups:
    return groups | data_groups(model)


def _kept(job: Job, build: Callable[[], Groups], *, can_wait: bool) -> Any:
    """A model cannot be sent between machines, so on a cluster no fit waits to be assembled."""
    return None if job.summary_only else build if can_wait and job.is_local else build()


def _attempt(member: Member, work: Callable, *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except (CancelledError, MemoryError, jax.errors.JaxRuntimeError):
        # These are not the member's fault, so a later run must try it again.
        raise
    except InputError as error:
        return Outcome(member.position, failure=str(error))
    except Exception as error:
        return Outcome(member.position, failure=f"The fit broke down: {error!r}.")
