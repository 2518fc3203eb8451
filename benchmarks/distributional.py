"""`distributional` on the Dutch growth data beside R's gamlss, and on many rows.

    python -m benchmarks.distributional [--only many_rows growth]

`benchmarks.tables` has it on the seven tables. The growth data are read from the folder that the
tests use, and gamlss needs an `Rscript` that has it (conda-forge: r-gamlss). Run this while nothing
else does.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bqr_jax as bqr
from benchmarks.convergence import worst_mixing
from benchmarks.processes import apart, peak_megabytes, rscript, seconds_of
from bqr_jax.results.record import Fit
from models.report import heading, run_parts, show
from tests.reference import DATA

CURVES = "y ~ s(a) + s(b) + s(c)"
_fit = partial(bqr.fit, model="distributional", seed=0, progress=False)


def _compile(fit: Any) -> None:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        fit(draws=10, warmup=0)


def growth() -> None:
    """The score is the held-out negative log density of bmi, in units of its sd, for each fold."""
    boys, found = pd.read_csv(path := DATA / "dbbmi.csv"), []
    heading("Fold", "Score", "gamlss's", "Seconds", "gamlss's", "Effective, R-hat")
    for fold, held in boys.groupby("fold"):
        _compile(fit := partial(_fit, "bmi ~ s(age)", boys.drop(held.index)))
        seconds, idata = seconds_of(fit)
        with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
            response = (own := Fit.of(idata)).model.response(own.draws(0.5), own.rows(held))
        logs = np.log(response.density(held["bmi"].to_numpy()))
        score = -(special.logsumexp(logs, axis=0) - np.log(len(logs))).sum()
        (theirs, their_score), unit = (
            rscript("gamlss.R", path, fold),
            len(held) * np.log(boys["bmi"].std()),
        )
        found.append([score - unit, their_score - unit, seconds, theirs])
        show(fold, *(f"{each:.1f}" for each in found[-1]), worst_mixing(idata))
    show("Mean", *(f"{each:.1f}" for each in np.mean(found, axis=0)), "")


def three_curves(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(size=(3, count))
    y = np.sin(6 * a) + 4 * (b - 0.5) ** 2 + np.sqrt(c) + (0.2 + 0.3 * a) * rng.gamma(4, 0.5, count)
    return {"y": y, "a": a, "b": b, "c": c}


def on_rows(count: int) -> list[str]:
    _compile(fit := partial(_fit, CURVES, three_curves(count)))
    seconds, idata = seconds_of(fit)
    return [f"{seconds:.3g}", worst_mixing(idata), f"{peak_megabytes():,.0f}"]


def many_rows() -> None:
    heading("Rows", "Seconds", "Effective, R-hat", "Peak MB")
    for count in (10_000, 100_000):
        show(f"{count:,}", *apart(on_rows, count))


if __name__ == "__main__":
    # A child process inherits its parent's peak memory, so that study comes first.
    run_parts(__doc__, many_rows, growth)
