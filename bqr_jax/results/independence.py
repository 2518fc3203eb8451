"""Warnings that the rows are not the independent observations that a fit took them for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from bqr_jax.data.dependence import variance_inflation
from bqr_jax.data.design import Design
from bqr_jax.data.response import Response

# Whole weights that average more than this, with hardly a 1 among them, are unlikely to be counts.
_MOST_MEAN_COUNT, _FEWEST_SINGLES = 5, 0.05
# The factor by which a variance may be understated without a warning.
_MOST_INFLATION = 1.25
_MOST_ERRORS = 3.5
_SORTED = 0.97


def weights(design: Design) -> Iterator[str]:
    """Weights count copies of rows. Warn of any that look like a survey's."""
    if design.sampling is not None or (design.weights == 1).all():
        return
    blocks = (each for block in design.rows.blocks.values() for each in block)
    rows = pd.DataFrame(np.column_stack([*design.response, design.rows.matrix, *blocks]))
    places = pd.factorize(pd.util.hash_pandas_object(rows, index=False))[0]
    counts = np.bincount(places, design.weights)
    if np.allclose(counts, counts.round()):
        are_large = counts.mean() > _MOST_MEAN_COUNT and (counts < 1.5).mean() < _FEWEST_SINGLES
        is_doubtful = are_large and not _is_frequency_table(design)
    else:
        # Under clusters the sandwich squares the weights, so there only their size matters.
        inflation = counts @ counts / counts.sum() if design.clusters is None else counts.mean()
        is_doubtful = not 0.5 <= inflation <= (_MOST_INFLATION if design.clusters is None else 50)
    if is_doubtful:
        yield (
            f"The weights average {design.weights.mean():.3g}, and `weights` counts copies, so the "
            f"{len(design.weights)} rows count as {design.weights.sum():.3g} independent ones. If "
            "they are survey weights, the intervals are wrong: use `sampling_weights` with "
            'model="laplace" or "tobit".'
        )


def _is_frequency_table(design: Design) -> bool:
    """Whether the rows fill much of a grid of evenly spaced responses, or of ranges, by terms."""
    values, blocks = np.unique(design.response.value), design.rows.blocks.values()
    terms = np.column_stack([design.rows.matrix, *(each for block in blocks for each in block)])
    gaps, cells = np.diff(values), len(values) * len(np.unique(terms, axis=0))
    is_even = np.isclose(gaps, np.median(gaps)).mean() >= 0.5
    is_grid = is_even or not design.response.is_exact.any()
    return is_grid and cells / 4 <= len(design.weights) <= cells


def runs(
    design: Design, quantiles: Sequence[float], fitted: Float[np.ndarray, "quantile n"]
) -> Iterator[str]:
    """Warn, once, if neighbouring rows tend to lie on the same side of a fitted quantile."""
    has_groups = any(term.group_labels for term in design.formula.special.terms)
    if design.times is not None or design.clusters is not None or has_groups:
        return
    (lower, upper), value = design.response, design.response.value
    are_below = upper < fitted
    are_counted = are_below | (lower > fitted)
    # A row that repeats the one before it is a copy, as a weight would be.
    are_counted[:, 1:] &= (value[1:] != value[:-1]) | (fitted[:, 1:] != fitted[:, :-1])
    # A grid of quantiles has no more false alarms than one.
    most = -special.ndtri(special.ndtr(-_MOST_ERRORS) / len(quantiles))
    for quantile, is_below, is_counted in zip(quantiles, are_below, are_counted, strict=True):
        sides = is_below[is_counted]
        inflation = variance_inflation(sides) if has_runs(sides, np.ones_like(sides), most) else 1
        if inflation > _MOST_INFLATION and not _is_sorted(design.response):
            yield (
                f"At quantile {quantile:g}, the residuals' signs come in runs, so the intervals "
                f"may need to be {inflation**0.5:.1f} times as wide. If the rows are a series or "
                'come in groups, give `time` or `cluster` with model="laplace". If they are sorted '
                "by a covariate, the formula may be missing a curve."
            )
            return


def has_runs(
    is_below: Bool[Any, " n"], is_counted: Bool[Any, " n"], most: float = _MOST_ERRORS
) -> Any:
    """Whether the rarer side has more neighbouring pairs than chance, in NumPy or JAX.

    A row that is not counted must be padding, or a copy of the row before it.
    """
    count, below = is_counted.sum(), (is_below & is_counted).sum()
    is_rare = is_below == (below < count / 2)
    rare, pairs = (is_rare & is_counted).sum(), (is_counted[1:] & is_rare[1:] & is_rare[:-1]).sum()
    share = rare / (count + (count == 0))
    # On this scale, a count of neighbouring pairs is nearly normal even where they are rare.
    errors = 2 * ((pairs + 3 / 8) ** 0.5 - (rare * share + 3 / 8) ** 0.5) / (1 - share)
    return (rare >= 5) & (errors > most)


def _is_sorted(response: Response) -> bool:
    """By the response, or by whether it is censored. Either makes runs of independent rows."""
    steps, share = np.diff(response.value), response.is_exact.mean()
    is_by_event = np.diff(response.is_exact).mean() < (1 - _SORTED) * 2 * share * (1 - share)
    return bool(is_by_event or max((steps >= 0).mean(), (steps <= 0).mean()) >= _SORTED)
