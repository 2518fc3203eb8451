"""General samplers on a mixture's density with the allocations summed out, at the median.

They get the package's own priors, truncation, whitened terms and compiled densities, with sticks
and atoms in the non-centred form that suits them. `bqr.log_density` gives the same posterior in
its plain form, which would be slower.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from bqr_jax.data.design import build_design
from bqr_jax.models import LaplaceMixture, UniformMixture, registry
from bqr_jax.models.mixture import laplace
from bqr_jax.models.mixture.posterior import MixturePosterior
from bqr_jax.models.mixture.steps import Steps

QUANTILE = 0.5
_CHAINS = 4
_CHUNK = 20
_THINNING = 50


def logdensity(target: MixturePosterior, size: int, position: jax.Array) -> jax.Array:
    """Of the coefficients and then, per process, the logarithms of independent gamma variates."""
    (part,), base = target.parts, target.base
    theta, logs = position[:size], position[size:].reshape(len(base.scale_shape), -1)
    count = logs.shape[1] // 2
    shapes = jnp.column_stack([target.concentration[0], base.scale_shape])
    shapes = jnp.hstack([shapes, jnp.ones((len(logs), 2 * count - 1))])
    shapes = shapes.at[:, -count:].set(base.shape)
    alpha, scale, gaps, gammas = jnp.split(jnp.exp(logs), [1, 2, count + 1], axis=1)
    left = jnp.exp(-jnp.cumsum(gaps, axis=1) * target.concentration[1][:, None] / alpha)
    weights = -jnp.diff(left, prepend=1, append=0)
    atoms = scale / base.scale_rate[:, None] / gammas
    if len(logs) == 1:
        rows = part.log_likelihood(theta, laplace.errors(QUANTILE, weights, atoms))
    else:
        steps = Steps.of(QUANTILE, weights, atoms)
        rows = steps.log_density(part.lower - part.centre(theta)) @ part.weights
    return rows + target.prior.log_kernel(theta) + (shapes * logs - jnp.exp(logs)).sum()


class Marginal:
    def __init__(self, options: Any, formula: str, data: pd.DataFrame) -> None:
        numpyro.enable_x64()
        self.model = registry.bind(options, build_design(formula, data))
        self.size, self.rows = len(self.model.design.terms), len(data)
        self.target = jax.device_put(self.model.posterior(QUANTILE))
        self.logdensity = partial(logdensity, self.target, self.size)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """Near the median plane, with atoms that reach every row."""
        model, count = self.model, self.model.options.components
        atoms, scale = model.first_atoms(QUANTILE, model.problem.value, rng)
        variates = [np.full_like(scale, 2), scale * self.target.base.scale_rate]
        variates += [np.full((model.sides, count - 1), 0.7), scale[:, None] / atoms]
        theta = model.problem.pilot(QUANTILE) + rng.normal(size=self.size) / self.rows**0.5
        return np.append(theta, np.log(np.column_stack(variates)))

    def beta(self, positions: Any) -> np.ndarray:
        return self.model.problem.units.to_beta(np.asarray(positions)[..., : self.size])


def nuts(formula: str, data: pd.DataFrame, warmup: int, draws: int) -> Callable[[int], np.ndarray]:
    """From a seed to the coefficients of one chain on M1, by one compiled program."""
    marginal = Marginal(LaplaceMixture(), formula, data)

    @jax.jit
    def sample(key: jax.Array, start: jax.Array) -> jax.Array:
        variances = jnp.ones_like(start).at[: marginal.size].set(1 / marginal.rows)
        kernel = numpyro.infer.NUTS(
            potential_fn=lambda position: -marginal.logdensity(position),
            inverse_mass_matrix=variances,
        )
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params=start)
        return mcmc.get_samples()

    start = marginal.start(np.random.default_rng(0))
    return lambda seed: marginal.beta(sample(jax.random.key(seed), start))[None]


def random_walk(
    formula: str, data: pd.DataFrame, seconds: float, *, in_blocks: bool
) -> tuple[float, float, np.ndarray]:
    """The acceptance rate, seconds and coefficients of four chains on M2, after as long tuning.

    Tuning learns each coordinate's spread, and a step size for 23.4% acceptance. `in_blocks` moves
    the coefficients and the mixture in turn, each with a step size of its own.
    """
    marginal, rng = Marginal(UniformMixture(resolution=0), formula, data), np.random.default_rng(0)
    positions = np.stack([marginal.start(rng) for _ in range(_CHAINS)])
    is_theta = np.arange(positions.shape[1]) < marginal.size
    blocks = np.array([is_theta, ~is_theta] if in_blocks else [is_theta | True])
    spread, sizes = np.where(is_theta, marginal.rows**-0.5, 1), np.full(len(blocks), 0.05)

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None))
    def run(key: jax.Array, position: jax.Array, sds: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(state: Any, step: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            kernel = blackjax.normal_random_walk(marginal.logdensity, sds[step[1] % len(sds)])
            state, info = kernel.step(step[0], state)
            return state, (state.position, info.is_accepted)

        count = _CHUNK * _THINNING
        state = blackjax.mcmc.random_walk.init(position, marginal.logdensity)
        _, (path, accepted) = jax.lax.scan(
            step, state, (jax.random.split(key, count), jnp.arange(count))
        )
        return path[_THINNING - 1 :: _THINNING], accepted.reshape(-1, len(sds)).mean(axis=0)

    def advance(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), _CHAINS)
        path, accepted = run(keys, positions, sizes[:, None] * blocks * spread)
        return np.asarray(path), np.mean(accepted, axis=0)

    paths, start = [advance(positions)[0]], time.perf_counter()
    while time.perf_counter() - start < seconds:
        path, accepted = advance(paths[-1][:, -1])
        paths.append(path)
        sizes = sizes * np.exp(4 * (accepted - 0.234) / len(paths) ** 0.3)
        if len(paths) >= 8 and len(paths).bit_count() == 1:
            # Within chains, since they may give their components different labels.
            found = np.hstack(paths[len(paths) // 2 :]).var(axis=1).mean(axis=0) ** 0.5
            sizes, spread = sizes * np.median(spread / found), found

    kept, rates, start = paths[-1:], [], time.perf_counter()
    while time.perf_counter() - start < seconds:
        path, accepted = advance(kept[-1][:, -1])
        kept.append(path)
        rates.append(accepted)
    return float(np.mean(rates)), time.perf_counter() - start, marginal.beta(np.hstack(kept[1:]))
