"""The quick forms of `validation/density_checks.py`, and proof that they can fail."""

from dataclasses import replace

import numpy as np
import pytest

from tests.models.cases import FAILURE
from tests.models.density import checks

pytestmark = pytest.mark.xdist_group("density sampler")
CASE = checks.CASES["all factors, censored, missing"]


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution_and_a_lost_jacobian_does_not():
    distance, correlation = checks.joint_distance(CASE, 2000, 10)
    assert distance < FAILURE
    assert correlation < 0.99
    assert checks.joint_distance(CASE, 500, 10, is_broken=True)[0] > FAILURE


def test_the_likelihood_and_the_posterior_are_the_oracles():
    data = checks.table(CASE, 6)
    idata = checks.fit(CASE, data, draws=500, warmup=49)
    assert checks.density_error(CASE, idata, data) < 1e-9
    size, distance = checks.importance_distance(CASE, idata, data, 100_000)
    assert size > 200
    assert distance < FAILURE


@pytest.mark.slow
def test_units_row_order_and_weights_change_nothing():
    distances = checks.invariance_distances(CASE, checks.table(CASE, 30))
    assert max(distances) < FAILURE


@pytest.mark.slow
def test_a_seed_fixes_the_draws_whichever_quantiles_are_asked_for():
    def draws(quantiles, seed):
        settings = {"quantiles": quantiles, "seed": seed, "draws": 50, "warmup": 0}
        return checks.fit(CASE, checks.table(CASE, 6), **settings)["posterior"]["means"].values

    np.testing.assert_array_equal(draws(0.6, 0), draws([0.01, 0.6], 0))
    assert not np.allclose(draws(0.6, 0), draws(0.6, 1))


@pytest.mark.slow
def test_a_consensus_says_so_and_is_the_posterior_where_short_runs_suffice():
    data = checks.table(CASE, 6)
    idata = checks.fit(CASE, data, model=replace(CASE.options, method="consensus"), draws=300)
    assert idata["posterior"].attrs["warnings"].startswith("This fit is an approximation")
    assert idata["sample_stats"]["consensus"].all()
    assert checks.importance_distance(CASE, idata, data, 100_000)[1] < FAILURE
