"""What a density fit gives, on rows whose true distribution is known."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.models import Density
from bqr_jax.models.datasets import flat
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.agreement import Z
from tests.models.density import oracle
from tests.paths import FORMATS

pytestmark = pytest.mark.xdist_group("density")
FORMULA = "censored(y, left=0) ~ x + b"
NEW = pd.DataFrame({"x": [-1.5, 0.0, 1.5], "b": [0, 1, 1]})
SD = 0.6


def centre(rows):
    return (rows.x**2 - 0.5 + 0.7 * rows.b).to_numpy()


def simulate():
    """A parabola, censored in its trough. x is rounded, and both covariates have gaps."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 300).round(1), "b": rng.integers(2, size=300)})
    data["y"] = rng.normal(centre(data), SD).clip(0)
    return data.assign(x=data.x.mask(data.index % 15 == 0), b=data.b.mask(data.index % 20 == 1))


@pytest.fixture(scope="module")
def idata():
    return bqr.fit(FORMULA, simulate(), model="density", quantiles=[0.1, 0.9], seed=0)


@pytest.fixture(scope="module")
def few(idata):
    return idata.isel(draw=slice(50))


def is_near(frame, truth):
    """Within Z posterior standard deviations, as the 95% band gives them."""
    return (abs(frame["mean"] - np.ravel(truth)) <= Z * (frame.upper - frame.lower) / 3.92).all()


@pytest.mark.slow
def test_a_default_fit_finds_the_curves_and_the_censoring(idata):
    assert idata["observed_data"].sizes["row"] == 300
    latent = stats.norm(centre(NEW)[:, None], SD)
    assert is_near(bqr.predict(idata, NEW, quantiles=[0.6, 0.9]), latent.ppf([0.6, 0.9]))
    hidden = latent.cdf(0)
    assert is_near(bqr.censoring_probability(idata, NEW), hidden)
    working = bqr.predict(idata, NEW, quantiles=0.5, response="uncensored")
    assert is_near(working, latent.ppf((1 + hidden) / 2))
    mean = latent.mean() * (1 - hidden) + SD**2 * latent.pdf(0)
    assert is_near(bqr.conditional_mean(idata, NEW), mean)
    assert np.ptp(working["mean"]) > 4 * (working.upper - working.lower).mean() / 2


@pytest.mark.slow
def test_the_three_responses_are_one_distribution(idata):
    one, row = idata.isel(chain=[0], draw=[7]), NEW[1:2]
    hidden = bqr.censoring_probability(one, row)["mean"].item()
    assert bqr.cdf(one, row, [-1e-9, 0])["mean"].tolist() == pytest.approx([0, hidden])
    assert bqr.predict(one, row, quantiles=hidden / 2)["mean"].item() == 0
    with pytest.warns(bqr.FitWarning, match="past a censoring limit"):
        assert bqr.predict(one, row, quantiles=hidden / 2, response="latent")["mean"].item() < 0
    value = bqr.percentiles(one, row, 0.5, response="uncensored")["median"].item()
    assert bqr.survival(one, row, value)["mean"].item() == pytest.approx((1 - hidden) / 2)


@pytest.mark.slow
def test_covariates_are_integrated_out_only_when_asked(few):
    draws, options = (
        flat(to_groups(few)["posterior"]),
        Density(kinds={}, centre={"x": 0, "y": 0}, dirichlet={"b": [1, 1]}),
    )
    for given in (["x"], ["b"], []):
        expected = oracle.cdf(options, draws, dict.fromkeys(given, 1.0), 1.2).mean()
        found = bqr.cdf(few, {"x": 1.0, "b": 1}, 1.2, given=given)["mean"].item()
        assert found == pytest.approx(expected)
    alone = bqr.predict(few, NEW[["x"]], given="x")
    pd.testing.assert_frame_equal(alone, bqr.predict(few, NEW.assign(b=None)))
    with pytest.raises(bqr.InputError, match=r"no column 'b'.*`given`"):
        bqr.predict(few, NEW[["x"]])
    with pytest.raises(bqr.InputError, match="no covariate 'z'"):
        bqr.predict(few, NEW, given=["z"])


@pytest.mark.slow
def test_rows_come_back_in_order_and_no_draw_crosses(few):
    curves = bqr.predict(few, quantiles=[0.05, 0.5, 0.51], draws=True)
    assert (curves.diff("quantile") >= 0).all()
    some = simulate().loc[[299, 15, 1, 140]]
    expected = bqr.predict(few, some, quantiles=[0.05, 0.5, 0.51], draws=True)
    np.testing.assert_allclose(curves.sel(row=some.index), expected, atol=1e-9)


@pytest.mark.slow
def test_summary_holds_predictions_and_the_mixtures_parameters(few):
    table = bqr.summary(few, quantiles=[0.7, 0.9])
    typical = {"x": simulate().x.median(), "b": simulate().b.mode().item()}
    expected = bqr.predict(few, typical, quantiles=[0.7, 0.9])["mean"]
    np.testing.assert_allclose(table["mean"].xs("typical", level="term"), expected)
    assert table.loc[0.9].index.str.partition("=").get_level_values(0).tolist() == [
        *("typical", "x", "x", "b")
    ]
    assert table["mean"][np.nan]["concentration"] == pytest.approx(
        few["posterior"]["concentration"].mean()
    )


