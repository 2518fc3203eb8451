"""Fit those members of a chunk that the `vectorised` lanes can take."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from bqr_jax.batch.job import Job, Ready, attempt, prepare, to_keep
from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Member
from bqr_jax.models.datasets import Groups
from bqr_jax.models.laplace.regression import has_room
from bqr_jax.results.record import data_groups
from bqr_jax.storage.outcome import Outcome
from bqr_jax.vectorised import fits


class Entry(NamedTuple):
    """A member for the lanes. A routine one is bound to its model only if that is needed."""

    member: Member
    table: fits.Table
    terms: list[str]
    prepare: Callable[[], Ready]
    is_routine: bool

    @classmethod
    def of(cls, ready: Ready) -> "Entry":
        design, jitter = ready.model.design, ready.model.jitter
        return cls(ready.member, fits.Table.of(design, jitter), design.terms, lambda: ready, False)


def routine(job: Job, pool: Pool, members: Sequence[Member]) -> dict[int, Entry]:
    """By position, the members that need no design of their own unless their fit may warn."""
    whole = pool.whole
    if not (whole and fits.is_screened(whole) and fits.suits(job.options, whole)):
        return {}
    table, places, found = fits.Table.of(whole, None), pool.routine(), {}
    for member in (each for each in members if each.position in places):
        rows, later = places[member.position], partial(prepare, job, pool, member)
        if has_room(len(rows), len(whole.terms)):
            found[member.position] = Entry(member, table.take(rows), whole.terms, later, True)
    return found


def fit(job: Job, entries: Sequence[Entry], *, is_survey: bool) -> Iterator[Outcome | Ready]:
    """Each member's outcome, or the member itself if its posterior needs another sampler."""
    task = fits.Task(job.quantiles, job.settings, is_survey, keeps_draws=not job.summary_only)
    seeds = [each.member.seed(job.settings.seed) for each in entries]
    found = fits.sample(task, [each.table for each in entries], seeds)
    for entry, sampled in zip(entries, found, strict=True):
        yield attempt(
            entry.member, partial(_outcome, job, entry, sampled) if sampled else entry.prepare
        )


def _outcome(job: Job, entry: Entry, sampled: fits.Sampled) -> Outcome:
    notes, warnings = list[str](), list[str]()
    if not (sampled.is_quiet and entry.is_routine):
        ready = entry.prepare()
        notes, warnings = ready.notes, list(sampled.warnings(ready.model))

    def groups() -> Groups:
        _, model, settings, *_ = entry.prepare()
        return sampled.groups(model, settings.seed, warnings) | data_groups(model)

    summary, kept = sampled.summary(entry.terms), to_keep(job, groups, can_wait=True)
    return Outcome(entry.member.position, None, notes, warnings, summary, kept)
