"""Curves and groups where most responses are zero. A warning would fail any of these fits."""

import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.models import Laplace, registry
from tests.agreement import Z
from tests.heaps import HEAPS

pytestmark = [pytest.mark.xdist_group(__name__), pytest.mark.slow]
CLAIMS = HEAPS["Claims"]


def fitted(design, quantiles):
    data = design.simulate(np.random.default_rng(0), 1000)
    return bqr.fit(design.formula, data, quantiles=quantiles, seed=0)


@pytest.fixture(scope="module")
def claims():
    return fitted(CLAIMS, [0.05, 0.75, 0.95])


def assert_holds(idata, design, quantile, x):
    draws = bqr.predict(idata, {"x": x}, quantiles=quantile, groups=False, draws=True)
    draws, truth = draws.values.reshape(-1, len(x)), design.quantile(np.array(x), quantile)
    np.testing.assert_array_less(abs(draws.mean(axis=0) - truth), Z * draws.std(axis=0))
    np.testing.assert_array_less(draws.std(axis=0), truth / 3)


def test_a_curve_rises_from_the_heap(claims):
    assert_holds(claims, CLAIMS, 0.95, [0.5, 0.9])
    assert_holds(claims, CLAIMS, 0.75, [0.9])
    assert (bqr.predict(claims, {"x": [0.05]}, quantiles=0.75) == 0).all(axis=None)


def test_a_quantile_on_the_heap_is_the_heap_and_shows_no_effect(claims):
    assert (bqr.effects(claims, "x", quantiles=0.05)[["lower", "upper"]] == 0).all(axis=None)
    assert not claims["posterior"]["s(x)"].sel(quantile=0.05).any()
    on_heap, _, above = bqr.hypothesis(claims)["p_value"]
    assert on_heap == 1 and above < 1e-3


def test_new_responses_can_lie_on_the_heap(claims):
    new = CLAIMS.simulate(np.random.default_rng(1), 2000).query("0.01 < x < 0.99")
    lower, upper = bqr.prediction_interval(claims, new, level=0.9).to_numpy().T
    assert (lower == 0).all()
    # No row lies below, and the upper end's share is known to the fitted rows' binomial error.
    assert abs(np.mean(new.y > upper) - 0.05) < Z * np.sqrt(0.05 * 0.95 * (1 / 1000 + 1 / 2000))


def test_a_response_that_is_zero_all_night():
    assert_holds(fitted(HEAPS["Solar output"], 0.5), HEAPS["Solar output"], 0.5, [7 / 24, 0.5])


def test_identical_groups_do_not_differ():
    idata = fitted(design := HEAPS["Claims in groups"], 0.9)
    assert_holds(idata, design, 0.9, [0, 1])
    # One group's own quantile has an error of about 50.
    assert bqr.summary(idata).loc[(0.9, "sd(1 | g)"), "lower"] < 10


def test_a_pile_at_the_top_leaves_the_other_rows_their_scale():
    x, errors = np.random.default_rng(0).uniform(size=(2, 1000))
    data = {"x": x, "y": np.clip(-0.1 + 1.2 * x + errors - 0.5, 0, 1)}
    with pytest.warns(bqr.FitWarning, match="tied at 1|chains disagree|effective"):
        idata = bqr.fit("y ~ s(x)", data, quantiles=0.9, seed=0, draws=300)
    draws = bqr.predict(idata, {"x": [0.2]}, draws=True)
    assert abs(draws.mean() - 0.54) < Z * draws.std()


def test_a_resolution_of_zero_takes_the_heap_as_it_is():
    data = CLAIMS.simulate(np.random.default_rng(0))
    heaps = [registry.prepare(Laplace(resolution=x), "y ~ s(x)", data).heap for x in (None, 0)]
    assert heaps == [0, None]


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "censored(y, left=0) ~ x"])
def test_no_effect_comes_from_behind_a_heap_or_a_limit(formula):
    data = HEAPS["Claims in groups"].simulate(np.random.default_rng(0))
    model = "tobit" if "censored" in formula else "laplace"
    idata = bqr.fit(formula, data, quantiles=0.25, model=model, seed=0)
    assert not bqr.summary(idata)[["mean", "lower", "upper"]].to_numpy().any()
    assert not bqr.predict(idata, {"x": [1], "g": [99]}).to_numpy().any()
