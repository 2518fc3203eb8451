"""Sample a few coefficients beside many other parameters, which a model updates in its own way.

Each sweep runs the model's update, and then moves the coefficients by clouds of proposals. Warm-up
fits the clouds' shape to the draws (Haario, Saksman and Tamminen 2001), and tunes their size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import multiproposal
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian, match_draws
from bqr_jax.sampling.chains import Chains, Step
from bqr_jax.sampling.driver import Sampler, Window
from bqr_jax.sampling.runtime import stacked
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning, pooled

# (key, position, rest, data) -> (position, rest, the position's log density given the rest).
Update = Callable[[PRNGKeyArray, Array, Any, Any], tuple[Array, Any, Callable[[Array], Array]]]

_NUM_PROPOSALS = 8
_TARGET_ACCEPTANCE, _GAIN = 0.4, 0.3


@dataclass(frozen=True)
class GibbsStep:
    """An update and then `num_moves` clouds. The state is the position and the rest."""

    update: Update
    num_moves: int

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        data, approximation, gain, inverse_factor = tuning
        update_key, jitter_key, move_key = jax.random.split(rng_key, 3)
        position, rest = tuned.state
        position, rest, logdensity = self.update(update_key, position, rest, data)
        kernel = multiproposal.build_kernel(_NUM_PROPOSALS)

        def whitened(position: Array) -> Array:
            return logdensity(approximation.colour(position))

        def move(inner: Any, step: tuple[PRNGKeyArray, Array]) -> tuple[Any, Any]:
            return kernel(step[0], inner, whitened, step[1])

        jitters = jax.random.uniform(jitter_key, (self.num_moves,), minval=-1, maxval=1)
        step_sizes = jnp.exp(jnp.minimum(tuned.log_step_size + jitters, 0))
        start = multiproposal.init(inverse_factor @ (position - approximation.mean), whitened)
        keys = jax.random.split(move_key, self.num_moves)
        end, info = jax.lax.scan(move, start, (keys, step_sizes))
        acceptance = info.acceptance_rate.mean()
        log_step_size = tuned.log_step_size + gain * (acceptance - _TARGET_ACCEPTANCE)
        tuned = Tuned((approximation.colour(end.position), rest), jnp.minimum(log_step_size, 0.7))
        return tuned, (tuned, acceptance)


@dataclass
class GibbsSampler(Sampler):
    """`watch` gives what must mix, from any number of draws of the position and the rest."""

    step: Step
    data: Any
    guess: Gaussian
    watch: Callable[[np.ndarray, Any], np.ndarray]
    tuned: Tuned

    windows = (1 / 6, 1 / 6, 1 / 3, 1 / 3)

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        gain = _GAIN / thinning if window else 0.0
        tuning = Tuning(self.data, self.guess, gain, np.linalg.inv(self.guess.factor))
        self.tuned, trace = chains.run(self.step, self.tuned, tuning, draws, thinning, per_thread=1)
        return trace

    def watched(self, trace: Any) -> np.ndarray:
        positions, rest = trace[0].state
        return self.watch(positions, rest)

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        (positions, _), log_step_sizes = trace[0]
        self.tuned = self.tuned._replace(log_step_size=pooled(log_step_sizes))
        if not (window.is_first or window.is_last):
            self.guess = match_draws(self.guess, self.guess.whiten(positions), effective_size)


def sample(
    step: Step, data: Any, guess: Gaussian, chains: Chains, start: Callable, watch: Callable
) -> tuple[Float[np.ndarray, "sample d"], Any, dict[str, np.ndarray]]:
    """Give draws of the position and of the rest, with statistics of the sampler.

    Chains begin around `guess`, and `start` gives the rest for each one's position.
    """
    positions = guess.colour(1.5 * chains.rng.standard_normal((chains.count, len(guess.mean))))
    tuned = Tuned((positions, stacked(list(map(start, positions)))), np.full(chains.count, -1.0))
    sampler = GibbsSampler(step, data, guess, watch, tuned)
    (((positions, rest), _), acceptance), stats = driver.sample(sampler, chains)
    return positions, rest, {"acceptance_rate": acceptance} | stats
