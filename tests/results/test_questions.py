"""Contrasts, bands and tests across quantiles that were fitted apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from tests.agreement import Z
from tests.conftest import simulate
from tests.paths import FORMATS

pytestmark = pytest.mark.xdist_group("laplace questions")


def correlation(idata, first, second):
    beta = np.concatenate(idata["posterior"]["beta"].sel(quantile=[first, second]).values)
    return pd.Series(stats.pearsonr(beta[:, 0], beta[:, 1]).statistic)


def test_a_contrast_has_the_correlation_of_the_rows_signs(laplace):
    means, gaps = bqr.summary(laplace)["mean"], bqr.contrast(laplace, 0.75, 0.25)
    np.testing.assert_allclose(gaps["mean"], means[0.75] - means[0.25])
    sds = bqr.summary(laplace)["sd"]
    assert (gaps["sd"] / np.hypot(sds[0.75], sds[0.25])).between(0.6, 0.95).all()
    assert gaps.attrs["interval"] == "calibrated"
    # It is 1/3 and 0.577 in theory, and is measured from 240 rows, or half of them in `group`.
    np.testing.assert_allclose(correlation(laplace, 0.75, 0.25), 1 / 3, atol=3 / 120**0.5)
    assert (correlation(laplace, 0.5, 0.75) > correlation(laplace, 0.25, 0.75)).all()


def test_copies_within_a_cluster_move_the_quantiles_together():
    rng, site = np.random.default_rng(0), np.arange(240) // 8
    data = simulate().assign(y=rng.normal(size=30)[site] + 0.1 * rng.normal(size=240), site=site)
    with pytest.warns(bqr.FitWarning):
        naive = bqr.fit("y ~ x + group", data, quantiles=[0.25, 0.75], seed=0)
    robust = bqr.fit("y ~ x + group", data, quantiles=[0.25, 0.75], cluster="site", seed=0)
    wide, narrow = (bqr.contrast(x, 0.75, 0.25).loc["Intercept", "sd"] for x in (robust, naive))
    assert wide > narrow


def test_a_test_of_one_number_is_its_t_test(laplace):
    same = bqr.hypothesis(laplace, "group")["p_value"].droplevel("term")
    signs = bqr.summary(laplace)["p_positive"].xs("group[T.b]", level="term")
    assert (
        abs(same - 2 * np.minimum(signs, 1 - signs)) < Z * np.sqrt(2 * same / 4000) + 1 / 4000
    ).all()
    pair = laplace.sel(quantile=[0.25, 0.75])
    gaps, tests = bqr.contrast(pair, 0.75, 0.25)[1:], bqr.hypothesis(pair, across=True)
    np.testing.assert_allclose(tests["statistic"], (gaps["mean"] / gaps["sd"]) ** 2 * 4000 / 3999)
    assert tests.index.tolist() == ["x", "group"]
    assert bqr.hypothesis(laplace, across=True)["df"].tolist() == [2, 2]


def test_bands_and_signs_hold_at_all_the_fitted_quantiles_at_once(laplace):
    each, bands = bqr.summary(laplace), bqr.simultaneous_bands(laplace)
    pd.testing.assert_series_equal(bands["mean"], each["mean"], rtol=1e-12)
    stretch = (bands["upper"] - bands["lower"]) / (each["upper"] - each["lower"])
    # Wider than one interval, and narrower than Bonferroni's for three with 5 degrees of freedom.
    assert stretch.between(1, stats.t(5).isf(0.025 / 3) / stats.t(5).isf(0.025)).all()
    signs, singly = bqr.sign_probability(laplace), each["p_positive"].groupby("term", sort=False)
    error = 4 * 0.5 / 5000**0.5
    assert (signs["p_positive"] <= singly.min() + error).all()
    assert (signs["p_positive"] >= singly.sum() - 2 - error).all()
    assert signs.columns.name == "from 0.25 to 0.75"


@pytest.mark.parametrize("question", [bqr.sign_probability, bqr.simultaneous_bands])
def test_separate_fits_that_are_not_calibrated_are_refused(question):
    with pytest.raises(bqr.InputError, match=r"each quantile by itself.*'joint'"):
        question(bqr.load(FORMATS / "version-1-uniform_mixture.nc"))


def test_censored_fits_have_contrasts_too(tobit, data):
    data["stop"] = np.random.default_rng(0).uniform(2, 8, len(data))
    survival = bqr.fit("censored(y, right=stop) ~ x + group", data, quantiles=[0.4, 0.7], seed=0)
    for idata in (tobit, survival):
        assert correlation(idata, 0.4, 0.7).between(0.2, 0.95).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: bqr.contrast(idata, 0.9, 0.5), "0.9 was not fitted"),
        (lambda idata: bqr.sign_probability(idata, 0.8, 0.9), "No quantile from 0.8 to 0.9"),
        (lambda idata: bqr.hypothesis(idata, "grop"), "Did you mean 'group'"),
        (lambda idata: bqr.hypothesis(idata.sel(quantile=[0.5]), across=True), "at least two"),
        (bqr.heteroscedasticity, r"hypothesis\(idata, across=True\)"),
    ],
)
def test_refusals(laplace, call, message):
    with pytest.raises(bqr.InputError, match=message):
        call(laplace)


def test_a_curve_that_is_there_is_found():
    """The saved fit's response is x + sin(2 x) in both bands. Its groups are not tested."""
    table = bqr.hypothesis(bqr.load(FORMATS / "version-6-terms.nc")).loc[0.6]
    assert table.index.tolist() == ["ns(z, df=2)", "s(x, by=band, k=5)"]
    assert table["p_value"].iloc[-1] < 1e-3
    assert table["df"].iloc[0] == 2 <= table["df"].iloc[-1] <= 10
