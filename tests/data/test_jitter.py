"""Which responses are spread over their steps, and how."""

import numpy as np
import pytest

from bqr_jax.data.design import build_design
from bqr_jax.data.jitter import Jitter

RNG = np.random.default_rng(0)
SCORES, AMOUNTS = RNG.binomial(6, 0.5, 1000).astype(float), RNG.lognormal(4, 1, 1000)
IS_ZERO = RNG.uniform(size=1000) < 0.7


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (SCORES, 1),
        (1e6 + SCORES / 4, 0.25),
        (np.r_[3.01, 2.5, SCORES], 1),
        ((AMOUNTS.round(1) + SCORES / 10).round(1) - AMOUNTS.round(1), 0.1),
    ],
)
def test_a_grid_is_found_despite_strays_and_rounding_error(values, step):
    shifts, widths = Jitter.of_values(values)
    np.testing.assert_allclose([shifts, widths], [0 * values, 0 * values + step], atol=1e-9)


@pytest.mark.parametrize(
    "values",
    [
        AMOUNTS,
        AMOUNTS.round(1),
        ~IS_ZERO * AMOUNTS.round(),
        ~IS_ZERO * np.where(AMOUNTS > 80, 100, AMOUNTS),
    ],
)
def test_a_fine_step_or_a_few_heaps_make_no_grid(values):
    assert Jitter.of_values(values) is None


def test_heavy_weights_make_no_grid_unless_the_values_are_even():
    assert Jitter.of_values(AMOUNTS[:50], np.full(50, 1e6)) is None
    assert (Jitter.of_values(np.arange(5.0), np.full(5, 200)).widths == 1).all()


def test_a_lone_heap_at_zero_is_not_spread():
    values = ~IS_ZERO * (1 + np.arange(1000) % 15)
    np.testing.assert_array_equal(Jitter.of_values(values).widths, values > 0)


def test_uneven_steps_meet():
    values = np.log1p(np.arange(5).repeat(80))
    shifts, widths = (each[::80] for each in Jitter.of_values(values))
    middles = values[::80] + shifts
    np.testing.assert_allclose(np.diff(middles), (widths[1:] + widths[:-1]) / 2)


def test_points_fill_a_step_evenly_in_any_stretch_of_a_covariate():
    x = np.random.default_rng(1).uniform(size=1000)
    design = build_design("y ~ x", {"x": x, "y": SCORES})
    points = Jitter.of(design, None).points(design, np.arange(1000))
    some = np.sort(points[(SCORES == 3) & (x < 0.3)])
    # Random points would stray by about the root of their number, and these by its logarithm.
    assert abs((some + 0.5) * len(some) - np.arange(len(some))).max() < np.log(len(some))


@pytest.mark.parametrize(
    ("values", "given", "rounded", "tops"),
    [
        ([*[1, 2, 3, 4] * 50, 2.37], [2.4, 2.9, 3, 7.2], [2, 3, 3, 7], [2.5, 2.5, 3.5, 7.5]),
        ([0, 1, 2, 5, 10, 50] * 50, [-3, 4, 5, 40], [0, 5, 5, 50], [-3, 3.5, 7.5, 30]),
        ([0] * 900 + [1, 2, 3] * 50, [-0.7, 0, 0.4, 0.95], [0, 0, 0, 1], [-0.5, 0.5, 0.5, 0.5]),
    ],
)
def test_steps_lead_back_to_the_recorded_values(values, given, rounded, tops):
    design = build_design("y ~ 1", {"y": values})
    steps = Jitter.of(design, None).steps(design)
    assert steps.rounded(np.array(given)).tolist() == rounded
    assert steps.tops(np.array(given, float)).tolist() == tops
