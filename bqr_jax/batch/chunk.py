"""Fit one chunk of a batch, in a thread or on a worker of a cluster."""

import threading
from collections.abc import Callable, Sequence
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
from bqr_jax.models.protocols import HasLanes
from bqr_jax.results.outcome import Outcome
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import devices, direct
from bqr_jax.sampling.lockstep import in_lockstep
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import crowded, float64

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


class _Ready(NamedTuple):
    member: Member
    model: Model
    settings: Settings
    notes: list[str]
    lanes: dict[float, direct.Lane]


def fit_chunk(job: Job, chunk: Split, device: Any, *, is_crowded: bool = True) -> list[Outcome]:
    """Fit a chunk's members on one device. A failure is recorded, and the other members go on."""
    sharing = crowded() if is_crowded else nullcontext()
    with devices.using(devices.resolve(device)[:1]), float64(), sharing:
        with _design_lock:
            pool = Pool(chunk, registry.design_kind(job.options))
        tried = [_attempt(member, _prepare, job, pool, member) for member in chunk.members]
        ready = [each for each in tried if isinstance(each, _Ready)]
        outcomes = [each for each in tried if isinstance(each, Outcome)]
        outcomes += _fit_directly(job, [each for each in ready if each.lanes])
        return outcomes + _fit_in_lockstep(job, [each for each in ready if not each.lanes])


def bind(job: Job, pool: Pool, member: Member) -> tuple[Model, list[str]]:
    """Build the model on one member's rows, and return it with the warnings about those rows."""
    with _design_lock, collected() as notes:
        model = registry.bind(job.options, pool.design(member))
    check_size(model, job.quantiles, job.settings)
    return model, notes


def _prepare(job: Job, pool: Pool, member: Member) -> _Ready:
    model, notes = bind(job, pool, member)
    settings = replace(job.settings, seed=member.seed(job.settings.seed))
    lanes = model.lanes(job.quantiles, settings.seed) if isinstance(model, HasLanes) else {}
    return _Ready(member, model, settings, notes, lanes)


def _fit_directly(job: Job, ready: Sequence[_Ready]) -> list[Outcome]:
    lanes = [lane for each in ready for lane in each.lanes.values()]
    samples = iter(direct.sample(lanes, job.settings.chains, job.settings.draws))
    outcomes = []
    for each in ready:
        sampled = {at: (lane, found) for at, lane in each.lanes.items() if (found := next(samples))}
        outcomes.append(_attempt(each.member, _fit, job, each, sampled))
    return outcomes


def _fit_in_lockstep(job: Job, ready: Sequence[_Ready]) -> list[Outcome]:
    def fit(each: _Ready) -> Outcome:
        return _attempt(each.member, _fit, job, each, {})

    small = [each for each in ready if len(each.member.rows) <= MOST_ROWS_IN_LANE]
    large = [each for each in ready if len(each.member.rows) > MOST_ROWS_IN_LANE]
    return [*in_lockstep(fit, small, lockstep_width(), Progress(0, show=False)), *map(fit, large)]


def lockstep_width() -> int:
    """How many fits run at once: one fills a CPU core. It is fixed so that rounding repeats."""
    return 1 if devices.is_cpu() else GPU_LANES


def _fit(job: Job, ready: _Ready, sampled: dict) -> Outcome:
    member, model, settings, notes, _ = ready
    sample = partial(model.from_lanes, sampled) if isinstance(model, HasLanes) else model.sample
    fit, warnings = finish(model, *sample(job.quantiles, settings), settings)
    kept = None if job.summary_only else fit.groups
    return Outcome(member.position, None, notes, warnings, summarise(fit), kept)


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
