"""The table of coefficients."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from bqr_jax.results import arguments, diagnostics
from bqr_jax.results.arviz_compat import InferenceData, convergence
from bqr_jax.results.calibration import Calibration, interval_kind
from bqr_jax.results.record import Fit
from bqr_jax.results.tables import band, table

_COLUMNS = ("mean", "sd", "lower", "upper", "p_positive", "ess_bulk", "r_hat")


def summary(
    idata: InferenceData,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Literal["auto", "calibrated", "posterior"] = "auto",
) -> pd.DataFrame:
    """Summarise the coefficients of a fit.

    Parameters
    ----------
    quantiles
        Which quantiles to show, by default the fitted ones. A joint model gives any.
    level
        The probability of the interval from `lower` to `upper`.
    interval
        "auto" calibrates `sd`, the interval and `p_positive` where the model's likelihood is only
        a working one. "posterior" gives the raw posterior's, which need not cover at `level`.

    Returns
    -------
    A frame indexed by `quantile` and `term`. Its heading and `attrs` name the kind of interval.
    A spike-and-slab prior adds `p_location` or `p_scale`, the probability that the term is in it.
    `density` has no coefficients. Its terms are the response's quantiles at typical covariates, and
    then, under the quantile NaN, the mixture's parameters.
    """
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    kind, chosen = interval_kind(fit, interval), fit.quantiles(quantiles)
    diagnostics.warn_of(diagnostics.later_quantiles(fit, chosen))
    blocks = {quantile: fit.model.summarised(fit.draws(quantile)) for quantile in chosen}
    if parameters := fit.model.parameters(fit.posterior):
        blocks[np.nan] = parameters
    frames = []
    for quantile, by_term in blocks.items():
        draws = np.column_stack(list(by_term.values()))
        if kind == "calibrated":
            each = Calibration.of(fit, quantile).of_functions(np.eye(len(by_term)))
            estimates = (each.mean, each.error, *each.interval(level), each.p_positive)
        else:
            mean, lower, upper = band(draws, level)
            estimates = (mean, draws.std(axis=0, ddof=1), lower, upper, (draws > 0).mean(axis=0))
        mixing = convergence(draws.reshape(fit.posterior.sizes["chain"], -1, len(by_term)))
        columns = dict(zip(_COLUMNS, [*estimates, *mixing], strict=True))
        columns |= fit.model.by_term(fit.posterior)
        frames.append(table(columns, {"quantile": [quantile], "term": list(by_term)}, kind, level))
    return pd.concat(frames)
