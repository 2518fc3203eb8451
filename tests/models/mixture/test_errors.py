"""One draw's error distribution, for any weights and atoms, and the processes between knots."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from bqr_jax.models import LaplaceMixture, UniformMixture
from bqr_jax.models.mixture import laplace, process, uniform
from bqr_jax.models.mixture.pieces import Pieces
from bqr_jax.models.mixture.steps import Steps
from bqr_jax.sampling.runtime import float64
from tests.models.mixture import oracle

MODULES = {LaplaceMixture(): laplace, UniformMixture(): uniform}
BOTH = pytest.mark.parametrize("options", MODULES, ids=["M1", "M2"])
LEVELS = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
quantiles = st.floats(0.01, 0.99)
positives = arrays(float, (2, 4), elements=st.floats(-4, 4)).map(np.exp)


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with float64():
        yield


def both_forms(options, quantile, weights, atoms):
    """The package's errors, and a caller of the oracle's functions for the same ones."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    sides = 1 if isinstance(options, LaplaceMixture) else 2
    draws = {
        "stick_weights": weights[:sides].squeeze()[None],
        "atoms": atoms[:sides].squeeze()[None],
    }
    errors = MODULES[options].errors(quantile, weights[:sides], atoms[:sides])
    return errors, lambda function, at: function(options, quantile, draws, None, at[None])[0]


@BOTH
@settings(max_examples=30)
@given(quantiles, positives, positives)
def test_densities_are_the_papers_and_integrate_to_one(options, quantile, weights, atoms):
    errors, plain = both_forms(options, quantile, weights, atoms)
    # With an edge at every atom, Gauss-Legendre quadrature is exact for a step function.
    edges = np.sort([0, *atoms.ravel(), *np.geomspace(1e-3, 1e6, 60)])
    nodes, sizes = np.polynomial.legendre.leggauss(8)
    at = (edges[:-1] + np.outer(nodes + 1, np.diff(edges)) / 2).ravel()
    sizes = np.outer(sizes, np.diff(edges)).ravel() / 2
    for sign, mass in ((-1, quantile), (1, 1 - quantile)):
        found, is_inside = np.asarray(errors.density(sign * at)), sizes > 1e-9
        expected = plain(oracle.density, sign * at)
        np.testing.assert_allclose(found[is_inside], expected[is_inside], atol=1e-300)
        assert found @ sizes == pytest.approx(mass, rel=1e-8)


@BOTH
@settings(max_examples=30)
@given(quantiles, positives, positives)
def test_quantiles_invert_the_distribution_function(options, quantile, weights, atoms):
    errors, plain = both_forms(options, quantile, weights, atoms)
    levels = np.append(LEVELS, quantile)
    at = np.asarray(jax.jit(_icdf, static_argnums=0)(errors.shape, *_arrays(errors), levels))
    assert at[-1] == pytest.approx(0, abs=1e-9)
    for found in (errors.cdf(at), plain(oracle.cdf, at)):
        np.testing.assert_allclose(found, levels, rtol=1e-6)
    bounds = np.r_[-np.inf, at[:-1], np.inf]
    expected = np.diff(LEVELS, prepend=0, append=1)
    np.testing.assert_allclose(errors.probability(bounds[:-1], bounds[1:]), expected, rtol=1e-5)


def _arrays(errors):
    return errors.quantile, errors.weights, errors.rates


def _icdf(shape, quantile, weights, rates, levels):
    return uniform.Errors(shape, quantile, weights, rates).icdf(levels)


@settings(max_examples=30)
@given(quantiles, positives, positives)
def test_sorted_steps_are_the_mixture_even_with_equal_atoms(quantile, weights, atoms):
    errors, plain = both_forms(UniformMixture(), quantile, weights, atoms)
    steps, at = Steps.of(quantile, errors.weights, atoms), np.sinh(np.linspace(-5.01, 5, 30))
    expected = plain(oracle.density, at)
    np.testing.assert_allclose(np.exp(steps.log_density(at)), expected, atol=1e-290)
    expected = np.diff(plain(oracle.cdf, at))
    np.testing.assert_allclose(steps.probability(at[:-1], at[1:]), expected, atol=1e-12)
    found = _second_knots_cdf(quantile, errors.weights, atoms, at)
    np.testing.assert_allclose(found, plain(oracle.cdf, at), atol=1e-12)


@jax.jit
def _second_knots_cdf(quantile, weights, atoms, at):
    pieces = Pieces.of(quantile, weights, jax.numpy.stack([2 * atoms, atoms], axis=-1))
    return pieces.cdf(np.ones(len(at), np.int32), at)


def test_pieces_allocate_a_row_by_each_components_share_of_its_interval():
    rng, count = np.random.default_rng(0), 20_000
    weights, atoms = rng.dirichlet(np.ones(4), 2), rng.uniform(0.2, 3, (2, 4, 3))
    rows = np.full(count, 2, np.int32), *np.tile([[-0.9], [1.4]], count), np.ones(count)
    pieces = jax.jit(Pieces.of)(0.3, weights, atoms)
    side, label, distance = jax.jit(Pieces.allocate)(pieces, jax.random.key(0), *rows)
    reach = np.minimum(atoms[..., 2], [[0.9], [1.4]])
    masses = (np.array([[0.3], [0.7]]) * weights * reach / atoms[..., 2]).ravel()
    counts = np.bincount(4 * side + label, minlength=8)
    assert stats.chisquare(counts, count * masses / masses.sum()).pvalue > 1e-3
    assert stats.kstest(distance / reach[side, label], "uniform").pvalue > 1e-3


@BOTH
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.5, 2.0), (1.0, np.inf)])
def test_errors_drawn_in_an_interval_follow_the_distribution(options, bounds):
    rng = np.random.default_rng(0)
    errors, plain = both_forms(options, 0.3, *rng.lognormal(0.5, 1, (2, 2, 4)))
    drawn = errors.sample_between(jax.random.key(0), *np.tile(bounds, (20_000, 1)).T)
    least, most = plain(oracle.cdf, np.array(bounds))
    levels = (plain(oracle.cdf, np.asarray(drawn)) - least) / (most - least)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_a_path_between_and_beyond_its_knots_is_the_conditional_normal():
    knots, at = np.array([0, 1, 3.5]), np.array([-2, 0, 0.4, 1, 2, 3.5, 4])
    path, fitted = np.array([0.3, -1.0, 2.0]), process.Process(0.5, 1.7, 0.6)
    mean, above = process.bridge(np.stack([path] * 2), knots, fitted, at, np.array([0, 1]))
    own, cross = (np.exp(-fitted.decay * np.abs(x[:, None] - knots)) for x in (knots, at))
    pull = cross @ np.linalg.inv(own)
    np.testing.assert_allclose(mean, fitted.mean + pull @ (path - fitted.mean))
    variance = fitted.variance * (1 - (pull * cross).sum(axis=1))
    np.testing.assert_allclose((above - mean) ** 2, variance, atol=1e-12)
