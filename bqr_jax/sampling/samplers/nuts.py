"""BlackJAX's NUTS, for a model that gives only its log density."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import nuts
from jaxtyping import Float, PRNGKeyArray

from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian, LogDensity
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Thinning, Window
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning
from bqr_jax.sampling.samplers.whitening import WhiteningSampler, dispersed

TARGET_ACCEPTANCE, MOST_DOUBLINGS = 0.85, 7
_FIRST_STEP_SIZE = 0.1


@dataclass(frozen=True)
class NutsStep:
    """NUTS on the whitened posterior."""

    logdensity: LogDensity

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        whitened = tuning.whitened(self.logdensity)
        step_size, masses = jnp.exp(tuned.log_step_size), jnp.ones_like(tuned.state.position)
        kernel = nuts.build_kernel()
        state, info = kernel(rng_key, tuned.state, whitened, step_size, masses, MOST_DOUBLINGS)
        stats = {
            "lp": state.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "step_size": step_size,
        }
        change = tuning.gain * (info.acceptance_rate - TARGET_ACCEPTANCE)
        tuned = Tuned(state, tuned.log_step_size + change)
        return tuned, (tuned, stats)


class NutsSampler(WhiteningSampler):
    """Chains start around `guess`."""

    # One window to arrive, two to whiten, and one for the step size.
    windows = (1 / 6, 1 / 6, 1 / 2, 1 / 6)
    # A path is as long as it needs to be, so warm-up never thins.
    thinning = Thinning(most=4, aim=np.inf)

    def __init__(self, step: NutsStep, data: Any, guess: Gaussian, chains: Chains) -> None:
        log_step_sizes = np.full(chains.count, np.log(_FIRST_STEP_SIZE))
        self.tuned = Tuned(dispersed(guess, chains), log_step_sizes)
        self.step, self.data, self.guess = step, data, guess

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        gain = 0.0 if not window else 0.15 if window.is_last and window.number > 1 else 0.6
        tuning = Tuning(self.data, self.guess, gain)
        self.tuned, trace = chains.run(self.step, self.tuned, tuning, draws, thinning, per_thread=1)
        return trace

    def watched(self, trace: Any) -> np.ndarray:
        return self.guess.colour(trace[0].state.position)


def sample(
    step: NutsStep, data: Any, guess: Gaussian, chains: Chains
) -> tuple[Float[np.ndarray, "sample d"], dict[str, np.ndarray]]:
    """Give draws of the position, and the sampler's statistics under ArviZ's names."""
    sampler = NutsSampler(step, data, guess, chains)
    ((path, _), stats), thinning = driver.sample(sampler, chains)
    return sampler.guess.colour(path.position), stats | thinning
