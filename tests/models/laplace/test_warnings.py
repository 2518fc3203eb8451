"""A doubtful fit says so. Every other test treats these warnings as errors."""

import warnings

import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.models import Laplace, Lasso
from bqr_jax.results import diagnostics
from bqr_jax.results.record import Fit


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = bqr.fit(*arguments, seed=0, **options)
    ours = [each for each in caught if each.category is bqr.FitWarning]
    assert {each.filename for each in ours} <= {__file__}
    assert idata["posterior"].attrs["warnings"] == "\n".join(str(each.message) for each in ours)
    return idata["posterior"].attrs["warnings"]


def test_few_effective_draws(data):
    assert "effective sample size is" in warnings_of("y ~ x", data, draws=50)


def test_one_short_chain_without_warm_up_still_gives_a_fit(data):
    assert "effective sample size is" in warnings_of("y ~ x", data, chains=1, draws=10, warmup=0)


def test_chains_that_disagree(laplace):
    fit = Fit.of(laplace)
    posterior = fit.working.posterior.copy(deep=True)
    posterior["beta"].values[0, :, 2, 1] += 0.5 * posterior["beta"].values[:, :, 2, 1].std()
    found = "\n".join(
        diagnostics.warnings(Fit(fit.groups | {"working_posterior": posterior}, fit.model))
    )
    assert "R-hat is 1.0" in found
    assert "beta[0.75, x]" in found


def test_lines_that_cross_are_no_cause_for_a_warning(data):
    data["y"] = (data.x - 1).clip(lower=0.01) * np.random.default_rng(0).normal(size=240)
    assert warnings_of("y ~ x", data, quantiles=[0.2, 0.8]) == ""


@pytest.mark.parametrize(("quantile", "side"), [(0.005, "below"), (0.995, "above")])
def test_too_few_rows_beyond_the_quantile(data, quantile, side):
    assert f"too few rows lie {side}" in warnings_of("y ~ x", data, quantiles=quantile)


@pytest.mark.slow
def test_tobit_chains_that_leave_the_main_mode(data):
    found = warnings_of("censored(y, left=5) ~ x", data, model="tobit", quantiles=0.1, draws=200)
    assert "left the main mode" in found


@pytest.mark.slow
def test_a_group_that_is_wholly_censored(data):
    data.loc[data.group == "b", "y"] = -1
    found = warnings_of("censored(y, left=0) ~ x + group", data)
    assert "leaves 'group[T.b]' undetermined" in found


def test_a_category_with_one_row(data):
    data.loc["id0", "group"] = "c"
    assert "intervals of 'group[T.c]' rest on about one row" in warnings_of("y ~ x + group", data)


def test_few_clusters(data):
    assert "only 6 clusters" in warnings_of("y ~ x", data, cluster=np.arange(240) % 6)


@pytest.mark.parametrize(("weight", "cluster"), [(500, range(240)), (7.5, None)])
def test_survey_weights(data, weight, cluster):
    found = warnings_of("y ~ x", data, cluster=cluster, weights=np.full(240, weight))
    assert "use `sampling_weights`" in found


@pytest.mark.slow
def test_a_tied_response(data):
    assert "rows tied at 4" in warnings_of(
        "y ~ 1", data.round(), model=bqr.models.Laplace(resolution=0)
    )


@pytest.mark.slow
def test_an_outlier_changes_nothing_and_raises_no_warning(data):
    clean = bqr.summary(bqr.fit("y ~ x", data, quantiles=0.9, seed=0))
    data.loc[data.y.idxmax(), "y"] = 99_999
    spoilt = bqr.summary(bqr.fit("y ~ x", data, quantiles=0.9, seed=0))
    assert (abs(spoilt["mean"] - clean["mean"]) < clean["sd"]).all()


@pytest.mark.parametrize("scale", [1e-3, 50])
def test_a_fixed_scale_that_does_not_suit_the_data_leaves_the_answer_alone(data, laplace, scale):
    found = bqr.summary(bqr.fit("y ~ x + group", data, model=Laplace(scale=scale), seed=0))
    expected = bqr.summary(laplace, quantiles=0.5)
    # Both solve one equation, to a fiftieth of a kernel's width, and share their multipliers.
    gaps = abs(found - expected)[["mean", "lower", "upper"]]
    assert gaps.div(expected["sd"], axis=0).max(axis=None) < 0.1


def test_a_prior_that_overrules_the_data(data):
    # The mode at the prior's centre is far higher than the one at the data's slope of 100.
    data["y"] += 100 * data.x
    assert "prior overrules the data" in warnings_of(
        "y ~ x", data, model=Laplace(prior=Lasso(scale=0.05))
    )
