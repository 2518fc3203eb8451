"""Prediction intervals: where a new response will fall, and not only where its quantiles lie."""

from collections.abc import Iterator, Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd
from jaxtyping import Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.data.transform import Scale
from bqr_jax.errors import InputError, collected
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.results import arguments, diagnostics, left_out
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.prediction import predict
from bqr_jax.results.record import Fit, chunks
from bqr_jax.results.stacking import Stack, used_fits
from bqr_jax.results.tables import headed

_DRAWS, _BISECTIONS = 200, 12
# Two numbers for each set of fits, ends and new factors that has been asked for, by its digest.
_CORRECTIONS: dict[str, np.ndarray] = {}


def prediction_interval(
    idata: InferenceData | Stack, data: Any, *, level: float = 0.9, scale: Scale = "model"
) -> pd.DataFrame:
    """An interval that holds a new response with probability `level`, with as much on either side.

    A model of every quantile gives that of its posterior predictive distribution. Any other fit, or
    a stack, must have the quantiles at the interval's ends, such as 0.05 and 0.95. Those are then
    moved until the right share of the fitted rows fall beyond their leave-one-out predictions
    (Romano, Patterson and Candès 2019). That holds on average over new rows like the fitted ones,
    even if the formula is wrong, though not at every row. With `time` or `cluster`, whole stretches
    or clusters are left out, which takes a few short refits.

    Parameters
    ----------
    data, scale
        As for `predict`.

    Returns
    -------
    A frame of `lower` and `upper`, indexed by `row`.
    """
    source = idata if isinstance(idata, Stack) else Fit.of(idata)
    level = arguments.probability(level, "`level`")
    fit = source.lead if isinstance(source, Stack) else source
    transform, pair = fit.transform(scale), arguments.quantiles([(1 - level) / 2, (1 + level) / 2])
    if isinstance(source, Fit) and isinstance(source.model, HasAllQuantiles):
        rows, kind = fit.rows(data), "posterior predictive"
        diagnostics.warn_of(diagnostics.later_quantiles(fit, pair))
        if data is not None:
            diagnostics.warn_of(diagnostics.extrapolation(fit, rows, are_left_out=True))
        ends = _predictive(fit.thinned(_DRAWS), rows, pair)
        diagnostics.warn_of(diagnostics.past_limits(fit, ends, "ends", None))
    else:
        _check_pair(source, pair, level)
        data = source.complete(data) if isinstance(source, Stack) and data is not None else data
        means, kind = predict(source, data, quantiles=pair)["mean"], "conformal"
        with collected():
            rows, each = fit.rows(data), [x.rows(data) for x in used_fits(source)]
        is_new = {name: block.codes < 0 for x in each for name, block in x.blocks.items()}
        diagnostics.warn_of(_too_few(fit.design, pair[0]))
        ends = means.to_numpy().reshape(-1, 2).T + _corrections(source, pair, is_new)
        ends = rows.limits.clip(np.sort(ends, axis=0))
    columns = dict(zip(("lower", "upper"), transform.to_original(ends), strict=True))
    return headed(pd.DataFrame(columns, rows.labels.to_flat_index().rename("row")), kind, level)


def _check_pair(source: Fit | Stack, pair: list[float], level: float) -> None:
    try:
        source.quantiles(pair)
    except InputError as error:
        wanted = ", ".join(f"{each:g}" for each in sorted({*source.quantiles(), *pair}))
        raise InputError(
            f"A {100 * level:g}% prediction interval needs the quantiles {pair[0]:g} and "
            f"{pair[1]:g}, and not both were fitted. Fit again with quantiles=[{wanted}]."
        ) from error


