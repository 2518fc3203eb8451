"""Sample by Hamiltonian steps whose momentum persists from draw to draw.

A chain is one long path, of which no part is thrown away, so it can stop as soon as it has mixed.
The kernel is `kernels/delayed_rejection.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import ghmc
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.kernels import delayed_rejection
from bqr_jax.sampling.approximation import Gaussian, LogDensity
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Thinning, Window, end_to_end
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning
from bqr_jax.sampling.samplers.whitening import WhiteningSampler, dispersed

_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.85, 0.05
# The rate at which momentum is forgotten, per unit of whitened time. Chains that are still falling
# towards the posterior have much more to shed.
_FRICTION, _FIRST_FRICTION = 0.3, 1.5
# In tuning the step size, a leapfrog that had to be shortened counts as this much of a whole one.
_WORTH_OF_RETRY = 0.5


@dataclass(frozen=True)
class PersistentStep:
    """The leapfrogs of one draw. `complete(key, position, data)` is what the model keeps of it."""

    logdensity: LogDensity
    complete: Callable[[PRNGKeyArray, Array, Any], Any]

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        data, approximation, gain, (num_steps, friction) = tuning
        (path_key, draw_key), step_size = jax.random.split(rng_key), jnp.exp(tuned.log_step_size)
        kernel, renewal = delayed_rejection.build_kernel(), -jnp.expm1(-2 * friction * step_size)
        whitened = tuning.whitened(self.logdensity)

        def leapfrog(index: Array, carry: tuple) -> tuple:
            state, total, has_diverged = carry
            key = jax.random.fold_in(path_key, index)
            state, info = kernel(key, state, whitened, step_size, renewal)
            rate = info.acceptance_rate * jnp.where(info.num_failures > 0, _WORTH_OF_RETRY, 1)
            return state, total + rate, has_diverged | info.is_divergent

        start = tuned.state, 0.0, False
        state, total, diverged = jax.lax.fori_loop(0, num_steps, leapfrog, start)
        stats = {
            "lp": state.logdensity,
            "acceptance_rate": total / num_steps,
            "diverging": diverged,
            "energy": delayed_rejection.energy(state),
            "step_size": step_size,
        }
        change = gain * (stats["acceptance_rate"] - _TARGET_ACCEPTANCE)
        tuned = Tuned(state, tuned.log_step_size + change)
        draw = self.complete(draw_key, approximation.colour(state.position), data)
        return tuned, (tuned, stats, draw)


class PersistentSampler(WhiteningSampler):
    """Chains begin at `starts`, or around `guess`. `watch` gives what must mix in the draws."""

    # One window reaches the posterior, three whiten it, and the last tunes the step size.
    windows = (1 / 6, 1 / 6, 1 / 6, 1 / 3, 1 / 6)
    thinning = Thinning(first=6, most=256)
    # The share of the latest draws whose paths diverged.
    divergent_share = 0.0

    def __init__(
        self,
        step: PersistentStep,
        data: Any,
        guess: Gaussian,
        watch: Callable,
        chains: Chains,
        starts: np.ndarray | None = None,
        friction: float = _FRICTION,
    ) -> None:
        position, logdensity, gradient = dispersed(guess, chains)
        position = position if starts is None else guess.whiten(starts)
        slices = chains.rng.uniform(-1, 1, chains.count)
        state = ghmc.GHMCState(position, np.zeros_like(position), logdensity, gradient, slices)
        self.tuned = Tuned(state, np.full(chains.count, np.log(_FIRST_STEP_SIZE)))
        self.step, self.data, self.guess, self.watch = step, data, guess, watch
        self.friction = friction

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        gain = 0.0 if not window else 0.4 if window.is_last and window.number > 1 else 1.0
        friction = _FIRST_FRICTION if window and window.is_first else self.friction
        tuning = Tuning(self.data, self.guess, gain, (np.int64(thinning), friction))
        self.tuned, trace = chains.run(self.step, self.tuned, tuning, draws, per_thread=1)
        self.divergent_share = trace[1]["diverging"].mean()
        return trace

    def watched(self, trace: Any) -> np.ndarray:
        watched = self.watch(end_to_end(trace[2]))
        return watched.reshape(*trace[1]["lp"].shape, -1)
