"""Cut a batch into chunks that fit a budget of memory."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from joblib import cpu_count as cores

from bqr_jax.batch.job import Job, bind
from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import Member, Split
from bqr_jax.errors import InputError
from bqr_jax.fitting import draw_size
from bqr_jax.models import registry
from bqr_jax.models.laplace.regression import has_room
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.vectorised import fits

# A draw's statistics, and the copies of draws and of rows that exist while a chunk is under way.
_STATISTICS, _DRAW_COPIES, _ROW_COPIES = 6, 3, 4
# A core samples about so many posteriors in the further time that a GPU takes to compile.
_LANES_PER_CORE = 4000


class Size(NamedTuple):
    """Roughly how many numbers a member's fit holds: in its draws, and for each of its rows."""

    of_draws: int
    per_row: int
    terms: int = 1
    is_vectorised: bool = False

    @classmethod
    def of(cls, job: Job, split: Split) -> Self:
        """Measure the largest member that can be fitted, or raise the first error if none can."""
        refusals, kind = [], registry.design_kind(job.options)
        for member in by_size(split.members):
            try:
                alone = split.only([member])
                model, _ = bind(job, Pool(alone, kind), *alone.members)
            except InputError as error:
                refusals.append(f"No group can be fitted. In {member.key!r}: {error}")
                continue
            count, draws = len(job.quantiles), job.settings.chains * job.settings.draws
            num_samplers = 1 if isinstance(model, HasAllQuantiles) else count
            each = draw_size(model, job.quantiles) + _STATISTICS * num_samplers
            per_row = (len(model.design.terms) + 2) * (count + 1)
            is_vectorised = fits.suits(job.options, model.design)
            # Lanes then keep their draws on the device, a few at a time.
            each *= not (is_vectorised and job.summary_only)
            return cls(draws * each, per_row, len(model.design.terms), is_vectorised)
        raise InputError(refusals[0])

    def kept(self, members: Sequence[Member]) -> int:
        return sum(self.of_draws + self.per_row * len(member.rows) for member in members)

    def working_bytes(self, member: Member) -> int:
        return 8 * (_DRAW_COPIES * self.of_draws + _ROW_COPIES * self.per_row * len(member.rows))


def suits_gpu(job: Job, members: Sequence[Member], size: Size) -> bool:
    """Only a batch that is compiled from end to end does, and only if it repays the compiling."""
    are_small = has_room(max(len(member.rows) for member in members), size.terms)
    is_large = len(members) * len(job.quantiles) >= _LANES_PER_CORE * cores()
    return size.is_vectorised and are_small and is_large


def by_size(members: Sequence[Member]) -> list[Member]:
    """Sort largest first, so that neighbours share a padded size and no long fit comes last."""
    return sorted(members, key=lambda member: -len(member.rows))


def chunks(members: Sequence[Member], size: Size, budget: float, most: int) -> list[list[Member]]:
    """Pack members into chunks of at most `most` members and `budget` bytes, or of one member."""
    found: list[list[Member]] = []
    room = 0.0
    for member in by_size(members):
        if size.working_bytes(member) > room or len(found[-1]) == most:
            found.append([])
            room = budget
        found[-1].append(member)
        room -= size.working_bytes(member)
    return found
