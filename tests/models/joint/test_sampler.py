"""The quick forms of `validation/joint_*.py`, and proof that they can fail."""

from dataclasses import replace

import pytest

from bqr_jax.models.joint import index
from tests.models.joint.agreement import MOST_ERRORS, density_errors, importance_distance
from tests.models.joint.calibration import CASES, p_value
from tests.models.ranks import FALSE_ALARM

SIMULATIONS, LENGTH = 20, 100
# These share their compiled sampler between the checks.
SAMPLED = [
    pytest.param(name, marks=pytest.mark.xdist_group(name.partition(",")[0]))
    for name in ("joint, index, censored", "planes, skewed t")
]
# Under its wide prior, this case takes minutes.
SAMPLED.append(pytest.param("planes, censored", marks=pytest.mark.validation))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if CASES[x].is_censored else pytest.mark.slow) for x in CASES]
)
def test_the_log_density_is_the_oracles(name):
    """The sampler's rows are padded and the oracle's are not. Both are exact as grids get finer."""
    likelihood, prior = density_errors(CASES[name], positions=5, grid=400)
    assert likelihood < 1e-4
    assert prior < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_true_values_rank_uniformly(name):
    assert p_value(CASES[name], SIMULATIONS, LENGTH) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_the_posterior_is_that_of_importance_sampling(name):
    errors, size = importance_distance(CASES[name], proposals=10_000, draws=300)
    assert size > 100
    assert errors < MOST_ERRORS


@pytest.mark.slow
def test_an_inverted_jacobian_is_caught(monkeypatch):
    def inverted(position, target):
        """Divide by the Jacobians of the log precision and log roughness, and do not multiply."""
        parameters, curves, log_prior = index.unpack(position, target)
        return parameters, curves, log_prior - 2 * position[-3:-1].sum()

    kind = index.IndexRegression
    monkeypatch.setattr(kind, "family", replace(kind.family, unpack=inverted))
    assert p_value(CASES["joint, power-Pareto"], SIMULATIONS, LENGTH) < FALSE_ALARM
