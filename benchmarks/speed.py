"""Effective draws per second beside MCMCpack and NumPyro's NUTS, and the time to a first fit.

    python -m benchmarks.speed [--workloads IgG ...] [--peers NUTS ...]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from benchmarks.contenders import CONTENDERS, WORKLOADS
from benchmarks.processes import python, seconds_of
from tests.reference import DATA, IGG_FORMULA

_IMPORTS = "import jax, numpyro, blackjax, arviz"
_FIT = (
    "import bqr_jax, pandas; "
    f"bqr_jax.fit({IGG_FORMULA!r}, pandas.read_csv({str(DATA / 'igg.csv')!r}), quantiles=%s)"
)
# What to run untimed, and then what to time, in a new process.
_STARTS = {
    "Importing jax, numpyro, blackjax and arviz": ("pass", _IMPORTS),
    "First fit, after those imports": (_IMPORTS, _FIT % 0.5),
    "First fit, with every import": ("pass", _FIT % 0.5),
    "First fit of three quantiles, with every import": ("pass", _FIT % [0.05, 0.5, 0.95]),
}


def throughput(workloads: list[str], contenders: list[str]) -> None:
    print("| Work | Sampler | Draws | Effective | First call, s | Timed call, s ", end="")
    print("| Effective per s | bqr-jax is faster by | Peak MB |\n|" + " --- |" * 9)
    for workload in workloads:
        rates = []
        for contender in contenders:
            found = json.loads(python("-m", "benchmarks.contenders", contender, workload))
            rates.append(found["size"] / found["seconds"])
            ratio = "" if len(rates) == 1 else f"{rates[0] / rates[-1]:.1f}"
            print(
                f"| {workload} | {contender} | {found['draws']:,} | {found['size']:,.0f} "
                f"| {found['first']:.3g} | {found['seconds']:.3g} | {rates[-1]:,.1f} | {ratio} "
                f"| {found['megabytes']:.0f} |".replace("nan", ""),
                flush=True,
            )


def start_up(repeats: int = 3) -> None:
    def timed(before: str, code: str) -> float:
        clock = "time.perf_counter()"
        return float(
            python("-c", f"import time; {before}; t = {clock}; {code}; print({clock} - t)")
        )

    medians = np.median([[timed(*start) for start in _STARTS.values()] for _ in range(repeats)], 0)
    print("\n| In a new process | Seconds | Of the imports |\n| --- | --- | --- |")
    for name, seconds in zip(_STARTS, medians, strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / medians[0]:.2f} |")


def command_line(repeats: int = 3) -> None:
    def timed(cache: str, *arguments: str) -> float:
        command, env = [sys.executable, "-m", "bqr_jax", *arguments], {"XDG_CACHE_HOME": cache}
        run = partial(subprocess.run, env=os.environ | env, capture_output=True, check=True)
        return seconds_of(partial(run, command))[0]

    print("\n| Command | First run, s | Later runs, s |\n| --- | --- | --- |")
    fit = ("fit", str(DATA / "igg.csv"), "igg ~ age", "--seed", "0", "--model")
    for arguments in (("--help",), (*fit, "laplace"), (*fit, "laplace_mixture")):
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (timed(cache, *arguments) for _ in range(1 + repeats))
        print(f"| `{arguments[-1]}` | {first:.2g} | {np.median(later):.2g} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:]
    )
    options = parser.parse_args()
    throughput(options.workloads, ["bqr-jax", *options.peers])
    start_up()
    command_line()


if __name__ == "__main__":
    main()
