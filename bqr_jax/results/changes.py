"""The rows that an effect is averaged over, before and after one of their columns changes."""

import ast
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from bqr_jax.data import held_out, limits, names, times
from bqr_jax.data.conform import conform
from bqr_jax.data.design import Design, Rows, complete, gaps, select
from bqr_jax.data.syntax import Usage
from bqr_jax.data.table import as_frame, column, is_categorical, plain
from bqr_jax.errors import DataWarning, InputError, listing, unknown, warn
from bqr_jax.models.protocols import ModelsCovariates
from bqr_jax.results.record import Fit

_MOST_GROUPS, _MOST_LEVELS = 1000, 200
# A step starts at this share of the covariate's spread, and shrinks until the slope settles.
_STEP, _SHRINKAGE, _SETTLED, _MOST_ROUNDS = 1e-6, 100, 1e-3, 20
# As a share of the value itself, the step under which rounding would show.
_LEAST_STEP = 1e-10
# Times are kept to the microsecond, which is this many days.
_TICK = 1 / 864e8
_STEPPED = {"np.floor", "np.ceil", "np.round", "np.sign"}


class Change(NamedTuple):
    """The rows before and after a covariate changes by `widths`.

    `values` are the two that all the rows are given, or None if each moves a little from its own.
    """

    term: str
    before: Rows
    after: Rows
    widths: Float[np.ndarray, " n"]
    values: tuple[Any, Any] | None


class Averaged(NamedTuple):
    """The user's rows, the formula's columns of them, and each row's share of each group."""

    table: pd.DataFrame
    frame: pd.DataFrame
    weights: Float[np.ndarray, " n"]
    groups: pd.Index
    shares: sparse.csc_array


def covariate(fit: Fit, variable: str) -> str:
    formula = fit.design.formula
    known = formula.columns("terms")
    if (name := names.match(str(variable).strip("`"), known)) not in known:
        raise unknown("column in the formula named", variable, known)
    if name in formula.group_columns:
        raise InputError(f"{name!r} labels groups. Draw their effects with bqr.plot.groups.")
    return name


def averaged(fit: Fit, variable: str, by: str | Sequence[str] | None, data: Any) -> Averaged:
    design, by = fit.design, [by] if isinstance(by, str) else list(by or [])
    table = design.frame if data is None else as_frame(data)
    if data is None and (absent := [x for x in by if names.match(x, table.columns) not in table]):
        raise InputError(
            f"The fit holds only the columns of its formula, and {absent[0]!r} is not one. Give a "
            "table that has it as `data`."
        )
    needed = [
        *design.needs(),
        *(design.formula.columns(*fit.model.limits) * bool(fit.model.limits)),
    ]
    frame, labels = select(table, needed), pd.DataFrame({x: column(table, x).array for x in by})
    required = [variable] if isinstance(fit.model, ModelsCovariates) else needed
    is_kept = complete(gaps(frame, required) | gaps(labels, by), frame)
    weights = design.weights if data is None else _weights(design, table, frame)
    is_kept &= weights > 0
    if not is_kept.any():
        raise InputError("Every weight is zero or missing, so there is nothing to average.")
    weights = weights[is_kept]
    codes, groups = np.zeros(len(weights), int), pd.Index([0])
    if by:
        grouped = labels[is_kept].groupby(by, observed=True)
        codes, groups = grouped.ngroup().to_numpy(), grouped.size().index
        limits.check(len(groups), _MOST_GROUPS, "`by` makes {} groups", "Cut it into bands first.")
    shares = weights / np.bincount(codes, weights)[codes]
    by_group = sparse.csc_array((shares, (codes, np.arange(len(codes)))))
    return Averaged(table[is_kept], frame[is_kept], weights, groups, by_group)


