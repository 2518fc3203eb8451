"""Average effects, and answers on the response's original scale."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.data.transform import Transform
from tests.conftest import simulate
from tests.paths import FORMATS

NEW = {"x": [0.5, 3.0], "group": ["b", "a"]}
pytestmark = pytest.mark.xdist_group("laplace questions")


@pytest.fixture(scope="module")
def logged():
    data = simulate().assign(wage=lambda rows: np.exp(rows["y"] / 4))
    return bqr.fit("log(wage) ~ I(x**2):group", data, quantiles=[0.25, 0.75], seed=0)


def test_a_linear_terms_effect_is_its_coefficient(laplace):
    table = bqr.summary(laplace).iloc[:, :5]
    for variable, term in (("x", "x"), ("group", "group[T.b]")):
        expected = table.xs(term, level="term", drop_level=False)
        pd.testing.assert_frame_equal(bqr.effects(laplace, variable), expected, rtol=1e-6)


def test_a_slope_is_averaged_through_an_interaction_and_a_power(logged, data):
    beta = bqr.summary(logged).loc[0.25, "mean"].to_numpy()[1:]
    slopes = 2 * data["x"] * beta[(data["group"] == "b").astype(int)]
    by_group = bqr.effects(logged, "x", by="group").loc[0.25, "mean"]["x"]
    np.testing.assert_allclose(by_group, slopes.groupby(data["group"]).mean(), rtol=1e-5)
    some = bqr.effects(logged, "x", data=data[:9]).loc[(0.25, "x"), "mean"]
    assert some == pytest.approx(slopes[:9].mean(), rel=1e-5)


def test_an_effect_in_original_units_is_that_of_the_predictions(logged, data):
    both = [data.assign(group=level) for level in "ab"]
    before, after = (bqr.predict(logged, x, draws=True, scale="original") for x in both)
    gaps, found = (after - before).mean("row"), bqr.effects(logged, "group", scale="original")
    np.testing.assert_allclose(found["mean"], gaps.mean(["chain", "draw"]))
    np.testing.assert_allclose(found["sd"], gaps.std(["chain", "draw"], ddof=1))
    ends = np.quantile(gaps, [0.025, 0.975], axis=(0, 1))
    np.testing.assert_allclose(found[["lower", "upper"]].T, ends)


def test_a_limit_flattens_the_average_slope(tobit):
    slopes = bqr.summary(tobit)["mean"].xs("x", level="term").to_numpy()
    assert (bqr.effects(tobit, "x")["mean"] / slopes).between(0.5, 0.99).all()


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
@pytest.mark.parametrize("name", ["density-scale", "terms", "bs-cluster", "loose"])
def test_a_curves_effect_is_the_slope_of_its_predictions(name):
    idata = bqr.load(FORMATS / f"version-6-{name}.nc")
    rows = pd.DataFrame({"x": [1.0, 2.5], "z": 15.0, "band": "low", "site": 3})
    low, high = (
        bqr.predict(idata, rows.assign(x=rows["x"] + h), rearrange=False)["mean"]
        for h in (-1e-4, 1e-4)
    )
    expected = ((high - low) / 2e-4).groupby("quantile").mean()
    np.testing.assert_allclose(bqr.effects(idata, "x", data=rows)["mean"], expected, rtol=1e-4)


def test_a_date_has_a_slope_per_day_and_a_jump_has_none(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * data["x"], "D")
    idata = bqr.fit("y ~ day + I(limit > 1.5)", data, seed=0)
    slope = bqr.summary(idata).loc[(0.5, "day"), "mean"]
    assert bqr.effects(idata, "day")["mean"].item() == pytest.approx(slope, rel=1e-5)
    with pytest.raises(bqr.InputError, match="jumps, so 'limit' has no slope"):
        bqr.effects(idata, "limit")
    with pytest.raises(bqr.InputError, match="Give a table that has it as `data`"):
        bqr.effects(idata, "day", by="group")


def test_quantiles_and_probabilities_pass_through_the_logarithm(logged):
    for call in (bqr.predict, lambda *x, **y: bqr.percentiles(*x, [0.3], quantile=0.25, **y)):
        np.testing.assert_allclose(call(logged, NEW, scale="original"), np.exp(call(logged, NEW)))
    wages, original = np.array([1.5, 2.5]), {"scale": "original"}
    survival, density = (
        partial(x, logged, NEW, quantile=0.25) for x in (bqr.survival, bqr.density)
    )
    expected = survival(np.log(wages))
    np.testing.assert_allclose(survival(wages, **original), expected)
    expected = density(np.log(wages)) / np.tile(wages, 2)[:, None]
    np.testing.assert_allclose(density(wages, **original), expected)
    ends = survival([-1, 0, 2], **original)["mean"].unstack()
    assert (ends[[-1, 0]] == 1).all(axis=None)
    drawn, logs = (bqr.sample_predictive(logged, seed=0, **x) for x in (original, {}))
    for group in ("posterior_predictive", "observed_data"):
        np.testing.assert_allclose(drawn[group]["y"], np.exp(logs[group]["y"]))


def transform_of(left):
    rows = {"y": [0.1, 0.2, 0.6, 0.9, 0.4], "x": [1, 2, 4, 3, 7], "died": [1, 1, 0, 1, 1]}
    design = build_design(f"{left} ~ 1", rows)
    return Transform.of(design.formula, design.frame, "original"), design


@pytest.mark.parametrize(
    "left",
    [
        *("y", "log10(y)", "np.log1p(y)", "log(2 * y + 1)", "np.sqrt(y)", "I(y**3 / 5 - 1)"),
        *("scale(log(y))", "np.arcsinh(y)", "log(y / (1 - y))", "np.power(y, 0.3)", "exp(y)"),
        "censored(log(y), event=died)",
    ],
)
def test_a_rising_transform_is_undone(left):
    transform, design = transform_of(left)
    y, fitted = design.frame["y"].to_numpy(), design.response.value
    np.testing.assert_allclose(transform.to_original(fitted), y)
    values, slopes = transform.to_model(y)
    np.testing.assert_allclose(values, fitted, atol=1e-12)
    np.testing.assert_allclose(slopes, (transform.to_model(y + 1e-7)[0] - values) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize(
    ("left", "reason"),
    [
        ("I(-y)", "reverses the order"),
        ("I(1 / y)", "reverses the order"),
        ("I((y - 0.5)**2)", "different responses can give it the same value"),
        ("np.abs(y)", "no inverse"),
        ("log(y / x)", "several columns"),
    ],
)
def test_any_other_is_refused(left, reason):
    with pytest.raises(bqr.InputError, match=reason):
        transform_of(left)


@pytest.mark.parametrize("given", ["column", "values"])
def test_rows_weigh_the_same_in_any_table(given, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "a": np.resize(["u", "v"], 400)})
    data["w"], data["half"] = np.where(data.a == "u", 9, 1), data.index < 200
    data["y"] = np.where(data.a == "u", 1, 5) * data.x + 0.1 * rng.normal(size=400)
    weights = "w" if given == "column" else data.w.to_numpy()
    idata = bqr.fit("y ~ x * a", data, quantiles=0.5, sampling_weights=weights, seed=0)
    bqr.save(idata, tmp_path / "fit.nc")
    idata, other = bqr.load(tmp_path / "fit.nc"), data.assign(x=0.0).reset_index(drop=True)
    own = bqr.effects(idata, "x")["mean"].item()
    assert own == pytest.approx(1.4, abs=0.05)
    for table in [data, data[::-1], data[100:]] + [other] * (given == "column"):
        np.testing.assert_allclose(bqr.effects(idata, "x", data=table, by="half")["mean"], own)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("log(x)", lambda x: 1 / x),
        ("np.sqrt(x)", lambda x: 0.5 / x**0.5),
        ("I(1 / x)", lambda x: -(x**-2)),
    ],
)
def test_a_slope_is_exact_over_many_orders_of_magnitude(term, slope):
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-6, 4, 240)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(
            f"y ~ {term}", {"x": x, "y": np.log(x) + rng.normal(size=240)}, quantiles=0.5, seed=0
        )
    expected = bqr.summary(idata)["mean"].iloc[1] * slope(x).mean()
    assert bqr.effects(idata, "x")["mean"].item() == pytest.approx(expected, rel=2e-3)


def test_an_infinite_slope_is_refused(data):
    idata = bqr.fit("y ~ np.sqrt(x)", data.assign(x=data.x.round(1)), quantiles=0.5, seed=0)
    with pytest.raises(bqr.InputError, match="infinitely steep where 'x' is 0"):
        bqr.effects(idata, "x")


def test_rows_without_weights_count_equally_with_a_warning(data):
    idata = bqr.fit("y ~ x * group", data, quantiles=0.5, sampling_weights="limit", seed=0)
    with pytest.warns(bqr.DataWarning, match="its rows count equally. Add 'limit'"):
        found = bqr.effects(idata, "x", data=NEW)
    pd.testing.assert_frame_equal(found, bqr.effects(idata, "x", data=NEW | {"limit": 3}))


@pytest.mark.parametrize("unit", ["D", "h", "s"])
def test_the_slope_of_a_duration_is_per_day(data, unit):
    idata = bqr.fit("y ~ t", data.assign(t=pd.to_timedelta(data.x, unit)), quantiles=0.5, seed=0)
    expected = bqr.summary(idata)["mean"].iloc[1]
    assert bqr.effects(idata, "t")["mean"].item() == pytest.approx(expected, rel=1e-5)
