"""What a Pólya tree fit gives, on rows whose true quantiles are known."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import Normal, PolyaTree, SpikeAndSlab
from bqr_jax.models.datasets import flat
from bqr_jax.models.polya_tree import model as equations
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.models.polya_tree.warnings import ties
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.agreement import Z
from tests.conftest import simulate
from tests.models.polya_tree import oracle
from tests.models.polya_tree.checks import CASES
from tests.models.predictive import assert_draws_follow_the_distribution_function
from tests.paths import FORMATS

pytestmark = pytest.mark.xdist_group("polya_tree")
NEW = pd.DataFrame({"x": [0.5, 3.0], "group": ["b", "a"], "limit": [1.2, 1.7]})
SELECTING = PolyaTree(prior="spike_and_slab", scale_prior="spike_and_slab", tree="mean", depth=5)


@pytest.fixture(scope="module")
def plain():
    return bqr.fit("y ~ x + group", simulate(), model="polya_tree", quantiles=[0.1, 0.9], seed=0)


@pytest.fixture(scope="module")
def selecting():
    return bqr.fit("y ~ group + x + limit | x + I(limit**2)", simulate(), model=SELECTING, seed=0)


@pytest.mark.slow
def test_the_posterior_holds_the_truth_at_any_quantile(plain):
    assert plain["posterior"]["beta"].dims == ("chain", "draw", "quantile", "term")
    assert plain["posterior"].sizes["cell"] == 32
    table = bqr.summary(plain, quantiles=(levels := [0.1, 0.37, 0.5, 0.9]))
    truth = 1 + np.outer(stats.norm.ppf(levels), [0.5, 0.25, 0]).ravel()
    assert (np.abs(table["mean"] - truth) < Z * table["sd"]).all()
    pd.testing.assert_frame_equal(table.loc[[0.1, 0.9]], bqr.summary(plain))


@pytest.mark.slow
def test_no_draw_crosses_at_a_fitted_row(plain):
    lines = bqr.predict(plain.isel(draw=slice(100)), quantiles=np.arange(1, 20) / 20, draws=True)
    assert (lines.diff("quantile") > 0).all()


@pytest.mark.slow
def test_a_new_row_whose_scale_is_not_positive_warns(plain):
    rows = {"x": [1.0, -30.0], "group": ["a", "a"]}
    with pytest.warns(bqr.FitWarning, match=r"1 of these 2 rows.*scale is positive.*100%"):
        bqr.predict(plain, rows)
    with pytest.warns(bqr.FitWarning, match="left out"):
        assert bqr.density(plain, rows, [2.0])["mean"].isna().tolist() == [False, True]


@pytest.mark.slow
def test_density_cdf_and_coefficients_are_one_distribution(plain, selecting):
    for idata in (plain, selecting):
        one, levels = idata.isel(chain=[0], draw=[7]), [0.013, 0.4, 0.95]
        values = bqr.predict(one, NEW[1:], quantiles=levels)["mean"].to_numpy()
        np.testing.assert_allclose(bqr.cdf(one, NEW[1:], values)["mean"], levels)
        rise = bqr.cdf(one, NEW[1:], values + 1e-7)["mean"].to_numpy() - levels
        np.testing.assert_allclose(rise / 1e-7, bqr.density(one, NEW[1:], values)["mean"], 1e-4)


@pytest.mark.slow
def test_predictive_draws_follow_the_distribution_function(plain):
    assert_draws_follow_the_distribution_function(plain, NEW)


@pytest.mark.slow
def test_questions_across_quantiles(plain):
    gap = bqr.contrast(plain, 0.9, 0.1).loc["x"]
    assert abs(gap["mean"] - 0.5 * stats.norm.ppf(0.9)) < Z * gap["sd"]
    assert bqr.sign_probability(plain).loc["x", "p_positive"] > 0.99
    bands = bqr.simultaneous_bands(plain, quantiles=[0.1, 0.5, 0.9]).loc[[0.1, 0.9]]
    assert (bands["upper"] > bqr.summary(plain)["upper"]).all()
    with pytest.warns(bqr.FitWarning, match="0 whatever the data"):
        assert (bqr.heteroscedasticity(plain)["probability"] == 0).all()


@pytest.mark.slow
def test_compare_prefers_it_to_errors_of_one_spread(plain, laplace):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        table = bqr.compare({"tree": plain, "laplace": laplace}, quantiles=[0.75])
    assert table.loc[("tree", 0.75), "elpd_loo"] > table.loc[("laplace", 0.75), "elpd_loo"]
    assert np.isfinite(table[["check_loss", "P", "G"]]).all(axis=None)


@pytest.mark.slow
def test_selection_finds_the_terms_and_moves_between_spike_and_slab(selecting):
    table, posterior = bqr.summary(selecting).loc[0.5], selecting["posterior"]
    assert (table.loc[["x", "group[T.b]"], "p_location"] > 0.99).all()
    assert table.loc["x", "p_scale"] > 0.99
    assert 0 < table.loc["limit", "p_location"] < 0.5
    assert table.loc["limit", "p_scale"] == table.loc["I(limit ** 2)", "p_location"] == 0
    is_in = posterior["in_location"].sel(location_term="limit")
    assert (np.abs(is_in.diff("draw")).sum("draw") > 20).all()
    sizes = np.abs(posterior["location"].sel(location_term="limit"))
    assert sizes.where(is_in == 0).mean() < 0.2 * sizes.where(is_in == 1).mean()


@pytest.mark.slow
def test_the_mean_tree_is_the_papers_plug_in(selecting, data):
    draw = selecting["posterior"].isel(chain=0, draw=5)
    centres = np.column_stack([np.ones(240), data.group == "b", data.x, data.limit])
    scales = np.column_stack([np.ones(240), data.x, data.limit**2]) @ draw["gamma"].values
    errors = (data.y.to_numpy() - centres @ draw["location"].values) / scales
    sigma, c = draw["sigma"].item(), draw["precision"].item()
    middles = stats.norm.ppf((np.arange(32) + 0.5) / 32, scale=sigma)
    densities = [oracle.predictive_density(at, errors, sigma, c, 5) for at in middles]
    expected = densities / stats.norm.pdf(middles, scale=sigma) / 32
    np.testing.assert_allclose(draw["mean_tree"], expected)


@pytest.mark.slow
def test_the_prior_is_the_oracles():
    options, x = CASES["selecting"].options, np.linspace(0, 6, 20)
    prior = bqr.sample_prior("y ~ x", {"x": x, "y": np.sin(x)}, model=options, draws=4000, seed=0)
    found = flat(to_groups(prior)["prior"])
    for name, expected in oracle.draw_prior(options, x, 4000, np.random.default_rng(0)).items():
        pair = (each.reshape(4000, -1)[:, -1] for each in (found[name], expected))
        assert stats.ks_2samp(*pair, method="asymp").pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("rejections", [200, 1])
def test_the_prior_of_correlated_slopes_is_cut_where_the_scale_is_zero(rejections, monkeypatch):
    monkeypatch.setattr(equations, "_MOST_REJECTIONS", rejections)
    x, rng = np.linspace(20, 60, 30), np.random.default_rng(0)
    options, rows = (
        PolyaTree(scale_prior=Normal(sd=[0.3, 0.004]), depth=5),
        {"x": x, "y": np.sin(x)},
    )
    prior = bqr.sample_prior("y ~ 1 | x + I(x**2)", rows, model=options, draws=2000, seed=0)
    slopes = rng.normal(0, [0.3, 0.004], (50_000, 2))
    slopes = slopes[(slopes @ [x - x.mean(), x**2 - (x**2).mean()]).min(axis=1) > -1]
    assert stats.ks_2samp(prior["prior"]["gamma"].values[0, :, 1], slopes[:, 0]).pvalue > 1e-3


@pytest.mark.slow
def test_a_rounded_response_gets_a_shallower_tree_or_a_warning(data):
    design = build_design("y ~ x + group", data.assign(y=(4 * data.y).round() / 4))
    for options, depth in ((PolyaTree(), 4), (PolyaTree(smooth=False), 5)):
        assert (usual := TreeProblem(options, design)).depth == depth
        assert not list(ties(usual))
    (warning,) = ties(TreeProblem(PolyaTree(depth=8), design))
    assert "interval(y - 0.125, y + 0.125)" in warning


@pytest.mark.slow
def test_weights_that_the_tree_reads_as_spikes_warn(data):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        short = {"draws": 49, "warmup": 49, "seed": 0}
        idata = bqr.fit(
            "y ~ x + group", data, model=PolyaTree(smooth=False), weights=[4] * 240, **short
        )
    assert "the average row has 4 copies" in idata["posterior"].attrs["warnings"]


def everything(idata):
    """The result of every function of a fit that does not depend on random numbers."""
    tables = {
        "summary": bqr.summary(idata, quantiles=[0.2, 0.9]).drop(columns=["ess_bulk", "r_hat"]),
        "predict": bqr.predict(idata, NEW),
        "density": bqr.density(idata, NEW, [2.5, 4]),
        "survival": bqr.survival(idata, NEW, [2.5, 4]),
        "contrast": bqr.contrast(idata, 0.8, 0.3),
        "log_likelihood": bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, :5],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


@pytest.mark.slow
def test_a_saved_fit_is_whole(selecting, tmp_path):
    bqr.save(selecting, path := tmp_path / "fit.nc")
    loaded = bqr.load(path)
    for name, group in to_groups(selecting).items():
        xr.testing.assert_identical(to_groups(loaded)[name], group)
    assert Fit.of(loaded).model.options.prior == SpikeAndSlab()
    assert everything(loaded) == everything(selecting)


def test_format_version_1_opens_whole():
    path = FORMATS / "version-1-polya_tree.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, found in everything(bqr.load(path)).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6)
