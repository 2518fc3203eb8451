"""The Pólya tree's sampler against the oracle: densities, calibration and posteriors.

python -m validation.polya_tree_checks [--cases NAME ...]
"""

import argparse
from itertools import product

import numpy as np

from models.report import heading, show
from tests.models import cases
from tests.models.cases import FAILURE
from tests.models.polya_tree.checks import (
    CASES,
    calibration,
    counting_error,
    density_error,
    importance_distance,
    with_default_priors,
)
from tests.models.ranks import FALSE_ALARM


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    depths = product((1, 2, 5, 8, 13), (False, True))
    counting = np.max([counting_error(depth, 200, smooth=smooth) for depth, smooth in depths])
    print(f"The counting form and the oracle's differ by {counting:.0e} at most.")
    heading(
        *("Case", "Log density", "Calibration", "Broken", "Importance sampling"),
        *("Its effective size", "Row order", "Weights", "Units"),
    )
    passes = [counting < 1e-6]
    for name in parser.parse_args().cases:
        case, data = CASES[name], cases.table(CASES[name], 8)
        idata = cases.fit(case, data, draws=5000)
        error = density_error(idata, data)
        size, importance = importance_distance(case, idata, data, 500_000)
        right, broken = calibration(case, 600), calibration(case, 150, is_broken=True)
        data = cases.table(case, 48)
        others = cases.invariance_distances(case, cases.fit(case, data), data)
        others.append(cases.units_distance(with_default_priors(case), data))
        cells = [f"{error:.0e}", f"{right:.2f}", f"{broken:.0e}", f"{importance:.1f}"]
        show(name, *cells, f"{size:,.0f}", *(f"{each:.1f}" for each in others))
        passes += [error < 1e-6, broken < FALSE_ALARM < right, size > 500]
        passes += [each < FAILURE for each in (importance, *others)]
    return int(not all(passes))


if __name__ == "__main__":
    raise SystemExit(main())
