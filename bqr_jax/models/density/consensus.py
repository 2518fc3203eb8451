"""An approximation for tables on which no chain forgets its partition: pool many short runs.

This is the consensus of Coleman, Kirk and Wallace (2022). Each run starts from a new partition, and
gives a few draws. The runs' partitions are not weighted by their posterior probability, so R-hat
then says only that there were enough runs. `kernels/density.md` measures the error.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.density.sampler import DensitySampler
from bqr_jax.models.density.sweep import DensityState, sweep
from bqr_jax.sampling.chains import Chains, first_draws, length_of
from bqr_jax.sampling.convergence import autocorrelation_time
from bqr_jax.sampling.driver import Sampler, Thinning, Window
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import stacked

# Below both of these sizes, the exact sampler always runs.
_MANY_COVARIATES, _MANY_ROWS = 6, 10_000
# A pilot's draws, and the sweeps to each before and while it is timed.
_PILOT_DRAWS, _PILOT_THINNING = 100, (4, 16)
# In sweeps. A pilot that is slower than this has far slower changes still to show.
_SLOWEST = 200
# Each run takes this many sweeps to a draw, and keeps the later half of its draws.
_SPACING, _KEPT = 10, 5


def is_wide(kernel: Kernel) -> bool:
    return len(kernel.normal) - 1 >= _MANY_COVARIATES


def is_large(problem: DensityProblem) -> bool:
    return is_wide(problem.kernel) or problem.design.weights.sum() > _MANY_ROWS


def pilot_mixes(sampler: DensitySampler, chains: Chains) -> bool:
    """Move the exact chains on, and say whether they would converge in a reasonable time."""
    chains.progress.extend(chains.count * _PILOT_DRAWS * len(_PILOT_THINNING))
    first, thinning = _PILOT_THINNING
    while length_of(sampler.advance(chains, _PILOT_DRAWS, first, None)) == _PILOT_DRAWS:
        if not sampler.grow():
            break
        chains.progress.extend(chains.count * _PILOT_DRAWS)
    trace = sampler.advance(chains, _PILOT_DRAWS, thinning, None)
    if length_of(trace) < _PILOT_DRAWS:
        return True
    return thinning * autocorrelation_time(sampler.watched(trace)) < _SLOWEST


class ConsensusSampler(Sampler):
    """Each chain is a series of runs, which take their base and weights from any of the pilots."""

    thinning = Thinning(first=1, most=4)

    def __init__(self, pilot: DensitySampler) -> None:
        self.pilot = pilot

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        whole = replace(chains, deadline=np.inf, progress=Progress(0, show=False))
        runs: list[Any] = []
        while len(runs) * _KEPT < draws * thinning and (not runs or chains.seconds_left > 0):
            starts = stacked([self._start(chains.rng) for _ in range(chains.count)])
            _, trace = whole.run(sweep, starts, self.pilot.data, 2 * _KEPT, _SPACING, per_thread=1)
            runs.append(jax.tree.map(lambda each: each[:, _KEPT:].copy(), trace))
            chains.progress.advance(chains.count * _KEPT // thinning)
        trace = first_draws(
            stacked(runs, lambda each: np.concatenate(each, 1)[:, ::thinning]), draws
        )
        return trace, self.pilot.predictions(trace)

    def watched(self, trace: Any) -> np.ndarray:
        return self.pilot.watched(trace)

    def _start(self, rng: np.random.Generator) -> DensityState:
        """Components of the usual shape, centred on rows that are chosen at random."""
        problem, ends = self.pilot.problem, self.pilot.state.mixture
        chain = rng.integers(len(ends.occupied))
        sticks, _, base, _ = jax.tree.map(lambda each: each[chain], ends)
        size = len(sticks.weights)
        start = problem.start(self.pilot.data, size, rng)
        precisions = np.tile(problem.prior.degrees[0] * np.linalg.inv(base.scale), (size, 1, 1))
        atoms = start.mixture.atoms._replace(precision=precisions)
        return start._replace(mixture=start.mixture._replace(sticks=sticks, atoms=atoms, base=base))
