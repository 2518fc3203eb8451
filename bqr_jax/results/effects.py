"""How far a covariate moves each quantile: for each row on average, or for a whole population."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from bqr_jax.data import held_out
from bqr_jax.data.conform import conform
from bqr_jax.data.table import plain
from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.protocols import HasAllQuantiles, HasCoefficients, ModelsCovariates
from bqr_jax.results import arguments, changes, diagnostics, overlap
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.changes import Averaged, Change
from bqr_jax.results.population import Population
from bqr_jax.results.record import Fit, chunks
from bqr_jax.results.tables import estimates, headed, table

Kind: TypeAlias = Literal["conditional", "population"]
PARTS = ("gap", "composition", "structure")
# Where each row must be predicted under each draw, this many draws are used.
_SOLVED_DRAWS = 500
_USUAL_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def effects(
    idata: InferenceData,
    variable: str,
    *,
    kind: Kind = "conditional",
    by: str | Sequence[str] | None = None,
    data: Any = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    scale: Scale = "model",
) -> pd.DataFrame:
    """How far a column moves each quantile.

    The column is changed in every term that reads it, so this serves interactions, transforms,
    curves and `density`. A number has one row, its average slope per unit, or per day for a date.
    A factor has a row for each level, set against the first. The other covariates keep their
    values.

    Parameters
    ----------
    kind
        "conditional" averages the change in each row's own quantile, and its intervals take the
        covariates as given. "population" is the change in the quantile of all the rows' responses
        taken together, if the column changed for everyone. That needs a whole distribution, as
        `cdf` does, and its intervals take the rows as a sample. For a factor it is the quantile
        treatment effect, and `by` the same factor gives the effect on the treated.
    by
        Columns within whose values to average.
    data
        The rows to average over, which are by default the fitted ones. They are weighted by the
        same columns as the fit was, if they have those.
    quantiles, level, scale
        As for `predict`. A population's quantiles need not be among the fitted ones.

    Returns
    -------
    A frame of `mean`, `sd`, `lower`, `upper` and `p_positive`, indexed by `quantile`, `term` and
    any `by`.
    """
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    if kind not in get_args(Kind):
        raise unknown("kind of effect", kind, get_args(Kind))
    variable, transform = changes.covariate(fit, variable), fit.transform(scale)
    rows, found = changes.averaged(fit, variable, by, data), dict[str, Any]()
    is_free = kind == "population" and quantiles is not None
    chosen = arguments.quantiles(quantiles) if is_free else fit.quantiles(quantiles)
    _warn_of_reach(fit, rows, data, chosen)
    population = _population(fit, rows, data, chosen, transform) if kind == "population" else None
    solved = fit.thinned(_SOLVED_DRAWS) if isinstance(fit.model, ModelsCovariates) else fit
    firsts: dict[int, np.ndarray] = {}
    for change in changes.changes(fit, variable, rows.frame):
        if population:
            found[change.term] = _of_population(population, change, rows.shares, firsts)
            diagnostics.warn_of(_overlap(fit, variable, change, rows.weights, change.values or ()))
        else:
            shares = sparse.csc_array(rows.shares / change.widths)
            found[change.term] = [
                _conditional(solved, x, change, shares, transform) for x in chosen
            ]
    ordered = {
        (at, term): pd.DataFrame(estimates(each[place], level), rows.groups)
        for place, at in enumerate(chosen)
        for term, each in found.items()
    }
    frame = pd.concat(ordered, names=["quantile", "term"])
    interval = population.whole.interval if population else fit.interval
    return headed(frame if by else frame.droplevel(-1), interval, level)


def decompose(
    idata: InferenceData,
    group: str,
    *,
    data: Any = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    scale: Scale = "model",
) -> pd.DataFrame:
    """Split the gap between two groups' quantiles into what their covariates explain, and the rest.

    The `gap` is the second level's quantile less the first's. The `composition` is how far the
    first level's would move if its rows had the second's covariates, and the `structure` is the
    rest. For the groups to have their own coefficients, write `y ~ group * (a + b)`. The fit must
    have a whole distribution, as for `cdf`.

    Parameters
    ----------
    group
        A column of the formula with two values.
    quantiles
        By default 0.1, 0.25, 0.5, 0.75 and 0.9.
    data, level, scale
        As for `effects`.

    Returns
    -------
    A frame with the columns of `effects`, indexed by `quantile` and `part`.
    """
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    group, transform = changes.covariate(fit, group), fit.transform(scale)
    if (count := fit.design.frame[group].nunique()) != 2:
        raise InputError(
            f"{group!r} has {count} values, and a gap is between two. Fit the rows of two of them, "
            "or make a column that marks two groups."
        )
    chosen = arguments.quantiles(_USUAL_QUANTILES if quantiles is None else quantiles)
    rows = changes.averaged(fit, group, None, data)
    _warn_of_reach(fit, rows, data, chosen)
    population = _population(fit, rows, data, chosen, transform)
    (change,) = changes.changes(fit, group, rows.frame)
    values, own = (
        cast(tuple, change.values),
        conform(plain(rows.frame[group]), fit.design.frame[group]),
    )
    first, second = (rows.weights * (own.to_numpy(object) == value) for value in values)
    if not (first.any() and second.any()):
        raise InputError(f"`data` has only one value of {group!r}. Give rows of both groups.")
    diagnostics.warn_of(_overlap(fit, group, change, second, values[:1]))
    start = population.quantiles(change.before, first / first.sum())
    middle = population.quantiles(change.before, second / second.sum())
    end = population.quantiles(change.after, second / second.sum())
    draws = np.stack([end - start, middle - start, end - middle], axis=-1)
    axes = {"quantile": chosen, "part": PARTS}
    return table(estimates(draws, level), axes, population.whole.interval, level)


def _warn_of_reach(fit: Fit, rows: Averaged, data: Any, quantiles: list[float]) -> None:
    if isinstance(fit.model, HasAllQuantiles):
        diagnostics.warn_of(diagnostics.later_quantiles(fit, quantiles))
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit, fit.rows(rows.frame)))


def _population(
    fit: Fit, rows: Averaged, data: Any, quantiles: list[float], transform: Transform
) -> Population:
    sample = fit.design
    if data is not None or len(rows.frame) < len(sample.frame):
        sample = held_out.as_sample(sample, rows.table, fit.rows(rows.frame), rows.weights)
    return Population(fit, sample, quantiles, transform)


def _of_population(
    population: Population, change: Change, shares: sparse.csc_array, firsts: dict[int, np.ndarray]
) -> Float[np.ndarray, "quantile sample group"]:
    """`firsts` keeps each group's quantiles at a factor's first level, which its others share."""
    found, by_group = [], shares.tocsr()
    for place in range(shares.shape[0]):
        own = by_group[[place]].toarray()[0]
        if change.values is None:
            found.append(population.slopes(change.before, change.after, change.widths, own))
            continue
        if place not in firsts:
            firsts[place] = population.quantiles(change.before, own)
        found.append((population.quantiles(change.after, own) - firsts[place]) / change.widths[0])
    return np.transpose(found)


def _overlap(
    fit: Fit, name: str, change: Change, weights: np.ndarray, values: Sequence[Any]
) -> Iterator[str]:
    """Of the rows that have `weights`, with the fitted rows that have each of the `values`."""
    if change.values is None:
        return
    for rows in (change.before, change.after) * isinstance(fit.model, HasAllQuantiles):
        if (share := diagnostics.reach(fit, rows).crossing @ weights / weights.sum()) > 0.01:
            yield (
                f"Once {name!r} is changed, the quantiles cross in {share:.0%} of the rows' draws. "
                'Those are left out, which may bias the result. Use model="distributional".'
            )
    frame = fit.design.frame
    fitted, shares = changes.everyone(fit, frame, name, change.values[0]), weights / weights.sum()
    for value in values:
        has_value = frame[name].to_numpy(object) == value
        yield from overlap.warnings(fitted, has_value, change.before, shares, f"{name} = {value}")


def _conditional(
    fit: Fit, quantile: float, change: Change, shares: sparse.csc_array, transform: Transform
) -> Float[np.ndarray, "sample group"]:
    model, draws, (_, before, after, *_) = fit.model, fit.draws(quantile), change
    is_linear = isinstance(model, HasCoefficients) and len(model.terms) == 1
    if is_linear and not (model.limits or transform.steps):
        shift = shares @ np.broadcast_to(after.offset - before.offset, len(after.labels))
        return draws.coefficients @ (shares @ (after.matrix - before.matrix)).T + shift
    totals = 0
    for part in chunks(len(after.labels), fit.posterior):
        ends = [
            transform.to_original(model.quantiles(draws, x.take(part))) for x in (before, after)
        ]
        totals = totals + shares[:, part] @ (ends[1] - ends[0]).T
    return np.transpose(totals)
