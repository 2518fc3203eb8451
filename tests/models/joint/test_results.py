"""What a joint fit gives, on rows whose true quantiles are known."""

import json
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.data.design import build_design
from bqr_jax.models.misfit import PROBES, _trend
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.agreement import Z
from tests.conftest import JOINT_MODELS, joint_fit
from tests.paths import FORMATS

NEW = pd.DataFrame({"x": [0.5, 3.0], "group": ["b", "a"]})
PERCENTILES = np.arange(1, 100) / 100


def beta(idata, quantiles):
    """As (quantile, sample, term)."""
    fit = Fit.of(idata)
    return np.stack([fit.draws(float(quantile)).variables["beta"] for quantile in quantiles])


@pytest.mark.slow
def test_the_posterior_holds_the_truth(joint):
    assert joint["posterior"]["beta"].dims == ("chain", "draw", "quantile", "term")
    table = bqr.summary(joint, quantiles=[0.03, 0.1, 0.5, 0.777])
    assert table.attrs["interval"] == "posterior"
    for quantile, rows in table.groupby("quantile"):
        truth = 1 + stats.norm.ppf(quantile) * np.array([0.5, 0.25, 0])
        assert (np.abs(rows["mean"] - truth) < Z * rows["sd"]).all()


@pytest.mark.slow
def test_a_later_quantile_is_the_one_that_the_fit_would_have_given(joint):
    probed = joint["sample_stats"]["beta"].sel(probe=0.25).values
    np.testing.assert_allclose(beta(joint, [0.25])[0], np.concatenate(probed), rtol=1e-6)


@pytest.mark.slow
def test_no_draw_crosses_at_a_fitted_row(joint):
    levels = np.r_[1e-9, 1e-4, np.linspace(0.001, 0.999, 300), 1 - 1e-4, 1 - 1e-9]
    for rises in np.diff(beta(joint, levels), axis=0):
        assert (rises @ Fit.of(joint).design.rows.matrix.T).min() > 0


@pytest.mark.slow
def test_the_density_integrates_to_the_distribution_function(joint):
    grid = np.linspace(-3, 10, 261)
    density, cdf = (f(joint, NEW[:1], grid)["mean"].to_numpy() for f in (bqr.density, bqr.cdf))
    areas = np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2)
    np.testing.assert_allclose(areas, cdf[1:] - cdf[0], atol=1e-3)
    assert areas[-1] == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
def test_the_distribution_function_inverts_each_draws_quantiles(joint):
    one = joint.isel(chain=[0], draw=[7])
    values = bqr.predict(one, NEW[1:], quantiles=[0.013, 0.4, 0.95])["mean"]
    np.testing.assert_allclose(bqr.cdf(one, NEW[1:], values)["mean"], [0.013, 0.4, 0.95], rtol=1e-6)


@pytest.mark.slow
def test_predictive_draws_follow_the_distribution_function(joint):
    y = bqr.sample_predictive(joint, NEW, seed=0)["predictions"]["y"]
    assert y.dims == ("chain", "draw", "row")
    expected = bqr.cdf(joint, NEW, [3.0])["mean"].to_numpy()
    error = np.sqrt(expected * (1 - expected) / y[..., 0].size)
    assert (np.abs((y <= 3).mean(["chain", "draw"]) - expected) < Z * error).all()


@pytest.mark.slow
def test_the_log_likelihood_is_the_density_and_suits_loo(joint, data):
    idata = bqr.log_likelihood(joint)
    found = np.exp(idata["log_likelihood"]["y"][..., 3]).mean()
    assert found == pytest.approx(bqr.density(joint, data[3:4], [data.y.iloc[3]])["mean"].item())
    assert az.loo(idata, pointwise=True).pareto_k.shape == (240,)


