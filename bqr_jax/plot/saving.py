"""A fit's main picture as a file."""

from pathlib import Path
from typing import Any

import matplotlib

from bqr_jax.data.transform import Scale
from bqr_jax.plot import curves, parameters
from bqr_jax.plot.canvas import Sheets
from bqr_jax.plot.covariates import covariates
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit
from bqr_jax.storage.writing import replacing


def save_fan(idata: InferenceData, path: str, scale: Scale, **bands: Any) -> None:
    """Save the fan of quantile curves or, if there is no covariate, the intercept's quantiles."""
    fit, sheets = Fit.of(idata), Sheets()
    if covariates(fit):
        curves.fan(fit, scale=scale, ax=sheets, **bands)
    else:
        parameters.coefficients(fit, ax=sheets, **bands)
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(path) as scratch:
        sheets.figures[0].savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=300)
