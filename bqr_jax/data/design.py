"""A formula and a table as arrays, and the same encoding applied to new rows."""

from collections.abc import Collection, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bqr_jax.data import blocks, cells, checks, encoding, text, times
from bqr_jax.data.blocks import Block, Encoder
from bqr_jax.data.conform import conform
from bqr_jax.data.formula import Formula, evaluate
from bqr_jax.data.matrix import materialise
from bqr_jax.data.response import Limits, Response, is_missing, read_limits, read_response
from bqr_jax.data.table import as_frame, column, is_categorical, per_row, plain
from bqr_jax.errors import DataWarning, InputError, listing, warn

# A model matrix, the specs that encode new rows like it, and the numeric columns that it reads.
Encoded = tuple[np.ndarray, tuple[Any, ...], dict[str, np.ndarray]]


class Rows(NamedTuple):
    """Rows to predict at, under the user's labels, with the numeric columns that the terms read.

    `is_within` says that each response is known to lie between its `limits`. `blocks` has what
    each smooth or group term reads, by its name.
    """

    labels: pd.Index
    matrix: Float[np.ndarray, "n p"]
    limits: Limits
    columns: dict[str, Float[np.ndarray, " n"]]
    is_within: bool = False
    blocks: Mapping[str, Block] = {}
    offset: Float[np.ndarray, " n"] | float = 0.0

    def take(self, part: slice | np.ndarray) -> "Rows":
        limits = Limits(*(limit[part] for limit in self.limits))
        columns = {name: values[part] for name, values in self.columns.items()}
        some = {name: Block(*(x[part] for x in block)) for name, block in self.blocks.items()}
        offset = self.offset if isinstance(self.offset, float) else self.offset[part]
        labels, matrix = self.labels[part], self.matrix[part]
        return Rows(labels, matrix, limits, columns, self.is_within, some, offset)


