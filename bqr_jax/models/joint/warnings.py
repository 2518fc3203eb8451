"""Warnings about a joint fit, beyond those that any model can have."""

from collections.abc import Iterator

import xarray as xr

from bqr_jax.models import misfit
from bqr_jax.models.joint.problem import JointProblem

_FEWEST_RESIDUALS = 10
_ADVICE = misfit.Remedies(
    collapse="widen `domain`.",
    misfit="Check that any numbers given for the base are in the response's units. Then try "
    'another base, more `knots`, a transformed response or model="laplace".',
    trend='Compare a fit by "joint_planes" or "laplace", or add terms if the quantiles may be '
    "curved.",
)


def of_fit(problem: JointProblem, beta: xr.DataArray) -> Iterator[str]:
    """`beta` holds the draws at the fitted quantiles and at `PROBES`."""
    design = problem.design
    if problem.is_base_fitted and len(design.weights) < len(design.terms) + _FEWEST_RESIDUALS:
        yield (
            f"{len(design.weights)} rows for {len(design.terms)} terms are too few to choose a "
            "base from, so the intervals may be far too narrow. Give the base's numbers, as in "
            "bqr.models.Joint(base=bqr.models.StudentT(df=5, scale=...))."
        )
    yield from misfit.warnings(design, beta, _ADVICE)
