"""The joint models against the oracle, against importance sampling, and against themselves.

python -m validation.joint_agreement [--only density importance invariance]
"""

import argparse

from tests.models.joint.agreement import (
    CHANGES,
    MOST_ERRORS,
    density_errors,
    distance,
    importance_distance,
    predictions,
)
from tests.models.joint.calibration import CASES


def _density() -> bool:
    print("| Case | Row's log likelihood | With `grid=400` | Log prior |\n|" + " --- |" * 4)
    passes = []
    for name, case in CASES.items():
        (coarse, _), (fine, prior) = (density_errors(case, 20, grid) for grid in (None, 400))
        print(f"| {name} | {coarse:.0e} | {fine:.0e} | {prior:.0e} |", flush=True)
        passes.append(fine < 1e-4 and prior < 1e-5)
    return all(passes)


def _importance() -> bool:
    print("| Case | Weights' effective size | Most standard errors |\n|" + " --- |" * 3)
    passes = []
    for name, case in CASES.items():
        errors, size = importance_distance(case, 50_000, 1000)
        print(f"| {name} | {size:,.0f} | {errors:.1f} |", flush=True)
        passes.append(errors < MOST_ERRORS)
    return all(passes)


def _invariance() -> bool:
    print(f"| Model | {' | '.join(CHANGES)} |\n|" + " --- |" * (1 + len(CHANGES)))
    passes = []
    for model in ("joint", "joint_planes"):
        first, *others = (
            predictions("censored(y, right=limit) ~ x + z", model, changes, 1000, seed)
            for seed, changes in enumerate([[], *([name] for name in CHANGES)])
        )
        errors = [distance(first, other) for other in others]
        print(f"| `{model}` | {' | '.join(f'{each:.1f}' for each in errors)} |", flush=True)
        passes.append(max(errors) < MOST_ERRORS)
    return all(passes)


def main() -> int:
    parts = {"density": _density, "importance": _importance, "invariance": _invariance}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    passes = [parts[name]() for name in parser.parse_args().only]
    return int(not all(passes))


if __name__ == "__main__":
    raise SystemExit(main())
