import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from bqr_jax.distributions import AsymmetricLaplace
from tests.models.laplace import oracle

LOC, SCALE, TAU = st.floats(-5, 5), st.floats(0.1, 10), st.floats(0.01, 0.99)
pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(scope="module")
def float64():
    with jax.enable_x64(True):
        yield


@given(LOC, SCALE, TAU, st.floats(-20, 20))
def test_density_is_the_papers(loc, scale, tau, value):
    found = np.exp(AsymmetricLaplace(loc, scale, tau).log_prob(value))
    assert found == pytest.approx(oracle.density(value - loc, scale, tau), rel=1e-9)


@given(LOC, SCALE, TAU)
def test_density_integrates_to_one_with_tau_below_loc(loc, scale, tau):
    errors, steps = AsymmetricLaplace(loc, scale, tau), np.linspace(0, 40, 4001)
    for grid, mass in (
        (loc - steps[::-1] * scale / (1 - tau), tau),
        (loc + steps * scale / tau, 1 - tau),
    ):
        assert integrate.simpson(np.exp(errors.log_prob(grid)), x=grid) == pytest.approx(mass)


@given(LOC, SCALE, TAU, st.floats(1e-6, 1 - 1e-6))
def test_quantile_function_inverts_the_distribution_function(loc, scale, tau, level):
    errors = AsymmetricLaplace(loc, scale, tau)
    assert float(errors.cdf(errors.icdf(level))) == pytest.approx(level, rel=1e-8)


@given(LOC, SCALE, TAU, st.floats(-8, 8), st.floats(0.01, 8))
def test_interval_probability(loc, scale, tau, start, width):
    errors = AsymmetricLaplace(loc, scale, tau)
    for bounds in ((start, start + width), (-np.inf, start), (start, np.inf)):
        low, high = oracle.distribution(np.array(bounds) - loc, scale, tau)
        assert np.exp(errors.log_interval_prob(*bounds)) == pytest.approx(high - low, abs=1e-12)


def test_far_tails_keep_their_value_and_gradient():
    def tail(loc, scale):
        return AsymmetricLaplace(loc, scale, 0.25).log_interval_prob(1e5, np.inf)

    value, gradient = jax.value_and_grad(tail, (0, 1))(0.0, 1.0)
    np.testing.assert_allclose([value, *gradient], [np.log(0.75) - 25_000, 0.25, 25_000])


def test_samples_follow_the_distribution_function():
    draws = AsymmetricLaplace(0.0, 2.0, 0.2).sample(jax.random.key(0), (20_000,))
    assert stats.kstest(draws, lambda at: oracle.distribution(at, 2, 0.2)).pvalue > 1e-3
