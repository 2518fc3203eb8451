"""The table of coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.models.protocols import HasAllQuantiles, HasParameters, HasScaleTerms
from bqr_jax.results import arguments, diagnostics
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, Interval
from bqr_jax.results.tables import estimates, headed
from bqr_jax.sampling.convergence import convergence
from bqr_jax.terms.linear import COEFFICIENTS

LEVEL = 0.95


def summary(
    idata: InferenceData,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = LEVEL,
    interval: Interval = "auto",
) -> pd.DataFrame:
    """Summarise the coefficients of a fit.

    Parameters
    ----------
    quantiles
        Which quantiles to show, by default the fitted ones. A joint model gives any.
    level
        The probability of the interval from `lower` to `upper`.
    interval
        "auto" summarises the fit's `posterior`, which is calibrated where the model's likelihood
        is only a working one. "posterior" summarises the sampler's own chains, whose intervals
        need not cover at `level`. `ess_bulk` and `r_hat` are always those of the chains.

    Returns
    -------
    A frame indexed by `quantile` and `term`. Its heading and `attrs` name the kind of interval.
    A spike-and-slab prior adds `p_location` or `p_scale`, the probability that the term is in it.
    Smooth and group terms add rows for their sizes, such as `sd(1 | school)`.
    `density` has no coefficients. Its terms are the response's quantiles at typical covariates, and
    then, under the quantile NaN, the mixture's parameters. `distributional` gives each quantile at
    the average row, and under NaN each part's coefficients, such as `scale: age`, and sizes.
    """
    level = arguments.probability(level, "`level`")
    return as_table([summarise(Fit.of(idata), quantiles, level, interval)], level)


def summarise(
    fit: Fit, quantiles: Any = None, level: float = LEVEL, interval: str = "auto"
) -> dict[str, Any]:
    """The table's index and columns as plain arrays, and its kind of `interval`."""
    fit, chosen = fit.with_interval(interval), fit.quantiles(quantiles)
    diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    blocks = _rows(fit, chosen)
    of_chains = _rows(fit.working, chosen) if fit.is_calibrated else blocks
    parts, selected = [], {}
    if isinstance(fit.model, HasScaleTerms):
        selected = fit.model.inclusion_probabilities(fit.posterior)
    for quantile, by_term in blocks.items():
        labels = {"quantile": np.full(len(by_term), quantile), "term": list(by_term)}
        columns = labels | estimates(np.column_stack(list(by_term.values())), level)
        if isinstance(fit.model, HasAllQuantiles) or len(by_term) > len(fit.design.terms):
            chains = of_chains[quantile]
            shape = fit.working.posterior.sizes["chain"], -1, len(chains)
            size, _, r_hat = convergence(np.column_stack(list(chains.values())).reshape(shape))
        else:
            found = diagnostics.of_variable(fit.working, COEFFICIENTS)
            size, _, r_hat = (each[fit.quantiles().index(quantile)] for each in found)
        parts.append(columns | {"ess_bulk": size, "r_hat": r_hat} | selected)
    return _concat(parts) | {"interval": fit.interval}


def _rows(fit: Fit, quantiles: Sequence[float]) -> dict[float, dict[str, np.ndarray]]:
    """Draws by quantile and term. Parameters that belong to no quantile are under NaN."""
    blocks = {quantile: fit.model.summarised(fit.draws(quantile)) for quantile in quantiles}
    if isinstance(fit.model, HasParameters):
        blocks[np.nan] = fit.model.parameters(fit.posterior)
    return blocks


def as_table(summaries: Sequence[dict[str, Any]], level: float) -> pd.DataFrame:
    columns = _concat([{n: x for n, x in each.items() if n != "interval"} for each in summaries])
    frame = pd.DataFrame(columns).set_index(["quantile", "term"])
    return headed(frame, summaries[0]["interval"], level)


def _concat(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Concatenate the parts column by column, with NaN where a part lacks a column."""
    return {
        name: np.concatenate([x[name] if name in x else [np.nan] * len(x["term"]) for x in parts])
        for name in {name: None for part in parts for name in part}
    }
