"""Run the sweep for as long as its predictions need, since those ignore the components' labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Rows
from bqr_jax.data.response import Limits
from bqr_jax.models.datasets import values_of
from bqr_jax.models.density.evaluation import DensityResponse
from bqr_jax.models.density.posterior import MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.density.sweep import sweep
from bqr_jax.sampling.chains import Chains, length_of
from bqr_jax.sampling.driver import Sampler, Thinning, Window, end_to_end
from bqr_jax.sampling.runtime import stacked

PROBES = (0.1, 0.5, 0.9)
_WATCHED_ROWS = 16
# Sweeps per draw are capped at this over the rows and components, so that a large fit ends.
_WORK_PER_DRAW, _THINNING = 2**26, (4, 256)
# Warm-up adds half as many components again whenever the last one holds this share of the weight.
_MOST_LEFT_OUT = 0.004


class DensitySampler(Sampler):
    """Warm-up may raise the `size` of the mixture, up to the `largest`.

    `points` are the typical rows of the fit's summary.
    """

    def __init__(
        self, problem: DensityProblem, points: Rows, size: int, largest: int, chains: Chains
    ) -> None:
        self.problem, self.points, self.data = problem, points, problem.posterior()
        self.size, self.largest, self.left_out = size, largest, 0.0
        starts = [problem.start(self.data, size, chains.rng) for _ in range(chains.count)]
        self.state = stacked(starts)
        most = np.clip(_WORK_PER_DRAW / problem.design.weights.sum() / size, *_THINNING)
        self.thinning = Thinning(_THINNING[0], int(most))

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        self.state, trace = chains.run(sweep, self.state, self.data, draws, thinning, per_thread=1)
        if length_of(trace):
            self._latest = self.predictions(trace)
            self.left_out = trace.sticks.weights[..., -1].mean()
        # A deadline can pass before the first draw, though never in the first window.
        return trace, self._latest[:, : length_of(trace)]

    def watched(self, trace: tuple[MixingDistribution, np.ndarray]) -> np.ndarray:
        return trace[1][..., is_free(trace[1], self.problem.design.rows.limits)]

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        if not window.is_last:
            self.grow()

    def grow(self) -> bool:
        """Add components if the last one is in use, and say whether it did."""
        more = min(self.size // 2, self.largest - self.size)
        if not more or self.left_out < _MOST_LEFT_OUT:
            return False
        # The last component is split into equal copies, which the next sweep draws afresh.
        places = np.minimum(np.arange(self.size + more), self.size - 1)
        sticks, atoms, *rest = self.state.mixture
        weights = np.asarray(sticks.weights)[:, places] / np.bincount(places)[places]
        atoms = jax.tree.map(lambda each: np.asarray(each)[:, places], atoms)
        mixture = MixingDistribution(sticks._replace(weights=weights), atoms, *rest)
        self.state, self.size = self.state._replace(mixture=mixture), len(places)
        return True

    def predictions(self, trace: MixingDistribution) -> Float[np.ndarray, "chain draw at"]:
        """Predictions at the typical points, and their mean at rows from all over the data."""
        design, kernel = self.problem.design, self.problem.kernel
        atoms = values_of(self.problem.variables(end_to_end(trace)))
        order = np.argsort(design.response.value)
        rows = design.rows.take(order[np.linspace(0, len(order) - 1, _WATCHED_ROWS, dtype=int)])
        typical = DensityResponse(kernel, atoms, self.points)
        scattered = DensityResponse(kernel, atoms, rows).icdf(np.resize(PROBES, _WATCHED_ROWS))
        found = [at_levels(typical, PROBES), scattered.mean(axis=1)]
        if np.isfinite(self.points.limits).any():
            found.append(typical.evaluate("censored_share"))
        return np.dstack([each.reshape(*trace.occupied.shape, -1) for each in found])


def at_levels(
    response: DensityResponse, levels: Sequence[float]
) -> Float[np.ndarray, "sample q n"]:
    """Each of these quantiles at each of the rows."""
    count = len(response.rows.labels)
    crossed = replace(response, rows=response.rows.take(np.tile(np.arange(count), len(levels))))
    return crossed.icdf(np.repeat(levels, count)).reshape(-1, len(levels), count)


def is_free(fitted: Float[np.ndarray, "chain draw at"], limits: Limits) -> np.ndarray:
    """A quantile that mostly sits on a limit says nothing of how the chains mix."""
    return np.isin(fitted, limits).mean(axis=(0, 1)) < 0.5
