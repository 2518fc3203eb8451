"""The long form of `tests/models/distributional/test_sampler.py`.

python -m validation.distributional_checks
"""

from models.report import heading, show
from tests.models.distributional import checks


def main() -> None:
    heading(
        *("Case", "Log density", "Prior's draws", "Joint distribution", "Broken"),
        *("Importance sampling", "Its effective size", "Units", "Row order", "Weights"),
    )
    for name, case in checks.CASES.items():
        size, distance = checks.importance_distance(case, 30_000, 1500)
        distances = [checks.prior_distance(case, 5000), checks.joint_distance(case, 10_000, 10)[0]]
        distances += [checks.joint_distance(case, 2000, 10, is_broken=True)[0], distance]
        cells = [f"{each:.1f}" for each in (*distances, *checks.invariance_distances(case, 1000))]
        show(name, f"{checks.density_error(case):.0e}", *cells[:4], f"{size:,.0f}", *cells[4:])


if __name__ == "__main__":
    main()
