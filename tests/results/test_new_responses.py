"""Prediction intervals and stacks."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.results import left_out
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack
from tests.conftest import simulate
from tests.paths import FORMATS

NEW = {"x": [0.5, 3.0], "group": ["b", "a"], "limit": [1.0, 2.0]}
pytestmark = pytest.mark.xdist_group("laplace questions")


@pytest.fixture(scope="module")
def stack(laplace):
    """The second fit lacks `x`, which matters most, and has its rows in another order."""
    rows = simulate()[::-1]
    poor = bqr.fit("y ~ limit + group", rows, quantiles=[0.25, 0.5, 0.75], seed=0)
    return bqr.stack({"poor": poor, "good": laplace})


def test_leaving_a_row_out_moves_its_prediction_as_a_new_fit_does(laplace, data):
    whole = bqr.predict(laplace, quantiles=0.75, interval="posterior")["mean"].to_numpy()
    (found,), _ = left_out.predictions(Fit.of(laplace).working, [0.75])
    row = abs(found - whole).argmax()
    again = bqr.fit("y ~ x + group", data.drop(data.index[row]), quantiles=0.75, seed=1)
    draws = bqr.predict(again, data[row : row + 1], draws=True, interval="posterior")
    # Each of the two has an effective size of at least 1,000.
    error = 4 * float(draws.std()) * (2 / 1000) ** 0.5
    assert abs(found[row] - draws.mean()) < error < abs(whole[row] - draws.mean())


def test_the_interval_leaves_the_right_share_of_left_out_rows_on_each_side(laplace, data):
    ends = bqr.prediction_interval(laplace, data, level=0.5)
    fitted = bqr.predict(laplace, quantiles=[0.25, 0.75])["mean"].to_numpy().reshape(-1, 2)
    moved = left_out.predictions(Fit.of(laplace), [0.25, 0.75]).predictions.T + (ends - fitted)
    beyond = (data["y"] < moved["lower"]).sum(), (data["y"] > moved["upper"]).sum()
    assert beyond == (60, 60)
    assert ends.index.equals(data.index.rename("row"))


def test_censored_rows_do_not_pull_the_interval_in(data):
    data["stop"] = np.random.default_rng(0).uniform(2, 8, len(data))
    data = data.assign(seen=data[["y", "stop"]].min(axis=1), event=data["y"] < data["stop"])
    idata = bqr.fit("censored(seen, event=event) ~ x + group", data, quantiles=[0.25, 0.75], seed=0)
    above = (data["y"] > bqr.prediction_interval(idata, data, level=0.5)["upper"]).sum()
    assert stats.binomtest(above, len(data), 0.25).pvalue > 0.01


def test_missing_quantiles_are_named(laplace):
    with pytest.raises(bqr.InputError, match=r"quantiles=\[0.05, 0.25, 0.5, 0.75, 0.95\]"):
        bqr.prediction_interval(laplace, NEW)


@pytest.mark.parametrize("name", ["loose", "density-scale"])
def test_a_whole_distributions_interval_is_that_of_its_mean(name):
    idata, row = bqr.load(FORMATS / f"version-6-{name}.nc"), {"x": [2.0]}
    ends = bqr.prediction_interval(idata, row, level=0.8).to_numpy()[0]
    np.testing.assert_allclose(bqr.cdf(idata, row, ends)["mean"], [0.1, 0.9], atol=1e-4)


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_a_new_group_gets_a_correction_of_its_own():
    """The saved fit's upper quantile is relabelled, so that the two make a pair."""
    fit = Fit.of(bqr.load(FORMATS / "version-6-terms.nc"))
    groups = {
        x: y.assign_coords(quantile=[0.3, 0.7]) if "quantile" in y.dims else y
        for x, y in fit.groups.items()
    }
    rows = {"x": [2.0] * 2, "z": [15.0] * 2, "band": ["low"] * 2, "site": [3, 99]}
    ends = bqr.prediction_interval(Fit(groups, fit.model), rows, level=0.4)
    known, new = ends["upper"] - ends["lower"]
    assert new > known


def test_the_weights_have_the_least_left_out_loss(stack):
    levels, y = np.array(stack.fitted_quantiles), simulate()["y"].to_numpy()
    poor, good = (left_out.predictions(x, levels).predictions for x in stack.members.values())
    grid = np.linspace(0, 1, 1001)
    losses = [
        check_loss(y - w * good - (1 - w) * poor[:, ::-1], levels[:, None]).sum() for w in grid
    ]
    assert stack.weights["good"] == pytest.approx(grid[np.argmin(losses)], abs=2e-3)
    assert stack.weights["good"] > 0.8
    assert stack.weights.sum() == pytest.approx(1)


def test_a_memorised_row_earns_no_weight(laplace, monkeypatch):
    honest, y = left_out.predictions(Fit.of(laplace), [0.25, 0.5, 0.75]), simulate()["y"].to_numpy()
    is_memorised = np.tile(np.arange(240) < 120, (3, 1))
    cheat = left_out.LeftOut(np.where(is_memorised, y, honest.predictions + 1), is_memorised)
    answers = iter([honest, cheat])
    monkeypatch.setattr(left_out, "predictions", lambda *_: next(answers))
    assert bqr.stack({"honest": laplace, "cheat": laplace}).weights["cheat"] < 0.2


