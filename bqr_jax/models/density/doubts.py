"""Signs that the data do not suit a mixture of normals, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.data.table import first_row
from bqr_jax.errors import InputError
from bqr_jax.models.density.problem import Problem

# A variable's range over that of its middle nine tenths: where the prior's scale is far too wide,
# and where sums of squares lose their digits.
_STRETCHED, _TOO_STRETCHED = 50, 1e5
_MOST_HEAPED, _MOST_COPIED = 0.15, 5


def doubts(problem: Problem) -> Iterator[str]:
    for cause in _outliers(problem, _STRETCHED):
        yield (
            f"{cause} The prior takes its scale from that range, and is far too wide. Correct the "
            "value, take logarithms, or set Density(sd=...)."
        )
    yield from _heap(problem)
    yield from _copies(problem)


def check_outliers(problem: Problem) -> None:
    for cause in _outliers(problem, _TOO_STRETCHED):
        raise InputError(f"{cause} If it marks a missing value, make it NaN; or take logarithms.")


def _outliers(problem: Problem, most: float) -> Iterator[str]:
    is_set = [name in (problem.options.sd or {}) for name in problem.kernel.normal]
    for name, values, whole, has_sd in zip(
        problem.kernel.normal, problem.values, problem.ranges, is_set, strict=True
    ):
        distinct = np.unique(values[~np.isnan(values)])
        low, middle, high = np.quantile(distinct, [0.05, 0.5, 0.95], method="nearest")
        if whole > most * (high - low) and not (has_sd and most == _STRETCHED):
            farthest = distinct[np.abs(distinct - middle).argmax()]
            where = first_row(problem.design.rows.labels, values == farthest)
            yield (
                f"{name!r} is {farthest:g} in {where}, though nine tenths of its values lie from "
                f"{low:g} to {high:g}."
            )


def _heap(problem: Problem) -> Iterator[str]:
    design = problem.design
    if not (is_exact := design.response.is_exact).any():
        return
    values, place = np.unique(design.response.value[is_exact], return_inverse=True)
    counts = np.bincount(place, design.weights[is_exact])
    if (share := counts.max() / design.weights.sum()) > _MOST_HEAPED and counts.max() > 5:
        yield (
            f"{share:.0%} of the responses are {values[counts.argmax()]:g}. The model spreads them "
            "out, so quantiles near that value are blurred. If it is a limit, say so, as in "
            "censored(y, left=0)."
        )


def _copies(problem: Problem) -> Iterator[str]:
    """Copies of a few rows, unlike ties among many, show no grid that could be smoothed over."""
    weights = problem.design.weights
    if (mean := weights.mean()) > _MOST_COPIED and len(np.unique(problem.values[-1])) > 0.9 * len(
        weights
    ):
        yield (
            f"Each row counts as {mean:.3g} copies of a value that no other row has, so the "
            "mixture will put a spike on it. If these are survey weights, use another model."
        )
