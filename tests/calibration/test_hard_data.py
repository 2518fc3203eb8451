"""Data on which the working likelihood's own posterior is confident and wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.calibration import smoothed
from bqr_jax.calibration.redistribution import QuantileProcess, Rows
from bqr_jax.data.design import build_design
from bqr_jax.models import Laplace, Lasso, Normal
from bqr_jax.terms.linear import LinearTerm
from tests.agreement import Z
from tests.classical import quantile_regression
from tests.designs import SCENARIOS

pytestmark = pytest.mark.xdist_group(__name__)


def test_a_long_tail_on_the_other_side():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 300)
    y = (1 + x) * np.exp(3 * rng.normal(size=300))
    idata = bqr.fit("y ~ x", {"x": x, "y": y}, quantiles=0.1, seed=0)
    table, classical = bqr.summary(idata), quantile_regression(np.c_[x**0, x], y, 0.1)
    assert (abs(table["mean"] - classical) < table["sd"]).all()
    _, lower, upper = bqr.predict(idata, {"x": [1]}).iloc[0]
    assert 0 < lower < 2 * np.exp(3 * stats.norm.ppf(0.1)) < upper
    assert bqr.predict(idata, {"x": [1]}, interval="posterior")["mean"].item() < 0
    drawn = bqr.predict(idata, {"x": [0]}, draws=True)
    assert drawn.mean().item() == pytest.approx(table["mean"].iloc[0])


@pytest.mark.parametrize("outlier", [900, 1e6])
def test_one_outlier_beside_a_line(outlier, tmp_path):
    x = np.arange(1.0, 21)
    idata = bqr.fit("y ~ x", {"x": x, "y": np.append(3 + 2 * x[:-1], outlier)}, seed=0)
    bqr.save(idata, tmp_path / "fit.nc")
    table = bqr.summary(bqr.load(tmp_path / "fit.nc"))
    np.testing.assert_allclose(table["mean"], [3, 2], atol=1e-8 * outlier)
    assert ((table["lower"] < [3, 2]) & (table["upper"] > [3, 2])).all()


def test_a_quantile_on_a_point_mass():
    rng = np.random.default_rng(3)
    x = rng.uniform(size=1000)
    y = np.where(rng.uniform(size=1000) < 0.6, 0, rng.gamma(0.8, 4 + 8 * x))
    with pytest.warns(bqr.FitWarning, match="tied at 0.*quantile away from that value"):
        table = bqr.summary(bqr.fit("y ~ x", {"x": x, "y": y}, seed=0))
    assert ((table["lower"] < 0) & (table["upper"] > 0)).all()
    np.testing.assert_allclose(table[["lower", "upper"]], 0, atol=1e-7)


def test_a_far_tails_interval_reaches_outwards():
    y = np.random.default_rng(93).lognormal(4, 1, 10_000)
    idata = bqr.fit("y ~ 1", {"y": y}, quantiles=0.999, seed=0)
    mean, lower, upper = bqr.summary(idata)[["mean", "lower", "upper"]].iloc[0]
    assert lower < np.exp(stats.norm.ppf(0.999, 4)) < upper
    assert upper - mean > mean - lower


def process_estimate(formula, data, quantile, weights=None):
    design = build_design(formula, data, weights)
    units = LinearTerm(design).units
    rows = Rows(units.matrix, *map(units.residual, design.response), design.weights)
    process = QuantileProcess.fit(rows, units.residual(design.response.value))
    assert process.has_converged(quantile)
    found = process.at(quantile, design)
    return units.to_beta(found.estimate), np.diag(found.times(units.jacobian.T).covariance) ** 0.5


@pytest.mark.parametrize(
    ("name", "quantile"),
    [("40% censored, heteroscedastic", 0.75), ("right-censored", 0.9), ("intervals", 0.1)],
)
def test_redistribution_has_no_bias_that_many_rows_would_show(name, quantile):
    scenario = SCENARIOS[name]
    data = scenario.simulate(np.random.default_rng(0), 20_000)
    estimate, error = process_estimate(scenario.formula, data, quantile)
    assert (abs(estimate - scenario.truth(quantile)) < Z * error).all()


def test_without_terms_redistribution_is_kaplan_and_meier_with_greenwoods_error():
    rng = np.random.default_rng(0)
    y, limit = rng.normal(size=20_000), rng.uniform(-1.5, 2, 20_000)
    estimate, error = process_estimate(
        "censored(y, right=limit) ~ 1", {"y": y, "limit": limit}, 0.6
    )
    curve = stats.ecdf(stats.CensoredData.right_censored(np.minimum(y, limit), y > limit)).cdf
    band, height = curve.confidence_interval(), stats.norm.pdf(stats.norm.ppf(0.6))
    greenwood = (band.high.evaluate(estimate) - band.low.evaluate(estimate)) / 3.92
    assert abs(curve.evaluate(estimate) - 0.6) < greenwood
    # The density is measured from about a thousand rows.
    assert error == pytest.approx(greenwood / height, rel=Z / 1000**0.5)


def test_redistribution_ignores_units_and_order_and_counts_weights_as_copies():
    scenario = SCENARIOS["40% censored, skewed"]
    data, weights = scenario.simulate(np.random.default_rng(0), 300), np.resize([1, 2, 3], 300)
    copies = data.loc[data.index.repeat(weights)].sample(frac=1, random_state=0)
    copies[["y", "limit"]] *= 1000
    expected = process_estimate(scenario.formula, data, 0.5, weights)
    found = process_estimate(scenario.formula, copies, 0.5)
    np.testing.assert_allclose(np.array(found) / 1000, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_censored_fit_answers_by_redistribution_and_keeps_the_papers_posterior():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=20_000), "limit": rng.normal(0.36, 1, 20_000)})
    idata = bqr.fit("censored(y, right=limit) ~ 1", data, quantiles=0.9, seed=0)
    default, raw = (bqr.summary(idata, interval=kind).iloc[0] for kind in ("auto", "posterior"))
    assert abs(default["mean"] - stats.norm.ppf(0.9)) < Z * default["sd"]
    assert abs(raw["mean"] - stats.norm.ppf(0.9)) > Z * raw["sd"]


@pytest.mark.slow
@pytest.mark.parametrize("prior", [Normal({"x2": 1}, {"x2": 1e-3}), Lasso({"x2": 1}, {"x2": 1e-3})])
def test_a_tight_prior_holds_under_censoring(prior):
    scenario = SCENARIOS["40% censored, skewed"]
    data = scenario.simulate(np.random.default_rng(0), 500)
    row = bqr.summary(bqr.fit(scenario.formula, data, model=Laplace(prior=prior), seed=0)).iloc[2]
    assert abs(row["mean"] - 1) < row["sd"] < 2**0.5 * 1e-3


def test_a_point_mass_in_one_group_leaves_the_other_its_error():
    rng, is_b = np.random.default_rng(0), np.arange(500) % 2 == 1
    y = np.where(
        is_b, rng.normal(5, 1, 500), rng.exponential(size=500) * (rng.uniform(size=500) > 0.8)
    )
    with pytest.warns(bqr.FitWarning, match="tied at 0"):
        row = bqr.summary(bqr.fit("y ~ is_b", {"y": y, "is_b": is_b}, seed=0)).iloc[1]
    # The density is measured from about twice the root of the group's rows.
    assert abs(np.log(row["sd"] / np.sqrt(np.pi / 2 / 250))) < Z / np.sqrt(2 * 250**0.5)


@pytest.mark.slow
def test_censored_rows_cannot_be_redistributed_without_an_intercept():
    x, error, limit = np.random.default_rng(0).normal(size=(3, 300))
    with pytest.warns(bqr.FitWarning, match="Without an intercept"):
        bqr.fit("censored(y, right=c) ~ 0 + x", {"x": x, "y": x + error, "c": limit}, seed=0)


def test_many_terms_do_not_push_a_tail_outwards():
    """Uncorrected, kernels that follow 100 terms put the level three errors too far out."""
    x = np.random.default_rng(0).normal(size=(4000, 100))
    data = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=x[:, 0])
    design = build_design("y ~ .", data)
    units, weights = LinearTerm(design).units, design.weights
    rows = smoothed.Rows(units.matrix, units.residual(x[:, 0]), weights, weights)
    found = smoothed.solve(rows, 0.9, np.zeros(100))[0]
    error = np.sqrt(found.times(units.jacobian.T).covariance[0, 0])
    assert abs(units.to_beta(found.estimate)[0] - stats.norm.ppf(0.9)) < 2.58 * error


@pytest.mark.slow
def test_censored_rows_of_a_small_category_are_redistributed():
    y, places = np.random.default_rng(0).normal(10, 1, 4000), np.arange(4000)
    data = {"y": np.where(places < 11, 5, y), "seen": places >= 11, "small": places < 24}
    row = bqr.summary(bqr.fit("censored(y, event=seen) ~ small", data, seed=0)).iloc[1]
    # Taken as exact, the early rows would put the median at the least of the category's others.
    assert abs(row["mean"] - (np.median(y[11:24]) - 10)) < row["sd"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_a_quantile_on_tobits_plateau_does_not_lift_the_next_one():
    treated = np.arange(400) % 2
    y = np.maximum(0, np.random.default_rng(0).normal(size=400) + 1.5 * treated - 0.5)
    options = {"model": "tobit", "quantiles": [0.5, 0.8], "seed": 0}
    idata = bqr.fit("censored(y, left=0) ~ treated", {"y": y, "treated": treated}, **options)
    ordered, fitted = (
        bqr.predict(idata, {"treated": [0]}, quantiles=0.8, rearrange=x) for x in (True, False)
    )
    np.testing.assert_allclose(ordered, fitted, atol=(fitted["upper"] - fitted["mean"]).item() / 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_no_effect_comes_from_tobits_plateau():
    """The controls' quantile is zero, and the treated's is just above it."""
    treated, levels = np.arange(400) % 2, (np.arange(400) // 2 + 0.5) / 200
    y = -7000 * np.log((1 - levels) / (0.65 + 0.11 * treated)).clip(None, 0)
    options = {"model": "tobit", "quantiles": 0.3, "seed": 0}
    idata = bqr.fit("censored(y, left=0) ~ treated", {"y": y, "treated": treated}, **options)
    effect, truth = bqr.effects(idata, "treated").iloc[0], np.quantile(y[1::2], 0.3)
    error = np.sqrt(0.3 * 0.7 / 200) * 7000 / 0.7
    assert effect["lower"] > -error and truth < effect["upper"] < truth + Z * error


def test_a_frequency_table_warns_of_ties_as_its_rows_would():
    values, counts = np.unique(np.random.default_rng(0).poisson(3, 1000), return_counts=True)
    with pytest.warns(bqr.FitWarning, match=f"{counts[3]} rows tied at 3"):
        bqr.fit(
            "y ~ 1",
            {"y": values, "count": counts},
            weights="count",
            model=Laplace(resolution=0),
            seed=0,
        )


def test_a_missing_value_code_leaves_the_upper_quantiles():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 1000))
    data = {"x": x, "y": np.r_[99_999_999, (x + errors)[1:]]}
    table = bqr.summary(bqr.fit("y ~ x", data, quantiles=[0.9, 0.95], seed=0))
    assert (abs(table["mean"] - [1.2816, 1, 1.6449, 1]) < 4 * table["sd"]).all()
    assert table["sd"].max() < 0.2
