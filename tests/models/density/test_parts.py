"""The density model's variates, its conditional distribution and its treatment of ties."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bqr_jax as bqr
from bqr_jax.kernels import conjugate
from bqr_jax.models import Density, registry
from bqr_jax.models.density import model, ties
from bqr_jax.models.density.model import Given
from bqr_jax.models.density.posterior import MixingDistribution
from bqr_jax.models.density.solver import Invertible as Conditional
from bqr_jax.sampling.runtime import as_keys, float64, key_data
from tests.agreement import Z
from tests.models.cases import FAILURE, rank_shift
from tests.models.density import checks, oracle

pytestmark = pytest.mark.xdist_group("density parts")


@pytest.fixture(autouse=True)
def _double_precision():
    with float64():
        yield


@pytest.mark.parametrize("size", [3, 6])
def test_wishart_draws_have_their_mean_and_determinant(size):
    rng = np.random.default_rng(0)
    rate = np.cov(rng.normal(size=(size, 2 * size)))
    arguments = as_keys(key_data(rng)), np.full(4000, size + 0.5), np.tile(rate, (4000, 1, 1))
    draws, log_determinants = jax.jit(conjugate.wishart)(*arguments)
    assert (abs(draws.mean(0) - (size + 0.5) * np.linalg.inv(rate)) < Z * stats.sem(draws)).all()
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(draws)[1], atol=1e-6)


def test_truncated_normals_in_either_tail_and_beyond():
    lower, upper = np.array([[-np.inf, np.inf], [-1, 2], [30, 31], [-np.inf, -30], [50, np.inf]]).T
    found = jax.jit(conjugate.truncated_normal)(0.5, 1.0, 2.0, 1 + 2 * lower, 1 + 2 * upper)
    expected = np.append(stats.truncnorm.median(lower[:-1], upper[:-1]), 50)
    np.testing.assert_allclose(found, 1 + 2 * expected)


def test_prior_draws_are_the_oracles():
    case, rng = checks.CASES["all factors, censored, missing"], np.random.default_rng(0)
    data = checks.table(case, 6)
    problem = registry.prepare(case.options, case.formula, data).problem
    ours = {
        k: v
        for k, (_, v) in problem.variables(
            MixingDistribution.of(model.draw_prior(rng, 4000, 5, problem.prior))
        ).items()
    }
    columns = {name: values.to_numpy() for name, values in data.items()}
    both = ours, oracle.draw_prior(case.options, 4000, rng)
    assert rank_shift(*(checks.summaries(case, each, columns) for each in both))[0] < FAILURE


@partial(jax.jit, static_argnames="method")
def apply(method, draw, limits, is_within, *values):
    count = len(values[0]) if values else 1
    ends = (limit * np.ones(count) for limit in limits)
    rows = Given(np.ones(1, bool), np.full((1, count), 0.3), np.empty((0, count)), *ends, is_within)
    return getattr(Conditional.of(draw, rows), method)(*values)


def mixture(seed, spread, narrowest):
    """Four components that may lie far apart, and differ widely in weight and width."""
    rng = np.random.default_rng(seed)
    sds = np.c_[np.ones(4), narrowest ** rng.uniform(size=4)]
    correlations = np.eye(2) + (1 - np.eye(2)) * rng.uniform(-0.9, 0.9, (4, 1, 1))
    return {
        "stick_weights": rng.dirichlet(np.full(4, 0.5)),
        "means": rng.normal(size=(4, 2)) * [1, spread],
        "covariances": correlations * sds[:, None] * sds[..., None],
    }


@given(st.integers(0, 10**6), st.floats(0, 1000), st.floats(1e-4, 1))
def test_the_solver_inverts_any_mixture(seed, spread, narrowest):
    draw, levels = mixture(seed, spread, narrowest), np.array([1e-9, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-6])
    values = apply("icdf", draw, (-np.inf, np.inf), np.False_, levels)
    options, draws = Density(centre={"x": 0, "y": 0}), {k: v[None] for k, v in draw.items()}
    found = [oracle.cdf(options, draws, {"x": 0.3}, value).item() for value in values]
    np.testing.assert_allclose(stats.norm.ppf(found), stats.norm.ppf(levels), atol=2e-6)


@given(st.integers(0, 10**6), st.floats(-3, 12), st.floats(0.5, 5))
def test_between_limits_the_density_integrates_to_the_cdf_and_the_mean(seed, left, width):
    draw, limits = mixture(seed, 1, 0.8), (left, left + width)
    grid, levels = np.linspace(*limits, 2001), np.array([1e-9, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-6])
    density = apply("density", draw, limits, np.True_, grid)
    assert integrate.simpson(density, x=grid) == pytest.approx(1, rel=1e-6)
    assert integrate.simpson(density * grid, x=grid) == pytest.approx(
        apply("mean", draw, limits, np.True_).item(), abs=1e-5
    )
    values = apply("icdf", draw, limits, np.True_, levels)
    np.testing.assert_allclose(apply("cdf", draw, limits, np.True_, values), levels, atol=1e-9)

    inside = integrate.simpson(apply("density", draw, limits, np.False_, grid), x=grid)
    assert inside + apply("censored_share", draw, limits, np.False_).item() == pytest.approx(
        1, rel=1e-6
    )
    grid[-1] -= 1e-12
    above = integrate.simpson(1 - apply("cdf", draw, limits, np.False_, grid), x=grid)
    assert left + above == pytest.approx(apply("mean", draw, limits, np.False_).item(), abs=1e-6)


def test_the_solver_holds_in_far_tails_and_between_far_modes():
    def solve(means, limits, is_within, level):
        draw = {"stick_weights": np.full(4, 0.25), "covariances": np.tile(np.eye(2), (4, 1, 1))}
        draw["means"] = np.c_[np.zeros(4), np.repeat(means, 2)]
        return apply("icdf", draw, limits, np.bool(is_within), np.full(6, level))[0].item()

    everywhere = -np.inf, np.inf
    assert solve([0, 0], everywhere, False, 1 - 2.0**-50) == pytest.approx(stats.norm.isf(2.0**-50))
    expected = 100 + stats.norm.ppf(2e-7)
    assert solve([0, 100], everywhere, False, 0.5 + 1e-7) == pytest.approx(expected, abs=0.01)
    assert solve([0, 0], (30, np.inf), True, 0.5) == pytest.approx(stats.truncnorm.median(30, 99))
    assert np.isnan(solve([0, 0], (50, np.inf), True, 0.5))


def test_only_tied_values_are_spread():
    def widths(values, weights=None):
        weights = np.ones(len(values)) if weights is None else weights
        return ties.widths(values, weights, ties.spread(values, weights))

    rng = np.random.default_rng(0)
    values = rng.normal(size=1000)
    assert not widths(values).any()
    differences = (values + (other := rng.normal(size=1000).round(1))).round(1) - other
    np.testing.assert_allclose(widths(np.append(differences, 999))[:-1][abs(values) < 2], 0.1)
    heaped = np.where(np.arange(1000) < 400, 0, values)
    spread = stats.mstats.winsorize(heaped, [0.05, 0.05]).std()
    np.testing.assert_allclose(widths(heaped), 0.4 * spread * (heaped == 0), rtol=0.01)
    values, copies = np.array([1, np.nan, 1.5, 4]), np.array([3, 1, 1, 2])
    np.testing.assert_allclose(widths(values, copies).repeat(copies), widths(values.repeat(copies)))


@pytest.mark.parametrize(
    ("effect", "variance"),
    [([0, 0, 0, 0], 1 / 3), ([0, 1, 2, 3], 1 / 12), ([0, 1, 1, 0], 1 / 12)],
    ids=["none", "a slope", "a bump"],
)
def test_cells_are_doubled_only_for_a_covariate_that_hardly_moves_the_response(effect, variance):
    rng = np.random.default_rng(0)
    rooms = rng.integers(4, size=1000)
    data = {"rooms": rooms + 0.5, "y": np.take(effect, rooms) + rng.normal(size=1000)}
    problem = registry.prepare(bqr.models.Density(), "y ~ rooms", data).problem
    ((rows, _),) = problem.rows()
    np.testing.assert_allclose(rows.blur[:, 0] * problem.sd[0] ** 2, variance, rtol=1e-6)
