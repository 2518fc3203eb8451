"""What the public functions return."""

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bqr_jax as bqr
from bqr_jax.models import InverseGamma, Laplace, Lasso
from bqr_jax.results import record
from tests.agreement import Z
from tests.models.laplace import oracle

TERMS = ["Intercept", "x", "group[T.b]"]
NEW = pd.DataFrame(
    {"x": [0.0, 4.0], "group": ["a", "b"], "limit": [2.0, 1.0]}, index=["low", "high"]
)


def parameters(idata, data, quantile, interval="posterior"):
    """Each draw's plane at the rows of `data`, and its scale."""
    posterior = idata["working_posterior" if interval == "posterior" else "posterior"].sel(
        quantile=quantile
    )
    matrix = np.column_stack([np.ones(len(data)), data.x, data.group == "b"])
    return posterior["beta"].values @ matrix.T, posterior["sigma"].values[..., None]


def test_posterior_layout(laplace):
    beta = laplace["posterior"]["beta"]
    assert dict(beta.sizes) == {"chain": 4, "draw": 1000, "quantile": 3, "term": 3}
    assert beta.dims == ("chain", "draw", "quantile", "term")
    assert list(beta["term"].values) == TERMS
    assert beta.dtype == np.float64


def test_arviz_reads_it(laplace):
    matplotlib.use("Agg")
    theirs = az.summary(laplace, var_names="beta", round_to="none")
    chains = az.summary(laplace, group="working_posterior", var_names="beta", round_to="none")
    for name, table in {"mean": theirs, "sd": theirs, "ess_bulk": chains, "r_hat": chains}.items():
        np.testing.assert_allclose(table[name].astype(float), bqr.summary(laplace)[name], rtol=1e-3)
    assert len(az.summary(laplace)) == 12
    az.plot_trace(laplace, var_names="beta")
    assert any(axes.lines for axes in matplotlib.pyplot.gcf().axes)
    matplotlib.pyplot.close("all")


def test_summary(laplace):
    table = bqr.summary(laplace, quantiles=[0.75, 0.25], level=0.5)
    assert table.index.names == ["quantile", "term"]
    assert list(table.index) == [(q, term) for q in (0.25, 0.75) for term in TERMS]
    assert list(table) == ["mean", "sd", "lower", "upper", "p_positive", "ess_bulk", "r_hat"]
    draws = laplace["posterior"]["beta"].sel(quantile=0.75, term="x").values
    np.testing.assert_allclose(
        table.loc[0.75, "x"][["lower", "upper"]], np.quantile(draws, [0.25, 0.75])
    )
    assert "95% calibrated" in repr(bqr.summary(laplace))


@pytest.mark.parametrize("interval", ["calibrated", "posterior"])
def test_predict_keeps_labels_across_chunks(laplace, data, interval, monkeypatch):
    monkeypatch.setattr(record, "_CHUNK_ELEMENTS", 4000 * 7)
    table = bqr.predict(laplace, interval=interval, rearrange=False)
    assert table.index.names == ["row", "quantile"]
    median = table.xs(0.5, level="quantile")
    assert list(median.index) == list(data.index)
    np.testing.assert_allclose(
        median["mean"], parameters(laplace, data, 0.5, interval)[0].mean(axis=(0, 1))
    )
    pd.testing.assert_frame_equal(
        bqr.predict(laplace, data[5:9], interval=interval, rearrange=False), table[15:27]
    )


def test_predict_drops_incomplete_rows_and_keeps_any_labels(laplace, data):
    new = (
        data[:3].assign(x=[1, np.nan, 2]).set_index(pd.MultiIndex.from_product([["k"], [7, 8, 7]]))
    )
    with pytest.warns(bqr.DataWarning, match="Dropped 1 of 3"):
        table = bqr.predict(laplace, new, quantiles=0.5)
    assert list(table.index) == [(("k", 7), 0.5)] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit: bqr.predict(fit, NEW.assign(group=["a", "z"])),
            "'group' has the category 'z' in row 'high'",
        ),
        (lambda fit: bqr.predict(fit, NEW[["x"]]), "no column 'group'"),
        (lambda fit: bqr.predict(fit, NEW.assign(x="one")), "'x' was numeric in the fit"),
        (lambda fit: bqr.predict(fit, NEW.assign(x=np.inf)), "'x' is inf in row 'low'"),
        (lambda fit: bqr.predict(fit, quantiles=0.3), "0.3 was not fitted"),
        (lambda fit: bqr.summary(fit, level=95), "For 95%, write 0.95"),
        (lambda fit: bqr.summary(fit, interval="raw"), "no interval 'raw'"),
        (lambda fit: bqr.summary(fit.sel(quantile=0.5)), "Select with a list"),
        (lambda fit: bqr.predict(fit.sel(term=TERMS[::-1])), "selected or reordered"),
        (lambda fit: bqr.summary(NEW), "Expected a fit"),
        (lambda fit: bqr.density(fit, NEW, [], quantile=0.5), "`grid` must be"),
    ],
)
def test_refusals(laplace, call, message):
    with pytest.raises(bqr.InputError, match=message):
        call(laplace)


