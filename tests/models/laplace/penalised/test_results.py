"""Smooth, group and shrunken terms, as a user meets them."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.models import Laplace
from bqr_jax.sklearn import BayesianQuantileRegressor
from tests.classical import quantile_regression

FORMULA = "y ~ w + s(x) + (1 + w | school)"
SHORT = {"chains": 1, "draws": 300, "warmup": 100, "seed": 0}
# In calibrated standard errors, which a right fit passes in all but one case in 2,000.
Z = 3.5
pytestmark = pytest.mark.xdist_group("penalised")


def curve(x):
    return np.sin(2 * np.pi * x)


def pupils(seed=0):
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(32), 20)
    x, w = rng.uniform(size=640), rng.normal(size=640)
    effect = rng.normal(size=32)[school]
    y = curve(x) + (1 + 0.3 * rng.normal(size=32)[school]) * w + effect + rng.normal(0, 0.5, 640)
    return pd.DataFrame(
        {"y": y, "x": x, "w": w, "effect": effect, "school": [f"s{k}" for k in school]}
    )


def short(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        return bqr.fit(formula, data, **SHORT | options)


def distances(idata, new, truth, **options):
    draws = bqr.predict(idata, new, draws=True, **options).isel(quantile=-1)
    return abs(draws.mean(["chain", "draw"]) - truth).values / draws.std(["chain", "draw"]).values


@pytest.fixture(scope="module")
def fit():
    return bqr.fit(FORMULA, pupils(), quantiles=[0.5, 0.8], seed=0)


def test_a_default_fit_finds_the_curve_the_slope_and_the_groups(fit):
    table, grid = bqr.summary(fit).loc[0.8], np.linspace(0.05, 0.95, 10)
    sizes = ["sd(s(x))", "sd(1 | school)", "sd(w | school)", "cor(1, w | school)"]
    assert table.index.tolist() == ["Intercept", "w", *sizes]
    assert fit["posterior"]["beta"].dims == ("chain", "draw", "quantile", "term")
    rows = table.loc[["w", *sizes[1:]]]
    assert (abs(rows["mean"] - [1, 1, 0.3, 0]) < Z * rows["sd"]).all()
    truth = curve(grid) + stats.norm.ppf(0.8, 0, 0.5)
    assert distances(fit, {"x": grid, "w": 0}, truth, groups=False).max() < Z
    data = pupils().groupby("school").first().reset_index().assign(x=0.5, w=0)
    assert distances(fit, data, data.effect + stats.norm.ppf(0.8, 0, 0.5)).max() < Z + 0.5


def test_a_new_group_adds_the_groups_variance_and_keeps_its_draws(fit):
    new = pd.DataFrame({"x": 0.5, "w": 0, "school": ["new", "other", "new"]})
    own, typical = (
        bqr.predict(fit, new, quantiles=0.5, draws=True, groups=x) for x in (True, False)
    )
    added = (own - typical).values.reshape(-1, 3)
    sds = fit["posterior"]["sd(1 | school)"].sel(quantile=0.5).values.ravel()
    np.testing.assert_allclose(added[:, 0], added[:, 2])
    # Neighbouring draws have opposite normals, so half of them are independent.
    assert stats.kstest((added[:, 0] / sds)[::2], stats.norm.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(added[::2, :2].T)[0, 1]) < Z / np.sqrt(len(added) / 2)


def test_past_the_data_a_curve_goes_on_straight_with_a_warning(fit):
    with pytest.warns(bqr.FitWarning, match=r"3 of these 3 rows .* s\(x\) goes on straight"):
        found = bqr.predict(
            fit, {"x": [1.5, 2, 2.5], "w": 0}, quantiles=0.5, groups=False, rearrange=False
        )["mean"]
    assert found.iloc[1] - found.iloc[0] > 0
    assert np.diff(found, 2) == pytest.approx(0, abs=1e-9)


def test_it_is_saved_compared_drawn_and_reported(fit, tmp_path, capsys):
    bqr.save(fit, path := tmp_path / "fit.nc")
    new = pupils(1).iloc[[5, 300]].assign(school=["s0", "new"], x=0.4)
    pd.testing.assert_frame_equal(bqr.predict(bqr.load(path), new), bqr.predict(fit, new))

    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        table = bqr.compare({"whole": fit, "flat": short("y ~ w + x", pupils())})
    assert table["rank"].tolist() == [1, 2]
    # The errors' own mean check loss is 0.2, and leaving a row out must not do better.
    assert 0.19 < table["check_loss"].iloc[0] < 0.25

    (panel,), dots = bqr.plot.smooths(fit), bqr.plot.groups(fit)
    x, y = panel.lines[0].get_data()
    assert np.corrcoef(y, curve(x))[0, 1] > 0.97
    assert [each.get_title() for each in dots] == ["1 | school", "w | school"]
    assert (np.diff(dots[0].lines[-1].get_xdata()) >= 0).all()
    assert "a typical group" in bqr.plot.fan(fit, "x").get_title()
    plt.close("all")

    new[["x", "w"]].to_csv(rows := tmp_path / "new.csv", index=False)
    assert not main(["predict", str(path), str(rows), "--no-groups"])
    expected = bqr.predict(fit, new, groups=False)["mean"].iloc[0]
    assert f"{expected:.5g}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_report_and_the_prior_cover_every_term(fit, tmp_path):
    bqr.report(fit, path := tmp_path / "fit.html")
    page = path.read_text(encoding="utf-8")
    assert all(words in page for words in ("Smooth terms", "Groups", "sd(w | school)"))
    assert "left out" not in page
    prior = bqr.sample_prior(
        FORMULA, pupils(), model=Laplace(group_sd=2.0, smooth_sd={"s(x)": 0.5}), seed=0
    )
    for name, scale in (("sd(s(x))", 0.5), ("sd(w | school)", 2 / pupils().w.std(ddof=0))):
        sizes = prior["prior"][name].values.ravel()
        assert stats.kstest(2 * stats.t.cdf(sizes, 3, 0, scale) - 1, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_a_batch_gives_each_group_its_own_curves_and_a_seed_fixes_them():
    data = pd.concat([pupils().assign(site="a"), pupils().assign(site="b", y=lambda d: -d.y)])
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        fits = bqr.fit_many(FORMULA, data.reset_index(), by="site", **SHORT)
    for site, sign in (("a", 1), ("b", -1)):
        assert distances(fits[site], {"x": [0.25], "w": 1}, 2 * sign, groups=False).max() < Z
    first, second = (short(FORMULA, pupils(), quantiles=q)["posterior"] for q in (0.8, [0.5, 0.8]))
    np.testing.assert_array_equal(*(each["s(x)"].sel(quantile=0.8) for each in (first, second)))


@pytest.mark.slow
def test_curves_can_be_monotone_periodic_by_a_factor_and_over_five_values():
    rng, count = np.random.default_rng(0), 600
    data = pd.DataFrame({"age": rng.exponential(size=count), "day": rng.uniform(0, 900, count)})
    data = data.assign(dose=rng.integers(5, size=count), sex=rng.choice(["f", "m"], count))

    def truth(rows):
        bends = np.where(rows.sex == "f", 1, -1) * (rows.dose - 2) ** 2 / 2
        return np.minimum(rows.age, 1) + curve(rows.day / 365) + bends

    formula = 'y ~ s(age, monotone="increasing", k=10) + s(day, period=365, k=8) + s(dose, by=sex)'
    idata = short(formula, data.assign(y=truth(data) + rng.normal(0, 0.3, count)))
    assert np.mean(distances(idata, data[:100], truth(data[:100])) < 2) > 0.8
    new = pd.DataFrame({"age": np.linspace(0.01, 4, 50), "day": 10, "dose": 2, "sex": "f"})
    draws = bqr.predict(idata, new, draws=True).values
    assert (np.diff(draws) >= -1e-12).all()
    np.testing.assert_allclose(bqr.predict(idata, new.assign(day=740), draws=True), draws)


@pytest.mark.slow
def test_a_surface_is_fitted_through_a_limit_and_with_an_offset():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (600, 3)), columns=["x", "z", "base"])
    latent = 0.6 + 2 * data.x * data.z + data.base
    data["y"] = np.maximum(latent + rng.normal(0, 0.3, 600), 0)
    idata = short("censored(y, left=0) ~ te(x, z, k=5) + offset(base)", data, model="tobit")
    found = bqr.predict(idata)
    assert found["lower"].min() == 0
    is_seen = latent.to_numpy() > 0.3
    assert np.mean(distances(idata, data[is_seen], latent[is_seen].to_numpy()) < 2) > 0.8
    assert "at quantile 0.5" in bqr.plot.smooths(idata)[0].get_title()
    plt.close("all")


@pytest.mark.slow
def test_many_fixed_effects_give_the_classical_slope_and_stay_out_of_the_summary():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(210), 6)
    x = rng.normal(size=1260) + (effects := rng.normal(size=210)[group])
    data = pd.DataFrame({"g": group, "x": x, "y": x + 3 * effects + rng.normal(size=1260)})
    idata = short("y ~ x + C(g)", data)
    table = bqr.summary(idata).loc[0.5]
    assert table.index.tolist() == ["Intercept", "x"]
    classical = quantile_regression(np.column_stack([x, np.eye(210)[group]]), data.y.values, 0.5)[0]
    assert abs(table["mean"]["x"] - classical) < 1.5 * table["sd"]["x"]
    # Least squares would have 0.031, and the median 0.039.
    assert 0.025 < table["sd"]["x"] < 0.05
    assert np.mean(distances(idata, data[::6], (x + 3 * effects)[::6]) < 2) > 0.85
    with pytest.raises(bqr.InputError, match="category '999'"):
        bqr.predict(idata, {"g": [999], "x": [0]})


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "most"), [("horseshoe", 0.55), ("lasso", 1.5)])
def test_more_terms_than_rows_keep_their_prior_in_the_regressor(prior, most):
    """The errors' own mean size is 0.4. A plane through every row would have 2.4."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1060, 100))
    y = x[:, :3] @ [3, -2, 2] + rng.normal(0, 0.5, 1060)
    regressor = BayesianQuantileRegressor(
        model=Laplace(prior=prior), chains=1, draws=300, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        regressor.fit(x[:60], y[:60])
    assert np.abs(regressor.predict(x[60:]) - y[60:]).mean() < most
    table = bqr.summary(regressor.idata_)
    assert table.attrs["interval"] == "calibrated"
    assert table.index[-1] == (0.5, "shrinkage")


@pytest.mark.slow
def test_a_gross_outlier_changes_little_and_a_point_mass_warns(fit):
    data, usual = pupils(), bqr.summary(fit).loc[0.5].iloc[:4]
    table = bqr.summary(short(FORMULA, data.assign(y=data.y.mask(data.index == 3, 1e7)))).loc[0.5]
    assert (abs(table["mean"].iloc[:4] - usual["mean"]) < usual["sd"]).all()
    np.testing.assert_allclose(table["sd"].iloc[:4], usual["sd"], rtol=0.5)
    heaped = short(FORMULA, data.assign(y=np.minimum(data.y, -1)))
    assert "rows tied at -1" in heaped["posterior"].attrs["warnings"]


def test_an_offset_is_a_known_part_of_a_linear_quantile(data):
    shifted = data.assign(y=data.y + np.log(data.limit))
    plain = bqr.fit("y ~ x + group", data, seed=0)
    idata = bqr.fit("y ~ x + group + offset(log(limit))", shifted, seed=0)
    np.testing.assert_allclose(bqr.summary(idata)["mean"], bqr.summary(plain)["mean"], atol=1e-6)
    expected = bqr.predict(plain, data).to_numpy() + np.log(data[["limit"]].to_numpy())
    np.testing.assert_allclose(bqr.predict(idata, data), expected, atol=1e-6)
