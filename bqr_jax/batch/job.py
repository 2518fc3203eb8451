"""What a batch asks of each member, and the steps that every route to its fit shares."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax

from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Member
from bqr_jax.errors import InputError, collected
from bqr_jax.fitting import check_size
from bqr_jax.models import registry
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.datasets import Groups
from bqr_jax.sampling import direct
from bqr_jax.sampling.samplers.composite import Sample
from bqr_jax.storage.outcome import Outcome

# Building a design changes the process's filters for warnings, which two threads must not do.
design_lock = threading.Lock()


@dataclass(frozen=True)
class Job:
    """What all members of a batch are fitted with."""

    options: Any
    quantiles: Sequence[float]
    settings: Settings
    summary_only: bool = False
    is_local: bool = True


class Ready(NamedTuple):
    """A member with its model, and the notes about its rows."""

    member: Member
    model: Model
    settings: Settings
    notes: list[str]
    lanes: Mapping[float, direct.Lane] = {}
    sampled: Mapping[float, tuple[direct.Lane, Sample]] = {}


def bind(job: Job, pool: Pool, member: Member) -> tuple[Model, list[str]]:
    """Build the model on one member's rows, and return it with the warnings about those rows."""
    with design_lock, collected() as notes:
        model = registry.bind(job.options, pool.design(member))
    check_size(model, job.quantiles, job.settings)
    return model, notes


def prepare(job: Job, pool: Pool, member: Member) -> Ready:
    model, notes = bind(job, pool, member)
    return Ready(member, model, replace(job.settings, seed=member.seed(job.settings.seed)), notes)


def sorted_out(tried: Iterable[Ready | Outcome]) -> tuple[list[Ready], list[Outcome]]:
    every = list(tried)
    return [x for x in every if isinstance(x, Ready)], [x for x in every if isinstance(x, Outcome)]


def to_keep(job: Job, build: Callable[[], Groups], *, can_wait: bool) -> Any:
    """A model cannot be sent between machines, so on a cluster no fit waits to be assembled."""
    return None if job.summary_only else build if can_wait and job.is_local else build()


def attempt(member: Member, work: Callable, *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except (CancelledError, MemoryError, jax.errors.JaxRuntimeError):
        # These are not the member's fault, so a later run must try it again.
        raise
    except InputError as error:
        return Outcome(member.position, failure=str(error))
    except Exception as error:
        return Outcome(member.position, failure=f"The fit broke down: {error!r}.")
