"""Run the chains for as long as their predictions need. Those ignore the components' labels."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Rows
from bqr_jax.data.response import Limits
from bqr_jax.models.base import Settings, Variables, stream
from bqr_jax.models.density.evaluation import evaluate
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.posterior import MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.density.sweep import sweep
from bqr_jax.sampling import thinned
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress

PROBES = (0.1, 0.5, 0.9)
_WATCHED_ROWS = 16
# Sweeps per draw are capped at this over the rows and components, so that a large fit ends.
_WORK_PER_DRAW, _THINNING = 2**25, (4, 256)


def sample(
    problem: DensityProblem, points: Rows, size: int, settings: Settings
) -> tuple[MixingDistribution, int]:
    """Draws of `size` components with the chains laid end to end, and their thinning."""
    most = int(np.clip(_WORK_PER_DRAW / problem.design.weights.sum() / size, *_THINNING))
    count, lengths = settings.chains, (settings.warmup, settings.draws)
    posterior, watch = problem.posterior(), partial(_watch, problem, points)
    with Progress(count * sum(lengths), settings.progress) as progress:
        chains = Chains(count, stream(settings.seed, 0.5), progress)
        starts = [problem.start(posterior, size, chains.rng) for _ in range(count)]
        states = jax.tree.map(lambda *each: np.stack(each), *starts)
        mixtures, thinning = thinned.sample(sweep, posterior, states, watch, chains, *lengths, most)
    return _end_to_end(mixtures), thinning


def predictions(
    kernel: Kernel, variables: Variables, points: Rows, levels: Sequence[float]
) -> Variables:
    """The quantiles at some points and, if they have a limit, the chance of reaching it."""
    atoms, count = {name: each for name, (_, each) in variables.items()}, len(points.labels)
    crossed = points.take(np.tile(np.arange(count), len(levels)))
    fitted = evaluate("icdf", kernel, atoms, crossed, np.repeat(levels, count))
    found: Variables = {"fitted": (("quantile", "point"), fitted.reshape(-1, len(levels), count))}
    if np.isfinite(points.limits).any():
        found["censored"] = ("point",), evaluate("censored_share", kernel, atoms, points)
    return found


def is_free(fitted: Float[np.ndarray, "chain draw at"], limits: Limits) -> np.ndarray:
    """A quantile that mostly sits on a limit says nothing of how the chains mix."""
    return np.isin(fitted, limits).mean(axis=(0, 1)) < 0.5


def _watch(
    problem: DensityProblem, points: Rows, mixtures: MixingDistribution
) -> Float[np.ndarray, "chain draw at"]:
    """Predictions at the typical points, and at some fitted rows from all over the data."""
    variables, design = problem.variables(_end_to_end(mixtures)), problem.design
    found = [each for _, each in predictions(problem.kernel, variables, points, PROBES).values()]
    order = np.argsort(design.response.value)
    rows = design.rows.take(order[np.linspace(0, len(order) - 1, _WATCHED_ROWS, dtype=int)])
    atoms = {name: each for name, (_, each) in variables.items()}
    found.append(evaluate("icdf", problem.kernel, atoms, rows, np.resize(PROBES, _WATCHED_ROWS)))
    watched = np.dstack([each.reshape(*mixtures.occupied.shape, -1) for each in found])
    return watched[..., is_free(watched, design.rows.limits)]


def _end_to_end(mixtures: MixingDistribution) -> MixingDistribution:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), mixtures)
