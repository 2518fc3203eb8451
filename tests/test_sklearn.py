"""The scikit-learn regressor. Most fits have 60 rows, and so reuse what the checks compiled."""

import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import bqr_jax as bqr
from bqr_jax.models import Laplace, Normal
from bqr_jax.sklearn import BayesianQuantileRegressor
from tests.agreement import Z, assert_same_distribution, columns

pytestmark = pytest.mark.xdist_group(__name__)

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(0, 4, (60, 2)), range(100, 160), ["age (years)", "dose"])
y = (1 + X @ [2, -1] + rng.normal(size=60)).rename("outcome")
FORMULA = "outcome ~ `age (years)` + dose"


def regressor(**options):
    return BayesianQuantileRegressor(**{"random_state": 0} | options)


def terms(fitted):
    return bqr.summary(fitted.idata_).index.get_level_values("term").tolist()


@pytest.fixture(scope="module")
def fitted():
    return regressor(quantile=0.7).fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning", "ignore::bqr_jax.DataWarning")
@parametrize_with_checks([BayesianQuantileRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_is_the_fit_with_that_seed_under_the_users_names(fitted):
    idata = bqr.fit(FORMULA, X.join(y), quantiles=0.7, seed=0)
    table, predicted = bqr.summary(idata), bqr.predict(idata, X, level=0.8)
    pd.testing.assert_frame_equal(bqr.summary(fitted.idata_), table)
    np.testing.assert_allclose([fitted.intercept_, *fitted.coef_], table["mean"])
    assert fitted.idata_["observed_data"]["row"].values.tolist() == X.index.tolist()

    restored = pickle.loads(pickle.dumps(fitted))
    found = np.column_stack(restored.predict(X, return_interval=True, level=0.8))
    np.testing.assert_allclose(found, predicted[["mean", "lower", "upper"]])


def test_the_score_is_the_share_of_check_loss_removed(fitted):
    ours = mean_pinball_loss(y, fitted.predict(X), alpha=0.7)
    best_constant = min(mean_pinball_loss(y, np.full(60, value), alpha=0.7) for value in y)
    assert fitted.score(X, y) == pytest.approx(1 - ours / best_constant)


@pytest.mark.slow
def test_weights_count_copies():
    """scikit-learn's own check has more features than rows, so it never reaches the sampler."""
    weights = np.where(y > 1 + X @ [2, -1], np.arange(60) % 4, np.arange(60) % 2)
    weights[np.cumsum(weights) > 64] = 0
    copies = X.index.repeat(weights)
    weighted = regressor().fit(X, y, sample_weight=weights)
    repeated = regressor(random_state=1).fit(X.loc[copies], y.loc[copies])
    assert_same_distribution(columns(weighted.idata_), columns(repeated.idata_))


@pytest.mark.slow
def test_without_an_intercept():
    fitted = regressor(fit_intercept=False).fit(X.to_numpy(), y - 1)
    table = bqr.summary(fitted.idata_)
    assert (terms(fitted), fitted.intercept_) == (["x0", "x1"], 0)
    assert (abs(fitted.coef_ - [2, -1]) < Z * table["sd"]).all()


@pytest.mark.slow
def test_a_pipeline_with_every_dummy_and_a_constant():
    frame = pd.DataFrame({"site": np.resize(["a", "b"], 60), "one": 1.0, "dose": X.dose})
    encoder = make_column_transformer(
        (OneHotEncoder(), ["site"]), remainder="passthrough", sparse_threshold=1
    )
    with pytest.warns(bqr.DataWarning, match="Left out 'x1', 'x2', as constant or collinear"):
        pipeline = make_pipeline(encoder, regressor()).fit(frame, y)
    assert (pipeline[-1].coef_ == 0).tolist() == [False, True, True, False]

    frame = frame.assign(a=1.0 * (frame.site == "a"), y=y)
    expected = bqr.predict(bqr.fit("y ~ a + dose", frame, seed=0))
    found = pipeline.predict(frame[["site", "one", "dose"]], return_interval=True)
    np.testing.assert_allclose(np.column_stack(found), expected[["mean", "lower", "upper"]])


@pytest.mark.slow
def test_cross_validation_prefers_the_prior_that_lets_the_data_speak():
    with pytest.warns(bqr.FitWarning, match="the prior overrules the data"):
        models = [Laplace(prior=Normal(-5, 0.01)), "laplace"]
        search = GridSearchCV(regressor(), {"model": models}, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {"model": "laplace"}
    assert search.best_score_ == pytest.approx(cross_val_score(regressor(), X, y, cv=3).mean())


@pytest.mark.slow
def test_tobit_takes_limits_and_predicts_within_them():
    fitted = regressor(model="tobit", limits=(1, None)).fit(X, y.clip(1))
    assert (abs(fitted.coef_ - [2, -1]) < Z * bqr.summary(fitted.idata_)["sd"].iloc[1:]).all()
    assert fitted.idata_["posterior"].attrs["formula"].startswith("censored(`outcome`, left=1.0)")
    assert (
        np.min(np.column_stack(fitted.predict(X, return_interval=True)), axis=0).tolist() == [1] * 3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_a_curved_model_predicts_and_has_no_coefficients():
    x = np.linspace(-2, 2, 60)[:, None]
    parabola = x[:, 0] ** 2 + 0.2 * np.random.default_rng(0).normal(size=60)
    fitted = regressor(model="density", chains=1, draws=100, warmup=100).fit(x, parabola)
    found, bounds = fitted.predict([[-1.5], [0], [1.5]], return_interval=True)
    assert (abs(found - [2.25, 0, 2.25]) < Z * np.ptp(bounds, axis=1) / 3.92).all()
    assert found[1] < min(found[0], found[2]) - 1
    with pytest.raises(AttributeError, match="have no coefficients"):
        _ = fitted.coef_


@pytest.mark.parametrize(
    ("names", "response", "expected"),
    [
        (["y", "Intercept"], None, ["y", "Intercept_"]),
        (["1", "a`b\\"], "1", ["1_", "a'b/"]),
        (["a:b", "log"], "a:b", ["a:b", "log"]),
    ],
)
def test_awkward_names_change_no_number(fitted, names, response, expected):
    renamed = regressor(quantile=0.7).fit(X.set_axis(names, axis=1), y.rename(response))
    assert terms(renamed)[1:] == expected
    np.testing.assert_allclose(renamed.coef_, fitted.coef_)


@pytest.mark.parametrize(
    ("rows", "values", "cause"),
    [
        (2, y, r"too few rows \(2\)"),
        (60, 0 * y + 3, "y is 3 in every row"),
        (60, 1 + X @ [2, -1], "reproduce y exactly"),
    ],
)
def test_a_plane_through_every_row_is_given_with_a_warning(rows, values, cause):
    with pytest.warns(bqr.FitWarning, match=cause):
        fitted = regressor().fit(X[:rows], values[:rows])
    assert fitted.idata_ is None
    np.testing.assert_allclose(fitted.predict(X[:rows]), values[:rows])
    with pytest.raises(bqr.InputError, match="no posterior"):
        fitted.predict(X, return_interval=True)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"quantile": 90}, None, "write 0.9"),
        ({"quantile": [0.1, 0.9]}, None, "strictly between"),
        ({"model": "laplase"}, None, "Did you mean 'laplace'"),
        ({"model": "tobit"}, None, "censoring comes from `limits`"),
        ({"model": "joint", "fit_intercept": False}, None, "intercept from `fit_intercept`"),
        ({"limits": (3, 1)}, None, "in rising order"),
        ({"limits": 0}, None, r"must be \(left, right\)"),
        ({"fit_intercept": "no"}, None, "True or False"),
        ({"random_state": -1}, None, "`random_state` must be"),
        ({}, np.full(60, np.nan), "holds NaN"),
        ({}, np.full(60, -1), "cannot be negative"),
    ],
)
def test_bad_input(options, weights, message):
    with pytest.raises(bqr.InputError, match=message):
        regressor(**options).fit(X, y, sample_weight=weights)


def test_the_import_says_how_to_get_scikit_learn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "bqr_jax.sklearn")
    with pytest.raises(ImportError, match=r'pip install "\.\[sklearn\]"'):
        importlib.import_module("bqr_jax.sklearn")
