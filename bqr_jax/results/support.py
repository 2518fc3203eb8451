"""Warnings that too few rows, clusters or distinct values lie behind a fitted quantile."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.data.dependence import (
    FEWEST_CLUSTERS,
    concentration,
    independent_clusters,
    is_series,
    series_places,
)
from bqr_jax.data.design import Design
from bqr_jax.errors import at_quantile, listing
from bqr_jax.models.base import Model

_FEWEST_BEYOND = 5
_FEWEST_UNITS, _FEWEST_IN_TAIL = 1.5, 0.35


def near_quantile(
    model: Model,
    quantile: float,
    fitted: Float[np.ndarray, " n"],
    variances: Float[np.ndarray, " n"],
) -> list[str]:
    """`variances` are those of the `fitted` values over the chains."""
    design, jitter = model.design, model.jitter
    if (fitted == model.floor).all():
        return []
    # Ties do no harm among rows that are spread over their step, or on a heap that is allowed for.
    may_tie = (design.response.lower != model.heap) & (jitter.widths == 0 if jitter else True)
    tied = _tied(design, quantile, fitted, variances * may_tie)
    return at_quantile(quantile, tied, _too_few_beyond(model, fitted))


def few_units(design: Design, quantiles: Sequence[float]) -> Iterator[str]:
    """Calibration compares rows, clusters or stretches of time, and needs enough of them."""
    clusters = design.clusters
    if clusters is not None and design.times is None and clusters.max() + 1 < FEWEST_CLUSTERS:
        yield (
            f"There are only {clusters.max() + 1} clusters. With fewer than {FEWEST_CLUSTERS}, "
            "cluster-robust intervals may be too narrow."
        )
    elif is_series(design) and (count := series_places(design).max() + 1) < FEWEST_CLUSTERS:
        yield (
            f"The series has only {count} distinct times. With fewer than {FEWEST_CLUSTERS}, its "
            "intervals are unreliable. For a short panel, give the units as `cluster`."
        )
    elif not design.is_wide:
        yield from _rough(design, quantiles)


def is_rough(inverse: Float[Any, "p p"], shares: Float[Any, "p p"], quantile: Any) -> Any:
    """By the number of rows or clusters behind each coefficient of a least-squares fit.

    `inverse` whitens the terms, and `shares` is their `concentration`. This and the next three take
    NumPy's arrays or JAX's.
    """
    units = (inverse**2).sum(axis=1) / ((inverse @ shares) * inverse).sum(axis=1)
    return (units < _FEWEST_UNITS) | (units * (0.5 - abs(quantile - 0.5)) < _FEWEST_IN_TAIL)


def is_near(values: Any, fitted: Any, variances: Any) -> Any:
    return (values - fitted) ** 2 < 9 * variances


def fewest_tied(rows: Any, near: Any, quantile: Any) -> Any:
    """How many of the rows that are `near` a fit must share a value for it to rest on them."""
    xp = rows.__array_namespace__()
    return xp.maximum(xp.maximum(2 * xp.sqrt(rows * quantile * (1 - quantile)), near / 3), 10)


def fewest_beyond(terms: int) -> int:
    return max(_FEWEST_BEYOND, terms)


def _rough(design: Design, quantiles: Sequence[float]) -> Iterator[str]:
    matrix, weights = design.rows.matrix, design.weights
    inverse = np.linalg.inv(np.linalg.qr(matrix * np.sqrt(weights / weights.sum())[:, None], "r"))
    clusters = independent_clusters(design)
    shares = concentration(matrix @ inverse, weights, design.squared_weights, clusters)
    for quantile in quantiles:
        # A cluster has rows on both sides of any quantile.
        is_weak = is_rough(inverse, shares, quantile if clusters is None else 0.5)
        if terms := np.array(design.terms)[is_weak].tolist():
            yield from at_quantile(
                quantile,
                f"the calibrated intervals of {listing(terms)} rest on about one row or cluster "
                "near the fitted quantile, and are unreliable. Look for a rare category or an "
                "outlying covariate.",
            )


def _too_few_beyond(model: Model, fitted: np.ndarray) -> str | None:
    design, jitter = model.design, model.jitter
    (lower, upper), weights = design.response, design.weights
    is_shrunken = bool(design.encoders) or design.is_wide
    needed = fewest_beyond(0 if is_shrunken else len(design.terms))
    below, above = upper < fitted, lower > fitted
    if jitter:
        below = jitter.share_below(fitted - upper)
        above = np.where(jitter.widths > 0, 1 - below, above)
    below = np.where(upper == model.heap, 1, below)
    count, side = min((weights @ below, "below"), (weights @ above, "above"))
    if count >= needed:
        return None
    return (
        f"too few rows lie {side} the fitted quantile to estimate it: {count:.3g}, where at least "
        f"{needed} are needed. Choose a quantile nearer the middle"
        f"{'' if (lower == upper).all() else ' of the uncensored rows'}, or use more rows."
    )


def _tied(design: Design, quantile: float, fitted: np.ndarray, variances: np.ndarray) -> str | None:
    """Whether the fit rests on one repeated value, to within the chains' spread."""
    response = design.response
    is_counted = response.is_exact & is_near(response.lower, fitted, variances)
    values, places = np.unique(response.lower[is_counted], return_inverse=True)
    copies = np.maximum(design.weights**2 / design.squared_weights, 1)
    counts = np.bincount(places, copies[is_counted])
    if counts.max(initial=0) < fewest_tied(copies.sum(), counts.sum(), quantile):
        return None
    return (
        f"the fit rests on {counts.max():.0f} rows tied at {values[counts.argmax()]:g}, so it "
        "cannot show how the terms move the response there, and its intervals may be too narrow. "
        "If the response was rounded, give that `resolution` or write an interval. Otherwise "
        "choose a quantile away from that value."
    )
