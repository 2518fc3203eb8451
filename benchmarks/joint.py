"""The joint models' speed beside qrjoint's.

    python -m benchmarks.joint

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import json
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks.processes import apart, python
from models.report import heading, show
from tests.reference import DATA
from validation.joint_coverage import MODELS

# qrjoint's effective draws per second on `igg ~ age`, over MCMCpack's on the quadratic.
QRJOINT_SHARE = 1 / 180
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_SEEDS = 5


def timed(*arguments: Any, **options: Any) -> tuple[float, float, Any]:
    """The seconds that a fit takes, its least effective size, and the fit."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(*arguments, quantiles=QUANTILES, progress=False, **options)
    return time.perf_counter() - start, bqr.summary(idata)["ess_bulk"].min(), idata


def on_igg(model: str) -> list[float]:
    """The seconds and the effective size of a default fit, as medians over several seeds."""
    data = pd.read_csv(DATA / "igg.csv")
    runs = [timed("igg ~ age", data, model=model, seed=seed)[:2] for seed in range(1 + _SEEDS)]
    return np.median(runs[1:], axis=0).tolist()


def main() -> None:
    peer = json.loads(python("-m", "benchmarks.contenders", "MCMCpack", "IgG"))
    rate = peer["size"] / peer["seconds"]
    print(f"MCMCpack: {rate:,.0f} per second, so qrjoint: {QRJOINT_SHARE * rate:.1f}\n")
    heading("Model", "Effective", "Seconds", "Effective per s", "Times qrjoint")
    for model in MODELS:
        seconds, size = apart(on_igg, model)
        cells = f"{size:,.0f}", f"{seconds:.3g}", f"{size / seconds:.0f}"
        show(f"`{model}`", *cells, f"{size / seconds / (QRJOINT_SHARE * rate):.1f}")


if __name__ == "__main__":
    main()
