"""Started from exact draws of a skewed target, a right kernel must give exact draws again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bqr_jax.kernels import blocks, composite, independence, multiproposal, student_t
from bqr_jax.sampling.runtime import as_keys, float64, key_data

SIZE, CHAINS = 5, 20_000
KERNELS = {
    "independence": (independence.build_kernel(4), ()),
    "multiproposal": (multiproposal.build_kernel(4), (0.5,)),
    "blocks": (blocks.build_kernel(2), ()),
    "composite": (composite.build_kernel(1, is_local=True), (0.5, 3)),
    "composite blocks": (composite.build_kernel(3, is_local=True), (0.5, 3)),
}


def logdensity(position):
    """The increments of the position are independent Gumbel variables."""
    increments = jnp.diff(position, prepend=0)
    return -(increments + jnp.exp(-increments)).sum()


def run(name):
    kernel, tuning = KERNELS[name]
    rng = np.random.default_rng(0)
    start = rng.gumbel(size=(CHAINS, SIZE)).cumsum(axis=1)

    def chain(keys, position):
        state = independence.init(position, logdensity)
        return jax.lax.scan(lambda s, key: kernel(key, s, logdensity, *tuning), state, keys)[0]

    with float64():
        end = jax.jit(jax.vmap(chain))(as_keys(key_data(rng, CHAINS, 10)), start)
        np.testing.assert_allclose(end.logdensity, jax.vmap(logdensity)(end.position))
    increments = np.diff(np.asarray(end.position), prepend=0)
    moved = (np.asarray(end.position) != start).any(axis=1).mean()
    return stats.ks_1samp(increments, stats.gumbel_r.cdf).pvalue.min() * SIZE, moved


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_moves_and_keeps_its_target(name):
    p_value, moved = run(name)
    assert p_value > 1e-3
    assert moved > 0.25


@pytest.mark.parametrize("name", ["independence", "multiproposal", "blocks"])
def test_the_check_catches_a_dropped_proposal_density(name, monkeypatch):
    monkeypatch.setattr(student_t, "logdensity", lambda position, size: 0 * position.sum(axis=-1))
    assert run(name)[0] < 1e-3


def test_proposals_are_student_t():
    with float64():
        draws, uniforms = map(np.asarray, student_t.sample(jax.random.key(0), (50_000, 3)))
    radius = (draws**2).sum(axis=1) / 3 / student_t.SCALE**2
    assert stats.kstest(radius, stats.f(3, student_t.DEGREES).cdf).pvalue > 1e-3
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
