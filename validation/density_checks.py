"""The density sampler against the oracle: likelihoods, joint distributions and posteriors.

python -m validation.density_checks [--cases NAME ...]
"""

import argparse

from models.report import heading, show
from tests.models.cases import FAILURE
from tests.models.density.checks import (
    CASES,
    density_error,
    fit,
    importance_distance,
    invariance_distances,
    joint_distance,
    table,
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
        case, joint, cells = CASES[name], 0.0, ["", ""]
        # Spreading ties is no model of how data arise, so none can be simulated from it.
        if not case.has_ties:
            joint, _ = joint_distance(case, 10_000, 10)
            cells = [f"{joint:.1f}", f"{joint_distance(case, 1_000, 10, is_broken=True)[0]:.0f}"]
        data = table(case, 6)
        idata = fit(case, data, draws=4000)
        size, importance = importance_distance(case, idata, data, 400_000)
        others = invariance_distances(case, table(case, 30))
        cells = [f"{density_error(case, idata, data):.0e}", *cells, f"{importance:.1f}"]
        show(name, *cells, f"{size:,.0f}", *(f"{each:.1f}" for each in others))
        worst = max(worst, joint, importance, *others)
    return int(worst > FAILURE)


if __name__ == "__main__":
    raise SystemExit(main())
