"""Whole joint fits: what must not change them, and the public data sets."""

import pytest
from scipy import stats

import bqr_jax as bqr
from tests.agreement import Z
from tests.conftest import JOINT_MODELS, joint_fit
from tests.models.joint.agreement import CHANGES, MOST_ERRORS, distance, predictions
from tests.models.joint.cyclones import PERCENTILES, POWER_PARETO


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [JOINT_MODELS[0], pytest.param("joint_planes", marks=pytest.mark.validation)]
)
def test_units_row_order_and_padding_change_nothing(model):
    plain = predictions("y ~ x + z", model, [], draws=1000, seed=0)
    changed = predictions("y ~ x + z", model, list(CHANGES), draws=1000, seed=1)
    assert distance(plain, changed) < MOST_ERRORS


@pytest.mark.validation
@pytest.mark.parametrize("model", JOINT_MODELS)
@pytest.mark.parametrize(("name", "formula"), [("igg", "igg ~ age"), ("cyclones", "wind ~ year")])
def test_default_fits_converge(public, name, formula, model):
    idata = bqr.fit(formula, public(name), model=model, seed=0)
    assert idata["posterior"].attrs["warnings"] == ""
    assert bqr.summary(idata, quantiles=[0.1, 0.9])["lower"].iloc[-1] > 0


@pytest.mark.slow
def test_cyclones_as_in_the_paper(public):
    idata = bqr.fit("wind ~ year", public("cyclones"), model=POWER_PARETO, seed=0)
    slopes = bqr.summary(idata, quantiles=PERCENTILES).xs("year", level="term")
    assert slopes["p_positive"].min() > 0.92
    # The paper's 0.004 is 4 of 1,000 draws.
    error = (0.004 / 1000 + 0.004 / slopes["ess_bulk"].min()) ** 0.5
    found = bqr.heteroscedasticity(idata, resolution=0.1)["probability"]["year"]
    assert found == pytest.approx(0.004, abs=Z * error)


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
@pytest.mark.parametrize("model", JOINT_MODELS)
def test_a_short_fit_is_near_the_truth_and_never_crosses(model, data):
    """The quick tier's fit of each, since a default one takes a minute."""
    idata = joint_fit(model, data, chains=2, draws=100, warmup=100)
    slopes = bqr.summary(idata).xs("x", level="term")
    truth = 1 + 0.25 * stats.norm.ppf(slopes.index)
    assert (abs(slopes["mean"] - truth) < Z * slopes["sd"]).all()
    assert (bqr.predict(idata, draws=True).diff("quantile") > 0).all()