class RowOptions(NamedTuple):
    """The arguments of `fit` that are each a column's name, one value per row, or None."""

    weights: Any = None
    cluster: Any = None
    sampling_weights: Any = None
    time: Any = None

    @property
    def names(self) -> list[str]:
        return [each for each in self if isinstance(each, str)]

    def columns(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        """The values of those that were given."""
        return {
            name: per_row(table, x, name) for name, x in self._asdict().items() if x is not None
        }


@dataclass(frozen=True)
class Design:
    """The rows that a model is fitted to. `frame` holds the columns they were built from.

    `specs` encodes each part of the formula. A term that is in both has one column. `weights` is a
    row's copies times any `sampling` weight, and `times` is the rank of its time. `encoders` are
    those of the smooth and group terms. `weight_columns` name the columns that gave the weights,
    and `unit_columns` any that gave `cluster` and `time`.
    """

    formula: Formula
    frame: pd.DataFrame
    specs: tuple[Any, ...]
    rows: Rows
    response: Response
    weights: Float[np.ndarray, " n"]
    clusters: Int[np.ndarray, " n"] | None
    sampling: Float[np.ndarray, " n"] | None = None
    times: Int[np.ndarray, " n"] | None = None
    encoders: tuple[Encoder, ...] = ()
    weight_columns: tuple[str, ...] = ()
    unit_columns: Mapping[str, str] = field(default_factory=dict)

    # A row is dropped if a column that one of these parts of the formula reads is missing.
    required: ClassVar[tuple[str, ...]] = ("terms", "value", "left", "right", "event")

    @classmethod
    def assemble(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        weights: np.ndarray,
        clusters: np.ndarray | None,
        learnt: Sequence[dict[str, Any]] = (),
        sampling: np.ndarray | None = None,
        times: np.ndarray | None = None,
    ) -> Self:
        """Build the arrays from converted columns. `learnt` has a saved fit's knots and levels."""
        formula = cls._settled(formula, frame)
        limits = read_limits(formula, frame)
        response = read_response(formula, frame, limits)
        terms = formula.special.terms
        own = max(len(learnt) - len(terms), 0)
        matrix, specs, columns = cls._encode_terms(formula, frame, learnt[:own])
        residuals = None
        if terms and not learnt:
            residuals = _residuals(matrix, response.value - _offset(formula, frame), weights)
        encoders = tuple(
            Encoder.of(term, formula, frame, state, residuals)
            for term, state in zip_longest(terms, learnt[own:])
        )
        rows = _with_special(Rows(frame.index, matrix, limits, columns), formula, encoders, frame)
        return cls(
            formula, frame, specs, rows, response, weights, clusters, sampling, times, encoders
        )

    @staticmethod
    def _settled(formula: Formula, frame: pd.DataFrame) -> Formula:
        return formula

    @staticmethod
    def _encode_terms(formula: Formula, frame: pd.DataFrame, learnt: Sequence[dict]) -> Encoded:
        blank = [encoding.spec_of(*each) for each in zip_longest(formula.parts, learnt)]
        matrix, specs, _ = encoded = _materialise_parts(formula, blank, frame)
        if learnt:
            return encoded
        names = pd.Index([name for spec in specs for name in spec.column_names]).unique()
        for spec in specs:
            own = matrix[:, names.get_indexer(spec.column_names)] if len(specs) > 1 else matrix
            if found := cells.find(spec, own):
                spec.transform_state["left_out"] = found
        return (
            _materialise_parts(formula, specs, frame)
            if any(map(cells.left_out, specs))
            else encoded
        )

    def check_terms(self) -> None:
        response, name = self.net_response, self.formula.left_side
        for part in self.parts:
            checks.check_terms(part.rows.matrix, part.terms, response, name)

    @property
    def net_response(self) -> Response:
        """The response less any offset."""
        if not self.formula.special.offsets:
            return self.response
        return Response(*(bound - self.rows.offset for bound in self.response))

    @property
    def is_wide(self) -> bool:
        return len(self.terms) >= len(self.weights)

    @cached_property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(name for spec in self.specs for name in spec.column_names))

    @property
    def copies(self) -> Float[np.ndarray, " n"]:
        """How many times each row counts, apart from any sampling weight."""
        return self.weights if self.sampling is None else self.weights / self.sampling

    @property
    def squared_weights(self) -> Float[np.ndarray, " n"]:
        """The sum over a row's copies, by which it adds to the variance of a weighted sum."""
        return self.weights if self.sampling is None else self.weights * self.sampling

    @property
    def parts(self) -> list["Design"]:
        """A design for each side of the formula's `|`: the location's, the scale's and so on."""
        if len(self.specs) == 1:
            return [self]
        columns = ([self.terms.index(name) for name in spec.column_names] for spec in self.specs)
        return [
            replace(self, specs=(spec,), rows=self.rows._replace(matrix=self.rows.matrix[:, some]))
            for spec, some in zip(self.specs, columns, strict=True)
        ]

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The categories of each factor."""
        return encoding.levels_of([*self.specs, *(each.spec for each in self.encoders)])

    @property
    def learnt(self) -> list[dict[str, Any]]:
        """All that the terms learnt from the rows, such as knots and levels, for JSON."""
        return [*map(encoding.learnt, self.specs), *(each.state for each in self.encoders)]

    def weight_beyond(self, planes: Float[np.ndarray, "k p"]) -> tuple[np.ndarray, np.ndarray]:
        """The weight of the rows that are known to lie below each plane, and above it."""
        fitted, (lower, upper) = planes @ self.rows.matrix.T, self.response
        return (upper < fitted) @ self.weights, (lower > fitted) @ self.weights

    def needs(self, given: Any = None) -> list[str]:
        """The columns from which the terms of new rows are built."""
        return self.formula.columns("terms")

    def new_rows(
        self, data: Any, *, with_limits: bool, given: Any = None, groups: bool = True
    ) -> Rows:
        """Encode `data` as the fitted rows were, or give those rows if it is None.

        Without `groups`, the group terms are zero, and their own columns are not read.
        """
        if given is not None:
            raise InputError(
                'Only model="density" can integrate covariates out. Leave `given` out, and give '
                "every column that the formula reads."
            )
        if data is None:
            absent = {
                x.term.name: x.absent(len(self.frame))
                for x in self.encoders
                if x.term.is_random and not groups
            }
            return self.rows._replace(blocks={**self.rows.blocks, **absent})
        names = self.formula.columns("terms", *(("left", "right") if with_limits else ()))
        names = [name for name in names if groups or name not in self.formula.group_columns]
        frame = select(as_frame(data), names)
        frame = self.like_fitted(frame[complete(gaps(frame, names), frame)])
        matrix, _, columns = _materialise_parts(self.formula, self.specs, frame)
        limits = read_limits(self.formula, frame) if with_limits else Limits.none(len(frame))
        rows = Rows(frame.index, matrix, limits, columns)
        return _with_special(rows, self.formula, self.encoders, frame, groups=groups)

    def like_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each column the type that it had in the fit, and refuse unseen categories."""
        columns = {}
        for name, given in frame.items():
            values = plain(given, as_category=name in self.formula.reads["terms"].categorical)
            is_group = name in self.formula.group_columns and name in self.formula.as_factors
            columns[name] = (values if is_group else conform(values, self.frame[name])).array
        frame = pd.DataFrame(columns, index=frame.index)
        for code, levels in self.levels.items():
            values = evaluate(self.formula.factors[code], frame)
            checks.check_seen(values, levels, code, frame.index)
        return frame


