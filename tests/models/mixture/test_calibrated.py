"""The calibrated answer of `laplace_mixture`, its skew, and its sampling weights."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import Gamma, LaplaceMixture, registry
from bqr_jax.models.datasets import flat
from tests.designs import SCENARIOS
from tests.models import cases
from tests.models.mixture import checks, oracle

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("laplace_mixture")]


def fit(formula, data, model="laplace_mixture", **options):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        return bqr.fit(formula, data, model=model, chains=2, draws=500, seed=0, **options)


def lognormal_quantiles():
    return {"y": stats.lognorm(1).ppf((np.random.default_rng(0).permutation(200) + 0.5) / 200)}


def test_clusters_widen_the_intervals_as_they_do_in_laplace():
    data = SCENARIOS["clustered"].simulate(np.random.default_rng(0), 250)
    mixture, plain = (
        fit("y ~ x1 + x2", data, x, cluster="group") for x in ("laplace_mixture", "laplace")
    )
    own, raw = (bqr.summary(mixture, interval=kind)["sd"] for kind in ("auto", "posterior"))
    assert own[0.5, "x1"] > 1.5 * raw[0.5, "x1"]
    # Under normal errors the mixture is nearly one Laplace. Each sd has a Monte Carlo error of 8%.
    np.testing.assert_allclose(own, bqr.summary(plain)["sd"], rtol=0.35)


def test_the_median_of_skewed_errors_is_right_and_their_density_warns():
    idata = fit("y ~ 1", lognormal_quantiles())
    row = bqr.summary(idata).iloc[0]
    assert bqr.summary(idata, interval="posterior")["mean"].item() < 0.95
    assert abs(row["mean"] - 1) < 0.5 * row["sd"]
    with pytest.warns(bqr.FitWarning, match="errors that peak at the fitted quantile"):
        bqr.density(idata, {"y": [0]}, [1])


def test_a_skew_is_learnt_and_leaves_the_right_median():
    idata = fit("y ~ 1", lognormal_quantiles(), LaplaceMixture(skew=Gamma(2, 2)))
    assert np.quantile(idata["posterior"]["skew"], 0.975) < 1
    row = bqr.summary(idata).iloc[0]
    assert abs(row["mean"] - 1) < 0.5 * row["sd"]


def test_sampling_weights_raise_each_rows_likelihood_to_a_power():
    case = checks.CASES["M1, censored"]
    data = cases.table(case, 8).assign(weight=np.resize([1, 2.5, 0.7], 8))
    idata = cases.fit(case, data, sampling_weights="weight", draws=500)
    powers = idata["constant_data"]["weight"].values
    columns = [data[name].to_numpy() for name in ("x", "lower", "upper")]

    def summaries(draws):
        rows = oracle.likelihoods(case.options, cases.QUANTILE, draws, *columns, cases.LIMIT)
        rest = checks.summaries(case, draws, *columns)[:, 1:]
        return np.column_stack([np.log(np.maximum(rows, 1e-300)) @ powers, rest])

    prior = oracle.draw_prior(case.options, 50_000, np.random.default_rng(1))
    found = flat(idata["working_posterior"].sel(quantile=cases.QUANTILE))
    size, distance = cases.weighted_distance(summaries(found), summaries(prior))
    assert size > 500
    assert distance < cases.FAILURE
    with pytest.raises(bqr.InputError, match="Leave one of them out"):
        registry.prepare(LaplaceMixture(skew=Gamma(2, 2)), "y ~ x", data, None, None, "weight")