@pytest.mark.slow
def test_a_contrast_is_the_difference_within_each_draw(joint):
    table, gaps = bqr.contrast(joint, 0.9, 0.1), np.subtract(*beta(joint, [0.9, 0.1]))
    expected = [gaps.mean(axis=0), *np.quantile(gaps, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(table[["mean", "lower", "upper"]].T, expected)
    assert table["lower"]["x"] > 0
    assert table["lower"]["group[T.b]"] < 0 < table["upper"]["group[T.b]"]


@pytest.mark.slow
def test_sign_probabilities_shrink_as_the_range_grows(joint):
    point, narrow, wide = (bqr.sign_probability(joint, q, 1 - q) for q in (0.5, 0.2, 0.02))
    np.testing.assert_allclose(point["p_positive"], bqr.summary(joint, quantiles=0.5)["p_positive"])
    assert (narrow >= wide).all(axis=None)
    expected = (beta(joint, np.linspace(0.02, 0.98, 193))[..., 0] > 0).all(axis=0).mean()
    assert 0 < wide["p_positive"]["Intercept"] == pytest.approx(expected)
    assert expected < narrow["p_positive"]["Intercept"]


@pytest.mark.slow
def test_simultaneous_bands_hold_whole_curves(joint):
    levels = PERCENTILES[4:-4]
    bands, curves = bqr.simultaneous_bands(joint, level=0.9), beta(joint, levels)
    lower, upper = (bands[end].to_numpy().reshape(-1, 1, 3) for end in ("lower", "upper"))
    inside = ((lower <= curves) & (curves <= upper)).all(axis=0)
    np.testing.assert_allclose(inside.mean(axis=0), 0.9, atol=2 / len(inside))
    assert (upper[:, 0] > np.quantile(curves, 0.95, axis=1)).all()


@pytest.mark.slow
def test_heteroscedasticity_counts_slopes_that_turn(joint):
    steps = np.diff(beta(joint, PERCENTILES)[..., 1], axis=0)
    expected = ((steps > 0.001).any(axis=0) & (steps < -0.001).any(axis=0)).mean()
    fine = bqr.heteroscedasticity(joint, resolution={"x": 0.002})["probability"]
    assert 0 < fine["x"] == expected
    assert fine["(any)"] >= fine.iloc[:-1].max()
    # A fit that raises no warning has at least 400 effective draws.
    error = np.sqrt(0.1 * 0.9 / 400)
    assert bqr.heteroscedasticity(joint)["probability"]["x"] < min(expected, 0.1 + Z * error)


@pytest.mark.slow
def test_heteroscedasticity_gives_the_prior_probability_too(joint, data):
    name = joint["posterior"].attrs["model"]
    prior = bqr.sample_prior("y ~ x + group", data, model=name, quantiles=PERCENTILES, seed=1)
    steps = np.diff(prior["prior"]["beta"].values[0, ..., 1], axis=1)
    expected = ((steps > 0.01).any(axis=1) & (steps < -0.01).any(axis=1)).mean()
    error = np.sqrt(expected * (1 - expected) * (1 / 500 + 1 / 2000))
    assert abs(bqr.heteroscedasticity(joint, resolution=0.02)["prior"]["x"] - expected) < Z * error


@pytest.mark.slow
def test_bad_questions(joint):
    for question, message in [
        (lambda: bqr.contrast(joint, 0.5, 0.5), "two that differ"),
        (lambda: bqr.contrast(joint, 90, 10), "between 0 and 1"),
        (lambda: bqr.sign_probability(joint, 0.9, 0.1), "runs backwards"),
        (lambda: bqr.heteroscedasticity(joint, resolution={"X": 1}), "Did you mean 'x'"),
        (lambda: bqr.evidence(joint), "bqr.compare"),
        (lambda: bqr.summary(joint, interval="calibrated"), "a working likelihood to calibrate"),
    ]:
        with pytest.raises(bqr.InputError, match=message):
            question()


@pytest.mark.slow
def test_crossing_outside_the_region_is_never_silent(joint):
    rows = pd.DataFrame({"x": [2, -30], "group": "a"}, index=["near", "far"])
    message = r"1 of these 2 rows \(labelled 'far'\).*Quantiles cross at 1 of them"
    for ask in (
        lambda: bqr.predict(joint, rows, draws=True),
        lambda: bqr.sample_predictive(joint, rows),
        lambda: bqr.density(joint, rows, [1.0]),
    ):
        with pytest.warns(bqr.FitWarning, match=message):
            ask()
    with pytest.warns(bqr.FitWarning, match=message):
        assert bqr.predict(joint, rows, rearrange=False)["mean"]["far"].is_monotonic_decreasing


@pytest.mark.slow
def test_a_quantile_beyond_the_data_warns(joint):
    with pytest.warns(bqr.FitWarning, match="do not reach the quantile 0.9999"):
        bqr.summary(joint, quantiles=[0.5, 0.9999])


@pytest.mark.slow
def test_a_domain_keeps_quantiles_in_order_beyond_the_rows(joint, data):
    options = type(Fit.of(joint).model.options)(domain={"x": (-10, 14)})
    prior = bqr.sample_prior("y ~ x + group", data, model=options, quantiles=PERCENTILES, seed=0)
    rises = np.diff(prior["prior"]["beta"].values[0], axis=1)
    assert (rises @ np.array([[1, x, b] for x in (-10, 14) for b in (0, 1)]).T).min() > 0
    assert (rises @ [1, -30, 0]).min() < 0


@pytest.mark.slow
def test_a_spike_in_the_response_warns(joint, data):
    name = joint["posterior"].attrs["model"]
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = joint_fit(name, data.assign(y=data.y.clip(3)), chains=1, draws=20, warmup=50)
    assert "of the rows have the response 3" in idata["posterior"].attrs["warnings"]


@pytest.mark.slow
@pytest.mark.xdist_group("joint")
def test_a_spike_at_a_corner_warns(data):
    corner = data.assign(x=data.x.mask(data.x == data.x.min(), -4))
    weights = np.where(corner.x == -4, 30, 1)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        exact = bqr.models.Joint(resolution=0, loose=False)
        idata = joint_fit(exact, corner, weights=weights, chains=1, draws=50)
    assert f"a point at row '{corner.x.idxmin()}'" in idata["posterior"].attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["skew", "spread"])
def test_a_shape_that_the_planes_miss_warns(shape):
    rng = np.random.default_rng(1)
    x, steady = rng.uniform(-1, 1, 3000), rng.exponential(size=3000) - np.log(2)
    changing = np.sign(x) * steady if shape == "skew" else np.exp(x) * rng.normal(size=3000)

    def warnings_of(errors):
        parallel = np.column_stack([np.quantile(errors, PROBES), np.ones(len(PROBES))])
        return list(_trend(build_design("y ~ x", {"y": x + errors, "x": x}), parallel, ""))

    assert f"{shape} still changes with x" in warnings_of(changing)[0]
    assert not warnings_of(steady)


@pytest.mark.slow
def test_a_gross_outlier_warns_and_leaves_the_median(joint, data):
    data.loc["id7", "y"] = 1e6
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = joint_fit(joint["posterior"].attrs["model"], data, chains=1, draws=100)
    assert "above all in row 'id7'" in idata["posterior"].attrs["warnings"]
    found, clean = (bqr.summary(each, quantiles=0.5) for each in (idata, joint))
    assert (np.abs(found["mean"] - clean["mean"]) < 2 * clean["sd"]).all()


@pytest.mark.slow
def test_a_seed_fixes_the_draws_whichever_quantiles_are_asked_for(joint, data):
    name = joint["posterior"].attrs["model"]
    with pytest.warns(bqr.FitWarning):
        same, other = (joint_fit(name, data, quantiles=0.9, draws=10, seed=s) for s in (0, 1))
    with pytest.warns(bqr.FitWarning):
        both = joint_fit(name, data, quantiles=[0.2, 0.9], draws=10, seed=0)
    expected = both["posterior"]["beta"].sel(quantile=[0.9])
    np.testing.assert_allclose(same["posterior"]["beta"], expected, rtol=1e-12)
    assert not np.allclose(other["posterior"]["beta"], expected)


def everything(idata):
    """The result of every function of a joint fit that uses no random numbers."""
    tables = {
        "summary": bqr.summary(idata, quantiles=[0.1, 0.33]).iloc[:, :5],
        "predict": bqr.predict(idata, NEW, quantiles=[0.5, 0.8]),
        "density": bqr.density(idata, NEW, [2.5, 4]),
        "cdf": bqr.cdf(idata, NEW, [2.5, 4]),
        "log_likelihood": bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, :5],
        "contrast": bqr.contrast(idata, 0.9, 0.1),
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


@pytest.mark.slow
def test_a_saved_fit_is_whole(joint, tmp_path, capsys):
    bqr.save(joint, path := tmp_path / "fit.nc")
    loaded = bqr.load(path)
    for name, group in to_groups(joint).items():
        xr.testing.assert_identical(to_groups(loaded)[name], group)
    assert everything(loaded) == everything(joint)

    NEW.to_csv(rows := tmp_path / "new.csv", index=False)
    assert main(["predict", str(path), str(rows), "--quantiles", "0.123"]) == 0
    expected = bqr.predict(joint, NEW, quantiles=0.123)["mean"].iloc[-1]
    assert float(capsys.readouterr().out.split()[-3]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("model", JOINT_MODELS)
def test_format_version_1_opens_whole(model):
    path = FORMATS / f"version-1-{model}.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, found in everything(bqr.load(path)).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6)