def test_an_unseen_level_of_a_numeric_category(data):
    idata = bqr.fit("y ~ C(k)", data.assign(k=np.arange(240) % 3), seed=0)
    assert len(bqr.predict(idata, {"k": [2.0, 1.0]})) == 2
    with pytest.raises(bqr.InputError, match=r"'C\(k\)' has the category 5"):
        bqr.predict(idata, {"k": [1, 5]})


@pytest.mark.parametrize("interval", ["calibrated", "posterior"])
def test_tobit_predictions_respect_each_rows_limits(tobit, interval):
    new = pd.DataFrame({"x": [-5, 2, 9], "group": "a", "limit": [0.5, -1, 1]})
    table = bqr.predict(tobit, new, quantiles=0.7, interval=interval, rearrange=False).to_numpy()
    np.testing.assert_array_equal(table[[0, 2]], [[0.5] * 3, [5.5] * 3])
    assert table[1, 0] == pytest.approx(parameters(tobit, new, 0.7, interval)[0][..., 1].mean())
    with pytest.raises(bqr.InputError, match="no column 'limit'"):
        bqr.predict(tobit, new[["x", "group"]])


def test_one_row_of_scalars(laplace):
    found = bqr.predict(laplace, {"x": np.float64(4), "group": "b"})
    np.testing.assert_allclose(found, bqr.predict(laplace, NEW[1:]))


def test_density_and_cdf(laplace):
    grid = np.array([0.5, 3.0, 7.0])
    plane, scale = parameters(laplace, NEW, 0.75)
    for ours, theirs in ((bqr.density, oracle.density), (bqr.cdf, oracle.distribution)):
        table = ours(laplace, NEW, grid, quantile=0.75, level=0.9)
        assert list(table.index) == [(row, value) for row in NEW.index for value in grid]
        values = theirs(grid - plane[..., None], scale[..., None], 0.75).reshape(4000, -1)
        np.testing.assert_allclose(table.T, [values.mean(0), *np.quantile(values, [0.05, 0.95], 0)])
        assert table.attrs["quantile"] == 0.75


def test_tobit_density_and_its_masses_on_the_limits_add_up(tobit):
    grid = np.linspace(2, 5.5, 401)
    inside = integrate.simpson(bqr.density(tobit, NEW[:1], grid, quantile=0.4)["mean"], x=grid)
    below, at_left, near_right, at_right = bqr.cdf(
        tobit, NEW[:1], [1.99, 2, 5.5 - 1e-9, 5.5], quantile=0.4
    )["mean"]
    assert (below, at_right) == (0, 1)
    assert at_left + inside == pytest.approx(near_right, abs=1e-6)
    assert not bqr.density(tobit, NEW[:1], [1.99, 5.51], quantile=0.4).to_numpy().any()


def test_predictive_draws_follow_the_model(laplace, data):
    extended = bqr.sample_predictive(laplace, seed=0)
    assert not hasattr(laplace, "posterior_predictive")
    new = extended["posterior_predictive"]["y"]
    assert new.dims == ("chain", "draw", "quantile", "row")
    plane, scale = parameters(laplace, data, 0.25)
    levels = oracle.distribution(new.sel(quantile=0.25).values - plane, scale, 0.25)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3


def test_tobit_predictive_draws_respect_the_limits(tobit):
    new = bqr.sample_predictive(tobit, NEW, seed=0)["predictions"]["y"].sel(quantile=0.4)
    assert (new.sel(row="low").min(), new.max()) == (2, 5.5)
    share = bqr.cdf(tobit, NEW[:1], 2, quantile=0.4)["mean"].item()
    assert abs((new.sel(row="low") == 2).mean() - share) < Z * np.sqrt(share * (1 - share) / 4000)


def test_log_likelihood(tobit, data):
    plane, scale = parameters(tobit, data, 0.4)
    y, limit = data.y.clip(data.limit, 5.5).to_numpy(), data.limit.to_numpy()
    found = bqr.log_likelihood(tobit)["log_likelihood"]["y"].sel(quantile=0.4)
    np.testing.assert_allclose(found, np.log(oracle.tobit_rows(plane, scale, 0.4, y, limit, 5.5)))


