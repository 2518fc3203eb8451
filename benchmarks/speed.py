"""Effective draws per second beside MCMCpack and NumPyro's NUTS.

    python -m benchmarks.speed [--workloads IgG ...] [--peers NUTS ...]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import argparse
import json

from benchmarks.contenders import CONTENDERS, WORKLOADS
from benchmarks.processes import python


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:]
    )
    options = parser.parse_args()
    throughput(options.workloads, ["bqr-jax", *options.peers])


if __name__ == "__main__":
    main()
