"""The result of `fit_many`."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.errors import DataWarning, FitWarning, InputError, warn
from bqr_jax.models.datasets import Groups
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.record import Fit, Interval
from bqr_jax.results.summary import LEVEL, as_table, summarise
from bqr_jax.storage.outcome import Outcome


class Fits(Mapping[Hashable, InferenceData]):
    """A mapping from each fitted group to its InferenceData, made by `fit_many` or `load`.

    Attributes
    ----------
    failures
        For each group that could not be fitted, the reason. Those groups are not in the mapping.
    warnings
        For each fitted group that has any, the warnings that `fit` would have given.
    seed
        The seed of the whole batch.
    """

    def __init__(self, keys: pd.Index, outcomes: Iterable[Outcome], seed: int) -> None:
        labels = keys.tolist()
        by_key = {labels[x.position]: x for x in sorted(outcomes, key=lambda x: x.position)}
        self._keys = keys
        self._fitted = {key: each for key, each in by_key.items() if each.failure is None}
        self.failures = {key: each.failure for key, each in by_key.items() if each.failure}
        said = {key: [*each.notes, *each.warnings] for key, each in self._fitted.items()}
        self.warnings = {key: messages for key, messages in said.items() if messages}
        self.seed = seed

    def __getitem__(self, key: Hashable) -> InferenceData:
        if key in self.failures:
            raise KeyError(f"{key!r} could not be fitted. {self.failures[key]}")
        return from_groups(_opened(self._fitted[key]))

    def __contains__(self, key: object) -> bool:
        return key in self._fitted

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def __repr__(self) -> str:
        return (
            f"<{len(self)} fits by {', '.join(map(str, self._keys.names))}: "
            f"{len(self.warnings)} with warnings, and {len(self.failures)} more that failed>"
        )

    def summary(
        self,
        *,
        quantiles: float | Sequence[float] | None = None,
        level: float = LEVEL,
        interval: Interval = "auto",
    ) -> pd.DataFrame:
        """`bqr.summary` of every fit in one frame, indexed by group, `quantile` and `term`.

        With the defaults it is ready at once. Other arguments go through each fit's draws.
        """
        if not self:
            raise InputError("No group was fitted. The batch's `failures` give the reasons.")
        level = arguments.probability(level, "`level`")
        is_ready = quantiles is None and (level, interval) == (LEVEL, "auto")

        def of(outcome: Outcome) -> dict[str, Any]:
            if is_ready and outcome.summary:
                return outcome.summary
            return summarise(Fit.from_groups(_opened(outcome), "A fit"), quantiles, level, interval)

        parts = [of(outcome) for outcome in self._fitted.values()]
        table = as_table(parts, level)
        positions = [outcome.position for outcome in self._fitted.values()]
        keys = self._keys[np.repeat(positions, [len(part["term"]) for part in parts])]
        levels = [x.get_level_values(i) for x in (keys, table.index) for i in range(x.nlevels)]
        # A grouping column may be called "term" too.
        taken = [*table.index.names, *table.columns]
        names = [f"{name}_" if name in taken else name for name in keys.names]
        return table.set_axis(pd.MultiIndex.from_arrays(levels, names=[*names, *table.index.names]))


def _opened(outcome: Outcome) -> Groups:
    if outcome.groups is None:
        raise InputError(
            "This batch kept no draws, and has only its default summary(). For a group's fit or "
            "another level, fit those rows again without `summary_only`."
        )
    return outcome.opened()


def warn_of(keys: pd.Index, outcomes: Sequence[Outcome]) -> None:
    """Give one warning of each kind for a whole batch, with the first group's as an example."""
    kinds: list[tuple[str, str, type[Warning], Callable[[Outcome], Sequence]]] = [
        ("lost rows or terms", "warnings", DataWarning, lambda x: x.notes),
        ("could not be fitted", "failures", FitWarning, lambda x: [x.failure]),
        ("have doubtful fits", "warnings", FitWarning, lambda x: x.warnings),
    ]
    for what, where, category, messages in kinds:
        if found := {x.position: messages(x)[0] for x in outcomes if any(messages(x))}:
            warn(
                f"{len(found)} of {len(keys)} groups {what}, and are listed in the batch's "
                f"`{where}`. In {keys.tolist()[min(found)]!r}: {found[min(found)]}",
                category,
            )
