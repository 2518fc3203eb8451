"""Sampling weights and series: intervals allow for them, and a fit that was not told warns."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.data.dependence import Dependence, variance_inflation
from bqr_jax.data.design import build_design
from bqr_jax.results import independence
from tests.agreement import Z, sandwich_tolerance
from tests.designs import SCENARIOS

pytestmark = pytest.mark.xdist_group(__name__)


def survey():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = 1 + x + rng.normal(size=600)
    return pd.DataFrame({"x": x, "y": y, "w": (3000 * rng.lognormal(0, 0.7, 600)).round()})


def series():
    return SCENARIOS["series"].simulate(np.random.default_rng(0), 600)


def test_sampling_weights_give_the_error_of_their_effective_rows_whatever_their_size(tmp_path):
    data = survey()
    idata = bqr.fit("y ~ x", data, sampling_weights="w", seed=0)
    table, count = bqr.summary(idata), data.w.sum() ** 2 / (data.w**2).sum()
    # The density is measured from about twice the root of that many rows.
    tolerance = np.hypot(Z / np.sqrt(2 * count**0.5), sandwich_tolerance(table))
    assert (abs(np.log(table["sd"] / np.sqrt(np.pi / 2 / count))) < tolerance).all()
    scaled = bqr.fit("y ~ x", data, sampling_weights=data.w / 4096, seed=0)
    pd.testing.assert_frame_equal(bqr.summary(scaled), table)
    bqr.save(idata, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.summary(bqr.load(tmp_path / "fit.nc")), table)


def test_independent_rows_have_the_variance_of_clusters_of_one():
    data, scores = survey(), np.random.default_rng(1).normal(size=(600, 2))
    alone, clustered = (
        Dependence.of(
            build_design("y ~ x", data, cluster=cluster, sampling_weights="w"), scores[:, 0]
        ).variance(scores)
        for cluster in (None, np.arange(600))
    )
    np.testing.assert_allclose(clustered, alone * 600 / 599)


@pytest.mark.parametrize(
    ("weights", "is_doubtful"),
    [
        (lambda w: w, True),
        (lambda w: w + 0.5, True),
        (lambda w: w / w.mean(), True),
        (lambda w: 0 * w + 0.1, True),
        (lambda w: 1 + w % 3, False),
    ],
    ids=["whole", "fractional", "normalised", "small", "counts"],
)
def test_weights_that_look_like_a_surveys(weights, is_doubtful):
    design = build_design("y ~ x", survey(), weights(survey().w))
    assert any("sampling_weights" in each for each in independence.weights(design)) == is_doubtful


def test_a_frequency_table_and_split_copies_are_counts():
    table = survey().round().groupby(["x", "y"]).size().mul(50).rename("count").reset_index()
    assert not list(independence.weights(build_design("y ~ x", table, "count")))
    copies = pd.concat([survey()] * 10)
    assert not list(independence.weights(build_design("y ~ x", copies, np.full(6000, 0.1))))


def test_the_variance_of_an_autoregressions_sum():
    values = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=100_000))
    design = build_design("y ~ 1", {"y": values}, time=np.arange(100_000))
    dependence = Dependence.of(design, values)
    found = dependence.variance(values[:, None]).item() / len(values)
    assert found == pytest.approx(1 / 0.2**2, rel=Z * np.sqrt(2 / dependence.score_df))
    # Its sum runs over about 40 lags.
    assert variance_inflation(values) == pytest.approx(9, rel=Z * np.sqrt(160 / len(values)))


def test_a_series_warns_without_time_and_is_wider_with_it(tmp_path):
    data = series()
    with pytest.warns(bqr.FitWarning, match="signs come in runs.*give `time`"):
        naive = bqr.summary(bqr.fit("y ~ x1 + x2", data, seed=0))
    idata = bqr.fit("y ~ x1 + x2", data.sample(frac=1, random_state=0), time="day", seed=0)
    assert (bqr.summary(idata)["sd"] > 1.3 * naive["sd"]).all()
    bqr.save(idata, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.summary(bqr.load(tmp_path / "fit.nc")), bqr.summary(idata))


def test_a_table_that_is_sorted_or_has_copies_shows_no_runs():
    data = survey()
    for table in (data.sort_values("y"), data.loc[data.index.repeat(3)], data):
        fitted = 1 + table.x.values[None]
        assert not list(independence.runs(build_design("y ~ x", table), [0.5], fitted))


def test_time_orders_the_rows_within_a_few_clusters():
    data = series().assign(site=np.arange(600) // 200, week=np.arange(600) % 200)
    scores = data[["x1"]].to_numpy()
    whole, parts = (
        Dependence.of(build_design("y ~ x1", data, cluster=cluster, time=time), scores[:, 0])
        for cluster, time in ((None, "day"), ("site", "week"))
    )
    np.testing.assert_allclose(parts.variance(scores), whole.variance(scores))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "group"}, "numbers or dates, but 'group' holds text"),
        ({"time": np.zeros(240)}, "the same in every row"),
        ({"sampling_weights": -np.ones(240)}, "cannot be negative"),
        ({"time": "x", "model": "joint"}, "cannot allow for `time`"),
        ({"sampling_weights": "limit", "model": "density"}, "cannot allow for `sampling_weights`"),
    ],
)
def test_bad_input(data, arguments, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit("y ~ x", data, **arguments)


@pytest.mark.slow
def test_the_command_line_and_batches_take_them_too(tmp_path):
    data = series().assign(w=survey().w, half=np.arange(600) // 300)
    data.to_csv(path := tmp_path / "days.csv", index=False)
    flags = ["--time", "day", "--sampling-weights", "w", "--seed", "0", "--by", "half"]
    assert main(["fit", str(path), "y ~ x1", *flags, "--summary", str(tmp_path / "out.csv")]) == 0
    found = pd.read_csv(tmp_path / "out.csv")["sd"].to_numpy()[:2]
    alone = bqr.summary(bqr.fit("y ~ x1", data[:300], time="day", sampling_weights="w", seed=0))
    np.testing.assert_allclose(found, alone["sd"], rtol=sandwich_tolerance(alone, alone))


def test_a_censored_series_shows_its_runs_unless_it_is_sorted_by_the_event():
    data = series().assign(y=lambda each: each.y - 1 - each.x1 - each.x2)
    for table, is_shown in (
        (data, True),
        (data.sort_values("y", key=np.sign, kind="stable"), False),
    ):
        design = build_design("censored(y, left=0) ~ 1", table)
        assert any(independence.runs(design, [0.7], np.full((1, 600), 0.52))) == is_shown


def test_a_series_of_few_times_warns(data):
    with pytest.warns(bqr.FitWarning, match="only 6 distinct times"):
        bqr.fit("y ~ x", data, time=np.arange(240) % 6, seed=0)
