"""Whether copied rows or tied responses have given the posterior false peaks."""

from collections.abc import Iterator

import numpy as np

from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.sampling.runtime import map_draws, pad

# A row's average number of copies, and the precision under which the tree has seized on them.
_MOST_COPIES, _LEAST_PRECISION = 1.5, 0.25
# Ties are looked into when there are fewer distinct responses than this share of the exact rows.
_MOST_DISTINCT = 0.9
# In log density: what the posterior's roughness may account for, and what a peak's narrowness
# costs it for each coefficient.
_ROUGHNESS, _NARROWNESS = 10, 3
# Offsets to log sigma, and values of log c, over which each peak's height is sought.
_GRID = np.stack(np.meshgrid(np.linspace(-0.6, 1.2, 10), np.linspace(-7, 2, 10)), -1).reshape(-1, 2)


def copies(problem: TreeProblem, precision: np.ndarray) -> Iterator[str]:
    """Copies of a row, by its weight or in the table, have equal errors at any coefficients."""
    design = problem.design
    is_exact = design.response.is_exact
    rows = np.column_stack([design.response.lower, design.rows.matrix])[is_exact]
    totals = np.bincount(np.unique(rows, axis=0, return_inverse=True)[1], design.weights[is_exact])
    count = totals @ totals / design.weights.sum()
    if count > _MOST_COPIES and np.median(precision) < _LEAST_PRECISION and problem.depth > 3:
        yield (
            f"By weights or duplicates, the average row has {round(count, 1):,g} copies, and the "
            "tree reads them as spikes in the errors. The intervals may be far too narrow, and "
            'more draws will not help. Set `depth` to 3 or less, or use model="joint". If the '
            "response was rounded, write it as interval(y - 0.5, y + 0.5) or its like."
        )


def ties(problem: TreeProblem) -> Iterator[str]:
    """Equal responses are equal errors where all slopes are zero, and every level rewards that.

    This compares the density there, and at a rough fit, with the rough fit's once ties are broken.
    """
    response, units = problem.design.response, problem.units
    values, codes = np.unique(y := response.lower[response.is_exact], return_inverse=True)
    target = problem.posterior._replace(selection=None)
    if target.exact is None or not 1 < len(values) < _MOST_DISTINCT * len(y):
        return
    noise = np.gradient(values)[codes] * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
    untied = target.exact._replace(bounds=target.exact.bounds + pad(noise) / units.unit)

    rough = problem.guess().mean
    level = np.median(y) * (np.array(problem.location.terms) == "Intercept")
    flat = np.zeros_like(rough)
    flat[: problem.size], flat[-2] = units.to_theta(level), np.log(y.std() / units.unit)
    thetas = np.repeat([rough, flat], len(_GRID), axis=0)
    thetas[:, -2:] = thetas[:, -2:] * [1, 0] + np.tile(_GRID, (2, 1))
    tied, broken = (
        np.nan_to_num(map_draws(problem.marginal.of_position, thetas, each), nan=-np.inf)
        for each in (target, target._replace(exact=untied))
    )
    if tied.max() - broken.max() > _ROUGHNESS + _NARROWNESS * (len(rough) - 3):
        half = np.median(np.diff(values)) / 2
        yield (
            f"The response takes only {len(values)} values in {len(y)} rows, and a tree of depth "
            f"{problem.depth} reads those ties as spikes in the errors. That gives the posterior "
            "false peaks, above all where the slopes are zero, which the chains may or may not "
            f"have found. If the response was rounded, write interval(y - {half:.3g}, y + "
            f"{half:.3g}) or its like. Otherwise lower `depth`."
        )
