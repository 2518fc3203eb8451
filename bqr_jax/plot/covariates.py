"""Choose covariates to plot against, and build rows that vary them with the others fixed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bqr_jax.data import cells, names, times
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.protocols import HasErrors, HasScaleTerms, ModelsCovariates
from bqr_jax.plot import style
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack

_MOST_NAMED = 5

Source: TypeAlias = Fit | Stack


@dataclass(frozen=True)
class Covariate:
    """A column of the fitted rows. `order` puts those of a stack's fit in the stack's order."""

    fit: Fit
    name: str
    order: np.ndarray | slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(cls, source: Source, name: str) -> "Covariate":
        """In a stack, it is that of the first fit that reads the column."""
        if isinstance(source, Fit):
            return cls(source, name)
        owner = next(key for key, fit in source.members.items() if name in fit.design.frame)
        return cls(source.members[owner], name, source.orders[owner])

    @classmethod
    def named(cls, source: Source, name: str | None, still: Collection[str] = ()) -> "Covariate":
        """By default the model's own choice, or else the first number that is not held `still`."""
        if not (found := covariates(source)):
            raise InputError("This fit has no covariate to plot against. Add one to its formula.")
        if name is None:
            model = members(source)[0].model
            has_own = isinstance(model, HasErrors) and not isinstance(model, HasScaleTerms)
            own = model.error_covariates() if has_own else []  # type: ignore[attr-defined]
            return min(found, key=lambda c: (c.name in still, c.name not in own, c.is_factor))
        return cls.of(source, _column(name, [each.name for each in found]))

    @property
    def values(self) -> pd.Series:
        return self.fit.design.frame[self.name].iloc[self.order]

    @cached_property
    def distinct(self) -> pd.Index:
        return pd.Index(self.values.dropna().drop_duplicates().sort_values())

    @property
    def is_factor(self) -> bool:
        is_declared = is_categorical(self.values) or self.name in self.fit.design.formula.as_factors
        return is_declared or len(self.distinct) <= 2

    @cached_property
    def _weights(self) -> np.ndarray:
        """The total weight of the rows at each distinct value."""
        codes = self.distinct.get_indexer(self.values)
        return np.bincount(codes[codes >= 0], self.fit.design.weights[self.order][codes >= 0])

    def at_share(self, share: float) -> Any:
        """A weighted quantile of the column. It is an observed value, and so valid in any term."""
        totals = self._weights.cumsum()
        return self.distinct[np.searchsorted(totals, share * totals[-1])]

    def commonest(self, most: int) -> pd.Index:
        return self.distinct[np.sort(np.argsort(-self._weights, kind="stable")[:most])]

    @property
    def typical(self) -> Any:
        return self.commonest(1)[0] if self.is_factor else self.at_share(0.5)

    def grid(self, size: int) -> pd.Index:
        """Evenly spaced values over the column's range, rounded if its own values are whole."""
        seen = self.distinct
        if len(seen) <= size:
            return seen
        if self.name in self.fit.design.formula.reads["terms"].categorical:
            return seen[np.linspace(0, len(seen) - 1, size).astype(int)]
        inner = pd.Index([seen[0] + (seen[-1] - seen[0]) * f for f in np.linspace(0, 1, size)[:-1]])
        # The last is the value itself, since a spline refuses one that rounding puts past its end.
        spaced = inner.append(seen[-1:])
        is_whole = seen.dtype.kind == "f" and (seen.to_numpy() % 1 == 0).all()
        return pd.Index(spaced.to_numpy().round()).unique() if is_whole else spaced

    def places(self, values: Any) -> np.ndarray:
        """Convert values of the column to positions along an axis."""
        if self.is_factor:
            codes = self.distinct.get_indexer(values)
            return np.where(codes < 0, np.nan, codes)
        column = pd.Series(values)
        return (column if times.is_date(column) else times.as_numbers(column)).to_numpy()

    @property
    def label(self) -> str:
        return f"{self.name} (days)" if self.values.dtype.kind == "m" else self.name


