"""What a mixture fit gives, on rows whose true quantiles are known."""

import json
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import Gamma, LaplaceMixture, UniformMixture, registry
from bqr_jax.models.mixture.warnings import off_peak
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.agreement import Z
from tests.conftest import MIXTURES, mixture_fit
from tests.models.predictive import assert_draws_follow_the_distribution_function
from tests.paths import FORMATS

NEW = pd.DataFrame({"x": [0.5, 3.0], "group": ["b", "a"]})


@pytest.mark.slow
def test_the_posterior_holds_the_truth(mixture):
    posterior, table = mixture["posterior"], bqr.summary(mixture)
    assert posterior["beta"].dims == ("chain", "draw", "quantile", "term")
    assert table.attrs["interval"] == ("posterior" if "side" in posterior.dims else "calibrated")
    assert (np.abs(table["mean"] - 1) < Z * table["sd"]).all()
    np.testing.assert_allclose(posterior["stick_weights"].sum("component"), 1)
    assert 1 <= posterior["components"].min() < posterior["components"].max()
    left_out = posterior["stick_weights"].isel(component=-1, drop=True)
    xr.testing.assert_equal(mixture["sample_stats"]["truncated_mass"], left_out)


@pytest.mark.slow
def test_every_draw_has_the_fitted_quantile_on_its_plane(mixture):
    if mixture["posterior"].attrs["model"] == "dependent_mixture":
        pytest.skip("Its quantiles bend with the covariate, and the plane is their projection.")
    planes = np.concatenate(bqr.predict(mixture, NEW, draws=True, interval="posterior").values)[
        :, 0
    ]
    expected = np.quantile(planes, [0.5, 0.025, 0.975], axis=0).T
    np.testing.assert_allclose(bqr.percentiles(mixture, NEW, [0.5]), expected)


@pytest.mark.slow
def test_other_percentiles_follow_the_data(mixture):
    found = bqr.percentiles(mixture, {"x": [2], "group": ["a"]}, [0.1, 0.25, 0.9])
    sds = (found["upper"] - found["lower"]) / 3.92
    assert (np.abs(found["median"] - stats.norm(3).ppf([0.1, 0.25, 0.9])) < Z * sds).all()


@pytest.mark.slow
def test_density_survival_and_percentiles_are_one_distribution(mixture):
    one, levels = mixture.isel(chain=[0], draw=[7]), np.array([0.013, 0.4, 0.95])
    values = bqr.percentiles(one, NEW[1:], levels)["median"].to_numpy()
    np.testing.assert_allclose(bqr.survival(one, NEW[1:], values)["mean"], 1 - levels)
    density = bqr.density(one, NEW[1:], values)["mean"].to_numpy()
    rise = bqr.cdf(one, NEW[1:], values + 1e-7)["mean"].to_numpy() - levels
    np.testing.assert_allclose(rise / 1e-7, density, rtol=1e-4)
    errors = values - bqr.predict(one, NEW[1:], interval="posterior")["mean"].item()
    np.testing.assert_allclose(bqr.error_density(one, errors, data=NEW[1:])["mean"], density)


@pytest.mark.slow
def test_predictive_draws_follow_the_distribution_function(mixture):
    assert_draws_follow_the_distribution_function(mixture, NEW)


@pytest.mark.slow
def test_the_prior_has_a_predictive_distribution(mixture, data):
    options = Fit.of(mixture).model.options
    prior = bqr.sample_prior("y ~ x + group", data, model=options, draws=2000, seed=0)
    alpha = prior["prior"]["concentration"].values.ravel()
    assert stats.kstest(alpha, stats.gamma(2).cdf).pvalue > 1e-3
    table = bqr.cdf(prior, data[:1], [6.0])
    assert table.attrs["interval"] == "prior"
    found = (prior["prior_predictive"]["y"][..., 0] <= 6).mean().item()
    assert abs(found - table["mean"].item()) < Z * 0.5 / 2000**0.5


