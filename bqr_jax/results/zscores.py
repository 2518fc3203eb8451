"""Where each row's own response lies in its distribution."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bqr_jax.data import held_out
from bqr_jax.data.response import Response
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.stacking import Stack, used_fits
from bqr_jax.results.tables import band, headed
from bqr_jax.results.whole import Cases, Whole

DRAWS = 400
# A centile is kept this far from 0 and 1, where double precision ends. That is a z of 8.2.
_EDGE = 2.0**-53


def zscores(idata: InferenceData | Stack, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
    """The centile and z-score of each row's own response, in `data` or among the fitted rows.

    The fit must have a whole distribution, as for `cdf`. A response that is censored, a whole
    number or on a heap covers a range of centiles, and gets the middle of that range.

    Returns
    -------
    A frame indexed by `row`. `centile` is the posterior mean of the share of such rows that lie
    lower, from 0 to 1, and `z` is the standard normal's quantile there. `lower` and `upper` are an
    interval for `z`, from 400 draws.
    """
    whole, level = Whole(idata, DRAWS), arguments.probability(level, "`level`")
    cases, response = observed(whole, data)

    def summarise(at: Any, part: slice) -> np.ndarray:
        return band(whole.ranks(at, *(bound[part] for bound in response)).mean(axis=0), level)

    centiles = np.hstack(whole.map(summarise, cases))
    z, lower, upper = to_z(centiles)
    columns = {"centile": centiles[0], "z": z, "lower": lower, "upper": upper}
    frame = pd.DataFrame(columns, cases.labels.to_flat_index().rename("row"))
    return headed(frame, whole.interval, level)


def observed(whole: Whole, data: Any) -> tuple[Cases, Response]:
    """The rows of `data` that have a response, or else the fitted rows."""
    if data is None:
        return whole.cases(None), whole.lead.design.response
    table = held_out.with_responses([fit.design for fit in used_fits(whole.source)], data)
    return whole.cases(table), held_out.responses(whole.lead.design, table)[0]


def to_z(centiles: np.ndarray) -> np.ndarray:
    return special.ndtri(centiles.clip(_EDGE, 1 - _EDGE))
