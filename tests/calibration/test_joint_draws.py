"""The posterior's draws can be reported as they are, jointly over the quantiles."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.calibration.bootstrap import Influence, Multipliers
from bqr_jax.models import Laplace
from bqr_jax.results.record import Fit
from tests.agreement import Z

pytestmark = [
    pytest.mark.xdist_group(__name__),
    pytest.mark.filterwarnings("ignore:The effective sample size", "ignore:The chains disagree"),
]
SHORT = {"chains": 1, "draws": 600, "warmup": 150, "seed": 0}


@pytest.mark.parametrize("units", [1, 4, 300, 20_000])
def test_multipliers_are_normal_and_keep_the_units_covariance(units):
    pulls = np.random.default_rng(0).standard_t(5, (units, 2)) @ [[1, 0.5], [0, 1]]
    influence = Influence(np.zeros(2), pulls, np.empty((0, 2)))
    errors = Multipliers.of(0, 4000, units).errors(influence)
    sds = np.diag(influence.covariance) ** 0.5
    gaps = (np.cov(errors) - influence.covariance) / np.outer(sds, sds)
    assert abs(gaps).max() < Z * np.sqrt(2 / 4000)
    assert stats.kstest(errors[0] / sds[0], "norm").pvalue > 1e-3


def test_arviz_reports_engels_slope_as_we_do():
    idata = bqr.fit("foodexp ~ income", bqr.datasets.engel(), quantiles=0.1, seed=0)
    sd = float(az.summary(idata, var_names="beta", round_to="none")["sd"].iloc[1])
    assert sd == pytest.approx(bqr.summary(idata)["sd"].iloc[1], rel=1e-3)
    # quantreg's bootstrap gives 0.047. Either measures the density from about 40 rows.
    assert sd == pytest.approx(0.047, rel=2 / 40**0.5)


def test_neighbouring_quantiles_move_together_and_their_mean_is_as_precise_as_a_mean():
    x, errors = np.random.default_rng(0).normal(size=(2, 2000))
    data, grid = {"x": x, "y": x + errors, "g": 0 * x}, np.arange(1, 20) / 20
    idata = bqr.fit_many("y ~ x", data, by="g", quantiles=grid, seed=0)[0]
    draws = bqr.predict(idata, {"x": [0]}, draws=True).values.reshape(-1, 19)
    # The rows' signs have a correlation of 0.905, and smoothing raises it a little.
    assert 0.9 < np.corrcoef(draws.T)[9, 10] < 0.97
    assert draws.mean(axis=1).std() == pytest.approx(2000**-0.5, rel=0.1)


def grouped(groups, size, sd=1.0):
    rng, g = np.random.default_rng(0), np.arange(groups).repeat(size)
    x, y = rng.normal(size=(2, len(g)))
    h, room = rng.integers(groups, size=len(g)), np.arange(len(g)) // (size // 3)
    y += x + sd * rng.normal(size=groups)[g] + sd * rng.normal(size=len(g))[room]
    return pd.DataFrame({"x": x, "y": y, "g": g, "h": h, "room": room})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "groups", "model"),
    [
        ("y ~ x + (1 | g)", 8, "laplace"),
        ("y ~ x + (1 + x | g)", 25, "laplace"),
        ("y ~ x + (1 | g) + (1 | h)", 25, "laplace"),
        ("y ~ x + (1 | g/room)", 25, "laplace"),
        ("y ~ x + C(g)", 210, "laplace"),
        ('y ~ s(x, monotone="increasing")', 8, "laplace"),
        ("y ~ x + h", 8, Laplace(prior="horseshoe")),
    ],
)
def test_every_kind_of_term_is_drawn_jointly_and_keeps_the_chains_spread(formula, groups, model):
    data = grouped(groups, 30, sd=5 if "room" in formula else 0.3)
    idata = bqr.fit(formula, data, quantiles=[0.5, 0.52], model=model, **SHORT)
    ours, chains = (
        bqr.predict(idata, data[::13], draws=True, rearrange=False, interval=kind).values[0]
        for kind in ("auto", "posterior")
    )
    assert np.median(stats.pearsonr(ours[:, 0], ours[:, 1]).statistic) > 0.8
    assert abs(np.median(stats.pearsonr(chains[:, 0], chains[:, 1]).statistic)) < 0.2
    # A nested room's effect cancels its school's, which the draws must follow.
    assert 0.8 < np.median(ours.std(axis=0) / chains.std(axis=0)) < 1.3
    shifts = abs(ours.mean(axis=0) - chains.mean(axis=0)) / chains.std(axis=0)
    if Fit.of(idata).model.has_short_groups(0.5):
        # Imputed effects are a second estimate from the same rows, and differ by under an sd.
        assert np.mean(shifts**2) < 1
    else:
        assert shifts.max() < 0.1
    gap = bqr.contrast(idata, 0.52, 0.5).loc["Intercept", "sd"]
    # The gap is 0.05 of the errors' sd, so it is at least as uncertain as that.
    assert (
        0.05 / np.sqrt(2 * len(data)) < gap < 0.6 * bqr.summary(idata).loc[(0.5, "Intercept"), "sd"]
    )


@pytest.mark.slow
def test_a_monotone_curves_draws_never_fall():
    x, errors = np.random.default_rng(0).uniform(size=(2, 300))
    idata = bqr.fit('y ~ s(x, monotone="increasing")', {"x": x, "y": errors}, **SHORT)
    draws = bqr.predict(idata, {"x": np.linspace(0.05, 0.95, 40)}, draws=True).values
    assert np.diff(draws).min() > -1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_a_monotone_curves_test_holds_its_level_and_finds_a_rise():
    rng, formula = np.random.default_rng(0), 'y ~ s(u, monotone="increasing")'

    def p_value(slope):
        u, errors = rng.uniform(size=400), rng.normal(size=400)
        idata = bqr.fit(formula, {"u": u, "y": slope * u + errors}, **SHORT)
        return bqr.hypothesis(idata)["p_value"].item()

    assert sum(p_value(0) < 0.05 for _ in range(20)) <= stats.binom.ppf(0.999, 20, 0.05)
    assert p_value(1.5) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")
def test_p_values_across_99_quantiles_are_uniform():
    z, errors = np.random.default_rng(0).normal(size=(2, 40 * 1200))
    data = {"z": z, "y": 0.5 * z + errors, "g": np.arange(40).repeat(1200)}
    fits = bqr.fit_many("y ~ z", data, by="g", quantiles=np.arange(1, 100) / 100, **SHORT)
    found = [bqr.hypothesis(idata, across=True)["p_value"].item() for idata in fits.values()]
    assert stats.kstest(found, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_arviz_leaves_rows_out_of_a_curve_as_compare_does():
    x, errors = (
        np.random.default_rng(0).uniform(size=400),
        np.random.default_rng(1).normal(size=400),
    )
    idata = bqr.fit(
        "y ~ s(x)", {"x": x, "y": np.sin(6 * x) + (0.2 + x) * errors}, quantiles=0.8, seed=0
    )
    theirs, ours = az.loo(bqr.single_quantile(idata)), bqr.compare({"curve": idata}).iloc[0]
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    # The two smooth the same weights, with tails of slightly different lengths.
    assert elpd == pytest.approx(ours["elpd_loo"], abs=0.01 * ours["p_loo"])
