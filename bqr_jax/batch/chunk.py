"""Fit one chunk of a batch, in a thread or on a worker of a cluster."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax

from bqr_jax.batch import plain
from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Member, Split
from bqr_jax.errors import InputError, collected
from bqr_jax.fitting import check_size, finish
from bqr_jax.models import registry
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.laplace.regression import LaplaceRegression
from bqr_jax.models.protocols import HasLanes
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import devices, direct
from bqr_jax.sampling.lockstep import in_lockstep
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import crowded, float64
from bqr_jax.sampling.samplers.composite import Sample
from bqr_jax.storage.outcome import Outcome, Unassembled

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


def fit_chunk(job: Job, chunk: Split, device: Any, *, is_crowded: bool = True) -> list[Outcome]:
    """Fit a chunk's members on one device. A failure is recorded, and the other members go on."""
    sharing = crowded() if is_crowded else nullcontext()
    with devices.using(devices.resolve(device)[:1]), float64(), sharing:
        with _design_lock:
            pool = Pool(chunk, registry.design_kind(job.options))
        bound, failed = _sorted_out(_attempt(x, _bind, job, pool, x) for x in chunk.members)
        finished = _fit_plain(job, [each for each in bound if plain.takes(each.model)])
        done = {outcome.position for outcome in finished}
        rest = (each for each in bound if each.member.position not in done)
        ready, broken = _sorted_out(_attempt(x.member, _with_lanes, job, x) for x in rest)
        return failed + broken + finished + _fit_in_lockstep(job, _with_direct_draws(job, ready))


def bind(job: Job, pool: Pool, member: Member) -> tuple[Model, list[str]]:
    """Build the model on one member's rows, and return it with the warnings about those rows."""
    with _design_lock, collected() as notes:
        model = registry.bind(job.options, pool.design(member))
    check_size(model, job.quantiles, job.settings)
    return model, notes


def _bind(job: Job, pool: Pool, member: Member) -> _Ready:
    model, notes = bind(job, pool, member)
    return _Ready(member, model, replace(job.settings, seed=member.seed(job.settings.seed)), notes)


def _sorted_out(tried: Iterable[_Ready | Outcome]) -> tuple[list[_Ready], list[Outcome]]:
    every = list(tried)
    return [x for x in every if isinstance(x, _Ready)], [x for x in every if isinstance(x, Outcome)]


def _fit_plain(job: Job, ready: Sequence[_Ready]) -> list[Outcome]:
    """The outcomes of those members for which one compiled run is enough."""

    def conclude(own: _Ready, sampled: plain.Sampled) -> Outcome | None:
        if not sampled.is_trusted:
            return None
        warnings = list(sampled.warnings())
        groups = Unassembled(partial(sampled.groups, warnings), own.model)
        return _outcome(job, own, warnings, sampled.summary(), groups, can_wait=True)

    members = [(cast(LaplaceRegression, each.model), each.settings) for each in ready]
    pairs = zip(ready, plain.sample(members, job.quantiles), strict=True)
    return [found for pair in pairs if (found := _attempt(pair[0].member, conclude, *pair))]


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
    groups = Unassembled(fit.groups.copy, model)
    # Other models hold far more than their rows.
    return _outcome(job, ready, warnings, summarise(fit), groups, can_wait=bool(lanes))


def _outcome(
    job: Job, ready: _Ready, warnings: list, summary: dict, groups: Unassembled, *, can_wait: bool
) -> Outcome:
    """A model cannot be sent between machines, so on a cluster no fit waits to be assembled."""
    kept = None if job.summary_only else groups if can_wait and job.is_local else groups.assembled()
    return Outcome(ready.member.position, None, ready.notes, warnings, summary, kept)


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
