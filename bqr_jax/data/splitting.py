"""Split a table into the members of a batch: one per group of rows, response, or both."""

import hashlib
import json
import keyword
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bqr_jax.data.design import RowOptions, complete, gaps, select
from bqr_jax.data.formula import Formula, check_is_text
from bqr_jax.data.table import as_frame, column, cross, is_categorical, per_row, plain
from bqr_jax.errors import InputError

_SLOT, _STAND_IN = "{}", "the_response"


class Member(NamedTuple):
    """One fit of a batch. `position` indexes the batch's keys, and `rows` the table's rows."""

    position: int
    key: Hashable
    rows: np.ndarray
    response: str | None

    def seed(self, of_batch: int) -> int:
        """Hash the batch's seed with the key, so that other members cannot change the draws."""
        parts = self.key if isinstance(self.key, tuple) else (self.key,)
        # A missing value elsewhere in the column turns the key 3 into 3.0.
        words = [str(int(x) if isinstance(x, Real) and x % 1 == 0 else x) for x in parts]  # type: ignore[call-overload]
        return int(hashlib.sha256(json.dumps([of_batch, words]).encode()).hexdigest()[:16], 16)


@dataclass(frozen=True)
class Shared:
    """The formula, with the columns and the values for each row that every response reads."""

    template: str
    available: tuple[str, ...]
    table: pd.DataFrame
    options: RowOptions

    def take(self, rows: np.ndarray) -> Self:
        """Some rows, which are in order. All of them need no copy."""
        if len(rows) == len(self.table):
            return self
        options = (each[rows] if isinstance(each, np.ndarray) else each for each in self.options)
        return replace(self, table=self.table.take(rows), options=RowOptions(*options))


class Split(NamedTuple):
    """Members, with the columns that they read. `responses` are views of the user's own."""

    shared: Shared
    responses: Mapping[str, Any]
    members: list[Member]

    def formula(self, member: Member) -> Formula:
        return parse(self.shared.template, self.shared.available, member.response)

    def inputs(self, member: Member) -> tuple[pd.DataFrame, RowOptions]:
        """What a lone fit of this member would be given."""
        own = self.shared.take(member.rows)
        if member.response is None:
            return own.table, own.options
        table = own.table.copy(deep=False)
        table[member.response] = self.responses[member.response][member.rows]
        return table, own.options

    def only(self, members: Sequence[Member]) -> "Split":
        """Keep only the rows and responses that these members need."""
        # A group's responses have one array of rows between them.
        groups = {id(member.rows): member.rows for member in members}
        rows = np.sort(np.concatenate(list(groups.values())))
        ranks = np.empty(len(self.shared.table), int)
        ranks[rows] = np.arange(len(rows))
        places = {group: ranks[own] for group, own in groups.items()}
        moved = [member._replace(rows=places[id(member.rows)]) for member in members]
        some = rows if len(rows) < len(self.shared.table) else slice(None)
        names = dict.fromkeys(each.response for each in members if each.response is not None)
        return Split(self.shared.take(rows), {x: self.responses[x][some] for x in names}, moved)

    def fingerprint(self) -> str:
        """Hash every name, value, label and order of categories that the members read."""
        digest, table = hashlib.sha256(), self.shared.table
        given = [each for each in self.shared.options if isinstance(each, np.ndarray)]
        labels = map(table.index.get_level_values, range(table.index.nlevels))
        columns = {**dict(table.items()), **self.responses}
        digest.update(json.dumps(list(columns)).encode())
        for each in map(pd.Series, [*columns.values(), *labels, *given]):
            values = each if each.dtype.kind in "iu" else plain(each, as_category=True)
            digest.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
            digest.update(str(is_categorical(values) and list(values.cat.categories)).encode())
        for member in self.members:
            digest.update(f"{member.seed(0)} {len(member.rows)}".encode())
            digest.update(member.rows.astype("<i8").tobytes())
        return digest.hexdigest()


def split(
    formula: str, data: Any, by: Any, responses: Any, options: RowOptions
) -> tuple[pd.Index, Split]:
    """Return the batch's keys and members, and refuse input that is wrong for all of them."""
    check_is_text(formula)
    table = as_frame(data)
    by, responses = _columns(table, by, "by"), _columns(table, responses, "responses")
    if not by and not responses:
        raise InputError(
            "Give `by`, the column that names each row's group, or `responses`, the columns to fit "
            "in turn. For one fit, use bqr.fit."
        )
    named = [str(column(table, x).name) for x in options.names]
    values = {
        name: per_row(table, given, name).to_numpy()
        for name, given in options._asdict().items()
        if not isinstance(given, str | None)
    }
    taken = {*by, *responses, *named}
    available = tuple(name for name in table.columns if name not in taken)
    read = parse(formula, available, _STAND_IN if responses else None).columns()
    shared = tuple(dict.fromkeys([*(x for x in read if not responses or x != _STAND_IN), *named]))

    keys, groups = pd.Index(responses, name="response"), [np.arange(len(table))]
    if by:
        labels, groups = _groups(select(table, by))
        keys = cross(labels, keys) if responses else labels
    pairs = zip(keys, product(groups, responses or [None]), strict=True)
    members = [Member(position, key, *pair) for position, (key, pair) in enumerate(pairs)]
    common = Shared(formula, available, select(table, shared), options._replace(**values))
    return keys, Split(common, {name: table[name].array for name in responses}, members)


@lru_cache(maxsize=64)
def parse(template: str, available: tuple[str, ...], response: str | None) -> Formula:
    """Parse a batch's formula, with any `response` in place of `{}` or of an empty left side."""
    if response is None:
        return Formula.parse(template, available)
    if template.lstrip().startswith("~"):
        template = f"{_SLOT} {template.lstrip()}"
    if _SLOT not in template.partition("~")[0]:
        raise InputError(
            f"With `responses`, the left side of {template!r} must leave room for each. Write "
            '"~ x", or put {} in its place, as in "censored({}, left=0) ~ x".'
        )
    is_word = response.isidentifier() and not keyword.iskeyword(response)
    text = template.replace(_SLOT, response if is_word else f"`{response}`")
    return Formula.parse(text, [*available, response])


def _columns(table: pd.DataFrame, given: Any, option: str) -> list[str]:
    names = [] if given is None else [given] if np.ndim(given) == 0 else list(given)
    if len(names) > table.shape[1] or not all(isinstance(name, str | Integral) for name in names):
        raise InputError(
            f"`{option}` must be a column's name or a list of names. Add any other values to the "
            "data as a column."
        )
    return list(dict.fromkeys(str(column(table, str(name)).name) for name in names))


def _groups(labels: pd.DataFrame) -> tuple[pd.Index, list[np.ndarray]]:
    kept = np.flatnonzero(complete(gaps(labels, labels.columns), labels))
    labels = labels.take(kept).reset_index(drop=True)
    try:
        grouped = labels.groupby(list(labels.columns), observed=True)
        sizes, order = grouped.size(), np.argsort(grouped.ngroup().to_numpy(), kind="stable")
    except TypeError as error:
        raise InputError(f"Cannot group by these values ({error}). Make them text.") from error
    keys = pd.Index(sizes.index.tolist(), tupleize_cols=labels.shape[1] > 1)
    return keys.set_names(labels.columns), np.split(kept[order], sizes.to_numpy().cumsum()[:-1])
