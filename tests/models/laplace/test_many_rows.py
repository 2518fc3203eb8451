"""Folding distant rows into one term leaves the likelihood as it is, and float32 nearly so."""

import jax
import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import Laplace
from bqr_jax.models.laplace import folded
from bqr_jax.models.laplace.posterior import CheckLossPosterior, logdensity
from bqr_jax.models.laplace.problem import CheckLossProblem
from bqr_jax.models.laplace.warnings import MOST_ROUNDING
from bqr_jax.sampling.approximation import score
from bqr_jax.sampling.runtime import float64
from bqr_jax.terms.linear import LinearTerm
from tests.agreement import assert_same_distribution, columns

pytestmark = pytest.mark.xdist_group("many rows")
TAU = 0.8


def table(rows):
    """With a rare category, heavy tails, weights, and many rows that are tied."""
    rng = np.random.default_rng(0)
    x, rare = rng.exponential(size=rows).round(1), rng.uniform(size=rows) < 0.01
    y = (1 + x + rare + (1 + x) * rng.standard_t(3, rows)).round(2)
    return pd.DataFrame({"y": y, "x": x, "rare": 1.0 * rare, "w": rng.integers(1, 4, rows)})


def set_up(rows):
    problem = CheckLossProblem(
        LinearTerm(build_design("y ~ x + rare", table(rows), "w"), "weak"), None, clips=False
    )
    with float64():
        around = problem.approximate(problem.posterior(TAU), np.random.default_rng(0))
    return problem, around, problem.posterior(TAU, around)


@pytest.fixture(scope="module")
def many():
    return set_up(40_000)


def errors(problem, around, rows):
    """Of the loss and its gradient, from the centre to far beyond every row's reach."""
    radii = np.geomspace(0.01, 1e5, 64)[:, None]
    thetas = around.colour(radii * np.random.default_rng(1).normal(size=(64, 3)))
    matrix, weights = problem.units.matrix, problem.design.weights
    residuals = problem.value - thetas @ matrix.T
    slopes = weights * (TAU - (residuals < 0))
    expected = np.column_stack([(slopes * residuals).sum(axis=1), -slopes @ matrix])
    with float64():
        both = jax.jit(jax.value_and_grad(folded.loss))
        rows = jax.device_put(rows)
        alone = [np.append(*both(theta, rows)) for theta in thetas]
        together = np.column_stack(jax.vmap(both, (0, None))(thetas, rows))
        values = np.array(jax.jit(jax.vmap(folded.loss, (0, None)))(thetas[:24], rows))
    gaps = np.array([alone, together]) - expected
    return max(np.abs(gaps / expected[:, :1]).max(), np.abs(values / expected[:24, 0] - 1).max())


def test_it_equals_the_full_loss_at_any_distance(many):
    problem, around, target = many
    assert errors(problem, around, target.observed) < 1e-12


def test_overstated_reach_is_caught(many):
    problem, around, target = many
    assert errors(problem, around, target.observed._replace(reach=3 * target.observed.reach)) > 1e-6


@pytest.mark.slow
def test_rows_in_pairs_give_the_full_loss():
    problem, around, target = set_up(300)
    thetas = around.colour(np.random.default_rng(1).normal(size=(24, 3)))
    residuals = problem.value - thetas @ problem.units.matrix.T
    with float64():
        found = jax.jit(jax.vmap(folded.loss, (0, None)))(thetas, folded.Paired.of(target.observed))
    expected = (residuals * (TAU - (residuals < 0))) @ problem.design.weights
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_draw_scores_about_the_root_of_the_rows(many):
    _, around, target = many
    thetas = around.colour(np.random.default_rng(0).normal(size=(20, 3)))
    with float64():
        blocks = [int(folded.num_blocks(theta, target.observed)) for theta in thetas]
        everywhere = int(folded.num_blocks(around.mean + 1e9, target.observed))
    length = target.observed.rows.shape[-1]
    assert np.mean(blocks) * length < 10 * 40_000**0.5
    assert everywhere * length >= 40_000


@pytest.mark.slow
def test_the_posterior_is_that_of_every_row_in_either_precision(monkeypatch):
    def fit(model, seed):
        return bqr.fit("y ~ x + rare", table(6000), quantiles=TAU, model=model, seed=seed)

    fits = [fit(Laplace(), 0), fit(Laplace(precision="float32"), 1)]
    unfolded = CheckLossProblem.posterior
    monkeypatch.setattr(
        CheckLossProblem, "posterior", lambda self, at, around=None: unfolded(self, at)
    )
    full = fit(Laplace(), 2)
    for idata in fits:
        for name in ("beta", "sigma"):
            assert_same_distribution(columns(idata, name), columns(full, name))


@pytest.mark.slow
def test_float32_rounds_the_log_density_far_less_than_matters(many):
    _, around, target = many
    thetas = around.colour(np.random.default_rng(0).normal(size=(32, 3)))
    with float64():
        exact, rounded = (score(logdensity, thetas, x)[0] for x in (target, target.in_float32()))
    assert 0 < np.std(rounded - exact) < MOST_ROUNDING / 10


@pytest.mark.slow
def test_rounding_that_matters_gets_a_warning(monkeypatch):
    def coarse(target):
        rows = target.observed.rows.round(1)
        return in_float32(target._replace(observed=target.observed._replace(rows=rows)))

    in_float32 = CheckLossPosterior.in_float32
    monkeypatch.setattr(CheckLossPosterior, "in_float32", coarse)
    with pytest.warns(bqr.FitWarning, match="float32 puts errors of"):
        model = Laplace(precision="float32")
        bqr.fit("y ~ x + rare", table(6000), quantiles=TAU, model=model, seed=0)