@pytest.mark.slow
def test_only_dependent_errors_change_with_the_covariate(mixture):
    rows = {"x": [0.2, 3.8, 4.5], "group": ["a"] * 3}
    if mixture["posterior"].attrs["model"] == "dependent_mixture":
        quartiles = bqr.percentiles(mixture, rows, [0.25, 0.75])["median"].unstack()
        narrow, wide, beyond = quartiles[0.75] - quartiles[0.25]
        assert wide > 1.3 * narrow
        assert 0 < beyond < 3 * wide
        with pytest.raises(bqr.InputError, match="Give rows as `data=`"):
            bqr.error_density(mixture, [0.1])
    else:
        by_row = bqr.error_density(mixture, [0.1, 0.2], data=rows)
        pd.testing.assert_frame_equal(bqr.error_density(mixture, [0.1, 0.2]), by_row.loc[1])


@pytest.mark.slow
@pytest.mark.xdist_group("uniform_mixture")
def test_a_free_peak_finds_the_tails_of_skewed_errors_and_the_papers_warns(data):
    data["y"] = data.x + np.random.default_rng(1).exponential(size=240)
    short = {"quantiles": [0.5, 0.95], "chains": 2, "draws": 200}
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        free, papers = (
            mixture_fit(UniformMixture(peak=x), data, **short) for x in (None, "quantile")
        )
    row = bqr.summary(free).xs("Intercept", level="term")
    assert (abs(row["mean"] - stats.expon.ppf([0.5, 0.95])) < Z * row["sd"]).all()
    assert "peak" not in free["posterior"].attrs["warnings"]
    assert "At quantile 0.95, the residuals show no peak" in papers["posterior"].attrs["warnings"]
    # Every quantile's plane is where the one distribution has that quantile.
    planes = bqr.predict(free, NEW, quantiles=0.95)[["lower", "upper"]]
    np.testing.assert_allclose(bqr.percentiles(free, NEW, [0.95])[["lower", "upper"]], planes)


@pytest.mark.parametrize(
    ("errors", "level", "message"),
    [
        (stats.laplace_asymmetric(19**0.5), 0.95, None),
        (stats.norm, 0.95, "show no peak"),
    ],
)
def test_signs_of_a_misplaced_mode(errors, level, message):
    y = errors.ppf((np.arange(1000) + 0.5) / 1000)
    problem = registry.bind(LaplaceMixture(), build_design("y ~ 1", {"y": y})).problem
    thetas = problem.units.to_theta(errors.ppf(level) + np.array([[[-1e-3], [1e-3]]]))
    found = off_peak(problem, 0.95, np.concatenate(thetas))
    assert message in found if message else found is None


@pytest.mark.slow
@pytest.mark.xdist_group("laplace_mixture")
def test_a_truncation_that_matters_warns(data):
    data["y"] = data.x + np.random.default_rng(1).normal(size=240)
    with pytest.warns(bqr.FitWarning, match="cut off too soon.*Raise the model's `components`"):
        mixture_fit(LaplaceMixture(concentration=Gamma(200, 10)), data)


@pytest.mark.slow
def test_rows_tied_on_a_plane_give_that_plane_and_warn_unless_rounded(mixture, data):
    data["y"] = data.y.mask(np.arange(240) % 3 == 0, 1 + data.x + (data.group == "b"))
    options, short = Fit.of(mixture).model.options, {"chains": 2, "draws": 49, "warmup": 100}
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        fit = partial(bqr.fit, "y ~ x + group", data, seed=0, **short)
        if not isinstance(options, LaplaceMixture):
            table = bqr.summary(rounded := fit(model=options))
            assert "collapsed" not in rounded["posterior"].attrs["warnings"]
            assert (abs(table["mean"] - 1) < Z * table["sd"] + options.resolution / 2).all()
            options = replace(options, resolution=0, sharpness=None, peak="quantile")
        idata = fit(model=options)
    assert "has collapsed to a point" in idata["posterior"].attrs["warnings"]
    assert np.isfinite(bqr.summary(idata)["mean"]).all()


