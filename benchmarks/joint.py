"""The joint models' speed beside qrjoint's, and how their time and memory grow with the rows.

    python -m benchmarks.joint [--only speed rows]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import argparse
import json
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks.processes import apart, peak_megabytes, python
from kernels.joint_coverage import MODELS, simulate
from tests.reference import DATA

# qrjoint's effective draws per second on `igg ~ age`, over MCMCpack's on the quadratic.
QRJOINT_SHARE = 1 / 180
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
EFFECTIVE_SIZE = 400
ROWS = (500, 5_000, 50_000)
_SEEDS = 5
_SHORT = {"chains": 2, "warmup": 200, "draws": 100}


def timed(*arguments: Any, **options: Any) -> tuple[float, float, Any]:
    """The seconds that a fit takes, its least effective size, and the fit."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(*arguments, quantiles=QUANTILES, progress=False, **options)
    return time.perf_counter() - start, bqr.summary(idata)["ess_bulk"].min(), idata


def on_igg(model: str) -> list[float]:
    """The draws per chain, then the first call's seconds, then medians over several seeds."""
    data, draws = pd.read_csv(DATA / "igg.csv"), 150
    first, _, _ = timed("igg ~ age", data, model=model, draws=draws, seed=0)
    while True:
        runs = [timed("igg ~ age", data, model=model, draws=draws, seed=s) for s in range(_SEEDS)]
        seconds, size = np.median([run[:2] for run in runs], axis=0)
        if size >= EFFECTIVE_SIZE:
            return [draws, first, seconds, size]
        draws += 50


def on_rows(model: str, rows: int) -> list[float]:
    """Seconds per draw, gradients per draw, the effective size and the process's peak megabytes."""
    formula, data = simulate("no index", np.random.default_rng(0), rows)
    timed(formula, data, model=model, seed=0, chains=2, warmup=0, draws=10)
    seconds, size, idata = timed(formula, data, model=model, seed=0, **_SHORT)
    draws = _SHORT["chains"] * (_SHORT["warmup"] + _SHORT["draws"])
    peak = peak_megabytes()
    return [seconds / draws, float(idata["sample_stats"]["n_steps"].mean()), size, peak]


def speed() -> None:
    peer = json.loads(python("-m", "benchmarks.contenders", "MCMCpack", "IgG"))
    rate = peer["size"] / peer["seconds"]
    print(f"MCMCpack: {rate:,.0f} per second, so qrjoint: {QRJOINT_SHARE * rate:.1f}\n")
    print("| Model | Draws | Effective | First call, s | Timed call, s | Effective per s ", end="")
    print("| Times qrjoint |\n|" + " --- |" * 7)
    for model in MODELS:
        draws, first, seconds, size = apart(on_igg, model)
        print(
            f"| `{model}` | {4 * draws:,} | {size:,.0f} | {first:.3g} | {seconds:.3g} "
            f"| {size / seconds:.0f} | {size / seconds / (QRJOINT_SHARE * rate):.1f} |",
            flush=True,
        )


def rows() -> None:
    print("\n| Model | Rows | ms per draw | µs per draw and row | Gradients per draw ", end="")
    print("| Effective per draw | Peak MB |\n|" + " --- |" * 7)
    for model in MODELS:
        for count in ROWS:
            seconds, steps, size, peak = apart(on_rows, model, count)
            share = size / (_SHORT["chains"] * _SHORT["draws"])
            print(
                f"| `{model}` | {count:,} | {1e3 * seconds:.3g} | {1e6 * seconds / count:.1f} "
                f"| {steps:.0f} | {share:.2f} | {peak:.0f} |",
                flush=True,
            )


def main() -> None:
    parts = {"speed": speed, "rows": rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
