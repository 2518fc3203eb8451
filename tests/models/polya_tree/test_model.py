"""`model.py` against the oracle, and the sampler's density against it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models.polya_tree import model
from bqr_jax.models.polya_tree.problem import TreeProblem
from tests.agreement import Z
from tests.models import cases
from tests.models.densities import density_gaps, side_by_side
from tests.models.polya_tree import oracle
from tests.models.polya_tree.checks import CASES

pytestmark = pytest.mark.xdist_group(__name__)
PLAIN = CASES["normal priors"]
DATA = cases.table(PLAIN, 20)


@pytest.fixture(scope="module")
def target():
    return bqr.log_density(PLAIN.formula, DATA, quantile=0.3, model=PLAIN.options)


def test_the_log_density_is_the_papers_sequential_product(target):
    def free(draws):
        names = "location", "sigma", "precision"
        return side_by_side(draws["gamma"][:, 1], *(draws[name] for name in names))

    def expected(draws):
        each = (
            dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)
        )
        x, y = DATA.x.to_numpy(), DATA.y.to_numpy()
        return np.array([oracle.log_posterior(PLAIN.options, draw, x, y) for draw in each])

    gap, spread = density_gaps(target, free, expected)
    assert gap < 1e-5 < 0.1 < spread


def test_each_position_gets_its_own_tree_from_the_full_conditional(target):
    positions = 1e-9 * np.random.default_rng(0).normal(size=(2000, len(target.initial_position)))
    draws = target.to_parameters(positions)
    np.testing.assert_array_equal(target.to_parameters(positions[7])["tree"], draws["tree"][7])

    first = {name: values[0] for name, values in draws.items()}
    lines = [first[name] @ [np.ones(20), DATA.x] for name in ("location", "gamma")]
    errors, sigma = ((DATA.y - lines[0]) / lines[1]).to_numpy(), first["sigma"]
    middles = sigma * special.ndtri((np.arange(32) + 0.5) / 32)
    heights = [oracle.predictive_density(x, errors, sigma, first["precision"], 5) for x in middles]
    expected = heights / stats.norm.pdf(middles, scale=sigma) / 32
    assert (abs(draws["tree"].mean(axis=0) - expected) < Z * stats.sem(draws["tree"])).all()
    quantiles = oracle.error_quantiles(draws, np.full((2000, 1), 0.3))
    np.testing.assert_allclose(draws["beta"], draws["location"] + quantiles * draws["gamma"])


@pytest.mark.parametrize(
    ("bounds", "smooth"), [((0.1, 0.9), False), ((1.0, np.inf), True), ((-np.inf, 0.4), False)]
)
def test_the_samplers_density_is_the_models_once_a_censored_row_is_integrated_out(bounds, smooth):
    """They count that row to different depths, so only their integrals over its place agree."""
    hidden = pd.DataFrame([(1.0, *bounds)], columns=["x", "lower", "upper"])
    design = build_design(PLAIN.formula, pd.concat([DATA, hidden]), np.r_[2.5, np.ones(20)])
    problem, places = (
        TreeProblem(replace(PLAIN.options, smooth=smooth), design),
        (np.arange(20_000)[:, None] + 0.5) / 20_000,
    )
    rows = (
        design.rows.matrix,
        problem.slopes,
        design.response,
        design.weights,
        problem.depth,
        smooth,
    )

    @jax.jit
    @jax.vmap
    def both(theta, place):
        sigma, precision = jax.numpy.exp(theta[-2:]) * np.array([problem.units.unit, 1])
        at = model.TreeUnknowns(problem.to_coefficients(theta), sigma, precision, place)
        plain = model.log_prior(at, problem.prior) + model.log_likelihood(at, *rows)
        fast = problem.marginal.logdensity(theta, place.repeat(64), problem.posterior)
        return fast, plain + theta[-2:].sum()

    with jax.enable_x64(True):
        thetas = 0.1 * np.random.default_rng(0).normal(size=(4, 5))
        totals = [special.logsumexp(both(np.tile(x, (20_000, 1)), places), axis=1) for x in thetas]
    fast, plain = np.transpose(totals)
    # The midpoint rule errs by at most a cell's jump over the number of points, at 32 edges.
    assert np.ptp(fast - plain) < 32 / 20_000 < 0.1 < np.ptp(plain)


def test_a_spike_and_slab_is_summed_out():
    options = CASES["selecting"].options
    prior = TreeProblem(options, build_design(PLAIN.formula, DATA)).prior
    coefficients = np.array([[0.4, 0.001, 0.3], [0.002, -0.2, 0.0001], [1, 0.5, -0.2]])
    mean, sd, chance = np.array([[0.5, 0.1, 0.1], [0.7, 0.4, 0.5], [0.7, 0.4, 0.6]])
    spikes = stats.norm.pdf(coefficients, 0, sd * [0.01, 0.01, 0.001])
    expected = np.log(chance * stats.norm.pdf(coefficients, mean, sd) + (1 - chance) * spikes)
    with jax.enable_x64(True):
        ours = jax.jit(jax.vmap(lambda x: model.log_prior(model.TreeUnknowns(x, 1, 1, ()), prior)))
        assert np.ptp(np.asarray(ours(coefficients)) - expected.sum(axis=1)) < 1e-9


@pytest.mark.slow
def test_censored_rows_add_coordinates_and_a_negative_scale_has_no_density():
    case = CASES["selecting, censored"]
    data, options = cases.table(case, 8), replace(case.options, tree="mean")
    target = bqr.log_density(case.formula, data, model=options)
    start, far = target.initial_position, 100 * np.eye(9)[2]
    assert len(start) == 5 + 4
    assert set(target.to_parameters(start)) >= {"beta", "tree", "mean_tree"}
    with jax.enable_x64(True):
        here, there = jax.jit(jax.vmap(target.logdensity_fn))(np.stack([start, far])).tolist()
    assert (np.isfinite(here), there) == (True, -np.inf)
