"""The mixtures' samplers against the oracle: densities, joint distributions and posteriors.

python -m validation.mixture_checks [--cases NAME ...]
"""

import argparse

from models.report import heading, show
from tests.models.cases import FAILURE, fit, invariance_distances, table, units_distance
from tests.models.mixture.checks import (
    CASES,
    density_error,
    importance_distance,
    joint_distance,
    with_default_priors,
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    heading(
        *("Case", "Log density", "Joint distribution", "Broken", "Importance sampling"),
        *("Its effective size", "Row order", "Weights", "Units"),
    )
    worst = 0.0
    for name in parser.parse_args().cases:
        case = CASES[name]
        joint, _ = joint_distance(case, 10_000, 10)
        broken, _ = joint_distance(case, 1_000, 10, is_broken=True)
        data = table(case, 8)
        idata = fit(case, data, draws=4000)
        size, importance = importance_distance(case, idata, data, 500_000)
        data = table(case, 48)
        others = invariance_distances(case, fit(case, data), data)
        others.append(units_distance(with_default_priors(case), data))
        cells = [f"{density_error(case, idata, table(case, 8)):.0e}", f"{joint:.1f}"]
        cells += [f"{broken:.0f}", f"{importance:.1f}", f"{size:,.0f}"]
        show(name, *cells, *(f"{each:.1f}" for each in others))
        worst = max(worst, joint, importance, *others)
    return int(worst > FAILURE)


if __name__ == "__main__":
    raise SystemExit(main())
