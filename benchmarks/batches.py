"""A thousand groups beside loops over `fit` and MCMCpack, and the width of a CPU's lanes.

    python -m benchmarks.batches [--only groups lanes]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks.processes import peak_megabytes, rscript, seconds_of
from bqr_jax.batch import chunk
from bqr_jax.sampling.convergence import convergence
from models.report import heading, run_parts, show

FORMULA, QUANTILES = "y ~ x1 + x2", (0.1, 0.5, 0.9)
_GROUPS = 1000
# MCMCpack would take hours. It fits one group in this many, and its times are scaled up.
_SAMPLED, _BURN_IN, _DRAWS = 25, 500, 10_000


def simulate(sizes: np.ndarray) -> pd.DataFrame:
    """Each group has a slope of its own, and errors that widen with `x1`."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x1, x2, errors = rng.uniform(0, 4, len(group)), *rng.normal(size=(2, len(group)))
    y = 1 + rng.normal(1, 0.3, len(sizes))[group] * x1 + x2 / 2 + (2 + x1) / 4 * errors
    return pd.DataFrame({"group": group, "x1": x1, "x2": x2, "y": y})


def _batch(data: pd.DataFrame) -> pd.Series:
    """Each posterior's least effective size."""
    fits = bqr.fit_many(FORMULA, data, by="group", quantiles=QUANTILES, seed=0, progress=False)
    return fits.summary()["ess_bulk"].groupby(["group", "quantile"]).min()


def _loop(data: pd.DataFrame) -> tuple[float, list[float]]:
    """The seconds inside `fit`, and each posterior's least effective size."""
    total, sizes = 0.0, []
    for key, rows in data.groupby("group"):
        fit = partial(bqr.fit, FORMULA, rows, quantiles=QUANTILES, seed=key, progress=False)
        seconds, idata = seconds_of(fit)
        total += seconds
        sizes += convergence(idata["posterior"]["beta"].values)[0].min(axis=1).tolist()
    return total, sizes


def _mcmcpack(data: pd.DataFrame, sizes: np.ndarray) -> float:
    """The seconds that it needs, on average, to reach one of these effective sizes."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "data.csv"), Path(folder, "draws.bin")
        data.to_csv(source, index=False)
        times = rscript("mcmcpack_groups.R", source, _BURN_IN, _DRAWS, output, *QUANTILES)
        draws = np.fromfile(output).reshape(len(times), 1, _DRAWS, -1)
    needed = _DRAWS * sizes / [convergence(each)[0].min() for each in draws]
    print(
        f"MCMCpack gave NaN in {np.isnan(needed).sum()} of {len(needed)} fits, which are left out."
    )
    return np.nanmean(times * (_BURN_IN + needed) / (_BURN_IN + _DRAWS))


def groups() -> None:
    data = simulate(np.linspace(50, 500, _GROUPS).round().astype(int))
    some = data[data["group"] % _SAMPLED == _SAMPLED // 2]
    first, _ = seconds_of(partial(_batch, data))
    peak, runs = peak_megabytes(), []
    _loop(some)
    # They take turns, so that a slow spell of the machine falls on both.
    for part in range(2):
        seconds, sizes = seconds_of(partial(_batch, data))
        runs.append((seconds, *_loop(data[data["group"] % 2 == part])))
    times, looped, loop_sizes = zip(*runs, strict=True)
    wanted = sizes.unstack().loc[some["group"].unique()].to_numpy().ravel()
    ours, theirs = np.mean(times), len(sizes) * _mcmcpack(some, wanted)

    print(f"On {jax.devices()}. The first call took {first:.1f} s and {peak:,.0f} MB.")
    heading("Way", "Seconds", "Median effective size", "`fit_many` is faster by")
    show("`fit_many`, with its summary", f"{ours:.1f}", f"{sizes.median():,.0f}", "")
    cells = f"{sum(looped):.0f}", f"{np.median(np.concatenate(loop_sizes)):,.0f}"
    show("A loop over `fit`", *cells, f"{sum(looped) / ours:.1f}")
    show("A loop over MCMCpack", f"{theirs:,.0f}", "The same", f"{theirs / ours:.0f}")


def lanes() -> None:
    """Eight groups of about 120 rows, one at a time and four under one `vmap`."""
    data = simulate(np.arange(113, 129, 2))
    heading("Model", "One lane, s", "Four lanes, s", "Ratio")
    for model in ("laplace_mixture", "polya_tree", "joint"):
        fit, times = partial(bqr.fit_many, FORMULA, data, by="group", model=model, seed=0), []
        for width in (1, 4):
            with mock.patch.object(chunk, "lockstep_width", partial(int, width)):
                fit(draws=10, warmup=0, progress=False)
                times.append(seconds_of(partial(fit, draws=200, warmup=200, progress=False))[0])
        show(f"`{model}`", *(f"{x:.3g}" for x in times), f"{times[1] / times[0]:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bqr.FitWarning)
    run_parts(__doc__, groups, lanes)
