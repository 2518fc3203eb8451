"""Censored rows are divided by the errors' own distribution, and not by the Laplace shape."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import Laplace, registry
from bqr_jax.models.laplace.penalised import censoring

ROWS = 4000


@pytest.mark.parametrize("sign", [1, -1])
def test_redrawn_errors_have_the_distribution_from_before_censoring(sign):
    rng = np.random.default_rng(0)
    errors, limits = rng.normal(size=(2, 1, ROWS))
    is_cut, weights = errors > limits + 0.5, rng.integers(1, 4, ROWS)
    ends = np.where(is_cut, limits + 0.5, errors), np.where(is_cut, np.inf, errors)
    bounds = tuple(sign * each for each in ends[::sign])
    wrong = sign * (ends[0] + is_cut * rng.exponential(3, ROWS))
    found = censoring.redraw(wrong, bounds, weights, rng)
    assert ((bounds[0] <= found) & (found <= bounds[1])).all()
    # Kaplan and Meier's variance is at most the binomial one over the share still followed.
    error = np.sqrt(0.8 * 0.2 / stats.norm.sf(0.84 - 0.5) * (weights**2).sum()) / weights.sum()
    right, start = (np.average(sign * x[0] < 0.8416, weights=weights) for x in (found, wrong))
    assert abs(right - 0.8) < 4 * error < abs(start - 0.8)


def test_the_likelihood_divides_a_row_with_matched_bounds_as_the_errors_do():
    lower = np.resize([0.2, -np.inf, -1, 1.5, 0.3], 64)
    upper = np.resize([np.inf, 1.1, 2, np.inf, 0.3], 64)
    data = {"x": np.arange(64), "lower": lower, "upper": upper}
    target = registry.prepare(Laplace(), "interval(lower, upper) ~ s(x)", data).problem.posterior(
        0.8
    )
    target = target._replace(lower=lower, upper=upper, fixed_scale=0.5)
    errors = stats.norm.ppf((np.arange(64_000) + 0.5) / 64_000).reshape(-1, 64)
    moved = censoring.with_matched_bounds(target, np.zeros(64), errors)

    def chance_below(distribution, start, end):
        start, end = distribution.cdf([start, end])
        return (0.8 - start) / (end - start)

    laplace = stats.laplace_asymmetric(2, stats.norm.ppf(0.8), 0.5 / 0.4)
    np.testing.assert_allclose(
        chance_below(laplace, moved.lower[:3], moved.upper[:3]),
        chance_below(stats.norm, lower[:3], upper[:3]),
        atol=1e-4,
    )
    np.testing.assert_array_equal([moved.lower[3:5], moved.upper[3:5]], [lower[3:5], upper[3:5]])


@pytest.mark.slow
def test_a_curve_on_the_censored_side_is_not_biased():
    rng = np.random.default_rng(0)
    x, limits = rng.uniform(size=ROWS), rng.normal(0.4, 1, ROWS)
    y = np.sin(6 * x) + rng.normal(0, 0.5, ROWS)
    data = {"x": x, "y": np.minimum(y, limits), "is_seen": y <= limits}
    with warnings.catch_warnings(action="error", category=bqr.FitWarning):
        idata = bqr.fit("censored(y, event=is_seen) ~ s(x)", data, quantiles=0.9, seed=0)
    grid = np.linspace(0.05, 0.95, 19)
    level = bqr.predict(idata, {"x": grid}, draws=True).values.reshape(-1, len(grid)).mean(axis=1)
    truth = np.sin(6 * grid).mean() + stats.norm.ppf(0.9, 0, 0.5)
    assert abs(level.mean() - truth) < 3.5 * level.std()
