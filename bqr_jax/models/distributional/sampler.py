"""Hamiltonian paths from the mode, in the coordinates of `coordinates.py`.

A path is steered in single precision, and its end is accepted in double, so the step is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import surrogate_hmc
from bqr_jax.kernels.metropolis import MetropolisState
from bqr_jax.models.distributional import blocks, model
from bqr_jax.models.distributional.coordinates import Coordinates
from bqr_jax.models.distributional.mode import Curvature
from bqr_jax.models.distributional.model import Observed, Posterior
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Sampler, Thinning, Window, end_to_end
from bqr_jax.sampling.runtime import resident
from bqr_jax.sampling.samplers.step_size import Tuned, pooled

_FIRST_STEP_SIZE, _ACCEPTANCE = 0.2, 0.8
_PATH_LENGTH, _MOST_LEAPFROGS = 2.2, 64
# A path with this chance has met a place too narrow for its steps, where a chain could stick. In
# tuning, that counts as so many more rejections.
_FAILURE, _COST_OF_FAILURE = 1e-3, 4
# If this share of a run's paths still fail, and it mixes slowly, it is repeated with caution.
_MOST_FAILURES, _SLOW, _CAUTION = 0.03, 4, 5.0
# Each path's step size is a random share of the tuned one, so that some fit a narrow place.
_JITTER = 0.4, 1.4
# A chain starts with this log density, and its first path has no length and finds the true one.
_UNSCORED = -1e30


class Tuning(NamedTuple):
    """`target` has no rows. They are in `double` and `single`, by precision, and may be in blocks.

    `gain` is zero after warm-up. With more `caution`, steps are shorter and paths are longer.
    """

    target: Posterior
    double: Posterior
    single: Posterior
    coordinates: Coordinates
    gain: float = 0.0
    caution: float = 1.0

    @classmethod
    def of(cls, target: Posterior, coordinates: Coordinates) -> "Tuning":
        rows: Any = blocks.cut(target)
        rest = target._replace(parts=(), observed=cast(Observed, None))
        return cls(rest, resident(rows), resident(in_precision(rows, np.float32)), coordinates)


def logdensity(position: Float[Array, " d"], tuning: Tuning, dtype: type = np.float64) -> Array:
    target = tuning.target
    at, log_jacobian = tuning.coordinates.parameters(position, target, dtype)
    rows = tuning.double if dtype == np.float64 else tuning.single
    likelihood = blocks.log_likelihood(in_precision(at, dtype), rows)
    total = log_jacobian + model.log_prior(at, target) + likelihood
    # The end of a path that diverged can overflow.
    return jnp.where(total < jnp.inf, total, -jnp.inf)


def step(rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
    """One path. During warm-up, the step size then moves towards the wanted acceptance rate."""
    (path_key, jitter_key), usual = jax.random.split(rng_key), jnp.exp(tuned.log_step_size)
    leapfrogs = jnp.minimum(
        jnp.ceil(_PATH_LENGTH * tuning.caution**0.5 / usual), _MOST_LEAPFROGS
    ).astype(int)
    share = jax.random.uniform(jitter_key, (), float, *_JITTER)
    state, info = surrogate_hmc.build_kernel(leapfrogs)(
        path_key,
        tuned.state,
        partial(logdensity, tuning=tuning),
        partial(logdensity, tuning=tuning, dtype=np.float32),
        usual * share * (tuned.state.logdensity > _UNSCORED),
    )
    rate = info.acceptance_rate
    stats = {
        "lp": state.logdensity,
        "acceptance_rate": rate,
        "step_size": usual,
        "n_steps": leapfrogs,
    }
    at, _ = tuning.coordinates.parameters(state.position, tuning.target)
    change = rate - _ACCEPTANCE - tuning.caution * _COST_OF_FAILURE * (rate < _FAILURE)
    tuned = Tuned(state, tuned.log_step_size + tuning.gain * change)
    return tuned, (at, stats, state.position)


class DistributionalSampler(Sampler):
    """`watch` gives what must mix, from draws laid end to end."""

    windows = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    thinning = Thinning(most=32, aim=16)

    def __init__(self, curvature: Curvature, watch: Callable, chains: Chains) -> None:
        self.curvature, self.watch, self.failures = curvature, watch, 0.0
        target, coordinates = curvature.target, Coordinates.at_mode(curvature)
        self.tuning = Tuning.of(target, coordinates)
        starts = chains.rng.uniform(-1, 1, (chains.count, len(coordinates.mean)))
        log_step_sizes = np.full(chains.count, np.log(_FIRST_STEP_SIZE))
        self.tuned = Tuned(_unscored(starts), log_step_sizes)

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        gain = 0.0 if not window else 0.3 if window.is_first else 0.12
        tuning = self.tuning._replace(gain=gain)
        self.tuned, trace = chains.run(step, self.tuned, tuning, draws, thinning, per_thread=1)
        self.failures = 0.0 if window else np.mean(trace[1]["acceptance_rate"] < _FAILURE)
        return trace if window else trace[:2]

    def watched(self, trace: Any) -> np.ndarray:
        return self.watch(end_to_end(trace[0])).reshape(*trace[1]["lp"].shape, -1)

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        state, old = self.tuned.state, self.tuning.coordinates
        if not window.is_last:
            new = old.retuned(end_to_end(trace[2]), self.curvature)
            state = _unscored(new.position(old.point(state.position)[0]))
            self.tuning = self.tuning._replace(coordinates=new)
        self.tuned = Tuned(state, pooled(np.log(trace[1]["step_size"])))

    def escalate(self, autocorrelation_time: float) -> bool:
        is_stuck = self.failures > _MOST_FAILURES and autocorrelation_time > _SLOW
        if is_needed := bool(is_stuck and self.tuning.caution == 1):
            self.tuning = self.tuning._replace(caution=_CAUTION)
        return is_needed


def _unscored(positions: Float[np.ndarray, "chain d"]) -> MetropolisState:
    return MetropolisState(positions, np.full(len(positions), _UNSCORED))


def in_precision(tree: Any, dtype: type) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype == np.float64 else x, tree)