def _predictive(fit: Fit, rows: Rows, pair: list[float]) -> Float[np.ndarray, "2 n"]:
    """The quantiles of the draws' mean distribution, which lie between the draws' own."""
    ends = np.empty((2, len(rows.labels)))
    for part in chunks(len(rows.labels), fit.posterior):
        response = fit.model.response(fit.draws(fit.quantile()), some := rows.take(part))
        for place, level in enumerate(pair):
            each = response.icdf(np.full(len(some.labels), level))
            # Sorted, the draws' quantiles are a fine grid on which to bisect.
            each, low, high = (
                np.sort(each, axis=0),
                0 * each[0],
                np.isfinite(each).sum(axis=0) - 1.0,
            )
            for _ in range(_BISECTIONS):
                values = _between(each, middle := (low + high) / 2)
                is_below = np.nanmean(response.cdf(values), axis=0) < level
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            ends[place, part] = _between(each, (low + high) / 2)
    return ends


def _between(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each column at a fractional position."""
    places, columns = np.nan_to_num(places).clip(0), np.arange(len(places))
    below, above = (ordered[x(places).astype(int), columns] for x in (np.floor, np.ceil))
    return below + places % 1 * (above - below)


def _corrections(
    source: Fit | Stack, pair: list[float], is_new: Mapping[str, np.ndarray]
) -> Float[np.ndarray, "2 #n"]:
    """How far to move each end. `is_new` marks the rows whose group a term has not seen.

    Those rows are set beside predictions that lack that term too.
    """
    if not any(map(np.any, is_new.values())):
        return _correction(source, pair, [])
    names = np.array(sorted(is_new))
    kinds, places = np.unique([is_new[name] for name in names], axis=1, return_inverse=True)
    return np.hstack([_correction(source, pair, names[x].tolist()) for x in kinds.T])[:, places]


def _correction(source: Fit | Stack, pair: list[float], without: list[str]) -> np.ndarray:
    held = [
        (x.posterior.to_dict("array"), x.groups["constant_data"].to_dict("array"))
        for x in used_fits(source)
    ]
    key = joblib.hash([held, source.weights if isinstance(source, Stack) else 1, pair, without])
    if key not in _CORRECTIONS:
        if isinstance(source, Stack):
            fit, predictions = source.lead, source.left_out(pair, without)
        else:
            fit, predictions = source, np.sort(left_out.predictions(source, pair, without)[0], 0)
        _CORRECTIONS[key] = _residual_quantiles(fit.design, predictions, pair)
    return _CORRECTIONS[key]


def _residual_quantiles(design: Design, predictions: np.ndarray, pair: list[float]) -> np.ndarray:
    """Where a new row's residual from each end has the same chance of falling short as that end.

    Rows that are censored at points of their own count by Kaplan and Meier's estimate. One at a
    limit that every row has counts as recorded, as a new one would.
    """
    (lower, upper), value = design.response, design.response.value
    is_own = (value != np.array(design.rows.limits)).all(axis=0) | (not design.formula.limits)
    is_right, is_left = np.isinf(upper) & is_own, np.isinf(lower) & is_own
    sign, is_open = (-1, is_left) if is_left.sum() > is_right.sum() else (1, is_right)
    total, found = design.weights.sum(), []
    for level, residuals in zip(pair, sign * (value - predictions), strict=True):
        order = np.argsort(residuals)
        weights, is_seen = design.weights[order], ~is_open[order]
        hazards = is_seen * weights / weights[::-1].cumsum()[::-1]
        shares = (1 - np.cumprod(1 - hazards)) * total / (total + 1)
        wanted = level if sign > 0 else 1 - level
        is_hidden = is_open.any() and wanted > shares[-1]
        ends = shares[is_seen], residuals[order][is_seen]
        found.append(0 if is_hidden else sign * np.interp(wanted, *ends))
    return np.array(found)[:, None]


def _too_few(design: Design, tail: float) -> Iterator[str]:
    if (total := design.weights.sum()) + 1 < 1 / tail:
        yield (
            f"{total:.0f} rows cannot show where the outer {100 * tail:g}% of responses lie, so "
            "the interval may be too narrow. Use a lower `level`."
        )