class Section(NamedTuple):
    """The `data` and `given` to predict with, and a caption that lists the fixed covariates.

    Group terms are left at zero, unless one of their own columns is varied or held.
    """

    data: pd.DataFrame
    given: list[str] | None
    words: str
    groups: bool = True


def members(source: Source) -> list[Fit]:
    return [source] if isinstance(source, Fit) else list(source.members.values())


def covariates(source: Source) -> list[Covariate]:
    """Those that only label groups come last."""
    names = sorted(_columns(source, "terms"), key=_group_columns(source).__contains__)
    return [Covariate.of(source, name) for name in names]


def held(source: Source, at: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the user's `at`, and return its values under the formula's column names."""
    if at is None:
        return {}
    if not isinstance(at, Mapping) or not all(map(pd.api.types.is_scalar, at.values())):
        raise InputError(f'`at` takes one value per column, as in {{"age": 40}}, not {at!r}.')
    columns = _columns(source, "terms", "left", "right")
    return {_column(name, columns): value for name, value in at.items()}


def section(source: Source, varied: Mapping[str, Any], at: Mapping[str, Any]) -> Section:
    """Rows where the other columns are typical, or integrated out if the model can do that.

    A stack's fits must all describe the same rows, so none of them integrates a column out.
    """
    design, given, needed = members(source)[0].design, None, []
    if both := [name for name in varied if name in at]:
        raise InputError(f"{both[0]!r} is on an axis, so it cannot be held. Take it out of `at`.")
    if isinstance(source, Fit) and isinstance(source.model, ModelsCovariates):
        given = [term for term in design.terms if {*design.needs(term)} & {*varied, *at}]
    for fit in members(source):
        needed += fit.design.needs(given)
        needed += fit.design.formula.columns(*fit.model.limits) if fit.model.limits else []
    rest = [name for name in needed if name not in (*varied, *at)]
    still = {**at, **{name: Covariate.of(source, name).typical for name in rest}}
    for fit in members(source):
        if any(map(cells.left_out, fit.design.specs)):
            still |= _commonest_cell(fit, rest, at)

    own = _group_columns(source)
    groups = not own or bool(own & {*varied, *at})
    words = [f"{x} = {style.value(value)}" for x, value in still.items() if groups or x not in own]
    words += ["a typical group"] * (not groups)
    if len(words) > _MOST_NAMED + 1:
        words[_MOST_NAMED:] = [f"{len(words) - _MOST_NAMED} more held still"]
    if given is not None and len(given) < len(design.terms):
        words.append("other covariates integrated out")
    count = len(next(iter(varied.values()), [None]))
    data = pd.DataFrame({**varied, **still}, index=range(count))
    return Section(data, given, ", ".join(words), groups)


def _commonest_cell(fit: Fit, free: Collection[str], at: Mapping[str, Any]) -> dict[str, Any]:
    """Each factor's commonest level by itself could make a cell that has no rows."""
    frame = fit.design.frame
    factors = [x for x in fit.design.needs() if Covariate(fit, x).is_factor]
    for name in at.keys() & factors:
        frame = frame[is_held] if (is_held := frame[name] == at[name]).any() else frame
    counts = frame[chosen].value_counts() if (chosen := [x for x in factors if x in free]) else None
    return {} if counts is None else counts.index.to_frame().loc[counts.idxmax()].to_dict()


def _columns(source: Source, *roles: str) -> list[str]:
    each = (name for fit in members(source) for name in fit.design.formula.columns(*roles))
    return list(dict.fromkeys(each))


def _group_columns(source: Source) -> set[str]:
    """The columns that only group terms read."""
    formulas = [fit.design.formula for fit in members(source)]
    others = {name for x in formulas for name in x.columns() if name not in x.group_columns}
    return {name for x in formulas for name in x.group_columns} - others


def _column(name: str, known: list[str]) -> str:
    if (found := names.match(str(name).strip("`"), known)) not in known:
        raise unknown("column in the formula named", name, known)
    return found
