"""Calls that would give a confident answer to a question that the fit cannot answer."""

import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design

NEW = {"x": [1.0], "group": ["a"]}


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: bqr.percentiles(fit, NEW, [0.1], quantile=0.5),
        lambda fit: bqr.density(fit, NEW, [2], quantile=0.5),
        lambda fit: bqr.cdf(fit, NEW, [2], quantile=0.5),
        lambda fit: bqr.survival(fit, NEW, [2], quantile=0.5),
        lambda fit: bqr.sample_predictive(fit, NEW),
    ],
)
def test_a_working_likelihood_is_no_distribution(laplace, call):
    with pytest.warns(bqr.FitWarning, match="only works with.*fit 19 or more") as caught:
        call(laplace)
    assert len(caught) == 1


def test_arviz_would_count_quantiles_as_rows(laplace):
    with pytest.warns(bqr.FitWarning, match=r"single_quantile\(idata, 0.5\)"):
        bqr.log_likelihood(laplace)
    one = bqr.log_likelihood(laplace.sel(quantile=[0.5]))
    assert one["log_likelihood"]["y"].shape[2:] == (1, 240)


def test_a_prediction_past_the_last_follow_up(data):
    idata = bqr.fit("censored(y, right=5) ~ x", data, quantiles=0.25, seed=0)
    assert bqr.predict(idata, {"x": [2]})["mean"].item() < 5
    with pytest.warns(bqr.FitWarning, match="1 of these 2 quantiles.*no row was seen above 5"):
        bqr.predict(idata, {"x": [2, 10]})


@pytest.mark.parametrize("other", ["leeds", "Leeds "])
def test_one_category_in_two_spellings(data, other):
    data["town"] = np.resize(["Leeds", "York", "Leeds", other], 240)
    with pytest.warns(bqr.DataWarning, match=f"'Leeds', '{other}', which differ only in case"):
        build_design("y ~ town", data)


def test_short_codes_may_differ_in_case(data):
    design = build_design("y ~ gene", data.assign(gene=np.resize(["AA", "Aa", "aa"], 240)))
    assert len(design.terms) == 3