def test_a_sharp_edge_narrows_the_default_resolution_and_a_vast_outlier_ends_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "y": rng.exponential(size=3000)})
    edged = registry.prepare(UniformMixture(), "y ~ x", data)
    blurred = data.y.values + edged.options.resolution * rng.uniform(-0.5, 0.5, (200, 1))
    assert edged.options.resolution < edged.unit / 3
    assert abs((blurred < data.y.quantile(0.05)).mean() - 0.05) < 2 * np.sqrt(0.05 * 0.95 / 3000)
    data.loc[0, "y"] = 1e11
    assert registry.prepare(UniformMixture(), "y ~ x", data).options.resolution == 0
    with pytest.raises(bqr.InputError, match=r"`resolution` of 0\.1 is lost"):
        registry.prepare(UniformMixture(resolution=0.1), "y ~ x", data)


def test_the_default_resolution_is_half_a_residual_or_a_coarser_grids_step(data):
    fine, coarse = (
        registry.prepare(UniformMixture(), "y ~ x + group", data.assign(y=data.y.round(digits)))
        for digits in (2, 0)
    )
    assert fine.options.resolution == pytest.approx(fine.unit / 2)
    assert coarse.options.resolution == 1 > coarse.unit / 2
    np.testing.assert_allclose(coarse.observed.upper - coarse.observed.lower, 1)


@pytest.mark.slow
def test_a_gross_outlier_leaves_the_fit(mixture, data):
    data.loc["id7", "y"] = 1e6
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        name = mixture["posterior"].attrs["model"]
        idata = mixture_fit(name, data, chains=2, draws=100, warmup=100)
    assert "collapsed" not in idata["posterior"].attrs["warnings"]
    found, clean = bqr.summary(idata), bqr.summary(mixture)
    assert (np.abs(found["mean"] - clean["mean"]) < 2 * clean["sd"]).all()
    assert (found["sd"] < 2 * clean["sd"]).all()


@pytest.mark.slow
def test_a_changing_spread_warns_unless_the_model_allows_it(mixture):
    attrs = mixture["posterior"].attrs
    is_warned = "spread changes with x" in attrs["warnings"]
    assert is_warned == (attrs["model"] != "dependent_mixture")


def test_a_grid_on_another_scale_warns(laplace):
    with pytest.warns(bqr.FitWarning, match="far from the data, where y runs from"):
        bqr.survival(laplace, NEW, [365, 730], quantile=0.5)


def everything(idata):
    """The result of every function of a mixture fit that does not depend on random numbers."""
    tables = {
        "summary": bqr.summary(idata, interval="posterior").iloc[:, :5],
        "predict": bqr.predict(idata, NEW, interval="posterior", rearrange=False),
        "density": bqr.density(idata, NEW, [2.5, 4]),
        "survival": bqr.survival(idata, NEW, [2.5, 4]),
        "percentiles": bqr.percentiles(idata, NEW, [0.1, 0.8]),
        "log_likelihood": bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, 0, :5],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


@pytest.mark.slow
def test_a_saved_fit_is_whole(mixture, tmp_path):
    bqr.save(mixture, path := tmp_path / "fit.nc")
    loaded = bqr.load(path)
    for name, group in to_groups(mixture).items():
        xr.testing.assert_identical(to_groups(loaded)[name], group)
    assert Fit.of(loaded).model.options == Fit.of(mixture).model.options
    assert everything(loaded) == everything(mixture)


@pytest.mark.filterwarnings("ignore:This shows errors that peak")
@pytest.mark.parametrize("model", MIXTURES)
def test_format_version_1_opens_whole(model):
    path = FORMATS / f"version-1-{model}.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, found in everything(bqr.load(path)).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6)