class WideDesign(Design):
    """There may be more terms than rows, since a proper prior holds them."""

    def check_terms(self) -> None:
        if not self.is_wide:
            return super().check_terms()
        checks.check_varying(self.rows.matrix, self.terms)


def build_design(
    formula: str, data: Any, *options: Any, kind: type[Design] = Design, **named: Any
) -> Design:
    """Check the input, drop incomplete rows and build the arrays. The options are `RowOptions`."""
    table, given = as_frame(data), RowOptions(*options, **named)
    parsed = Formula.parse(formula, [name for name in table.columns if name not in given.names])
    return design_of(parsed, table, given, kind)


def design_of(
    parsed: Formula, table: pd.DataFrame, options: RowOptions, kind: type[Design]
) -> Design:
    frame = select(table, parsed.columns())
    given = options.columns(table)
    missing = missing_values(parsed, frame, given, kind.required)
    copies, sampling = (
        checks.check_weights(given[name]) if name in given else np.ones(len(frame))
        for name in ("weights", "sampling_weights")
    )
    keep = complete(missing, frame) & (copies * sampling > 0)
    if not keep.any():
        raise InputError("Every weight is zero, so there is nothing to fit. Check the weights.")

    copies, sampling = copies[keep], sampling[keep] / sampling[keep].max()
    # The weights then add up to Kish's effective number of rows, whatever their own size.
    sampling *= (copies @ sampling) / (copies @ sampling**2)
    clusters = cluster_codes(given["cluster"][keep]) if "cluster" in given else None
    design = kind.assemble(
        parsed,
        _convert(parsed, frame[keep]),
        copies * sampling,
        clusters,
        sampling=sampling if "sampling_weights" in given else None,
        times=time_ranks(given["time"][keep]) if "time" in given else None,
    )
    named = [x for x in (options.weights, options.sampling_weights) if x is not None]
    are_columns = all(isinstance(each, str) for each in named)
    units = {x: y for x in ("cluster", "time") if isinstance(y := getattr(options, x), str)}
    return checked(replace(design, weight_columns=tuple(named * are_columns), unit_columns=units))


def checked(design: Design) -> Design:
    checks.check_response(design.response, design.formula.left_side)
    for code, levels in design.levels.items():
        checks.check_levels(code, levels)
        text.warn_of_spellings(code, levels)
    design.check_terms()
    if lost := [name for spec in design.specs for name in cells.left_out(spec)]:
        warn(
            f"Left out {listing(lost)}, which cannot be estimated, as when an interaction has an "
            "empty cell. The other cells are fitted, and an empty one cannot be predicted.",
            DataWarning,
        )
    return design


