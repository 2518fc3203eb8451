"""Sample a rough or many-peaked posterior, with a ladder of tempered copies behind every chain.

Warm-up fits the ladder's reference to the draws, spaces the rungs so that all pairs swap equally
often (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022), and sizes each rung's moves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.kernels import tempering
from bqr_jax.kernels.tempering import TemperingState
from bqr_jax.sampling.approximation import Gaussian, match_draws
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Sampler, Thinning, Window, end_to_end
from bqr_jax.sampling.runtime import AnyArray, stacked

_TARGET_ACCEPTANCE = 0.35
_LARGEST_STEP = 3.0
# Warm-up learns enough from draws that are this many times as alike as the final ones.
_HASTE = 2


class Ladder(NamedTuple):
    reference: Gaussian
    inverse_temperatures: Float[np.ndarray, " rung"]
    step_sizes: Float[np.ndarray, " rung"]


class Record(NamedTuple):
    """The cold rung's whitened position and what the model made of it, and the moves' rates."""

    position: Float[AnyArray, " d"]
    draw: Any
    acceptance: Float[AnyArray, " rung"]
    swap_rejection: Float[AnyArray, " rung-1"]


class Marginal(Protocol):
    """A posterior with some unknowns integrated out. Equal ones share their compiled code."""

    def logdensity(self, position: Array, latents: Array, data: Any, /) -> Array: ...

    def complete(
        self, rng_key: PRNGKeyArray, position: Array, latents: Array, data: Any, /
    ) -> tuple[Array, Any]:
        """Draw whatever was integrated out, and give new latents with the draw to record."""


@dataclass(frozen=True)
class TemperedStep:
    """Some repeats of `num_rounds` on the ladder, and then the model's update of the cold rung."""

    model: Marginal
    num_rounds: int

    def __call__(
        self, rng_key: PRNGKeyArray, state: TemperingState, parameters: tuple[Any, Ladder, Array]
    ) -> tuple[TemperingState, Record]:
        data, (reference, *tuning), repeats = parameters
        keys, kernel = jax.random.split(rng_key), tempering.build_kernel(self.num_rounds)

        def whitened(position: Array, latents: Array) -> Array:
            return self.model.logdensity(reference.colour(position), latents, data)

        def repeat(index: Array, carry: tuple[TemperingState, Any]) -> tuple[TemperingState, Any]:
            state, info = kernel(jax.random.fold_in(keys[1], index), carry[0], whitened, *tuning)
            return state, [x + rate / repeats for x, rate in zip(carry[1], info, strict=True)]

        zeros = jnp.zeros_like(state.logdensities)
        state, rates = jax.lax.fori_loop(0, repeats, repeat, (state, [zeros, zeros[1:]]))
        position = state.positions[-1]
        coloured = reference.colour(position)
        latents, draw = self.model.complete(keys[0], coloured, state.latents[-1], data)
        if latents.size:
            state = state._replace(
                latents=state.latents.at[-1].set(latents),
                logdensities=state.logdensities.at[-1].set(whitened(position, latents)),
            )
        return state, Record(position, draw, *rates)


class TemperedSampler(Sampler):
    """Every rung of a chain begins at its row of `starts`. `watch` takes the model's draws."""

    windows = (1 / 6, 1 / 6, 1 / 6, 1 / 6, 1 / 3)

    def __init__(
        self,
        step: TemperedStep,
        data: Any,
        guess: Gaussian,
        starts: Float[np.ndarray, "chain d"],
        latents: Float[np.ndarray, "chain rung m"],
        thinning: Thinning,
        watch: Callable[[Any], np.ndarray],
    ) -> None:
        rungs = np.linspace(0, 1, latents.shape[1])
        self.ladder = Ladder(guess, rungs**2, np.full(len(rungs), 0.4))
        self.state = stacked(list(map(tempering.init, guess.whiten(starts), latents)))
        self.step, self.data, self.thinning, self.watch = step, data, thinning, watch

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Record:
        # Without latents to renew, `complete` is needed only for the draws that are kept.
        repeats = 1 if self.state.latents.size else thinning
        parameters = self.data, self.ladder, np.int64(repeats)
        self.state, trace = chains.run(
            self.step, self.state, parameters, draws, thinning // repeats, per_thread=2
        )
        return trace

    def watched(self, trace: Record) -> np.ndarray:
        watched = self.watch(end_to_end(trace.draw))
        return np.dstack([trace.position, watched.reshape(*trace.position.shape[:2], -1)])

    def adapt(self, trace: Record, window: Window, effective_size: float) -> None:
        old, rungs, step_sizes = self.ladder
        barrier = np.cumsum([0, *(trace.swap_rejection.mean(axis=(0, 1)) + 0.01)])
        rungs = np.interp(np.linspace(0, barrier[-1], len(rungs)), barrier, rungs)
        factors = (trace.acceptance.mean(axis=(0, 1)) + 0.03) / (_TARGET_ACCEPTANCE + 0.03)
        new = match_draws(old, trace.position, effective_size)
        self.ladder = Ladder(new, rungs, np.minimum(step_sizes * factors, _LARGEST_STEP))
        self.state = self.state._replace(positions=new.whiten(old.colour(self.state.positions)))

    def warmup_aim(self, window: Window) -> float:
        return self.thinning.aim * (1 if window.is_last else _HASTE)
