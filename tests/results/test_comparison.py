"""`compare`, against refits, closed forms and independent values."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bqr_jax as bqr
from bqr_jax.models import Laplace
from bqr_jax.results.arviz_compat import leave_one_out
from tests.agreement import Z
from tests.reference import IGG, IGG_FORMULA, LUNG, LUNG_FORMULA, distance, mean_error

FORMULA, CENSORED = "y ~ x + group", "censored(y, left=limit, right=5.5) ~ x + group"


def likelihoods(idata):
    return np.exp(bqr.log_likelihood(idata)["log_likelihood"]["y"].values[:, :, 0])


def test_the_better_model_ranks_first(laplace, data):
    worse = bqr.fit("y ~ limit + group", data, quantiles=[0.5, 0.75, 0.9], seed=0)
    table = bqr.compare({"worse": worse, "better": laplace})
    assert table.index.tolist() == [(m, q) for m in ("worse", "better") for q in (0.5, 0.75)]
    assert table["rank"].tolist() == [2, 2, 1, 1]
    for loss in ("gelfand_ghosh", "check_loss"):
        assert (table[loss]["better"] < table[loss]["worse"]).all()
    rows = bqr.compare({"worse": worse, "better": laplace}, quantiles=0.5, pointwise=True)
    gaps = rows["elpd_loo"]["worse"] - rows["elpd_loo"]["better"]
    found = table.loc[("worse", 0.5), ["elpd_diff", "diff_se"]].tolist()
    assert found == pytest.approx([gaps.sum(), gaps.std(ddof=0) * len(gaps) ** 0.5])


def test_it_agrees_with_arviz(laplace):
    rows = bqr.compare({"a": laplace}, quantiles=0.5, pointwise=True)
    loo = az.loo(bqr.log_likelihood(laplace.sel(quantile=[0.5])), pointwise=True, reff=1.0)
    expected = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(rows["elpd_loo"], expected.values.ravel(), rtol=1e-6)


def test_a_row_is_scored_as_by_a_fit_without_it(laplace, data):
    rows = bqr.compare({"a": laplace}, quantiles=0.5, pointwise=True).loc["a", 0.5]
    row = data.loc[[label := rows["p_loo"].idxmax()]]
    refit = bqr.fit(FORMULA, data.drop(label), seed=1)
    planes = bqr.predict(refit, row, draws=True, interval="posterior").values[..., 0, 0]
    sigma, losses = refit["posterior"]["sigma"].values[..., 0], np.abs(row.y.item() - planes) / 2
    density = np.exp(-losses / sigma) / 4 / sigma
    # Reweighting the whole fit has an error like the refit's, and half its effective size at least.
    for name in ("elpd_loo", "log_cpo"):
        assert abs(np.exp(rows[name][label]) - density.mean()) < 2 * Z * mean_error(density, np.inf)
    assert abs(rows["check_loss"][label] - losses.mean()) < 2 * Z * mean_error(losses, np.inf)


@pytest.mark.slow
def test_gelfand_and_ghoshs_loss_on_igg(public):
    data = public("igg")
    idata = bqr.fit(IGG_FORMULA, data, model=Laplace(prior="flat"), seed=0)
    row, (penalty, misfit) = bqr.compare({"M0": idata}).iloc[0], IGG[0.5].extra.split()
    y = bqr.sample_predictive(idata, seed=1)["posterior_predictive"]["y"].values[:, :, 0]
    spread, residuals = y - y.mean(axis=(0, 1)), data["igg"].to_numpy() - y.mean(axis=(0, 1))
    assert distance(row["P"], mean_error((spread**2).sum(axis=-1)), penalty) < Z
    assert distance(row["G"], mean_error(2 * spread @ residuals), misfit) < Z
    assert row["gelfand_ghosh"] == row["P"] + row["G"]


@pytest.mark.slow
def test_censored_rows_count_by_their_probability(public):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(LUNG_FORMULA, public("smallcell"), model=Laplace(prior="flat"), seed=0)
    inverse = 1 / likelihoods(idata)
    error = mean_error((inverse / inverse.mean(axis=(0, 1))).mean(axis=-1))
    with pytest.warns(bqr.FitWarning, match="19% of the rows are censored.*Go by `elpd_loo`"):
        found = bqr.compare({"M0": idata})["mean_log_cpo"].item()
    assert distance(found, error, LUNG.extra.split()[0]) < Z


def test_a_weight_counts_its_row_that_often(data):
    weights = 1 + np.arange(240) % 3
    fits = {"a": bqr.fit(FORMULA, data, weights=weights, seed=0)}
    total, rows = bqr.compare(fits).iloc[0], bqr.compare(fits, pointwise=True)
    assert total["elpd_loo"] == pytest.approx(weights @ rows["elpd_loo"])
    assert total["check_loss"] == pytest.approx(np.average(rows["check_loss"], weights=weights))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The weights average")
def test_standard_errors_allow_for_clusters(laplace, data):
    copies = pd.concat([data] * 4).reset_index()
    clustered = bqr.fit(FORMULA, copies, weights=[0.25] * 960, cluster="index", seed=0)
    found, plain = (bqr.compare({"a": each}, quantiles=0.5) for each in (clustered, laplace))
    assert found["se"].item() == pytest.approx(plain["se"].item(), rel=0.05)


@pytest.mark.parametrize(("moved", "drop", "is_doubtful"), [(0, 0, 0), (3, 0.4, 0), (3, 20, 1)])
def test_a_row_on_a_plateau_keeps_its_raw_weights(moved, drop, is_doubtful):
    logs = np.random.default_rng(0).normal(-0.7, 1e-15, (4000, 1))
    logs[:moved] -= drop
    log_weights, pareto_k = leave_one_out(logs)
    np.testing.assert_allclose(np.exp(log_weights), softmax(-logs))
    assert (pareto_k > 0.7) == is_doubtful


def test_rows_are_matched_by_label(laplace, data):
    fits = {"a": laplace, "b": bqr.fit(FORMULA, data[::-1], seed=1)}
    scores = bqr.compare(fits, pointwise=True)["elpd_loo"]
    assert np.corrcoef(scores["a"], scores["b"])[0, 1] > 0.99


def test_tobit_is_not_ranked_against_a_density(tobit, data):
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        density = bqr.fit(CENSORED, data, quantiles=0.4, seed=0)
    with pytest.warns(bqr.FitWarning, match="Not ranked: 'tobit'.*`check_loss`"):
        table = bqr.compare({"tobit": tobit, "laplace": density}).droplevel("quantile")
    assert table["rank"].tolist() == [pd.NA, 1]
    assert np.isnan(table["elpd_diff"]["tobit"])
    assert table["check_loss"]["tobit"] == pytest.approx(table["check_loss"]["laplace"], rel=0.05)


def test_a_row_that_sways_its_fit_warns(data):
    data.loc["id7", "x"] = 500
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(FORMULA, data, seed=0)
    with pytest.warns(bqr.FitWarning, match="1 in 'a' at 0.5: Pareto k above 0.7"):
        assert bqr.compare({"a": idata}, pointwise=True)["pareto_k"].idxmax()[-1] == "id7"


def test_what_cannot_be_compared(laplace, tobit, data):
    def beside(formula=FORMULA, data=data, **options):
        return {"a": laplace, "b": bqr.fit(formula, data, seed=0, **options)}

    for fits, message in [
        (laplace, "Give the fits by name"),
        ([laplace], "Give the fits by name"),
        ({"a": laplace, "b": tobit}, "different responses"),
        (beside("I(2 * y) ~ x + group"), "in the same units"),
        (beside(weights=[2] * 240), "or weights"),
        (beside(data=data[1:]), "'a' has 240 rows and 'b' has 239"),
        (beside(quantiles=0.6), "share no quantile"),
        ({"a": laplace.isel(draw=slice(5))}, "at least 100 draws"),
    ]:
        with pytest.raises(bqr.InputError, match=message):
            bqr.compare(fits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some rows sway")
def test_a_joint_model_has_one_density_for_every_quantile(joint, laplace):
    table = bqr.compare({"joint": joint, "laplace": laplace})
    assert table["elpd_loo"]["joint"].nunique() == 1
    assert table["rank"]["joint"].to_dict() == {0.25: 1, 0.5: 1, 0.75: 1}
    np.testing.assert_allclose(*table["check_loss"].unstack().values, rtol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some rows sway")
def test_a_mixture_has_a_finite_spread_like_the_datas(mixture, laplace):
    table = bqr.compare({"mixture": mixture, "laplace": laplace}).droplevel("quantile")
    assert table["G"]["mixture"] == pytest.approx(table["G"]["laplace"], rel=0.05)
    assert table["P"]["mixture"] / table["G"]["mixture"] == pytest.approx(1.4, abs=0.6)


@pytest.mark.slow
def test_two_spellings_of_one_censoring_score_alike(data):
    data = data.assign(y=data.y.clip(upper=5.5), seen=data.y < 5.5)
    sides = {"events": "censored(y, event=seen)", "limit": "censored(y, right=5.5)"}
    fits = {name: bqr.fit(f"{side} ~ x + group", data, seed=0) for name, side in sides.items()}
    table = bqr.compare(fits)[["elpd_loo", "gelfand_ghosh", "check_loss"]]
    np.testing.assert_allclose(table.loc["events"], table.loc["limit"])
