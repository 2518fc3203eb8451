"""The quick form of `validation/calibration.py`, and proof that it can fail."""

import numpy as np
import pytest

from bqr_jax.kernels import student_t
from bqr_jax.models.laplace import posterior, regression
from tests.models.laplace.calibration import CASES, p_value
from tests.models.ranks import FALSE_ALARM

SIMULATIONS = 300


def tier(name):
    if "both" in name or "lasso" in name or name == "in a batch, tobit":
        return pytest.mark.validation
    return () if name == "laplace" else pytest.mark.slow


@pytest.mark.parametrize("name", [pytest.param(name, marks=tier(name)) for name in CASES])
def test_true_values_rank_uniformly(name):
    case = CASES[name]
    assert p_value(case, SIMULATIONS if case.terms == 2 else 60) > FALSE_ALARM


@pytest.mark.slow
def test_a_dropped_jacobian_is_caught(monkeypatch):
    def without_jacobian(position, data):
        return posterior.logdensity(position, data) - position[-1]

    monkeypatch.setattr(regression, "logdensity", without_jacobian)
    assert p_value(CASES["laplace, intervals"], SIMULATIONS) < FALSE_ALARM


@pytest.mark.slow
def test_a_wrong_conditional_of_the_scale_is_caught(monkeypatch):
    def without_prior_shape(positions, logdensities, data, rng):
        rates = data.scale_rate + posterior.losses(positions, logdensities, data)
        return rates / rng.gamma(data.num_observed, size=np.shape(rates))

    monkeypatch.setattr(regression, "scales", without_prior_shape)
    assert p_value(CASES["laplace"], SIMULATIONS) < FALSE_ALARM


@pytest.mark.slow
def test_a_batch_that_drops_the_proposal_density_is_caught(monkeypatch):
    # A new function, so that the sound program is not found compiled.
    monkeypatch.setattr(regression, "logdensity", lambda *both: posterior.logdensity(*both))
    monkeypatch.setattr(student_t, "inverse_density", lambda draws: 1 + 0 * draws[0])
    assert p_value(CASES["in a batch, laplace"], SIMULATIONS) < FALSE_ALARM
