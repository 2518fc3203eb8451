"""Posteriors of the public data sets against values from importance sampling."""

import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.models import Laplace, Tobit
from tests import reference as ref
from tests.agreement import Z

DRAWS = 5000


def assert_evidence(idata, printed):
    estimate, mcse = bqr.evidence(idata).iloc[0]
    assert mcse < 0.02
    assert ref.distance(estimate, ref.evidence_error(mcse), printed) < Z


@pytest.mark.parametrize("tau", ref.IGG)
def test_igg(public, tau):
    data, expected = public("igg"), ref.IGG[tau]
    idata = bqr.fit(
        ref.IGG_FORMULA, data, quantiles=tau, model=Laplace(prior="flat"), draws=DRAWS, seed=0
    )
    assert max(ref.moment_distances(idata["working_posterior"].sel(quantile=tau), expected)) < Z
    assert_evidence(idata, expected.log_evidence)

    new = bqr.sample_predictive(idata, seed=0)["posterior_predictive"]["y"].values[:, :, 0]
    centre = new.mean(axis=(0, 1))
    misfit = centre - data["igg"].to_numpy()
    # Per draw, a term whose mean is P, and the one by which G moves with the predictive mean.
    penalty, swing = ((new - centre) ** 2).sum(axis=-1), 2 * new @ misfit
    printed_penalty, printed_fit = expected.extra.split()
    assert ref.distance(penalty.mean(), ref.mean_error(penalty), printed_penalty) < Z
    assert ref.distance(misfit @ misfit, ref.mean_error(swing), printed_fit) < Z


@pytest.mark.slow
def test_lung_cancer(public):
    data = public("smallcell")
    idata = bqr.fit(ref.LUNG_FORMULA, data, model=Laplace(prior="flat"), draws=DRAWS, seed=0)
    assert max(ref.moment_distances(idata["working_posterior"].sel(quantile=0.5), ref.LUNG)) < Z

    inverse = np.exp(-bqr.log_likelihood(idata)["log_likelihood"]["y"].values[:, :, 0])
    mean_log_cpo = -np.log(inverse.mean(axis=(0, 1))).mean()
    error = ref.mean_error((inverse / inverse.mean(axis=(0, 1))).mean(axis=-1))
    to_days = (data["died"] * np.log(data["days"] * np.log(10))).mean()
    for value, printed in zip(
        (mean_log_cpo, mean_log_cpo - to_days), ref.LUNG.extra.split(), strict=True
    ):
        assert ref.distance(value, error, printed) < Z


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(scale is fixed at 1|rest on about one row)")
@pytest.mark.parametrize(("scale", "tau"), ref.MROZ)
def test_mroz(public, scale, tau):
    expected = ref.MROZ[scale, tau]
    options = {
        "quantiles": tau,
        "model": Tobit(prior="flat", scale=scale),
        "draws": DRAWS,
        "seed": 0,
    }
    idata = bqr.fit(ref.MROZ_FORMULA, public("mroz"), **options)
    assert max(ref.moment_distances(idata["working_posterior"].sel(quantile=tau), expected)) < Z
    assert_evidence(idata, expected.log_evidence)
    curved = bqr.fit(ref.MROZ_FORMULA + " + I(exper**2)", public("mroz"), **options)
    assert_evidence(curved, expected.extra)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "model", "quantiles"),
    [
        ("igg", ref.IGG_FORMULA, "laplace", [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]),
        ("mroz", ref.MROZ_FORMULA, "tobit", [0.5, 0.95]),
        ("mroz", "censored(hours, left=0) ~ .", "tobit", [0.5]),
        ("smallcell", ref.LUNG_FORMULA, "laplace", [0.25, 0.5, 0.75]),
        ("deterioration", "interval(lower, upper) ~ chemo", "laplace", [0.25]),
    ],
)
def test_default_fits_converge_without_a_warning(public, name, formula, model, quantiles):
    idata = bqr.fit(formula, public(name), model=model, quantiles=quantiles, seed=0)
    assert idata["posterior"].attrs["warnings"] == ""
    assert bqr.summary(idata)["ess_bulk"].min() > 1000
