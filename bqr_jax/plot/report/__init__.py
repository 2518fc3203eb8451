"""A fit or a batch as one HTML file, which needs nothing else and runs nothing."""

import os
from collections.abc import Sequence

from bqr_jax.data.transform import Scale
from bqr_jax.errors import InputError
from bqr_jax.plot.report import batch, single
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, Interval
from bqr_jax.storage.fits import Fits
from bqr_jax.storage.writing import check_writable, replacing


def report(
    idata: InferenceData | Fits,
    path: str | os.PathLike[str],
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    scale: Scale = "model",
) -> None:
    """Write one HTML file with a fit's warnings, pictures, tables and priors.

    The pictures show the fitted rows, so share the file only with those who may see the data. A
    batch from `fit_many` gets its failures, its warnings and each term's estimates across groups.

    `scale` is as for `predict`, and applies to the pictures of the response. The other arguments
    are as for `summary`, except that a joint model that was fitted at only one quantile shows five.
    """
    check_writable(path)
    if not isinstance(idata, Fits):
        page = single.render(Fit.of(idata), quantiles, level, interval, scale)
    elif scale == "model":
        page = batch.render(idata, quantiles, level, interval)
    else:
        raise InputError(
            "A batch's report shows coefficients, which have only the model's scale. Leave `scale` "
            "out, or report on one group."
        )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
