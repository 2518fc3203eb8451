"""A million rows beside quantreg, and every model at a usual size and at ten times that.

    python -m benchmarks.sizes [--only million models]

Needs R with quantreg (Debian: r-cran-quantreg). Run it while nothing else does.
"""

import tempfile
import time
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks import batches
from benchmarks.processes import apart, peak_megabytes, rscript, seconds_of
from bqr_jax.models.registry import MODELS
from bqr_jax.results import diagnostics
from bqr_jax.results.record import Fit
from models.report import heading, mixing, run_parts, show

_MILLION, _USUAL = 1_000_000, 150


def _ten_terms() -> pd.DataFrame:
    """Three binary covariates and six continuous, with heavy tails that one of them widens."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(_MILLION, 9))
    x[:, :3], x[:, 3] = x[:, :3] > 0.5, rng.uniform(0, 4, _MILLION)
    y = x @ np.linspace(-1, 1, 9) + (1 + x[:, 3] / 4) * rng.standard_t(5, _MILLION)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def on_a_million() -> list[Any]:
    data = _ten_terms()

    def fit() -> pd.DataFrame:
        return bqr.summary(bqr.fit("y ~ .", data, seed=0, progress=False))

    times, (table, *_) = zip(*(seconds_of(fit) for _ in range(4)), strict=True)
    estimates = table["mean"].tolist(), table["sd"].tolist()
    return [times[0], np.median(times[1:]), peak_megabytes(), mixing(table), *estimates]


def million() -> None:
    first, seconds, peak, mixed, means, sds = apart(on_a_million)
    with tempfile.NamedTemporaryFile() as file:
        _ten_terms().to_numpy().T.tofile(file.name)
        theirs, *estimates = np.median([rscript("rq.R", file.name, _MILLION) for _ in range(3)], 0)
    gap = np.abs(np.subtract(means, estimates) / sds).max()
    print(f"On {jax.devices()}. The estimates differ by at most {gap:.2f} standard errors.")
    heading("Call", "Seconds", "Times `rq`'s", "Effective, R-hat", "Peak MB")
    show('`rq(method = "fn")`', f"{theirs:.1f}", 1, "", "")
    for name, ours in (("`fit` and `summary`", seconds), ("The first call", first)):
        show(name, f"{ours:.1f}", f"{ours / theirs:.1f}", mixed, f"{peak:,.0f}")


def on_rows(name: str, rows: int) -> list[str]:
    """One default fit in a new process, and where its time goes."""
    formula = batches.FORMULA.replace("y", "censored(y, left=1)" if name == "tobit" else "y")
    model = bqr.models.DependentMixture(covariate="x1") if name == "dependent_mixture" else name
    fit = partial(bqr.fit, formula, batches.simulate(np.array([rows])), model=model, seed=0)
    warnings.simplefilter("ignore", bqr.FitWarning)
    starting, _ = seconds_of(partial(fit, draws=10, warmup=0, progress=False))
    before = time.process_time()
    seconds, idata = seconds_of(partial(fit, progress=False))
    cores, worst = (time.process_time() - before) / seconds, diagnostics.mixing(Fit.of(idata))
    cells = f"{starting:.1f}", f"{seconds:.3g}", f"{cores:.1f}"
    return [*cells, f"{worst.size:,.0f}, {worst.r_hat:.3f}", f"{peak_megabytes():,.0f}"]


def models() -> None:
    heading("Model", "Rows", "Compiling, s", "Fit, s", "Cores busy", "Effective, R-hat", "Peak MB")
    for name in MODELS:
        for rows in (_USUAL, 10 * _USUAL):
            show(f"`{name}`", f"{rows:,}", *apart(on_rows, name, rows))


if __name__ == "__main__":
    run_parts(__doc__, million, models)