def test_log_likelihood_of_weighted_censored_rows(data):
    weights = 1 + np.arange(240) % 2
    idata = bqr.fit("censored(y, right=5) ~ x + group", data, weights=weights, seed=0)
    bounds = np.minimum(data.y.values, 5), np.where(data.y < 5, data.y, np.inf)
    expected = weights * np.log(oracle.laplace_rows(*parameters(idata, data, 0.5), 0.5, *bounds))
    extended = bqr.log_likelihood(idata)
    np.testing.assert_allclose(extended["log_likelihood"]["y"][:, :, 0], expected, rtol=1e-6)
    assert az.loo(extended, pointwise=True).pareto_k.max() < 0.7


def test_sample_prior(data):
    model = Laplace(prior=Lasso([1, 0, 0], [2, 1, 1]), scale=InverseGamma(3, 2))
    idata = bqr.sample_prior("y ~ x + group", data, quantiles=0.2, model=model, draws=4000, seed=0)
    prior, new = idata["prior"].sel(quantile=0.2), idata["prior_predictive"]["y"][:, :, 0, 0].values
    plane = prior["beta"].values @ [1, data.x.iloc[0], data.group.iloc[0] == "b"]
    for values, cdf in [
        (prior["beta"].sel(term="Intercept"), stats.laplace(1, 2).cdf),
        (prior["sigma"], stats.invgamma(3, scale=2).cdf),
        (oracle.distribution(new - plane, prior["sigma"].values, 0.2), "uniform"),
    ]:
        assert stats.kstest(np.ravel(values), cdf).pvalue > 1e-3
    with pytest.raises(bqr.InputError, match="improper prior has no draws"):
        bqr.sample_prior("y ~ x", data, model=Laplace(prior="flat"))


def test_bayes_factors(data, laplace, tobit):
    smaller = bqr.fit("y ~ x", data, quantiles=[0.25, 0.5, 0.75], seed=0)
    table = bqr.evidence({"x": smaller, "x and group": laplace})
    assert table.index.names == ["model", "quantile"]
    first, second = table.loc["x"], table.loc["x and group"]
    np.testing.assert_allclose(second.log_bayes_factor, second.log_evidence - first.log_evidence)
    np.testing.assert_allclose(second.log_bayes_factor_mcse, np.hypot(first.mcse, second.mcse))
    assert (second.log_bayes_factor > 5).all()

    flat = bqr.fit("y ~ x", data, quantiles=[0.25, 0.5, 0.75], model=Laplace(prior="flat"), seed=0)
    with pytest.warns(bqr.FitWarning, match="prior of 'flat' is improper"):
        assert bqr.evidence({"x": smaller, "flat": flat}).loc["flat"].log_bayes_factor.isna().all()
    with pytest.raises(bqr.InputError, match="different responses"):
        bqr.evidence({"a": laplace, "b": tobit})
    censored = bqr.fit("censored(y, left=limit, right=5.5) ~ x + group", data, seed=0)
    with pytest.raises(bqr.InputError, match="different kinds"):
        bqr.evidence({"a": censored, "b": tobit})


def test_priors_without_an_intercept_still_reach_the_response(data):
    data["y"] += 1000
    table = bqr.summary(bqr.fit("y ~ 0 + group", data, model=Laplace(prior="normal"), seed=0))
    assert (abs(table["mean"] - data.groupby("group").y.median().values) < table["sd"]).all()


def test_quantiles_are_sorted_by_default(laplace):
    new = {"x": [2.0, -30.0], "group": ["a", "a"]}
    lines, draws = (bqr.predict(laplace, new, draws=True, rearrange=x) for x in (False, True))
    np.testing.assert_array_equal(draws, np.sort(lines, axis=2))
    assert not bqr.predict(laplace, new, rearrange=False).loc[1, "mean"].is_monotonic_increasing

    table, flat = bqr.predict(laplace, new), draws.values.reshape(4000, 3, 2).T.reshape(6, -1)
    np.testing.assert_allclose(table.T, [flat.mean(axis=1), *np.quantile(flat, [0.025, 0.975], 1)])
    assert (table.groupby("row").diff().dropna() > 0).all(axis=None)
    singly = pd.concat([bqr.predict(laplace, new, quantiles=at) for at in (0.25, 0.5, 0.75)])
    np.testing.assert_allclose(singly.sort_index(), table)
    backwards = bqr.predict(laplace.sel(quantile=[0.75, 0.5, 0.25]), new)
    np.testing.assert_allclose(backwards.sort_index(), table)


def test_quantiles_that_were_drawn_apart_have_their_table_sorted(laplace):
    new, options = {"x": [-30.0], "group": ["a"]}, {"interval": "posterior"}
    lines = bqr.predict(laplace, new, rearrange=False, **options)
    np.testing.assert_array_equal(bqr.predict(laplace, new, **options), np.sort(lines, axis=0))
