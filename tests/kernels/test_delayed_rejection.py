"""Started from exact draws of Neal's funnel, the kernel must give exact draws again."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.ghmc import GHMCState
from scipy import stats

from bqr_jax.kernels import delayed_rejection
from bqr_jax.sampling.runtime import as_keys, float64, key_data

SIZE, CHAINS = 3, 20_000


def logdensity(position):
    """The first coordinate is standard normal, and is the log of the others' sd, over 1.5."""
    first, others = position[0], position[1:]
    return -(first**2 + (others**2).sum() * jnp.exp(-3 * first)) / 2 - 1.5 * first * len(others)


def run():
    """The least adjusted p-value, and the share of the chains in the neck that moved."""
    rng, kernel = np.random.default_rng(0), delayed_rejection.build_kernel()
    start, momentum = rng.normal(size=(2, CHAINS, SIZE))
    start[:, 1:] *= np.exp(1.5 * start[:, :1])

    def chain(keys, position, momentum, uniform):
        state = GHMCState(position, momentum, *jax.value_and_grad(logdensity)(position), uniform)
        return jax.lax.scan(lambda s, key: kernel(key, s, logdensity, 0.8, 0.2), state, keys)[0]

    with float64():
        keys, uniforms = as_keys(key_data(rng, CHAINS, 20)), rng.uniform(-1, 1, CHAINS)
        end = jax.tree.map(np.array, jax.jit(jax.vmap(chain))(keys, start, momentum, uniforms))
    moved = (end.position != start).any(axis=1)[start[:, 0] < -1.5].mean()
    end.position[:, 1:] /= np.exp(1.5 * end.position[:, :1])
    normals = np.column_stack([end.position, end.momentum, stats.norm.ppf((end.slice + 1) / 2)])
    return stats.ks_1samp(normals, stats.norm.cdf).pvalue.min() * normals.shape[1], moved


def test_the_kernel_keeps_its_target_and_moves_in_the_neck():
    p_value, moved = run()
    assert p_value > 1e-3
    assert moved > 0.9


def test_without_retries_chains_stay_in_the_neck(monkeypatch):
    monkeypatch.setattr(delayed_rejection, "_MOST_TRIES", 1)
    assert run()[1] < 0.5


def test_the_check_catches_a_way_back_that_is_not_reversed(monkeypatch):
    monkeypatch.setattr(delayed_rejection, "_reversed", lambda state: state)
    assert run()[0] < 1e-3
