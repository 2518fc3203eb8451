"""Warnings that a model does not follow the data, judged from its planes and the residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from bqr_jax.data.design import Design
from bqr_jax.data.table import first_row
from bqr_jax.models.all_quantiles import PROBES
from bqr_jax.terms.standardise import typical_size

_MOST_INFLATION = 2
_MOST_TIED = 0.15
# A row's interquartile range, as a share of the average row's.
_NARROWEST = 1e-3


class Remedies(NamedTuple):
    """How each message ends, in the model's own options."""

    collapse: str
    trend: str


def warnings(design: Design, beta: xr.DataArray, advice: Remedies) -> Iterator[str]:
    """`beta` holds the draws at the fitted quantiles and at `PROBES`."""
    yield from _outliers(design, beta.sel(quantile=0.5).mean(["chain", "draw"]).values)
    yield from _ties(design)
    planes = beta.sel(quantile=list(PROBES)).mean(["chain", "draw"]).values
    yield from _trend(design, planes, advice.trend)
    quartiles = beta.sel(quantile=[0.25, 0.75]).mean("draw").values
    spreads = (quartiles[:, 1] - quartiles[:, 0]) @ design.rows.matrix.T
    yield from _collapse(design, spreads, advice.collapse)


def _outliers(design: Design, median: np.ndarray) -> Iterator[str]:
    fitted = design.rows.matrix @ median
    sizes, shares = np.abs(np.clip(fitted, *design.response) - fitted), design.weights
    if np.average(sizes, weights=shares) > _MOST_INFLATION * typical_size(sizes, shares):
        yield (
            f"A few extreme responses, above all in "
            f"{first_row(design.rows.labels, sizes == sizes.max())}, stretch the fitted tails. "
            "Check them, or transform the response: quantiles carry over through a logarithm."
        )


def _ties(design: Design) -> Iterator[str]:
    is_exact = design.response.is_exact
    if not is_exact.any():
        return
    values, codes, rows = np.unique(
        design.response.lower[is_exact], return_inverse=True, return_counts=True
    )
    shares = np.bincount(codes, design.weights[is_exact]) / design.weights.sum() * (rows >= 10)
    if shares.max() > _MOST_TIED:
        yield (
            f"{shares.max():.0%} of the rows have the response {values[shares.argmax()]:g}, but "
            "the model is of a continuous one. If that is a limit, write censored(y, left=...) or "
            "right=...; if the response was rounded, write interval(y - 0.5, y + 0.5) or its like."
        )


def _collapse(design: Design, spreads: Float[np.ndarray, "chain n"], advice: str) -> Iterator[str]:
    """Equal responses at a corner of the region can make the posterior improper, by a spike."""
    if (is_point := (spreads < _NARROWEST * spreads.mean(axis=1)[:, None]).any(axis=0)).any():
        yield (
            "The fitted distribution has all but collapsed to a point at "
            f"{first_row(design.rows.labels, is_point)}. If it has a large weight, or its "
            "neighbours share its response, write the response as interval(y - 0.5, y + 0.5) or "
            f"its like, or {advice}"
        )


def _trend(design: Design, planes: np.ndarray, advice: str) -> Iterator[str]:
    """Without censoring, which planes a row lies between should not depend on its terms."""
    if not design.response.is_exact.all():
        return
    # The quadratic and cubic in the bins' normal scores, orthonormal if the model is right.
    shares = np.diff(PROBES, prepend=0, append=1)[:, None]
    powers = special.ndtri(shares.cumsum(axis=0) - shares / 2) ** np.arange(4)
    contrasts = (np.linalg.qr(powers * shares**0.5).Q / shares**0.5)[:, 2:]
    bins = (design.rows.matrix @ planes.T < design.response.lower[:, None]).sum(axis=1)
    if trend := strongest_trend(design, contrasts[bins], p_value=0.05, correlation=0.1):
        yield (
            f"The residuals' {('spread', 'skew')[trend.column]} still changes with {trend.term} "
            f"({trend.standard_errors:.1f} standard errors), so its tail "
            f"coefficients may be biased, and their intervals too narrow. {advice}"
        )


class Trend(NamedTuple):
    term: str
    column: int
    standard_errors: float


def strongest_trend(
    design: Design, scores: Float[np.ndarray, "n m"], *, p_value: float, correlation: float
) -> Trend | None:
    """Test scores of unit variance against every term. The p-value is for all the tests together.

    A least `correlation` keeps a slight trend in many rows from counting.
    """
    matrix, weights = design.rows.matrix, design.weights
    (varying,) = np.ptp(matrix, axis=0).nonzero()
    if not len(varying):
        return None
    centred = matrix[:, varying] - np.average(matrix[:, varying], axis=0, weights=weights)
    sums = np.abs((weights * centred.T) @ scores)
    errors = sums / np.sqrt(weights**2 @ centred**2)[:, None]
    errors *= sums > correlation * np.sqrt(weights.sum() * weights @ centred**2)[:, None]
    if errors.max() <= -special.ndtri(p_value / 2 / errors.size):
        return None
    term, column = np.unravel_index(errors.argmax(), errors.shape)
    return Trend(design.terms[varying[term]], int(column), errors.max())
