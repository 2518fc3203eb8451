"""Simulation-based calibration of the whole check-loss sampler.

Few rows keep the posteriors far from normal.

    python -m validation.calibration [--simulations 2000]
"""

import argparse

from tests.models.laplace.calibration import CASES, p_value
from tests.models.ranks import FALSE_ALARM


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=2000)
    simulations, worst = parser.parse_args().simulations, 1.0
    print("| Case | Rows | Terms | Adjusted p-value |\n| --- | --- | --- | --- |")
    for name, case in CASES.items():
        worst = min(worst, value := p_value(case, simulations, seed=1))
        print(f"| {name} | {case.rows} | {case.terms} | {value:.2g} |", flush=True)
    return int(worst < FALSE_ALARM)


if __name__ == "__main__":
    raise SystemExit(main())
