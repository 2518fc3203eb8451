"""The Pólya tree as a NumPyro distribution, beside the paper's formulas."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from bqr_jax.distributions import PolyaTree
from bqr_jax.models.polya_tree import tree
from tests.distributions.test_asymmetric_laplace import float64  # noqa: F401
from tests.models.polya_tree import oracle

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.xdist_group("tree distribution")]
SEEN = st.lists(st.floats(-6, 6).filter(lambda x: abs(x) > 1e-9), min_size=12, max_size=12)
PRECISION, SCALE, DEPTH = st.floats(0.01, 50), st.floats(0.3, 4), 4


def predictive(seen, precision, scale):
    return PolyaTree.predictive(np.array(seen), precision=precision, depth=DEPTH, scale=scale)


@given(SEEN, PRECISION, SCALE)
def test_the_predictive_density_is_equation_6(seen, precision, scale):
    found = np.exp(predictive(seen, precision, scale).log_prob(value := seen[0] + 0.01))
    expected = oracle.predictive_density(value, np.array(seen), scale, precision, DEPTH)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@given(SEEN, PRECISION, SCALE)
def test_the_density_integrates_to_the_distribution_function_and_to_one(seen, precision, scale):
    errors = predictive(seen, precision, scale)
    edges = scale * stats.norm.ppf(np.linspace(0, 1, 2**DEPTH + 1)).clip(-9, 9)
    grid = np.linspace(edges[:-1] + 1e-10, edges[1:] - 1e-10, 401)
    totals = integrate.simpson(np.exp(errors.log_prob(grid)), x=grid, axis=0).cumsum()
    np.testing.assert_allclose(totals, errors.cdf(edges[1:]), atol=1e-6)
    np.testing.assert_allclose(totals[[2 ** (DEPTH - 1) - 1, -1]], [0.5, 1], atol=1e-6)


@given(SEEN, PRECISION, SCALE, st.floats(1e-6, 1 - 1e-6))
def test_the_quantile_function_is_equation_8_and_inverts(seen, precision, scale, level):
    errors = predictive(seen, precision, scale)
    draws = {"tree": np.array(errors.probs)[None], "sigma": np.array([scale])}
    expected = oracle.error_quantiles(draws, np.array([[level]])).item()
    assert float(errors.icdf(level)) == pytest.approx(expected, abs=1e-6)
    assert float(errors.cdf(errors.icdf(level))) == pytest.approx(level, rel=1e-7)


@pytest.mark.slow
def test_far_tails_keep_their_value_and_gradient():
    def tail(loc, lower, upper):
        return PolyaTree(np.array([0.1, 0.4, 0.2, 0.3]), loc).log_interval_prob(lower, upper)

    for bounds, ratio, side in (((50, np.inf), 1.2, 1), ((-np.inf, -50), 0.4, -1)):
        value, gradient = jax.value_and_grad(tail)(0.0, *bounds)
        assert value == pytest.approx(np.log(ratio) + stats.norm.logsf(50))
        hazard = np.exp(stats.norm.logpdf(50) - stats.norm.logsf(50))
        assert gradient == pytest.approx(side * hazard)


@pytest.mark.slow
def test_gradients_are_finite_for_every_kind_of_interval():
    def total(probs, loc, scale):
        errors = PolyaTree(probs, loc, scale)
        lower, upper = np.array([[1, -np.inf, 1, 9, -10], [np.inf, -1, 10, 10, -9]])
        return (errors.log_interval_prob(lower, upper) + errors.cdf(lower)).sum()

    arguments = np.array([0.1, 0.4, 0.3, 0.2]), 0.1, 1.1
    by_probs, by_loc, by_scale = jax.jit(jax.grad(total, (0, 1, 2)))(*arguments)
    assert np.isfinite([*by_probs, by_scale]).all()
    rise = total(arguments[0], 0.1 + 1e-6, 1.1) - total(arguments[0], 0.1 - 1e-6, 1.1)
    assert by_loc == pytest.approx(float(rise) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_batch_of_trees_samples_its_own_cells():
    probs = np.array([[0.1, 0.4, 0.2, 0.3], [0.25, 0.25, 0.45, 0.05]])
    draws = PolyaTree(probs, 1.0, 2.0).sample(jax.random.key(0), (5000,))
    for column, cells in zip(np.transpose(draws), probs, strict=True):
        levels = np.interp(stats.norm(1, 2).cdf(column), np.linspace(0, 1, 5), [0, *cells.cumsum()])
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("edges", [[-2, -1, 1], [0.5, 1], [0, 1.5, 1]])
def test_edges_must_be_rising_probabilities(edges):
    with pytest.raises(ValueError, match="3 probabilities that rise from 0 to 1"):
        PolyaTree(np.array([0.4, 0.6]), edges=edges)


@pytest.mark.slow
def test_a_deep_tree_is_stored_with_its_tails_whole():
    probs, edges = np.random.default_rng(0).dirichlet(np.full(2**13, 5)), tree.stored_edges(13)
    whole, stored = PolyaTree(probs), PolyaTree(tree.to_stored(probs), edges=edges)
    assert len(edges) < 1200
    values = np.append(stats.norm.ppf(edges[1:-1]), [-3.9, -3.3, 3.3, 3.9])
    np.testing.assert_allclose(stored.cdf(values), whole.cdf(values), rtol=1e-9)
