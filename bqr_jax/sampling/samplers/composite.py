"""The composite kernel, with a warm-up that fits its proposal and chooses its moves.

After each window the proposal is refitted to the draws (Haario, Saksman and Tamminen 2001). The
Hamiltonian move is added only if the independence move mixes slowly by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from bqr_jax.kernels import composite
from bqr_jax.kernels.metropolis import MetropolisState
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian, LogDensity, match_draws, score
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Sampler, Thinning, Window
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning, pooled

_MOST_IN_ONE_BLOCK, _BLOCK_SIZE = 20, 6
_TARGET_ACCEPTANCE, _GAIN = 0.75, 0.05
_MOST_INTEGRATION_STEPS = 24
# The autocorrelation time above which the Hamiltonian move is added.
_SLOW = 3.5


class Sample(NamedTuple):
    """Draws with their log densities, and statistics of the sampler at each."""

    positions: Float[np.ndarray, "sample d"]
    logdensities: Float[np.ndarray, " sample"]
    stats: dict[str, Float[np.ndarray, " sample"]]


@dataclass(frozen=True)
class CompositeStep:
    """The composite kernel on the whitened posterior."""

    logdensity: LogDensity
    num_blocks: int
    is_local: bool

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        whitened = tuning.whitened(self.logdensity)
        kernel = composite.build_kernel(self.num_blocks, self.is_local)
        state, log_step_size = tuned
        state, info = kernel(rng_key, state, whitened, jnp.exp(log_step_size), tuning.extra)
        if self.is_local:
            log_step_size += tuning.gain * (info.local_acceptance_rate - _TARGET_ACCEPTANCE)
        tuned = Tuned(state, log_step_size)
        return tuned, (tuned, info)


class CompositeSampler(Sampler):
    """Chains start at points that are dispersed around `guess`."""

    windows = (0.2, 0.2, 0.2, 0.4)
    thinning = Thinning(most=16, aim=2.5)

    def __init__(self, logdensity: LogDensity, data: Any, guess: Gaussian, chains: Chains) -> None:
        size = len(guess.mean)
        num_blocks = 1 if size <= _MOST_IN_ONE_BLOCK else math.ceil(size / _BLOCK_SIZE)
        starts = 1.5 * chains.rng.standard_normal((chains.count, size))
        state = MetropolisState(starts, score(logdensity, guess.colour(starts), data)[0])
        self.step = CompositeStep(logdensity, num_blocks, is_local=False)
        self.tuned = Tuned(state, np.full(chains.count, -0.25 * math.log(size)))
        self.data, self.guess = data, guess

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        # A quarter of an orbit, pi / 2, decorrelates a standard normal.
        steps = math.ceil(math.pi / 2 / math.exp(self.tuned.log_step_size[0]))
        steps = np.clip(steps, 3, _MOST_INTEGRATION_STEPS)
        tuning = Tuning(self.data, self.guess, _GAIN / thinning if window else 0.0, steps)
        self.tuned, trace = chains.run(self.step, self.tuned, tuning, draws, thinning)
        return trace

    def watched(self, trace: Any) -> np.ndarray:
        """Each whitened coordinate, and the distance from the centre."""
        whitened = trace[0].state.position
        return np.dstack([whitened, np.linalg.norm(whitened, axis=-1)])

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        (path, log_step_sizes), old, state = trace[0], self.guess, self.tuned.state
        if not window.is_last:
            self.guess = match_draws(old, path.position, effective_size)
            state = state._replace(position=self.guess.whiten(old.colour(state.position)))
        self.tuned = Tuned(state, pooled(log_step_sizes))

    def escalate(self, autocorrelation_time: float) -> bool:
        if is_needed := autocorrelation_time > _SLOW and not self.step.is_local:
            self.step = replace(self.step, is_local=True)
        return is_needed


def sample(logdensity: LogDensity, data: Any, guess: Gaussian, chains: Chains) -> Sample:
    sampler = CompositeSampler(logdensity, data, guess, chains)
    (((positions, logdensities), _), info), stats = driver.sample(sampler, chains)
    stats = info._asdict() | stats | {"blocks": np.full(len(positions), sampler.step.num_blocks)}
    return Sample(sampler.guess.colour(positions), logdensities, stats)
