"""Build the terms once for many members of a batch, which is several times as fast.

A group's design is sliced from one built on all rows. That gives the very same arrays, unless
something is learnt from the rows: a spline's knots, a mean to centre on, which levels a factor or a
group term has, which cells are empty, the size of sampling weights or the order of times.

The responses of one group share its terms, unless they leave out different rows.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bqr_jax.data import cells, checks, text
from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import Design, check_text, checked, complete, design_of, missing_values
from bqr_jax.data.evaluation import learns
from bqr_jax.data.formula import evaluate
from bqr_jax.data.response import Response, read_limits, read_response
from bqr_jax.data.splitting import Member, Split
from bqr_jax.data.table import is_categorical, plain
from bqr_jax.errors import InputError, collected


class Pool:
    """Gives each member of a batch its design, by slicing a pooled design where that is exact."""

    def __init__(self, split: Split, kind: type[Design]) -> None:
        self._split, self._kind = split, kind
        # By a group's first row, the design whose terms its responses share.
        self._of_group: dict[int, Design] = {}
        self.whole, self._factors, self._texts = None, [], []
        if whole := self._pooled():
            table, given = split.shared.table, split.shared.options.columns(split.shared.table)
            self._missing = missing_values(whole.formula, table, given, kind.required)
            self._is_kept = ~np.logical_or.reduce([*self._missing.values()])
            self._places = self._is_kept.cumsum() - 1
            # A weight of zero leaves a row out too.
            self.whole = whole if self._is_kept.sum() == len(whole.frame) else None
            self._texts = [name for name, values in whole.frame.items() if is_categorical(values)]
            columns = [whole.frame[name] for name in self._texts]
            factors = [evaluate(whole.formula.factors[code], whole.frame) for code in whole.levels]
            self._factors = [pd.factorize(values) for values in (*columns, *factors)]

    def design(self, member: Member) -> Design:
        if member.response is not None:
            return self._of_response(member)
        if whole := self.whole:
            rows = self._places[member.rows[self._is_kept[member.rows]]]
            if len(rows) and self._has_every_cell(whole, rows):
                return self._cut(whole, member, rows)
        return design_of(self._split.formula(member), *self._split.inputs(member), self._kind)

    def routine(self) -> dict[int, np.ndarray]:
        """By position, the rows in the `whole` design of the members that need no checks.

        Their own designs would be those rows as they are, with no note and no refusal. Others' may
        be too. This costs tens of microseconds a member, where a design costs hundreds.
        """
        if not (whole := self.whole) or not self._has_plain_levels(whole):
            return {}
        columns = np.array([*whole.rows.matrix.T, whole.net_response.value, whole.response.value])
        found, grams = {}, []
        for member in self._split.members:
            if self._is_kept[member.rows].all():
                rows = self._places[member.rows]
                some = columns.take(rows, axis=1)
                if np.ptp(some[-1]) > 0 and self._has_every_level(whole, rows):
                    found[member.position] = rows
                    grams.append(some[:-1] @ some[:-1].T)
        return found and dict(
            compress(found.items(), checks.are_far_from_collinear(np.array(grams)))
        )

    def _cut(self, whole: Design, member: Member, rows: np.ndarray) -> Design:
        if len(rows) < len(member.rows):
            complete({name: x[member.rows] for name, x in self._missing.items()}, member.rows)
        frame, clusters = whole.frame.take(rows), whole.clusters
        for name in self._texts:
            check_text(whole.formula, self._split.shared.table[name], frame[name])
        cut = replace(
            whole,
            frame=frame,
            rows=whole.rows.take(rows),
            response=Response(*(end[rows] for end in whole.response)),
            weights=whole.weights[rows],
            clusters=None if clusters is None else pd.factorize(clusters[rows])[0],
        )
        return checked(cut)

    def _of_response(self, member: Member) -> Design:
        formula, (table, options) = self._split.formula(member), self._split.inputs(member)
        values, other = table[member.response], self._of_group.get(member.rows[0])
        if other is None or values.dtype.kind not in "iuf" or values.hasnans:
            design = design_of(formula, table, options, self._kind)
            is_plain = not (design.encoders or isinstance(design, CovariateDesign))
            is_apart = member.response not in formula.columns("terms")
            if is_plain and is_apart and len(design.frame) == len(table):
                self._of_group[member.rows[0]] = design
            return design
        columns = {
            name: (plain(values) if name == member.response else other.frame[name]).array
            for name in formula.columns()
        }
        frame = pd.DataFrame(columns, index=table.index, copy=False)
        limits = read_limits(formula, frame)
        response, rows = read_response(formula, frame, limits), other.rows._replace(limits=limits)
        return checked(replace(other, formula=formula, frame=frame, rows=rows, response=response))

    def _has_plain_levels(self, whole: Design) -> bool:
        """Whether a member that has every level can have nothing said of them."""
        with collected() as notes:
            for code, levels in whole.levels.items():
                text.warn_of_spellings(code, levels)
        table, declared = self._split.shared.table, whole.formula.as_factors
        texts = (x for x in self._texts if not (is_categorical(table[x]) or x in declared))
        return not (notes or any(text.has_numbers(whole.frame[x].unique()) for x in texts))

    def _has_every_cell(self, whole: Design, rows: np.ndarray) -> bool:
        if any(cells.find(part.specs[0], part.rows.matrix[rows]) for part in whole.parts):
            return False
        return self._has_every_level(whole, rows)

    def _has_every_level(self, whole: Design, rows: np.ndarray) -> bool:
        has_clusters = whole.clusters is None or np.ptp(whole.clusters[rows]) > 0
        return has_clusters and all(
            np.bincount(codes[rows], minlength=len(every)).all() for codes, every in self._factors
        )

    def _pooled(self) -> Design | None:
        split, first = self._split, self._split.members[0]
        has_groups_alone = first.response is None and len(split.members) > 1
        if not has_groups_alone or issubclass(self._kind, CovariateDesign):
            return None
        table, options = split.shared.table, split.shared.options
        if options.sampling_weights is not None or options.time is not None:
            return None
        formula = split.formula(first)
        try:
            with collected():
                whole = design_of(formula, table, options, self._kind)
        except InputError:
            return None
        expressions = [*formula.response.values(), *formula.factors.values()]
        has_learnt = any(map(learns, expressions)) or any(map(cells.left_out, whole.specs))
        return None if whole.encoders or has_learnt else whole
