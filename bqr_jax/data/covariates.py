"""The design for a model in which the covariates are random, and so may be missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data import encoding
from bqr_jax.data.design import Design, Encoded, Rows, complete, gaps, select
from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.matrix import materialise
from bqr_jax.data.names import match
from bqr_jax.data.response import Limits, read_limits
from bqr_jax.data.syntax import Usage
from bqr_jax.data.table import as_frame
from bqr_jax.errors import InputError, listing, unknown

_BY_ITSELF = "This model finds curves and interactions by itself, so name each covariate once"
_NO_LIMIT = ' It is a censoring limit: add it to the rows, or ask for response="latent".'


@dataclass(frozen=True)
class CovariateDesign(Design):
    """The matrix has a column per covariate: its value, its level's position, or NaN if missing."""

    required = ("value", "left", "right", "event")

    @staticmethod
    def _encode_terms(formula: Formula, frame: pd.DataFrame, learnt: Sequence[dict]) -> Encoded:
        reads = _covariates(formula)
        matrix, specs = np.full((len(frame), len(reads)), np.nan), []
        for index, term in enumerate(term for term in formula.parts[0] if term.degree):
            name = term.factors[0].expr
            if not (is_seen := frame[reads[name]].notna().all(axis=1).to_numpy()).any():
                raise InputError(f"{name!r} is missing in every row. Remove it from the formula.")
            blank = encoding.spec_of([term], learnt[index] if learnt else None)
            matrix[is_seen, index], spec = _encode(formula, name, blank, frame[is_seen])
            specs.append(spec)
        return matrix, tuple(specs), {}

    def check_terms(self) -> None:
        for name, values in zip(self.terms, self.rows.matrix.T, strict=True):
            if np.nanmin(values) == np.nanmax(values):
                raise InputError(
                    f"{name!r} is {np.nanmin(values):g} in every row, so its effect cannot be "
                    "estimated. Remove it from the formula."
                )

    @cached_property
    def terms(self) -> list[str]:
        return list(_covariates(self.formula))

    def new_rows(
        self, data: Any, *, with_limits: bool, given: Any = None, groups: bool = True
    ) -> Rows:
        """Encode `data` as the fitted rows were, with NaN for the covariates not in `given`."""
        reads = self._given(given)
        if data is None:
            is_given = np.isin(self.terms, list(reads))
            return self.rows._replace(matrix=np.where(is_given, self.rows.matrix, np.nan))
        table, needed = as_frame(data), self.needs(given)
        bounds = self.formula.columns("left", "right") if with_limits else []
        fix = " To integrate a covariate out, name the others in `given`." * (given is None)
        fixes = dict.fromkeys(needed, fix) | dict.fromkeys(bounds, _NO_LIMIT)
        for column, advice in fixes.items():
            if match(column, table.columns) not in table.columns:
                raise InputError(f"{unknown('column', column, table.columns)}{advice}")
        frame = select(table, [*needed, *bounds])
        frame = frame[complete(gaps(frame, bounds), frame)]
        matrix = np.full((len(frame), len(self.specs)), np.nan)
        for name, columns in reads.items():
            index, is_seen = self.terms.index(name), frame[columns].notna().all(axis=1).to_numpy()
            if is_seen.any():
                spec = self.specs[index]
                seen = replace(self, specs=(spec,)).like_fitted(frame.loc[is_seen, columns])
                matrix[is_seen, index], _ = _encode(self.formula, name, spec, seen)
        limits = read_limits(self.formula, frame) if with_limits else Limits.none(len(frame))
        return Rows(frame.index, matrix, limits, {})

    def needs(self, given: Any = None) -> list[str]:
        return [column for columns in self._given(given).values() for column in columns]

    def named(self, name: str) -> str:
        """The covariate of that name, or the only one that reads a column of that name."""
        reads, name = _covariates(self.formula), str(name).strip("`")
        readers = [each for each, columns in reads.items() if name in columns]
        if name not in self.terms and len(readers) != 1:
            raise unknown("covariate", name, reads)
        return name if name in self.terms else readers[0]

    def _given(self, given: Any) -> dict[str, list[str]]:
        reads = _covariates(self.formula)
        if given is None:
            return reads
        if isinstance(given, Mapping):
            raise InputError(f"`given` takes names, such as {list(given)}. Put values in `data`.")
        names = [given] if isinstance(given, str) or not np.iterable(given) else given
        return {name: reads[name] for name in map(self.named, names)}


def _covariates(formula: Formula) -> dict[str, list[str]]:
    """The columns that each covariate reads."""
    reads: dict[str, list[str]] = {}
    for term in formula.parts[0]:
        if len(term.factors) > 1:
            raise InputError(f"{term} is an interaction. {_BY_ITSELF}, joined by +.")
        if term.degree:
            name, usage = term.factors[0].expr, Usage()
            formula.factors[name].check(formula.available, usage)
            if same := [each for each, some in reads.items() if set(some) == set(usage.columns)]:
                raise InputError(f"{listing([*same, name])} read the same column. {_BY_ITSELF}.")
            reads[name] = list(usage.columns)
    return reads


def _encode(formula: Formula, name: str, spec: Any, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
    matrix, spec = materialise(formula, spec, frame, codes_booleans=False)
    _, state = spec.encoder_state.get(name, (None, {}))
    if "categories" in state:
        values = evaluate(formula.factors[name], frame).astype(object)
        return pd.Index(state["categories"], dtype=object).get_indexer(values), spec
    if matrix.shape[1] != 1:
        raise InputError(f"{name} makes {matrix.shape[1]} columns. {_BY_ITSELF}, as it is.")
    return matrix[:, 0], spec
