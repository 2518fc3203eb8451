"""The time and memory of z-scores and of a population effect, beside those of the fit.

python -m benchmarks.whole_distributions
"""

import tracemalloc
import warnings
from functools import partial

import numpy as np

import bqr_jax as bqr
from benchmarks.processes import seconds_of
from models.report import heading, show
from tests.treatments import QUANTILES, Treatment

FITS = {
    "49 linear quantiles": {"quantiles": np.arange(1, 50) / 50},
    "`distributional`": {"model": "distributional"},
}


def main() -> None:
    warnings.simplefilter("ignore", bqr.FitWarning)
    heading("Fit", "Rows", "Fit, s", "z-scores, s", "MB", "Population effect, s", "MB")
    for name, options in FITS.items():
        for rows in (10_000, 100_000):
            data = Treatment().simulate(np.random.default_rng(0), rows)
            seconds, idata = seconds_of(
                partial(bqr.fit, "y ~ treated * x", data, seed=0, **options)
            )
            cells = [f"{seconds:.1f}"]
            effect = partial(bqr.effects, idata, "treated", kind="population", quantiles=QUANTILES)
            for call in (partial(bqr.zscores, idata), effect):
                tracemalloc.start()
                cells += [
                    f"{seconds_of(call)[0]:.1f}",
                    f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}",
                ]
                tracemalloc.stop()
            show(name, f"{rows:,}", *cells)


if __name__ == "__main__":
    main()
