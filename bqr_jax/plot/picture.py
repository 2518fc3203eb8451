"""A fit's main picture as a file, for the command line."""

from pathlib import Path
from typing import Any

import matplotlib

from bqr_jax.data.files import replacing
from bqr_jax.plot.canvas import Sheets
from bqr_jax.plot.covariates import covariates
from bqr_jax.plot.curves import fan
from bqr_jax.plot.parameters import coefficients
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit


def save_fan(idata: InferenceData, path: str, **bands: Any) -> None:
    """Without a covariate to draw a fan along, the picture is the response's quantiles."""
    fit, sheets = Fit.of(idata), Sheets()
    (fan if covariates(fit) else coefficients)(fit, ax=sheets, **bands)
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(path) as scratch:
        sheets.figures[0].savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=300)
