"""Every model's default fit of the median to 5,000 and to 50,000 births, each in a new process.

    python -m benchmarks.births [--models laplace ...] [--rows 5000 ...] [--limit SECONDS]

Run it while nothing else does.
"""

import argparse
import warnings
from functools import partial

import pandas as pd

import bqr_jax as bqr
from benchmarks.processes import apart, peak_megabytes, seconds_of
from bqr_jax.models.registry import MODELS
from bqr_jax.results import diagnostics
from bqr_jax.results.record import Fit
from models.report import heading, show
from tests.reference import DATA


def on_rows(name: str, rows: int, limit: float) -> list[str]:
    """`tobit` needs a limit, so for it the weights under 2,500 grams are censored."""
    response = "censored(weight, left=2500)" if name == "tobit" else "weight"
    model = bqr.models.DependentMixture(covariate="momage") if name == "dependent_mixture" else name
    data = pd.read_csv(DATA / "birthweight.csv", nrows=rows)
    warnings.simplefilter("ignore", bqr.FitWarning)
    fit = partial(bqr.fit, f"{response} ~ momage + mwtgain + smoke", data, model=model)
    seconds, idata = seconds_of(partial(fit, seed=0, progress=False, max_seconds=limit))
    worst = diagnostics.mixing(Fit.of(idata))
    kind = ", consensus" * ("consensus" in idata["sample_stats"])
    return [
        f"{seconds:.3g}{kind}",
        f"{worst.size:,.0f}, {worst.r_hat:.3f}",
        f"{peak_megabytes():,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rows", nargs="+", type=int, default=[5_000, 50_000])
    parser.add_argument("--limit", type=float, default=900)
    options = parser.parse_args()
    heading("Model", "Rows", "Seconds", "Effective, R-hat", "Peak MB")
    for name in options.models:
        for rows in options.rows:
            show(f"`{name}`", f"{rows:,}", *apart(on_rows, name, rows, options.limit))


if __name__ == "__main__":
    main()
