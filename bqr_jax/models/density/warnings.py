"""Signs that the data do not suit a mixture of normals, however well the chains mixed."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bqr_jax.data.table import first_row
from bqr_jax.errors import InputError, listing
from bqr_jax.models.density.problem import LEAST_BLUR, DensityProblem

# A variable's range over that of its middle nine tenths: where the prior's scale is far too wide,
# and where sums of squares lose their digits.
_STRETCHED, _TOO_STRETCHED = 50, 1e5
_MOST_HEAPED, _MOST_COPIED = 0.15, 5
# A scale this many times the least blur has collapsed, and it may do so in this share of the draws.
_FLAT, _MOST_FLAT = 10, 0.05
CONSENSUS = (
    "This fit is an approximation: a consensus of many short runs, since one chain would not pass "
    "between the ways of grouping these rows. Its R-hat shows only that there were enough runs. "
    'Density(method="exact") samples the posterior itself, and may take far longer.'
)


def of_data(problem: DensityProblem) -> Iterator[str]:
    for name, cause in _outliers(problem, _STRETCHED):
        if name not in (problem.options.sd or {}):
            yield (
                f"{cause} The prior takes its scale from that range, and is far too wide. Correct "
                "the value, take logarithms, or set Density(sd=...)."
            )
    yield from _heap(problem)
    yield from _copies(problem)


def of_draws(problem: DensityProblem, posterior: xr.Dataset) -> Iterator[str]:
    # A component that collapses pulls the scale that all of them share down with it.
    scales = posterior["base_scale"].values / np.outer(problem.spreads, problem.spreads)
    sizes, directions = np.linalg.eigh(scales.reshape(-1, *scales.shape[2:]))
    if (is_flat := sizes[:, 0] < (_FLAT * LEAST_BLUR) ** 2).mean() > _MOST_FLAT:
        parts = np.abs(directions[is_flat, :, 0]).mean(axis=0)
        names = np.array(problem.kernel.normal)[parts > 0.1].tolist()
        yield (
            f"A component has collapsed on rows that lie on one plane in {listing(names)}, as when "
            "one column often equals another, and that distorts the rest. Fit those rows apart, "
            "or use the columns' difference in place of one."
        )


def check_outliers(problem: DensityProblem) -> None:
    for _, cause in _outliers(problem, _TOO_STRETCHED):
        raise InputError(f"{cause} If it marks a missing value, make it NaN; or take logarithms.")


def _outliers(problem: DensityProblem, most: float) -> Iterator[tuple[str, str]]:
    """The middle is that of the rows, or of the distinct values where a heap holds most rows."""
    for name, values in zip(problem.kernel.normal, problem.values, strict=True):
        seen = values[~np.isnan(values)]
        distinct = np.unique(seen)
        inner = distinct[1:-1] if len(distinct) > 2 else distinct
        ends = [np.quantile(each, [0.05, 0.95], method="nearest") for each in (seen, inner)]
        low, high = np.min(ends), np.max(ends)
        if np.ptp(seen) > most * (high - low):
            farthest = seen[np.abs(seen - low).argmax()]
            where = first_row(problem.design.rows.labels, values == farthest)
            most_of = f"nine tenths of its values lie from {low:g} to {high:g}"
            yield name, f"{name!r} is {farthest:g} in {where}, though {most_of}."


def _heap(problem: DensityProblem) -> Iterator[str]:
    design = problem.design
    if not (is_exact := design.response.is_exact).any():
        return
    values, place = np.unique(design.response.value[is_exact], return_inverse=True)
    counts = np.bincount(place, design.weights[is_exact])
    if (share := counts.max() / design.weights.sum()) > _MOST_HEAPED and counts.max() > 5:
        yield (
            f"{share:.0%} of the responses are {values[counts.argmax()]:g}. The model is "
            "continuous, so its quantiles near that value are blurred. If it is a limit, say so, "
            "as in censored(y, left=0)."
        )


def _copies(problem: DensityProblem) -> Iterator[str]:
    """Copies of a few rows, unlike ties among many, show no grid that could be smoothed over."""
    mean, num_values = problem.design.weights.mean(), len(np.unique(problem.values[-1]))
    if mean > _MOST_COPIED and num_values > 0.9 * len(problem.design.weights):
        yield (
            f"Each row counts as {mean:.3g} copies of a value that no other row has, so the "
            "mixture will put a spike on it. If these are survey weights, use another model."
        )
