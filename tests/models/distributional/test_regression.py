"""Whole fits against known truths. A tolerance is in posterior sds."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import registry
from bqr_jax.plot.canvas import Sheets
from bqr_jax.sklearn import BayesianQuantileRegressor
from tests.agreement import Z

LEVELS, GRID = np.array([0.03, 0.5, 0.97]), np.array([0.1, 0.5, 0.9])
slow, together = pytest.mark.slow, pytest.mark.xdist_group("distributional")


def fit(formula, data, **options):
    return bqr.fit(formula, data, model="distributional", seed=0, **options)


def sample(quantile):
    x, levels = np.random.default_rng(0).random((2, 600))
    return pd.DataFrame({"x": x, "y": quantile(x, levels)})


def assert_near(idata, quantile, levels=LEVELS):
    draws = bqr.predict(idata, {"x": GRID}, quantiles=levels, draws=True).values
    gaps = draws.mean(axis=(0, 1)) - quantile(GRID, levels[:, None])
    assert (abs(gaps) <= Z * draws.std(axis=(0, 1))).all()
    return draws


def spreading(x, levels):
    return np.sin(6 * x) + np.exp(x - 1.5) * stats.norm.ppf(levels)


@pytest.fixture(scope="module")
def curved():
    return fit("y ~ s(x)", sample(spreading), quantiles=LEVELS)


@slow
@together
def test_a_curve_with_changing_spread_and_its_effects(curved):
    assert (np.diff(assert_near(curved, spreading), axis=2) > 0).all()
    x = sample(spreading)["x"].to_numpy()
    slopes = (spreading(x + 1e-6, LEVELS[:, None]) - spreading(x, LEVELS[:, None])).mean(
        axis=1
    ) / 1e-6
    effects = bqr.effects(curved, "x")
    assert (abs(effects["mean"] - slopes) < Z * effects["sd"]).all()
    tests = bqr.hypothesis(curved)["p_value"]
    assert max(tests["location", "s(x)"], tests["scale", "s(x)"]) < 1e-4 < tests["skew", "s(x)"]
    assert bqr.hypothesis(curved, across=True)["p_value"].item() < 1e-4


@slow
@together
def test_the_centile_chart_names_its_curves_and_each_part_has_a_panel(curved):
    chart = bqr.plot.fan(curved, quantiles=[0.03, 0.25, 0.5, 0.75, 0.97], ax=Sheets())
    named = sorted((text.xy[1], text.get_text()) for text in chart.texts)
    assert [name for _, name in named] == ["3%", "25%", "50%", "75%", "97%"]
    titles = [ax.get_title() for ax in bqr.plot.smooths(curved, ax=Sheets())]
    assert titles == ["s(x)", "scale: s(x)", "skew: s(x)"]


@slow
@together
def test_a_stray_response_changes_nothing(curved):
    data = sample(spreading)
    data.loc[0, "y"] = 9999
    assert_near(found := fit("y ~ s(x)", data), spreading, np.array([0.001, 0.5, 0.999]))
    tails = [each["posterior"]["tail"] for each in (curved, found)]
    assert abs(tails[0].mean() - tails[1].mean()) < tails[0].std()


@slow
@together
def test_two_peaks_show():
    rng = np.random.default_rng(0)
    data = sample(
        lambda x, u: np.sin(6 * x) + np.where(u < 0.6, -1, 1) + 0.35 * rng.normal(size=600)
    )
    heights = bqr.density(fit("y ~ s(x)", data), {"x": [np.pi / 6]}, [-1, 0, 1])
    assert heights["upper"].iloc[1] < heights["lower"].iloc[[0, 2]].min() / 2


@slow
def test_a_heap_of_zeros_has_its_own_probability():
    def claims(x, levels):
        zeros = 0.95 - 0.5 * x
        return stats.lognorm.ppf(((levels - zeros) / (1 - zeros)).clip(0), 1, scale=np.exp(4 + x))

    idata = fit("y ~ s(x)", sample(claims))
    assert assert_near(idata, claims, np.array([0.1, 0.97])).min() == 0
    zeros = bqr.cdf(idata, {"x": GRID}, [0])
    assert (abs(zeros["mean"] - (0.95 - 0.5 * GRID)) < zeros["upper"] - zeros["lower"]).all()
    assert list(bqr.table(idata)) == ["location", "scale", "skew", "heap"]


@slow
def test_three_parts_with_offsets_groups_and_clusters(tmp_path):
    rng, g = np.random.default_rng(0), np.arange(600) % 40
    x, known, shift = rng.normal(size=(3, 600))
    shared = rng.normal(size=20)[g // 2] + 0.3 * rng.normal(size=40)[g]
    y = 2 * x + shift + shared + np.exp(0.5 * x + known) * rng.normal(size=600) * 0.3
    data = pd.DataFrame(
        {"y": y, "x": x, "se": np.exp(known) / 100, "shift": shift, "g": g, "t": g // 2 % 2}
    )
    formula = "y ~ x + t + offset(shift) + (1 | g) | x + offset(log(se)) | 1"
    idata = fit(formula, data, cluster=g // 2)
    table, chains = (
        bqr.summary(idata, interval=x).droplevel("quantile") for x in ("auto", "posterior")
    )
    for term, truth in {
        "location: x": 2,
        "location: t": 0,
        "scale: x": 0.5,
        "scale: Intercept": np.log(30),
    }.items():
        assert abs(table.loc[term, "mean"] - truth) < Z * table.loc[term, "sd"]
    slopes = table.loc[["location: Intercept", "location: x", "location: t"], "mean"]
    average = slopes @ [1, x.mean(), 0.5] + shift.mean() + idata["posterior"]["1 | g"].mean().item()
    assert table.loc["average row", "mean"] == pytest.approx(average)
    # Each cluster is two groups with nearly one effect, which doubles the variance between them.
    assert 1.2 < table.loc["location: t", "sd"] / chains.loc["location: t", "sd"] < 1.8

    bqr.save(idata, tmp_path / "fit.nc")
    new = data[:3].assign(g=[0, 1, 99])
    pd.testing.assert_frame_equal(
        bqr.predict(bqr.load(tmp_path / "fit.nc"), new), bqr.predict(idata, new)
    )
    assert len(bqr.plot.groups(idata, ax=Sheets())) == 1
    assert "quantile" not in bqr.single_quantile(idata)["posterior"].dims


def test_later_parts_inherit_the_locations_terms_without_constraints_or_offsets(data):
    formula = 'y ~ s(x, monotone="increasing") + group + offset(limit)'
    parts = registry.prepare(bqr.models.Distributional(), f"{formula} | limit", data).parts
    assert parts["scale"][0].labels == ["Intercept", "limit"]
    assert (len(parts["scale"]), parts["skew"][0].labels) == (1, ["Intercept", "group[T.b]"])
    assert [part[1].smooth.direction for part in (parts["location"], parts["skew"])] == [1, 0]


@pytest.mark.parametrize(
    ("formula", "model", "words"),
    [
        ("y ~ x | x | x", "polya_tree", "a second |.*skew"),
        ("y ~ x | x | x | x", "distributional", "must have the form"),
        ("y ~ x | 0 + x", "distributional", "needs an intercept"),
    ],
)
def test_parts_that_a_model_lacks_are_refused(data, formula, model, words):
    with pytest.raises(bqr.InputError, match=words):
        bqr.fit(formula, data, model=model)


@slow
@together
def test_it_is_scored_stacked_and_gives_prediction_intervals(curved):
    data = sample(spreading)
    fits = {"whole": curved, "line": bqr.fit("y ~ x", data, seed=0)}
    assert bqr.compare(fits, quantiles=0.5)["check_loss"].idxmin() == ("whole", 0.5)
    assert bqr.stack(fits).weights["whole"] > 0.9
    lower, upper = bqr.prediction_interval(curved, data, level=0.8).to_numpy().T
    new = bqr.sample_predictive(curved, seed=0)["posterior_predictive"]["y"].values
    # The interval is read from a part of the draws, and the rows' errors are independent.
    assert ((lower < new) & (new < upper)).mean() == pytest.approx(0.8, abs=0.01)
    assert abs(((lower < data["y"]) & (data["y"] < upper)).mean() - 0.8) < Z * np.sqrt(0.16 / 600)


@slow
@together
def test_its_log_density_its_prior_and_the_regressor(curved):
    data = sample(spreading)
    logdensity, start, to_parameters = bqr.log_density("y ~ s(x)", data, model="distributional")
    with jax.enable_x64(True):
        assert jax.jit(logdensity)(start) > jax.jit(logdensity)(start + 3)
    found, posterior = to_parameters(start), curved["posterior"]
    assert set(found) == set(posterior)
    assert abs(found["scale"].item() - posterior["scale"].mean()) < Z * posterior["scale"].std()
    prior = bqr.sample_prior("y ~ s(x)", data, model="distributional", draws=200, seed=0)
    assert np.isfinite(prior["prior_predictive"]["y"]).all()

    regressor = BayesianQuantileRegressor(quantile=0.9, model="distributional", random_state=0)
    rows = sample(lambda x, levels: x + stats.norm.ppf(levels))
    below = rows["y"] < regressor.fit(rows[["x"]], rows["y"]).predict(rows[["x"]])
    assert abs(below.mean() - 0.9) < Z * np.sqrt(0.09 / 600)
