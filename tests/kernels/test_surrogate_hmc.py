import jax
import numpy as np
from scipy import stats

from bqr_jax.kernels import surrogate_hmc


def test_a_wrong_surrogate_costs_acceptance_and_biases_nothing():
    kernel, starts = surrogate_hmc.build_kernel(5), np.random.default_rng(0).normal(size=20_000)

    def move(key, position):
        state = surrogate_hmc.init(position, lambda x: -(x**2) / 2)
        return kernel(key, state, lambda x: -(x**2) / 2, lambda x: -((x - 1) ** 2), 0.3)

    ends, info = jax.vmap(move)(jax.random.split(jax.random.key(0), len(starts)), starts)
    assert 0.2 < info.acceptance_rate.mean() < 0.8
    assert stats.kstest(ends.position, "norm").pvalue > 1e-3
