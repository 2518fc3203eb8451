"""The quick forms of `validation/mixture_checks.py`, and proof that they can fail."""

import numpy as np
import pytest

from tests.models import cases
from tests.models.cases import FAILURE
from tests.models.mixture import checks
from tests.models.mixture.checks import CASES

# These have every kind of row. The checks of one case share its compiled sampler.
SAMPLED = [
    pytest.param(CASES[name], id=name, marks=pytest.mark.xdist_group(name))
    for name in CASES
    if name.endswith(("censored", "Tobit"))
]


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_sweeps_keep_the_joint_distribution_and_a_lost_jacobian_does_not(case):
    distance, correlation = checks.joint_distance(case, 1000, 10)
    assert distance < FAILURE
    assert correlation < 0.99
    assert checks.joint_distance(case, 500, 10, is_broken=True)[0] > FAILURE


@pytest.mark.parametrize("case", SAMPLED)
def test_the_likelihood_and_the_posterior_are_the_oracles(case):
    data = cases.table(case, 8)
    # The decay takes up to 40 draws for an effective one, and a standard error needs hundreds.
    idata = cases.fit(case, data, draws=2500)
    assert checks.density_error(case, idata, data) < 1e-9
    size, distance = checks.importance_distance(case, idata, data, 50_000)
    assert size > 500
    assert distance < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_units_row_order_and_weights_change_nothing(case):
    data = cases.table(case, 16)
    assert max(cases.invariance_distances(case, cases.fit(case, data), data)) < FAILURE
    assert cases.units_distance(checks.with_default_priors(case), data) < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_a_seed_fixes_the_draws_whichever_quantiles_are_asked_for(case):
    def draws(quantiles, seed):
        idata = cases.fit(case, cases.table(case, 8), quantiles=quantiles, seed=seed, draws=20)
        return idata["posterior"]["beta"].sel(quantile=0.6).values

    np.testing.assert_array_equal(draws(0.6, 0), draws([0.3, 0.6], 0))
    assert not np.allclose(draws(0.6, 0), draws(0.6, 1))
