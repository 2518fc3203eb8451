"""Calibrated intervals against large-sample theory, and the quick form of the coverage study."""

import numpy as np
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models import Laplace, Normal, Tobit
from tests.agreement import Z, sandwich_tolerance
from tests.designs import SCENARIOS

DATASETS = 150


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
@pytest.mark.parametrize(
    ("name", "tau"), [("heteroscedastic", 0.1), ("clustered", 0.5), ("tobit-normal", 0.9)]
)
def test_default_intervals_cover_where_raw_ones_do_not(name, tau):
    scenario, rng = SCENARIOS[name], np.random.default_rng(0)
    options = {"model": scenario.model, "draws": 300, "warmup": 200, **scenario.arguments}
    truth, hits = scenario.truth(tau), {"auto": 0, "posterior": 0}
    for seed in range(DATASETS):
        idata = bqr.fit(
            scenario.formula, scenario.simulate(rng, 500), quantiles=tau, seed=seed, **options
        )
        for interval in hits:
            table = bqr.summary(idata, interval=interval, level=0.8)
            hits[interval] += ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()
    # At a level of 80%, so few data sets can show intervals that are too wide as well.
    low, high = stats.binom.interval(0.999, DATASETS, 0.8)
    assert ((low <= hits["auto"]) & (hits["auto"] <= high)).all()
    assert hits["posterior"].min() < low


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 4])
def test_standard_error_of_a_normal_quantile(copies):
    """Repeating each row within a cluster adds no information."""
    rows, tau = 40_000 // copies, 0.25
    data = {"y": np.random.default_rng(0).normal(size=rows).repeat(copies)}
    cluster = np.arange(rows).repeat(copies) if copies > 1 else None
    table = bqr.summary(bqr.fit("y ~ 1", data, quantiles=tau, cluster=cluster, seed=0))
    height = stats.norm.pdf(stats.norm.ppf(tau))
    # The posterior measures the density from the rows within about two of its sds.
    near = 2 * np.sqrt(np.pi) * height * np.sqrt(rows / copies)
    tolerance = np.hypot(Z / np.sqrt(near), sandwich_tolerance(table))
    expected = np.sqrt(tau * (1 - tau) / rows) / height
    assert abs(np.log(table["sd"].item() / expected)) < tolerance


@pytest.mark.slow
def test_a_tight_prior_keeps_its_own_width(data):
    idata = bqr.fit("y ~ x", data, model=Laplace(prior=Normal(1, 1e-3)), seed=0)
    table = bqr.summary(idata)
    half = (table["upper"] - table["mean"]).loc[0.5, "x"]
    assert half == pytest.approx(1.96e-3, rel=sandwich_tolerance(table))


@pytest.mark.slow
def test_a_quantile_behind_the_limit_is_the_limit_and_not_the_plateau(data):
    options = {"model": Tobit(prior="flat"), "quantiles": 0.1, "draws": 100, "warmup": 200}
    with pytest.warns(bqr.FitWarning):
        idata = bqr.fit("censored(y, left=5) ~ 1", data, seed=0, **options)
    assert idata["working_posterior"]["beta"].max() < 5
    assert (idata["posterior"]["beta"] == 5).all()


def test_predictions_at_the_origin_are_the_intercepts(laplace):
    for interval in ("calibrated", "posterior"):
        options = {"quantiles": 0.25, "level": 0.9, "interval": interval}
        found = bqr.predict(laplace, {"x": [0], "group": ["a"]}, rearrange=False, **options)
        expected = bqr.summary(laplace, **options).xs("Intercept", level="term")
        np.testing.assert_allclose(found, expected[["mean", "lower", "upper"]])
        assert found.columns.name == expected.columns.name == f"90% {interval}"
