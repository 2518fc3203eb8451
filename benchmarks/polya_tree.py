"""The Pólya tree's speed beside bqrpt's.

    python -m benchmarks.polya_tree

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import json

import numpy as np

from benchmarks.joint import timed
from benchmarks.processes import python
from models.liu_daniels import FORMULA, simulate
from models.report import heading, show

# bqrpt's effective draws per second on 200 rows with t errors, over MCMCpack's on IgG.
BQRPT_SHARE = 1 / 380
_DATASETS = 15


def main() -> None:
    """The posterior's roughness, and so the speed, differs widely between data sets."""
    peer = json.loads(python("-m", "benchmarks.contenders", "MCMCpack", "IgG"))
    rate = peer["size"] / peer["seconds"]
    print(f"MCMCpack: {rate:,.0f} per second, so bqrpt: {BQRPT_SHARE * rate:.1f}")
    runs = []
    for index in (0, *range(_DATASETS)):
        seconds, size, _ = timed(FORMULA, simulate("M2", index), model="polya_tree", seed=index)
        runs.append((size / seconds, size, seconds))
    print(f"The first call took {runs[0][-1]:.3g} s, and {runs[1][-1]:.3g} s when it was repeated.")
    heading("Data set", "Effective", "Timed call, s", "Effective per s", "Times bqrpt")
    names = "Slowest", "Lower quartile", "Median", "Upper quartile", "Fastest"
    for name, rank in zip(names, np.linspace(0, _DATASETS - 1, 5).round().astype(int), strict=True):
        ours, size, seconds = sorted(runs[1:])[rank]
        cells = f"{size:,.0f}", f"{seconds:.3g}", f"{ours:.0f}"
        show(name, *cells, f"{ours / (BQRPT_SHARE * rate):.1f}")


if __name__ == "__main__":
    main()
