"""The Pólya tree's speed beside bqrpt's, and how its time and memory grow with the rows.

    python -m benchmarks.polya_tree [--only speed rows]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import json

import numpy as np

from benchmarks.joint import EFFECTIVE_SIZE, ROWS, timed
from benchmarks.processes import apart, peak_megabytes, python
from models.liu_daniels import FORMULA, simulate
from models.report import heading, run_parts, show
from tests.designs import LIU_DANIELS

# bqrpt's effective draws per second on 200 rows with t errors, over MCMCpack's on IgG.
BQRPT_SHARE = 1 / 380
_DATASETS, _DRAWS = 15, 500
# Too few draws for the chains to be thinned, so that a draw is one sweep.
_SWEEPS = 49


def speed() -> None:
    """The posterior's roughness, and so the speed, differs widely between data sets."""
    peer = json.loads(python("-m", "benchmarks.contenders", "MCMCpack", "IgG"))
    rate = peer["size"] / peer["seconds"]
    print(f"MCMCpack: {rate:,.0f} per second, so bqrpt: {BQRPT_SHARE * rate:.1f}")
    runs = []
    for index in (0, *range(_DATASETS)):
        draws, size = _DRAWS // 2, 0.0
        while size < EFFECTIVE_SIZE:
            draws *= 2
            data = simulate("M2", index)
            seconds, size, _ = timed(FORMULA, data, model="polya_tree", draws=draws, seed=index)
        runs.append((size / seconds, 4 * draws, size, seconds))
    print(f"The first call took {runs[0][-1]:.3g} s, and {runs[1][-1]:.3g} s when it was repeated.")
    heading("Data set", "Draws", "Effective", "Timed call, s", "Effective per s", "Times bqrpt")
    names = "Slowest", "Lower quartile", "Median", "Upper quartile", "Fastest"
    for name, rank in zip(names, np.linspace(0, _DATASETS - 1, 5).round().astype(int), strict=True):
        ours, draws, size, seconds = sorted(runs[1:])[rank]
        cells = f"{draws:,}", f"{size:,.0f}", f"{seconds:.3g}", f"{ours:.0f}"
        show(name, *cells, f"{ours / (BQRPT_SHARE * rate):.1f}")


def on_rows(count: int) -> list[float]:
    """Seconds per sweep; then a longer fit's seconds, thinning, effective size and megabytes."""
    data = LIU_DANIELS["M1"].simulate(np.random.default_rng(0), count)
    for _ in range(2):
        short, _, _ = timed(FORMULA, data, model="polya_tree", warmup=0, draws=_SWEEPS, seed=0)
    seconds, size, idata = timed(FORMULA, data, model="polya_tree", seed=0)
    peak = peak_megabytes()
    thinning = int(idata["sample_stats"]["thinning"].max())
    return [short / (4 * _SWEEPS), seconds, thinning, size, peak]


def rows() -> None:
    heading(
        *("Rows", "ms per sweep", "µs per sweep and row", "Default fit, s", "Sweeps per draw"),
        *("Effective", "Peak MB"),
    )
    for count in ROWS:
        sweep, seconds, thinning, size, peak = apart(on_rows, count)
        cells = f"{1e3 * sweep:.3g}", f"{1e6 * sweep / count:.2f}", f"{seconds:.3g}", thinning
        show(f"{count:,}", *cells, f"{size:,.0f}", f"{peak:,.0f}")


if __name__ == "__main__":
    run_parts(__doc__, speed, rows)
