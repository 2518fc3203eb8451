"""Choose covariates to plot against, and build rows that vary them with the others fixed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_jax.data import names, times
from bqr_jax.data.table import is_categorical
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.protocols import HasErrors, HasScaleTerms, ModelsCovariates
from bqr_jax.plot import style
from bqr_jax.results.record import Fit

_MOST_NAMED = 5


@dataclass(frozen=True)
class Covariate:
    """A column of the fitted rows."""

    fit: Fit
    name: str

    @classmethod
    def named(cls, fit: Fit, name: str | None, still: Collection[str] = ()) -> "Covariate":
        """By default the model's own choice, or else the first number that is not held `still`."""
        if not (found := covariates(fit)):
            raise InputError("This fit has no covariate to plot against. Add one to its formula.")
        if name is None:
            has_own = isinstance(fit.model, HasErrors) and not isinstance(fit.model, HasScaleTerms)
            own = fit.model.error_covariates() if has_own else []  # type: ignore[attr-defined]
            return min(found, key=lambda c: (c.name in still, c.name not in own, c.is_factor))
        return cls(fit, _column(name, [each.name for each in found]))

    @property
    def values(self) -> pd.Series:
        return self.fit.design.frame[self.name]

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
        return np.bincount(codes[codes >= 0], self.fit.design.weights[codes >= 0])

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


def covariates(fit: Fit) -> list[Covariate]:
    """Those that only label groups come last."""
    formula = fit.design.formula
    names = sorted(formula.columns("terms"), key=lambda name: name in formula.group_columns)
    return [Covariate(fit, name) for name in names]


def held(fit: Fit, at: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the user's `at`, and return its values under the formula's column names."""
    if at is None:
        return {}
    if not isinstance(at, Mapping) or not all(map(pd.api.types.is_scalar, at.values())):
        raise InputError(f'`at` takes one value per column, as in {{"age": 40}}, not {at!r}.')
    columns = fit.design.formula.columns("terms", "left", "right")
    return {_column(name, columns): value for name, value in at.items()}


def section(fit: Fit, varied: Mapping[str, Any], at: Mapping[str, Any]) -> Section:
    """Rows where the other columns are typical, or integrated out if the model can do that."""
    design, given = fit.design, None
    if both := [name for name in varied if name in at]:
        raise InputError(f"{both[0]!r} is on an axis, so it cannot be held. Take it out of `at`.")
    if isinstance(fit.model, ModelsCovariates):
        given = [term for term in design.terms if {*design.needs(term)} & {*varied, *at}]
    bounds = design.formula.columns(*fit.model.limits) if fit.model.limits else []
    rest = [name for name in (*design.needs(given), *bounds) if name not in (*varied, *at)]
    still = {**at, **{name: Covariate(fit, name).typical for name in rest}}

    own = design.formula.group_columns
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


def _column(name: str, known: list[str]) -> str:
    if (found := names.match(str(name).strip("`"), known)) not in known:
        raise unknown("column in the formula named", name, known)
    return found
