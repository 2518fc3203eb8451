"""The warm-up of Hamiltonian samplers, which whitens the posterior from draws and gradients.

`benchmarks/adaptation.py` sets it beside BlackJAX's own.
"""

from typing import Any

import numpy as np
from blackjax.mcmc.hmc import HMCState

from bqr_jax.sampling.approximation import Gaussian, match_scores
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Sampler, Window
from bqr_jax.sampling.samplers.step_size import Tuned, pooled

# A chain starts with this log density and no gradient, so its first move lands on a real state.
# Working out the true ones would compile the gradient a second time.
_UNSCORED = -1e12


class WhiteningSampler(Sampler):
    """Positions are whitened by `guess`. The first part of a trace is the chains' `Tuned`."""

    guess: Gaussian
    tuned: Tuned

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        (path, log_step_sizes), old, state = trace[0], self.guess, self.tuned.state
        if not window.is_last:
            self.guess = new = match_scores(old, path.position, path.logdensity_grad)
            state = state._replace(
                position=new.whiten(old.colour(state.position)),
                logdensity_grad=state.logdensity_grad @ np.linalg.solve(old.factor, new.factor),
            )
        self.tuned = Tuned(state, pooled(log_step_sizes))


def dispersed(guess: Gaussian, chains: Chains) -> HMCState:
    """A starting point for each chain, within a standard deviation of the guess on every axis."""
    starts = chains.rng.uniform(-1, 1, (chains.count, len(guess.mean)))
    return HMCState(starts, np.full(chains.count, _UNSCORED), np.zeros_like(starts))