def select(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    frame = pd.DataFrame({name: column(table, name).array for name in names}, index=table.index)
    if not len(frame):
        raise InputError("The data have no rows.")
    return frame


def gaps(frame: pd.DataFrame, names: Collection[str]) -> dict[str, np.ndarray]:
    return {name: frame[name].isna().to_numpy() for name in names}


def missing_values(
    formula: Formula, frame: pd.DataFrame, given: Mapping[str, pd.Series], roles: Sequence[str]
) -> dict[str, np.ndarray]:
    """Flag each column's missing rows. An interval is missing only if both of its ends are."""
    missing = gaps(frame, formula.columns(*roles))
    if "lower" in formula.response:
        lower, upper = (is_missing(formula.reads[end], frame) for end in ("lower", "upper"))
        missing[formula.left_side] = lower & upper
    return missing | {values.name: values.isna().to_numpy() for values in given.values()}


def complete(missing: dict[str, np.ndarray], frame: Sized) -> np.ndarray:
    is_dropped = np.logical_or.reduce([np.zeros(len(frame), bool), *missing.values()])
    counts = ", ".join(f"{rows.sum()} in {name!r}" for name, rows in missing.items() if rows.any())
    if is_dropped.all():
        raise InputError(f"Every row has a missing value ({counts}). Fill or leave out a column.")
    if is_dropped.any():
        message = f"Dropped {is_dropped.sum()} of {len(frame)} rows with missing values ({counts})."
        warn(message, DataWarning)
    return ~is_dropped


def _convert(formula: Formula, frame: pd.DataFrame) -> pd.DataFrame:
    terms, columns = formula.reads["terms"], {}
    for name, given in frame.items():
        values = plain(given, as_category=name in terms.categorical)
        if name in terms.columns and not is_categorical(values):
            seen = times.as_numbers(values.dropna())
            checks.check_finite(seen.to_numpy()[:, None], [name], seen.index, "Column")
        elif is_categorical(values):
            check_text(formula, given, values)
        columns[name] = values.array
    return pd.DataFrame(columns, index=frame.index)


def check_text(formula: Formula, given: pd.Series, values: pd.Series) -> None:
    """Refuse numbers or dates stored as text, unless the type or formula declares categories."""
    if not (is_categorical(given) or values.name in formula.as_factors):
        text.check_categories(values)


def cluster_codes(groups: pd.Series) -> np.ndarray:
    codes, levels = pd.factorize(groups)
    if len(levels) < 2:
        raise InputError(
            f"{groups.name!r} puts every row in one cluster, and cluster-robust intervals compare "
            "clusters. Name a column with several, or leave `cluster` out."
        )
    return codes


def time_ranks(given: pd.Series) -> np.ndarray:
    values = plain(given)
    if is_categorical(values) and not (is_categorical(given) and given.cat.ordered):
        raise InputError(
            f"`time` must be numbers or dates, but {given.name!r} holds text, such as "
            f"{given.iloc[0]!r}. Convert it, as with pandas.to_datetime."
        )
    ranks, distinct = pd.factorize(values, sort=True)
    if len(distinct) < 2:
        raise InputError(
            f"{given.name!r} is the same in every row. Name a column that orders them as `time`."
        )
    return ranks


def _with_special(
    rows: Rows,
    formula: Formula,
    encoders: Sequence[Encoder],
    frame: pd.DataFrame,
    *,
    groups: bool = True,
) -> Rows:
    found = {
        x.term.name: x.absent(len(frame))
        if x.term.is_random and not groups
        else x.encode(formula, frame)
        for x in encoders
    }
    return rows._replace(blocks=found, offset=_offset(formula, frame))


def _offset(formula: Formula, frame: pd.DataFrame) -> Float[np.ndarray, " n"] | float:
    return sum((blocks.offset(each, frame) for each in formula.special.offsets), 0.0)


def _residuals(matrix: np.ndarray, value: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if 2 * matrix.shape[1] > len(value):
        return value
    roots, matrix = np.sqrt(weights), matrix / (abs(matrix).max(axis=0) + 1e-300)
    return value - matrix @ np.linalg.lstsq(roots[:, None] * matrix, roots * value)[0]


def _materialise_parts(formula: Formula, specs: Sequence[Any], frame: pd.DataFrame) -> Encoded:
    matrices, built = zip(*(materialise(formula, spec, frame) for spec in specs), strict=True)
    is_new = ~pd.Index([name for spec in built for name in spec.column_names]).duplicated()
    matrix = np.hstack(matrices).compress(is_new, axis=1) if len(built) > 1 else matrices[0]
    columns = {
        name: times.as_numbers(frame[name]) for name in formula.columns("terms") if name in frame
    }
    numeric = {n: x.to_numpy(np.float64) for n, x in columns.items() if x.dtype.kind in "biuf"}
    return matrix, built, numeric
