"""What is read from the responses, and whether the distribution that follows is a proper one."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import bqr_jax as bqr
from bqr_jax.data.response import Response
from bqr_jax.models import Distributional, registry
from bqr_jax.models.distributional.response import DistributionalResponse

INF = np.inf


def support(y, left="y", weights=None, **options):
    data = pd.DataFrame({"y": y, "x": np.linspace(0, 1, len(y))})
    return registry.prepare(Distributional(**options), f"{left} ~ x", data, weights).support


# Per kind of response: a sample, and its bounds, its step and whether it has a heap.
KINDS = {
    "any number": (lambda r: r.normal(size=300), (-INF, INF, 0, False)),
    "positive": (lambda r: r.lognormal(size=300), (0, INF, 0, False)),
    "proportion": (lambda r: r.beta(2, 5, 300), (0, 1, 0, False)),
    "percentage": (lambda r: 100 * r.beta(5, 1.5, 300), (0, 100, 0, False)),
    "claims": (lambda r: r.lognormal(4, 1, 300) * (r.random(300) < 0.3), (0, INF, 0, True)),
    "a minimum wage": (lambda r: r.lognormal(2, 0.5, 300).clip(6), (6, INF, 0, True)),
    "top-coded": (lambda r: r.normal(size=300).clip(None, 1), (-INF, 1, 0, False)),
    "some ties": (lambda r: r.normal(size=300) * (r.random(300) > 0.1), (-INF, INF, 0, False)),
    "count": (lambda r: r.poisson(2, 300), (0, INF, 1, False)),
    "zero-inflated": (lambda r: r.poisson(4, 300) * (r.random(300) < 0.5), (0, INF, 1, True)),
    "rating": (lambda r: r.integers(1, 6, 300), (1, 5, 1, False)),
    "three values": (lambda r: r.choice(3, 300, p=[0.65, 0.25, 0.1]), (0, 2, 1, False)),
}


def response(found, rows):
    ones, shape = np.ones((1, rows)), np.r_[0.1, 0.3, np.zeros(8)][None]
    centre = np.mean(np.clip(found.ends, -1, 7))
    scale = min(1, np.ptp(found.ends) / 6) * ones
    return DistributionalResponse(
        centre * ones, scale, 0.4 * ones, shape, 0.3 * found.has_heap, found
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_bounds_the_grid_and_the_heap_are_found_and_saved(kind):
    draw, expected = KINDS[kind]
    found = support(y := draw(np.random.default_rng(0)))
    assert (*found.ends, found.step, found.has_heap) == expected
    saved = registry.decode(registry.encode(found.options(Distributional())))
    assert support(y, **vars(saved)) == found


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_keep_within_the_bounds_and_invert_the_distribution_function(kind):
    found = support(KINDS[kind][0](np.random.default_rng(0)))
    levels = np.r_[1e-9, np.linspace(0.01, 0.99, 30), 1 - 1e-9]
    values = (own := response(found, len(levels))).icdf(levels)[0]
    assert (np.diff(values) >= 0).all()
    assert found.lower <= values[0] <= values[-1] <= found.upper
    recorded = found.on_grid(values)
    assert (own.cdf(recorded)[0, 1:] >= levels[1:] - 1e-9).all()
    assert (own.cdf(recorded - (found.step or 1e-7))[0] <= levels + 1e-9).all()


@pytest.mark.parametrize("kind", ["positive", "proportion", "claims"])
def test_the_density_integrates_to_the_distribution_function(kind):
    found, grid = support(KINDS[kind][0](np.random.default_rng(0))), np.linspace(0.05, 0.9, 2001)
    own = response(found, len(grid))
    below = own.cdf(grid)[0]
    assert integrate.simpson(own.density(grid)[0], x=grid) == pytest.approx(below[-1] - below[0])
    np.testing.assert_allclose(own.log_likelihood(grid, grid), np.log(own.density(grid)))


@pytest.mark.parametrize("kind", ["count", "zero-inflated"])
def test_the_outcomes_of_a_censored_count_have_a_total_probability_of_one(kind):
    found = support(KINDS[kind][0](np.random.default_rng(0)), "censored(y, right=5)")
    outcomes = Response(np.arange(6.0), np.r_[np.arange(5.0), INF])
    assert np.exp(response(found, 6).log_likelihood(*outcomes)).sum() == pytest.approx(1)


def test_a_heavy_row_a_logarithm_and_a_left_limit_make_no_bound():
    y = np.sort(np.random.default_rng(0).normal(50, 5, 40))
    assert support(y, weights=np.r_[500, np.ones(38), 500]).ends == (0, INF)
    assert support(y, "log(y)").ends == (-INF, INF)
    assert support(y, "censored(y, left=45)").ends == (-INF, INF)


def test_the_soft_bound_does_not_vanish_under_a_large_heap():
    rng = np.random.default_rng(0)
    y = rng.lognormal(7, 1, 2000)
    assert 0.5 < support(y * (rng.random(2000) < 0.05)).width / support(y).width < 2


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.arange(40) % 2, {}, "only two classes"),
        (np.r_[-20, np.zeros(24), np.exp(np.arange(15) / 3)], {}, "only the lowest value"),
        (np.arange(40.0), {"bounds": (1, None)}, "outside the `bounds`"),
        (np.arange(40) % 3, {"heap": True}, "three other values"),
        (np.arange(40.0), {"bounds": (1, 0)}, "run backwards"),
        (np.arange(40.0), {"bounds": 0}, "must be a pair"),
        (np.arange(40.0), {"prior": "lasso"}, "`prior` must be"),
    ],
)
def test_bad_input_is_refused(y, options, words):
    with pytest.raises(bqr.InputError, match=words):
        support(np.random.default_rng(0).permutation(y), **options)
