"""The kernels that any Dirichlet process needs, started from exact draws of their targets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bqr_jax.kernels import gamma, stick_breaking
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.sampling.runtime import as_keys, float64, key_data

CHAINS, COMPONENTS, ROWS, SHAPE, RATE = 20_000, 5, 12, 3.0, 1.5


def test_gamma_variates():
    shapes = np.array([0.02, 0.5, 1, 3.7, 5e4])
    with float64():
        logs = np.asarray(gamma.log_sample(jax.random.key(0), jnp.tile(shapes, (CHAINS, 1))))
    levels = stats.loggamma(shapes).cdf(logs)
    assert stats.ks_1samp(levels, stats.uniform.cdf).pvalue.min() * len(shapes) > 1e-3


def test_allocations_follow_the_masses():
    masses = np.tile([[0], [2.0], [0], [6.0], [0]], 100)
    with float64():
        labels = stick_breaking.allocate((np.arange(100) + 0.5) / 100, masses)
    assert np.bincount(labels, minlength=5).tolist() == [0, 25, 0, 75, 0]


def test_reallocating_keeps_the_labels_distribution_and_moves_as_many_as_can_be():
    rng, chances = np.random.default_rng(0), np.array([0.05, 0.6, 1e-200, 0.25, 0.1])
    logs, move = np.tile(900 + np.log(chances)[:, None], CHAINS), stick_breaking.reallocate
    with float64():
        first = np.asarray(move(rng.uniform(size=CHAINS), logs, np.full(CHAINS, -1)))
        second = np.asarray(move(rng.uniform(size=CHAINS), logs, first))
    for labels in (first, second):
        assert stats.chisquare(np.bincount(labels, minlength=5), CHAINS * chances).pvalue > 1e-3
    # Only the likeliest label is ever kept, by the 0.6 - 0.4 of the rows that no other can take.
    assert set(first[first == second]) == {1}
    assert stats.binomtest((first == second).sum(), CHAINS, 0.2).pvalue > 1e-3


def tilted(key, state, counts, shape):
    """A random walk on the tilts, and a new concentration given the sticks."""
    tilts, uniform = (
        jax.random.normal(key, (COMPONENTS,)),
        jax.random.uniform(jax.random.fold_in(key, 1)),
    )
    both = [stick_breaking.tilt(state, each) for each in (0 * tilts, tilts / 2)]
    old, new = (log_prior + counts @ jnp.log(each.weights) for each, log_prior in both)
    weights = jnp.where(jnp.log(uniform) < new - old, both[1][0].weights, state.weights)
    alpha = gamma.sample(
        jax.random.fold_in(key, 2), shape + COMPONENTS - 1, RATE - jnp.log(weights[-1])
    )
    return StickBreakingState(weights, alpha), counts


def given_counts(key, state, counts, shape):
    state, order = stick_breaking.step(key, state, counts, shape, RATE)
    return state, counts[order]


def summed_out(key, state, counts, shape):
    def loglikelihood(weights):
        return counts @ jnp.log(weights + 1e-300)

    return stick_breaking.reweigh(key, state, loglikelihood, shape, RATE), counts


def draw_jointly(rng, shape=SHAPE):
    alpha = rng.gamma(shape, 1 / RATE, CHAINS)
    left = np.exp(-rng.exponential(size=(CHAINS, COMPONENTS - 1)).cumsum(axis=1) / alpha[:, None])
    weights = -np.diff(left, prepend=1, append=0)
    return StickBreakingState(weights, alpha), rng.multinomial(ROWS, weights).astype(float)


def summaries(state, counts):
    weights = np.asarray(state.weights)
    fit = (np.asarray(counts) * weights).sum(axis=1)
    return np.column_stack([state.concentration, weights, fit, counts])


@pytest.mark.slow
@pytest.mark.parametrize("move", [given_counts, summed_out, tilted])
def test_sticks_keep_their_joint_distribution_with_the_counts(move):
    def chain(keys, start, shape):
        return jax.lax.scan(lambda old, key: (move(key, *old, shape), None), start, keys)[0]

    rng, run = np.random.default_rng(0), jax.jit(jax.vmap(chain, (0, 0, None)))
    start, fresh = draw_jointly(rng), summaries(*draw_jointly(rng))
    with float64():
        keys = as_keys(key_data(rng, CHAINS, 10))
        right, wrong = (summaries(*run(keys, start, shape)) for shape in (SHAPE, SHAPE - 1))
    assert (right[:, :2] != summaries(*start)[:, :2]).mean() > 0.9
    assert stats.ks_2samp(right, fresh).pvalue.min() * fresh.shape[1] > 1e-3
    # That shape is what leaving out the Jacobian of log alpha would give.
    assert stats.ks_2samp(wrong, fresh).pvalue.min() < 1e-9


@pytest.mark.slow
def test_weights_that_underflow_do_not_push_the_concentration_up():
    rng = np.random.default_rng(0)
    start, _ = draw_jointly(rng, shape=0.1)
    assert (start.weights == 0).any(axis=1).mean() > 0.3
    with float64():
        run = jax.jit(jax.vmap(summed_out, (0, 0, None, None)))
        end, _ = run(as_keys(key_data(rng, CHAINS)), start, np.zeros(COMPONENTS), 0.1)
    changes = np.log(np.asarray(end.concentration) / start.concentration)
    assert stats.ttest_1samp(changes, 0).pvalue > 1e-3
