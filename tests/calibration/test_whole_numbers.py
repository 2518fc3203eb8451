"""Counts and ratings, whose quantiles are those of the response spread over its step."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bqr_jax as bqr
from bqr_jax.calibration.smoothed import blurred
from tests.agreement import Z
from tests.classical import quantile_regression
from tests.designs import SCENARIOS

pytestmark = pytest.mark.xdist_group(__name__)
RATINGS = SCENARIOS["ratings"]


def test_the_kernel_of_a_step_is_the_mean_of_its_points():
    gaps, widths = np.linspace(-2, 2, 41), np.full(41, 0.2)
    points = 1.5 * ((np.arange(4000) + 0.5) / 4000 - 0.5)
    expected = np.mean([blurred(gaps - each, widths)[:3] for each in points], axis=0)
    np.testing.assert_allclose(blurred(gaps, widths, 1.5 + 0 * gaps)[:3], expected, atol=1e-6)
    np.testing.assert_allclose(blurred(gaps, widths, 0 * gaps), blurred(gaps, widths), atol=1e-6)
    np.testing.assert_allclose(blurred(gaps, widths)[0], special.ndtr(gaps / widths))


@pytest.mark.parametrize(
    "formula", ["y ~ arm", pytest.param("y ~ arm + (1 | g)", marks=pytest.mark.slow)]
)
def test_identical_arms_of_a_rating_do_not_differ(formula):
    data = RATINGS.simulate(np.random.default_rng(0), 400).assign(g=np.arange(400) // 40)
    idata = bqr.fit(formula, data, seed=0)
    table = bqr.summary(idata).iloc[:2]
    np.testing.assert_array_less(abs(table["mean"] - RATINGS.truth(0.5)), Z * table["sd"])
    # The median's cell holds 28% of an arm's 200 rows.
    assert 2 / 3 < table["sd"].iloc[1] / (np.sqrt(2 * 0.25 / 200) / 0.28) < 1.5
    assert "spread evenly over a step of 1." in idata["posterior"].attrs["priors"]


def test_counts_agree_with_the_mean_of_jittered_classical_fits():
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=600)
    y, matrix = rng.negative_binomial(1 + x, 0.4), np.column_stack([np.ones(600), x])
    table = bqr.summary(bqr.fit("y ~ x", {"x": x, "y": y}, quantiles=0.25, seed=0))
    fits = [quantile_regression(matrix, y + rng.uniform(-0.5, 0.5, 600), 0.25) for _ in range(20)]
    np.testing.assert_array_less(abs(table["mean"] - np.mean(fits, axis=0)), table["sd"])


def test_a_frequency_table_is_spread_as_its_rows_are():
    y = np.random.default_rng(0).poisson(3, 1000)
    counted = pd.Series(y, name="y").value_counts().reset_index()
    table = bqr.summary(bqr.fit("y ~ 1", counted, weights="count", seed=0)).iloc[0]
    share = np.mean(y == 3)
    assert abs(table["mean"] - (2.5 + (0.5 - np.mean(y < 3)) / share)) < table["sd"] / 4
    assert abs(np.log(table["sd"] * share / np.sqrt(0.25 / 1000))) < 0.15