@pytest.mark.slow
def test_compare_scores_the_conditional_density(few):
    logs = bqr.log_likelihood(few)["log_likelihood"]["y"].values[..., 2:15]
    rows = simulate()[2:15]
    for index in (rows.y.argmin(), rows.y.argmax()):
        row, function = rows[index : index + 1], bqr.density if rows.y.iloc[index] else bqr.cdf
        assert np.exp(logs[..., index]).mean() == pytest.approx(
            function(few, row, row.y)["mean"].item()
        )
    flat_line = bqr.fit("censored(y, left=0) ~ 1", simulate(), seed=0, quantiles=0.9)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        table = bqr.compare({"density": few, "line": flat_line})
    assert table["rank"].tolist() == [1, 2]
    assert table["elpd_diff"].iloc[1] < -Z * table["diff_se"].iloc[1]


@pytest.mark.slow
def test_new_responses_follow_the_cdf(idata):
    drawn = bqr.sample_predictive(idata, NEW, seed=0)["predictions"]["y"].values.reshape(-1, 3)
    shares = bqr.cdf(idata, NEW, [0, 1.5])["mean"].to_numpy().reshape(3, 2)
    found = (drawn[..., None] <= [0, 1.5]).mean(axis=0)
    assert (abs(found - shares) < Z * np.sqrt(shares * (1 - shares) / len(drawn))).all()


@pytest.mark.slow
def test_ties_do_not_collapse_a_component_and_a_plane_warns():
    """These have the rows and types of the main fit, and so its compiled sampler."""

    def fit(data, **options):
        with pytest.warns(bqr.FitWarning):
            short = {"chains": 1, "warmup": 49, "draws": 49, "seed": 0}
            return bqr.fit(FORMULA, data, model=Density(**options), **short)["posterior"]

    data = simulate()
    heaped = data.assign(x=data.x.mask(data.x.abs() < 1, 0))
    assert "collapsed" in fit(heaped, spread_ties=False).attrs["warnings"]
    assert "collapsed" not in fit(heaped).attrs["warnings"]
    x = data.x + np.random.default_rng(1).uniform(-0.05, 0.05, 300)
    posterior = fit(data.assign(x=x, y=data.y.mask((data.y > 0) & (x > 0), x)))
    assert "one plane in 'x', 'y'" in posterior.attrs["warnings"]
    assert np.isfinite(posterior["fitted"]).all()


@pytest.mark.slow
def test_rows_far_from_the_data_warn(few):
    with pytest.warns(bqr.FitWarning, match=r"1 of these 2 rows \(labelled 1\).*has seen data"):
        assert bqr.predict(few, {"x": [1, 40], "b": [0, 0]}).notna().all(axis=None)
    with pytest.raises(bqr.InputError, match="allows 'b=0', 'b=1', not b=2 in row 0"):
        bqr.predict(few, {"x": 1, "b": 2})


@pytest.mark.slow
def test_questions_for_other_models_are_refused(few, laplace, data):
    for ask, message in [
        (lambda: bqr.contrast(few, 0.9, 0.1), "each quantile's coefficients"),
        (lambda: bqr.error_density(few, [0]), "no error term"),
        (lambda: bqr.predict(few, NEW, response="seen"), "no response 'seen'"),
        (lambda: bqr.predict(few, NEW, given={"b": 1}), "Put values in `data`"),
        (lambda: bqr.predict(laplace, data, given="x"), "integrate covariates out"),
        (lambda: bqr.predict(laplace, data, response="latent"), "choice of `response`"),
        (lambda: bqr.conditional_mean(laplace, data), "conditional mean"),
        (lambda: bqr.censoring_probability(laplace, data), "needs a limit"),
    ]:
        with pytest.raises(bqr.InputError, match=message):
            ask()


@pytest.mark.slow
def test_the_prior_has_draws_and_a_density():
    prior = bqr.sample_prior(FORMULA, simulate(), model="density", draws=50, seed=0)
    drawn = prior["prior_predictive"]["y"].values
    assert drawn.shape == (1, 50, 300)
    assert drawn.min() == 0 < drawn.max()
    assert bqr.density(prior, NEW, [1.0]).attrs["interval"] == "prior"


@pytest.mark.slow
def test_a_saved_fit_predicts_from_the_command_line(few, tmp_path):
    bqr.save(few, fit := tmp_path / "fit.nc")
    NEW[["x"]].to_csv(new := tmp_path / "new.csv", index=False)
    flags = ["--given", "x", "--response", "uncensored", "--out", str(tmp_path / "out.csv")]
    assert main(["predict", str(fit), str(new), *flags]) == 0
    expected = bqr.predict(few, NEW, given="x", response="uncensored")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").iloc[:, 2:], expected)


def everything(idata):
    tables = {
        "summary": bqr.summary(idata, quantiles=[0.7, 0.9]).iloc[:, :5],
        "predict": bqr.predict(idata, NEW, given="x", response="uncensored"),
        "density": bqr.density(idata, NEW, [0.5, 2]),
        "censored": bqr.censoring_probability(idata, NEW),
        "log_likelihood": bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, :5],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


def test_format_version_1_opens_whole():
    path = FORMATS / "version-1-density.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, found in everything(bqr.load(path)).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6)


@pytest.mark.slow
def test_a_default_mixture_grows_until_it_is_not_cut_off():
    """With a concentration of 15, 40 components would leave out 8% of the weight."""
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    model = bqr.models.Density(concentration=bqr.models.Gamma(1500, 100))
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit("y ~ x", {"x": x, "y": y}, model=model, chains=1, draws=100, seed=0)
    assert idata["posterior"].sizes["component"] == Fit.of(idata).model.options.components > 40
    assert idata["sample_stats"]["truncated_mass"].mean() < 0.01
    assert "cut off" not in idata["posterior"].attrs["warnings"]