def _weights(design: Design, table: pd.DataFrame, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
    """From the columns that weighed the fit or, failing that, from the fitted rows themselves."""
    if (weights := held_out.weights_in(design, table)) is not None:
        return weights
    if np.ptp(design.weights) == 0 or len(frame) == 1:
        return np.ones(len(frame))
    fitted, places = design.frame, np.arange(len(frame))
    if not frame.index.equals(fitted.index):
        places = fitted.index.get_indexer(frame.index) if fitted.index.is_unique else 0 * places - 1
    is_fitted = places >= 0
    for name, given in frame.items():
        own = conform(plain(given, as_category=is_categorical(fitted[name])), fitted[name])
        pair = (each.to_numpy(object, na_value=None) for each in (own, fitted[name].iloc[places]))
        is_fitted &= np.equal(*pair)
    is_used = is_fitted.sum() >= min(len(frame), len(fitted))
    if not is_fitted.all():
        named = design.weight_columns
        what = "only the fitted rows count" if is_used else "its rows count equally"
        fix = f"Add {listing(named)} to it." if named else "Give the fit its weights as a column."
        warn(f"The fit is weighted, but `data` has no weights, so {what}. {fix}", DataWarning)
    return is_fitted * design.weights[places] if is_used else np.ones(len(frame))


def changes(fit: Fit, name: str, frame: pd.DataFrame) -> Iterator[Change]:
    design, seen = fit.design, fit.design.frame[name].dropna()
    distinct = seen.drop_duplicates().sort_values().array

    def rows(values: Any) -> Rows:
        return fit.rows(frame.assign(**{name: values}))

    kind = cast(Any, fit.model).options.kinds if isinstance(fit.model, ModelsCovariates) else {}
    kind = kind and kind[cast(Any, design).named(name)]
    is_declared = is_categorical(seen) or name in design.formula.as_factors
    if is_declared or seen.dtype.kind == "b" or kind == "multinomial":
        limits.check(len(distinct), _MOST_LEVELS, f"{name!r} has {{}} levels", "Merge rare ones.")
        first, ones = everyone(fit, frame, name, distinct[0]), np.ones(len(frame))
        for value in distinct[1:]:
            after = everyone(fit, frame, name, value)
            yield Change(f"{name}[T.{value}]", first, after, ones, (distinct[0], value))
        return
    least, most = times.as_numbers(seen).agg(["min", "max"])
    if len(distinct) == 2:
        before, after = (everyone(fit, frame, name, value) for value in distinct)
        yield Change(name, before, after, np.full(len(frame), most - least), (*distinct,))
        return
    _check_smooth(fit, name)
    given = conform(plain(frame[name]), seen)
    values, is_time = times.as_numbers(given).to_numpy(float), given.dtype.kind in "mM"

    def across(down: np.ndarray, up: np.ndarray) -> tuple[Rows, Rows, np.ndarray]:
        """The rows on either side of each value, and how far apart those are."""
        before, after = (
            given + (pd.to_timedelta(x, "D").round("us").to_numpy() if is_time else x)
            for x in (-down, up)
        )
        widths = (times.as_numbers(after) - times.as_numbers(before)).to_numpy(float)
        return rows(before.array), rows(after.array), widths

    def around(steps: np.ndarray) -> tuple[Rows, Rows, np.ndarray]:
        # A spline may not go past the fitted range, so a step from either end goes inwards.
        return across(np.clip(values - least, 0, steps), np.clip(most - values, 0, steps))

    if kind == "poisson":
        before, after, widths = across(0 * values, 0 * values + 1)
    else:
        spread = np.ptp(np.quantile(times.as_numbers(seen).unique(), [0.25, 0.75]))
        before, after, widths = _settled(around, values, spread, is_time * _TICK, name)
    yield Change(name, before, after, widths, None)


def everyone(fit: Fit, frame: pd.DataFrame, name: str, value: Any) -> Rows:
    """The rows with one value of a column."""
    values = pd.Series([value], dtype=fit.design.frame[name].dtype).array.repeat(len(frame))
    return fit.rows(frame.assign(**{name: values}))


def _settled(
    around: Callable[[np.ndarray], tuple[Rows, Rows, np.ndarray]],
    values: Float[np.ndarray, " n"],
    spread: float,
    tick: float,
    name: str,
) -> tuple[Rows, Rows, np.ndarray]:
    """Shorten each row's step until the slopes of all its terms stop changing."""

    def slopes(before: Rows, after: Rows, widths: np.ndarray) -> Float[np.ndarray, "n k"]:
        start, end = (
            np.column_stack(
                [x.matrix, 0 * widths + x.offset, *(b.values for b in x.blocks.values())]
            )
            for x in (before, after)
        )
        return (end - start) / widths[:, None]

    least = np.maximum(_LEAST_STEP * abs(values), tick)
    steps = np.maximum(_STEP * spread, least)
    for _ in range(_MOST_ROUNDS):
        shorter = np.maximum(steps / _SHRINKAGE, least)
        coarse, fine = slopes(*(found := around(steps))), slopes(*around(shorter))
        is_loose = (abs(coarse - fine) > _SETTLED * (abs(fine) + abs(fine).mean(axis=0))).any(
            axis=1
        )
        if not is_loose.any():
            return found
        steps = np.where(is_loose, shorter, steps)
    raise InputError(
        f"A term is infinitely steep where {name!r} is {values[is_loose][0]:g}, so its slope has "
        "no average. Leave those rows out of `data`, or compare bqr.predict at two values."
    )


def _check_smooth(fit: Fit, name: str) -> None:
    """A term that jumps has a slope of zero almost everywhere, which would mislead."""
    formula = fit.design.formula
    for code, expression in formula.factors.items():
        expression.check(formula.available, usage := Usage())
        if name in usage.columns and any(map(_is_step, ast.walk(expression.tree))):
            raise InputError(
                f"{code} jumps, so {name!r} has no slope to average. Make that term a column of "
                "its own, or compare bqr.predict at two values."
            )


def _is_step(node: ast.AST) -> bool:
    is_call = isinstance(node, ast.Call) and ast.unparse(node.func) in _STEPPED
    return is_call or isinstance(node, ast.Compare | ast.FloorDiv)
