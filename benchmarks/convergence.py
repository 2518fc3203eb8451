"""A fit's convergence, as a cell of a table."""

from typing import Any

from bqr_jax.results import diagnostics
from bqr_jax.results.record import Fit


def worst_mixing(idata: Any) -> str:
    """The least effective size and the greatest R-hat, of all that the fit is judged on."""
    worst = diagnostics.mixing(Fit.of(idata).working)
    return f"{worst.size:,.0f}, {worst.r_hat:.3f}"
