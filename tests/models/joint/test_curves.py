"""The joint models' bases and splines are distributions, whatever their parameters."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import special, stats

from bqr_jax.models import Bounded, Gaussian, PowerPareto, StudentT
from bqr_jax.models.joint import curves
from bqr_jax.models.joint.problem import standard_base
from bqr_jax.models.joint.region import Region
from bqr_jax.models.joint.student_t import student_t
from bqr_jax.sampling.runtime import float64
from tests.models.joint import oracle

pytestmark = pytest.mark.xdist_group(__name__)

BASES = st.one_of(
    st.just(Gaussian(0, 1)),
    st.builds(StudentT, df=st.floats(0.5, 1000), scale=st.just(1), skew=st.floats(-2, 2)),
    st.builds(PowerPareto, a=st.floats(0.3, 10), k=st.floats(0.7, 10), scale=st.just(1)),
    st.builds(Bounded, st.just(0), st.just(1), st.floats(-2, 2), st.floats(0.1, 1.2)),
)
LOGITS = np.linspace(-12, 12, 25)


@pytest.fixture(autouse=True)
def double_precision():
    with float64():
        yield


@pytest.mark.parametrize("df", [0.5, 1, 2.7, 30, 1000])
def test_student_t_quantiles_and_their_derivative(df):
    logits = np.random.default_rng(0).uniform(-30, 0, 500)
    values, slopes = jax.jvp(student_t(df).quantile, [logits], [np.ones(500)])
    levels = special.expit(logits)
    np.testing.assert_allclose(stats.t.cdf(values, df), levels, rtol=1e-8)
    np.testing.assert_allclose(slopes, levels * (1 - levels) / stats.t.pdf(values, df), rtol=1e-6)
    np.testing.assert_allclose(student_t(df).quantile(-logits), -values, rtol=1e-14)


@given(BASES)
def test_bases_are_scipys(options):
    base, expected = standard_base(options), oracle.distribution(options)
    values = np.asarray(base.quantile(LOGITS))
    np.testing.assert_allclose(values, expected.ppf(special.expit(LOGITS)), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(base.log_prob(values), np.log(expected.pdf(values)), atol=1e-6)
    np.testing.assert_allclose(base.logit(values), LOGITS, atol=1e-5)


@jax.jit
def along_a_curve(base, rises, slopes, features, logits):
    """A row's responses at these levels, their logits, and the density of the level there."""
    nodes = base.quantile(np.linspace(-3, 3, 7))
    values = (rises * jax.numpy.diff(nodes, prepend=nodes[:1])[:, None]).cumsum(axis=0)
    spline = curves.through(nodes, values + nodes[0] * slopes[0], slopes)
    heights = spline(base.quantile(logits)) @ features
    rows = features[:, None].repeat(len(logits), axis=1)
    return (
        heights,
        curves.logit_cdf(spline, base, rows, heights),
        curves.log_density(spline, base, rows, heights),
        curves.log_probability(spline, base, rows[:, 1:], heights[:-1], heights[1:]),
    )


@settings(max_examples=50)
@given(BASES, st.integers(0, 2**32), st.floats(0, 1))
def test_a_rows_density_integrates_to_one_and_its_quantiles_invert(options, seed, share):
    rises, slopes = np.random.default_rng(seed).lognormal(size=(2, 7, 2))
    logits = np.linspace(-12, 12, 24001)
    heights, found, log_densities, log_probabilities = along_a_curve(
        standard_base(options), rises, slopes, np.array([share, 1 - share]), logits
    )
    assert (np.diff(heights) > 0).all()
    np.testing.assert_allclose(found, logits, atol=1e-4)
    # The trapezoidal rule, on steps of 0.001 in the logit, and the two tails that it leaves out.
    mass = np.trapezoid(np.exp(log_densities), heights) + 2 * special.expit(-12)
    assert mass == pytest.approx(1, abs=2e-4)
    middle = np.abs(logits[1:]) < 8
    expected = np.diff(special.expit(logits))[middle]
    np.testing.assert_allclose(np.exp(log_probabilities)[middle], expected, rtol=1e-4)


def test_the_solve_has_the_implicit_derivative():
    """If features @ S(t) = y, then dt/dy is 1 / slope, and dt/dfeatures is -S(t) / slope."""
    rng = np.random.default_rng(0)
    spline = curves.integral(np.linspace(-2, 2, 9), rng.lognormal(size=(9, 2)))
    features, heights = rng.uniform(size=(2, 50)), rng.normal(0, 4, 50)
    points, slopes = jax.jit(curves.solve)(spline, features, heights)
    assert points.min() < -2 < 2 < points.max()
    gradients = jax.grad(lambda *rows: curves.solve(spline, *rows)[0].sum(), (0, 1))
    by_features, by_height = jax.jit(gradients)(features, heights)
    np.testing.assert_allclose(by_height, 1 / slopes, rtol=1e-9)
    np.testing.assert_allclose(by_features, -spline(points).T / slopes, rtol=1e-9)


@pytest.mark.parametrize(("continuous", "binary"), [(1, 0), (3, 0), (2, 6), (7, 1)])
def test_a_region_drops_only_rows_inside_its_hull(continuous, binary):
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.normal(size=(2000, continuous)), rng.uniform(size=(2000, binary)) < 0.2])
    region = Region.of(rows, {}, np.eye(rows.shape[1]))
    directions = rng.normal(size=(3000, rows.shape[1]))
    np.testing.assert_allclose(region.reach(directions), (rows @ directions.T).max(axis=0))
    assert region.corners[..., 0].size < 1000 or continuous > 5


def test_the_likelihoods_gradient_is_that_of_finite_differences():
    rng, nodes = np.random.default_rng(0), np.linspace(-2, 2, 9)
    heights, base = rng.normal(0, 3, 30), standard_base(StudentT(df=4, scale=1, skew=0.3))

    def total(slopes, features):
        spline = curves.integral(nodes, slopes)
        between = curves.log_probability(spline, base, features, heights, heights + 0.5)
        return (curves.log_density(spline, base, features, heights) + between).sum()

    at = rng.uniform(0.5, 2, (9, 2)), rng.uniform(0.2, 1, (2, 30))
    check_grads(jax.jit(total), at, order=1, modes=["rev"], eps=1e-6)
