"""Posteriors and marginal likelihoods against quadrature and NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import InverseGamma, Laplace, Lasso, Normal, Tobit
from tests.agreement import Z, assert_moments, assert_same_distribution, columns
from tests.models.laplace import oracle

rng = np.random.default_rng(0)
x = rng.normal(size=25)
y = 0.5 + x + rng.exponential(size=25) - 0.7


def assert_matches_grid(idata, draws, log_joint, *axes):
    log_evidence, means, sds = oracle.quadrature(log_joint, *axes)
    assert_moments(draws, means, sds)
    estimate, mcse = bqr.evidence(idata).iloc[0]
    assert abs(estimate - log_evidence) < Z * mcse


@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_tobit_with_a_lasso_prior_against_quadrature():
    model = Tobit(prior=Lasso([0, 0], [1, 0.5]), scale=0.4)
    idata = bqr.fit("censored(y, left=0) ~ x", {"x": x, "y": y}, model=model, draws=5000, seed=0)
    axis = np.linspace(-6, 6, 601)
    a, b = np.meshgrid(axis, axis, indexing="ij")
    rows = oracle.tobit_rows(a[..., None] + b[..., None] * x, 0.4, 0.5, np.maximum(y, 0), 0)
    log_prior = stats.laplace.logpdf(a) + stats.laplace.logpdf(b, scale=0.5)
    assert_matches_grid(idata, columns(idata), np.log(rows).sum(axis=-1) + log_prior, axis, axis)


@pytest.mark.parametrize("limit", [np.inf, 1.5], ids=["integrated scale", "sampled scale"])
def test_laplace_against_quadrature(limit):
    model = Laplace(prior=Normal([0], [2]), scale=InverseGamma(3, 2))
    data = {"y": y, "limit": np.full(25, limit)}
    idata = bqr.fit(
        "censored(y, right=limit) ~ 1", data, model=model, quantiles=0.4, draws=5000, seed=0
    )
    locs, scales = np.linspace(-3, 3, 601), np.linspace(0.1, 3, 300)
    loc, scale = np.meshgrid(locs, scales, indexing="ij")
    bounds = np.minimum(y, limit), np.where(y < limit, y, np.inf)
    rows = oracle.laplace_rows(loc[..., None], scale[..., None], 0.4, *bounds)
    log_prior = stats.norm.logpdf(loc, 0, 2) + stats.invgamma.logpdf(scale, 3, scale=2)
    draws = [*columns(idata), *columns(idata, "sigma")]
    assert_matches_grid(idata, draws, np.log(rows).sum(axis=-1) + log_prior, locs, scales)


def wide(rows, terms):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, terms - 1))).add_prefix("x")
    return data.assign(y=1 + data.sum(axis=1) / terms**0.5 + rng.normal(size=rows))


@pytest.mark.slow
def test_block_updates_against_nuts():
    data = wide(400, 24)
    model = Tobit(prior=Normal([0] * 24, [1] * 24), scale=InverseGamma(2, 1))
    idata = bqr.fit("censored(y, left=0) ~ .", data, model=model, quantiles=0.7, seed=0)
    assert idata["sample_stats"]["blocks"].values.min() > 1

    def in_numpyro(matrix, y):
        beta = numpyro.sample("beta", dist.Normal().expand([24]))
        sigma = numpyro.sample("sigma", dist.InverseGamma(2, 1))
        errors = dist.AsymmetricLaplaceQuantile(jnp.maximum(matrix @ beta, 0), sigma, 0.7)
        numpyro.sample("y", errors, obs=y)

    start = numpyro.infer.init_to_value(values={"beta": np.eye(24)[0], "sigma": 0.3})
    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(in_numpyro, init_strategy=start),
        num_warmup=500,
        num_samples=1500,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    nuts.run(
        jax.random.key(0), np.column_stack([np.ones(400), data.iloc[:, :-1]]), data.y.clip(0).values
    )
    theirs = {name: np.asarray(v, float) for name, v in nuts.get_samples(True).items()}
    assert_same_distribution(columns(idata), np.moveaxis(theirs["beta"], -1, 0))
    assert_same_distribution(columns(idata, "sigma"), [theirs["sigma"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left_side", "model"), [("y", "laplace"), ("censored(y, left=0)", "tobit")]
)
def test_fifty_terms_converge_without_a_warning(left_side, model):
    idata = bqr.fit(f"{left_side} ~ .", wide(1000, 50), model=model, seed=0)
    assert idata["posterior"].attrs["warnings"] == ""
    table = bqr.summary(idata)
    assert (abs(table["mean"] - np.append(1, np.full(49, 50**-0.5))) < Z * table["sd"]).all()


@pytest.mark.slow
def test_evidence_reports_its_own_error(data):
    fits = [bqr.fit("y ~ x + group", data, draws=400, seed=seed) for seed in range(40)]
    table = pd.concat([bqr.evidence(idata, seed=seed) for seed, idata in enumerate(fits)])
    ratio = table["log_evidence"].var() / (table["mcse"] ** 2).mean()
    low, high = stats.chi2.interval(0.999, 39)
    assert low < 39 * ratio < high
