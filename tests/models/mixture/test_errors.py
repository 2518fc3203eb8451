"""One draw's error distribution, for any weights and atoms, and the processes between knots."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.flatten_util import ravel_pytree
from scipy import stats

from bqr_jax.models import LaplaceMixture, UniformMixture
from bqr_jax.models.mixture import knotted, laplace, process, tabulated, uniform
from bqr_jax.models.mixture.errors import Tapered, uniform_of
from bqr_jax.models.mixture.steps import Steps
from bqr_jax.sampling.runtime import float64
from tests.models.mixture import oracle

TAPERED = UniformMixture(sharpness=8)
MODULES = {LaplaceMixture(): laplace, UniformMixture(): uniform, TAPERED: uniform}
BOTH = pytest.mark.parametrize("options", MODULES, ids=["M1", "M2", "tapered"])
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
    errors = replace(errors, shape=uniform_of(8)) if options is TAPERED else errors
    return errors, lambda function, at: function(options, quantile, draws, None, at[None])[0]


@BOTH
@settings(max_examples=30)
@given(quantiles, positives, positives)
def test_densities_are_the_papers_and_integrate_to_one(options, quantile, weights, atoms):
    errors, plain = both_forms(options, quantile, weights, atoms)
    # With an edge at every atom, Gauss-Legendre quadrature is exact for a step function.
    edges = np.sort([0, *atoms.ravel(), *np.geomspace(1e-3, 1e6, 120)])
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


@pytest.mark.parametrize("sharpness", range(4, 17, 3))
def test_a_tapered_uniform_has_one_peak_and_a_quantile_at_every_level(sharpness):
    shape, levels = Tapered(sharpness), np.append(np.geomspace(1e-30, 0.99, 200), 1)
    distances = shape.reach(levels)
    np.testing.assert_allclose(shape.beyond(distances), levels, rtol=1e-10)
    assert (np.diff(shape.height(distances)) > -1e-12).all()


def knotted_draw():
    """Components at three knots, and the oracle's view of the last."""
    rng = np.random.default_rng(0)
    weights, atoms = rng.dirichlet(np.ones(4), 2), rng.uniform(0.5, 3, (2, 4, 3))
    draws = {"stick_weights": weights[None], "atoms": atoms[None, ..., 2]}
    return knotted.Components.of(np.float64(0.3), weights, np.log(atoms)), draws


def test_rows_are_allocated_by_each_components_share_of_their_interval():
    (components, draws), count = knotted_draw(), 20_000
    for bounds in ([-0.9, 1.4], [0.3, 2.0], [-3.0, -1.0]):
        rows = knotted.Intervals(np.full(count, 2), *np.tile(np.c_[bounds], count))
        counts = knotted.count_rows(jax.random.key(0), Tapered(8), components, rows, np.ones(count))
        alone = draws | {"stick_weights": draws["stick_weights"] * np.eye(8).reshape(8, 2, 4)}
        shares = np.diff(oracle.cdf(TAPERED, 0.3, alone, None, np.array([bounds])))[:, 0]
        counts, is_possible = np.ravel(counts), shares > 0
        expected = count * shares[is_possible] / shares.sum()
        assert stats.chisquare(counts[is_possible], expected).pvalue > 1e-3


def test_the_table_is_close_to_the_log_probabilities_and_has_its_own_derivative():
    (components, draws), half = knotted_draw(), 0.25
    residuals = np.random.default_rng(1).normal(size=2048)
    rows = knotted.Intervals(np.full(2048, 2, np.int32), residuals - half, residuals + half)

    def exact(components):
        return knotted.log_probabilities(Tapered(8), components, rows).mean()

    def table(components):
        scaled = components._replace(rates=components.rates * half)
        nodes = tabulated.Table.reaching(20)
        return nodes.log_probabilities(Tapered(8), scaled, rows.knot, residuals / half).mean()

    low, high = (oracle.cdf(TAPERED, 0.3, draws, None, bound[None]) for bound in rows[1:])
    (value, slopes), (near, near_slopes) = (
        jax.value_and_grad(f)(components) for f in (exact, table)
    )
    assert float(value) == pytest.approx(np.log(high - low).mean(), abs=1e-12)
    # The rows' total is then within 1.
    assert abs(near - value) < 1 / len(residuals)
    np.testing.assert_allclose(ravel_pytree(near_slopes)[0], ravel_pytree(slopes)[0], atol=5e-3)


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
