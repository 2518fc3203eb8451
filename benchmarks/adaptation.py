"""Our warm-up of NUTS beside BlackJAX's, on the joint models.

    python -m benchmarks.adaptation

Every way has four chains, the same starting points and the same numbers of draws. They are scored
by gradients, warm-up included, and not by seconds, so other work may run meanwhile.
"""

from functools import partial
from typing import Any

import blackjax
import jax
import numpy as np
import pandas as pd
from blackjax.adaptation.step_size import dual_averaging_adaptation

from bqr_jax.models import registry
from bqr_jax.sampling import driver
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.driver import Thinning
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import float64, map_draws
from bqr_jax.sampling.samplers.nuts import MOST_DOUBLINGS, TARGET_ACCEPTANCE, NutsSampler, NutsStep
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning
from models.report import heading, show
from tests.reference import DATA, IGG_FORMULA

_WARMUP, _DRAWS, _SEEDS = 300, 300, range(3)
_BLACKJAX = {
    "BlackJAX, diagonal": blackjax.window_adaptation,
    "BlackJAX, low rank": blackjax.window_adaptation_low_rank,
}


class Counted(NutsSampler):
    """Ours, with no extension of the run."""

    thinning, gradients = Thinning(most=1), 0

    def advance(self, *arguments: Any) -> Any:
        trace = super().advance(*arguments)
        self.gradients += trace[1]["n_steps"].sum()
        return trace


class DualAveraged(Counted):
    """Our whitening, with BlackJAX's dual averaging of each chain's step size in every window."""

    def advance(self, chains: Chains, draws: int, thinning: int, window: Any) -> Any:
        if window is None:
            return super().advance(chains, draws, thinning, window)
        init, update, _ = dual_averaging_adaptation(TARGET_ACCEPTANCE)
        averages, traces = jax.vmap(init)(np.exp(self.tuned.log_step_size)), []
        for _ in range(draws):
            self.tuned = self.tuned._replace(log_step_size=np.asarray(averages.log_step_size))
            keys = jax.random.split(jax.random.key(chains.rng.integers(2**31)), chains.count)
            tuned, (_, stats) = _step(self.step, keys, self.tuned, (self.data, self.guess, 0.0))
            averages, self.tuned = jax.vmap(update)(averages, stats["acceptance_rate"]), tuned
            self.gradients += stats["n_steps"].sum()
            traces.append((Tuned(tuned.state, averages.log_step_size_avg), stats))
        return jax.tree.map(lambda *each: np.stack(each, axis=1), *traces)


@partial(jax.jit, static_argnums=0)
def _step(step: NutsStep, keys: Any, tuned: Tuned, tuning: tuple) -> Any:
    return jax.vmap(step, (0, 0, None))(keys, tuned, Tuning(*tuning))


def ours(kind: type[Counted], model: Any, seed: int) -> tuple[np.ndarray, int]:
    target, step = model.posterior(), NutsStep(model.family.logdensity)
    chains = Chains(4, np.random.default_rng(seed), Progress(0, show=False), _WARMUP, _DRAWS)
    sampler = kind(step, target, model.guess(target), np.asarray, chains)
    ((path, _), _), _ = driver.sample(sampler, chains)
    return sampler.guess.colour(path.position), sampler.gradients


def theirs(adaptation: Any, model: Any) -> Any:
    target = jax.device_put(model.posterior())
    guess, limit = model.guess(model.posterior()), {"max_num_doublings": MOST_DOUBLINGS}

    def logdensity(position: jax.Array) -> jax.Array:
        return model.family.logdensity(guess.colour(position), target)

    @jax.jit
    def chain(key: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        rate = {"target_acceptance_rate": TARGET_ACCEPTANCE}
        warmup = adaptation(blackjax.nuts, logdensity, **rate, **limit)
        (state, tuned), before = warmup.run(jax.random.fold_in(key, 0), start, _WARMUP)
        _, (states, after) = blackjax.util.run_inference_algorithm(
            jax.random.fold_in(key, 1), blackjax.nuts(logdensity, **tuned), _DRAWS, state
        )
        steps = before.info.num_integration_steps.sum() + after.num_integration_steps.sum()
        return guess.colour(states.position), steps

    def run(seed: int) -> tuple[np.ndarray, int]:
        starts = np.random.default_rng(seed).uniform(-1, 1, (4, len(guess.mean)))
        keys = jax.random.split(jax.random.key(seed), 4)
        positions, steps = zip(*map(chain, keys, starts), strict=True)
        return np.concatenate(positions), np.sum(steps)

    return run


def rate(model: Any, positions: np.ndarray, gradients: int) -> float:
    """The least effective size of any coefficient at five quantiles, per thousand gradients."""
    parameters = map_draws(model.family.unpack, positions, model.posterior())[0]
    variables = {name: each for name, (_, each) in model.to_variables(parameters).items()}
    beta = model.at_quantiles(model.whole(variables), model.probes)
    return 1000 * convergence(beta.reshape(4, _DRAWS, -1)).bulk.min() / gradients


def main() -> None:
    heading("Model", "Warm-up", "Effective draws per 1,000 gradients, by seed")
    for name in ("joint", "joint_planes"):
        model = registry.prepare(
            registry.options_of(name), IGG_FORMULA, pd.read_csv(DATA / "igg.csv")
        )
        ways = {"Ours": partial(ours, Counted, model)}
        ways["Ours, with dual averaging"] = partial(ours, DualAveraged, model)
        with float64():
            ways |= {way: theirs(adaptation, model) for way, adaptation in _BLACKJAX.items()}
            for way, run in ways.items():
                show(f"`{name}`", way, ", ".join(f"{rate(model, *run(i)):.1f}" for i in _SEEDS))


if __name__ == "__main__":
    main()
