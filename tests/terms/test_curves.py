"""Curves on awkward rows: strays, flat stretches, no intercept and weighted censoring."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.data import splines

pytestmark = [pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")]
SHORT = {"chains": 2, "draws": 300, "seed": 0}


def wave():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 10, (2, 400))
    return pd.DataFrame({"x": x, "z": z, "y": np.sin(x) + 0.3 * rng.normal(size=400)})


def errors(idata, grid, truth):
    """In posterior standard deviations."""
    draws = np.concatenate(bqr.predict(idata, {"x": grid}, draws=True).values)[:, 0]
    return (draws.mean(axis=0) - truth) / draws.std(axis=0), draws.std(axis=0)


@pytest.mark.parametrize("strays", [[9999], [-999, 99, 9999]])
def test_a_curve_keeps_its_resolution_beside_strays(strays):
    data, grid = wave(), np.array([0.2, 5, 9.8])
    data.loc[: len(strays) - 1, "x"] = strays
    gaps, sds = errors(bqr.fit("y ~ s(x)", data, quantiles=0.5, **SHORT), grid, np.sin(grid))
    assert abs(gaps).max() < 3.5
    assert sds.max() < 0.15


def test_only_a_wide_gap_repeats_a_knot():
    x = wave().x.to_numpy()
    np.testing.assert_allclose(splines.quantile_knots(x, 20), np.quantile(x, np.linspace(0, 1, 18)))
    np.testing.assert_array_equal(
        splines.quantile_knots(np.r_[x, 50], 20)[-4:], [x.max()] * 3 + [50]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_curve_can_be_flat(sign):
    rng, grid = np.random.default_rng(0), np.array([0.02, 0.2, 0.4, 0.9])
    x, shape = rng.uniform(size=500), "increasing" if sign > 0 else "decreasing"
    y = sign * (5 * np.maximum(x - 0.6, 0) + 0.3 * rng.normal(size=500))
    idata = bqr.fit(
        f"y ~ s(x, monotone='{shape}')", {"x": x, "y": y}, quantiles=0.5 + 0.4 * sign, **SHORT
    )
    truth = sign * (5 * np.maximum(grid - 0.6, 0) + stats.norm.ppf(0.9, scale=0.3))
    assert abs(errors(idata, grid, truth)[0]).max() < 3.5
    chains = bqr.predict(idata, {"x": grid}, draws=True, interval="posterior").values
    assert (sign * np.diff(chains) > -1e-12).all()


@pytest.mark.parametrize("formula", ["y ~ 0 + z + s(x)", "y ~ z + s(x, period=7) - 1"])
def test_a_curve_averages_zero_without_an_intercept(formula):
    data = wave().assign(y=lambda rows: rows.y + 5)
    idata = bqr.fit(formula, data, quantiles=0.5, **SHORT)
    assert abs(bqr.predict(idata, data.assign(z=0.0))["mean"].mean()) < 1e-9


@pytest.mark.parametrize("option", ["sampling_weights", "weights"])
def test_censored_rows_take_fractional_weights(option):
    """Half of the rows lie one unit higher, and count for almost nothing."""
    data, grid = wave(), np.array([1.0, 2, 7, 8])
    data["w"] = np.where(data.z > 5, 0.01, 1.3)
    data["y"] = np.maximum(data.y + (data.z > 5), -0.3)
    formula = "censored(y, left=-0.3) ~ s(x)"
    idata = bqr.fit(formula, data, quantiles=0.5, **SHORT, **{option: "w"})
    gaps, sds = errors(idata, grid, np.sin(grid))
    assert abs(gaps).max() < 3.5
    assert sds.max() < 0.15


def test_a_stray_leaves_the_slope_beside_a_curve_determined():
    data = wave()
    data.loc[0, "x"] = 30
    assert bqr.summary(bqr.fit("y ~ x + s(x)", data, quantiles=0.5, **SHORT))["sd"].iloc[1] < 0.02
    with pytest.raises(bqr.InputError, match="holds its own slope"):
        bqr.fit("y ~ x + s(x, monotone=True)", data)


@pytest.mark.slow
def test_a_wrong_monotone_curves_interval_holds_with_clusters():
    data, options = wave(), SHORT | {"quantiles": [0.1, 0.9], "cluster": np.arange(400) // 10}
    ends = bqr.prediction_interval(
        bqr.fit("y ~ s(x, monotone=True)", data, **options), data, level=0.8
    )
    assert stats.binomtest(data.y.between(ends.lower, ends.upper).sum(), 400, 0.8).pvalue > 1e-3
