"""Simulation-based calibration of the joint models, from parameters and data that the oracle draws.

python -m validation.joint_calibration [--simulations 150] [--cases NAME ...]
"""

import argparse

from tests.models.joint.calibration import CASES, p_value
from tests.models.ranks import FALSE_ALARM


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=150)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options, worst = parser.parse_args(), 1.0
    print("| Case | Covariates | Adjusted p-value |\n| --- | --- | --- |")
    for name in options.cases:
        worst = min(worst, value := p_value(CASES[name], options.simulations, 200, seed=1))
        print(f"| {name} | {CASES[name].covariates} | {value:.2g} |", flush=True)
    return int(worst < FALSE_ALARM)


if __name__ == "__main__":
    raise SystemExit(main())