def test_a_stack_predicts_and_is_saved(stack, tmp_path):
    for data in (NEW, None):
        each = (
            w * bqr.predict(stack.fits[x], data, rearrange=True) for x, w in stack.weights.items()
        )
        found = bqr.predict(stack, data)
        np.testing.assert_allclose(found, sum(each).loc[found.index])
    bqr.save(stack, tmp_path / "stack.nc")
    loaded = bqr.load(tmp_path / "stack.nc")
    pd.testing.assert_series_equal(loaded.weights, stack.weights)
    both = (bqr.prediction_interval(each, NEW, level=0.5) for each in (loaded, stack))
    pd.testing.assert_frame_equal(*both)
    with pytest.raises(bqr.InputError, match="A stack only predicts"):
        bqr.summary(stack)


def test_a_stack_of_format_1_opens():
    stack = bqr.load(FORMATS / "stack-1.nc")
    _, lower, upper = np.array(json.loads((FORMATS / "stack-1.json").read_text())).T
    assert bqr.predict(stack, {"x": [0.5, 3.0]})["mean"].between(lower, upper).all()
    assert all(Fit.of(each).is_calibrated for each in stack.fits.values())


def short(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        return bqr.fit(formula, data, quantiles=[0.1, 0.9], chains=2, draws=300, seed=0, **options)


def width(source, rows):
    ends = bqr.prediction_interval(source, rows, level=0.8)
    return (ends["upper"] - ends["lower"]).to_numpy()


@pytest.fixture(scope="module")
def pupils():
    """The schools' and rooms' effects have sds of exactly 3 and 0.3."""
    rng, room = np.random.default_rng(0), np.arange(900) // 6
    schools, rooms = (rng.permutation(stats.norm.ppf((np.arange(n) + 0.5) / n)) for n in (30, 150))
    y = 3 * schools[room // 5] + 0.3 * rooms[room] + rng.normal(size=900)
    return pd.DataFrame({"y": y, "z": rng.normal(size=900), "school": room // 5, "room": room % 5})


@pytest.mark.slow
def test_each_factor_is_known_or_new_by_itself(pupils):
    idata = short("y ~ (1 | school/room)", pupils)
    rows = pd.concat([pupils, pupils.assign(room=99), pupils.assign(school=99)])
    found = width(idata, rows).reshape(3, -1).mean(axis=1)
    # The width of 900 residuals has a standard error of 3%, and estimating the effects adds 5%.
    np.testing.assert_allclose(found, 2.563 * np.sqrt([1.09, 1.09, 10.09]), rtol=0.15)


@pytest.mark.slow
def test_a_stacks_interval_for_new_groups_ignores_the_order_of_its_fits(pupils):
    fits = {"pooled": short("y ~ z", pupils), "grouped": short("y ~ z + (1 | school)", pupils)}
    rows = {"z": [0.0, 0.0], "school": [0, 99]}
    first, second = (
        width(bqr.stack(dict(x)), rows) for x in (fits.items(), reversed(fits.items()))
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)
    assert first[1] == pytest.approx(2.563 * 10.09**0.5, rel=0.15)


@pytest.mark.parametrize("option", ["time", "cluster"])
def test_dependent_rows_are_left_out_together(option):
    """Twelve blocks have levels of their own, which five terms of the blocks' own overfit."""
    rng, block = np.random.default_rng(0), np.arange(240) // 20
    data = pd.DataFrame(rng.normal(size=(12, 5))[block], columns=list("abcde"))
    data = data.assign(block=block, y=rng.normal(size=12)[block] + 0.1 * rng.normal(size=240))
    fit = Fit.of(short("y ~ a + b + c + d + e", data, **{option: "block"}))
    inside = np.array([fit.fitted_values(at) for at in (0.1, 0.9)])
    outside, y = left_out.predictions(fit, [0.1, 0.9]).predictions, data.y.to_numpy()
    held = [((low < y) & (y < high)).mean() for low, high in (inside, outside)]
    assert held[0] > 0.75
    assert held[1] < held[0] - 0.2


def test_the_correction_is_worked_out_once(laplace, monkeypatch):
    first = bqr.prediction_interval(laplace, NEW, level=0.5)
    monkeypatch.delattr(left_out, "predictions")
    pd.testing.assert_frame_equal(bqr.prediction_interval(laplace, NEW, level=0.5), first)
    with pytest.raises(AttributeError):
        bqr.prediction_interval(laplace.isel(draw=slice(333)), NEW, level=0.5)


def test_a_stack_leaves_the_same_rows_out_of_every_fit(data):
    blocks = np.arange(len(data)) // 20
    fits = {"plain": short("y ~ x", data), "clustered": short("y ~ x", data, cluster=blocks)}
    both = bqr.stack(fits).members
    alone = left_out.predictions(both["clustered"], [0.1, 0.9], among=False).predictions
    only = Stack(both, pd.Series({"plain": 1e-9, "clustered": 1}), [0.1, 0.9])
    np.testing.assert_allclose(only.left_out([0.1, 0.9], ()), np.sort(alone, axis=0), atol=0.02)
