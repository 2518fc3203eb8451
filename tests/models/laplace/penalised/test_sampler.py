"""The quick forms of `validation/penalised_checks.py`, and proof that they can fail."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.models.laplace.penalised.sampler import PenalisedSampler
from tests.models.cases import FAILURE
from tests.models.laplace.penalised import checks
from tests.models.laplace.penalised.checks import CASES

# Between them, these have every move of the sweep, and the paths.
SAMPLED = list(CASES)[:5]


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_and_the_priors_draws_are_the_oracles(name):
    assert checks.density_error(CASES[name]) < 1e-6
    assert checks.prior_distance(CASES[name], 1000) < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_sweeps_keep_the_joint_distribution_and_a_wrong_prior_does_not(name):
    distance, correlation = checks.joint_distance(CASES[name], 1000, 10)
    assert distance < FAILURE
    assert correlation < 0.999
    assert checks.joint_distance(CASES[name], 500, 10, is_broken=True)[0] > FAILURE


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "curves, censored",
        "paths, censored",
        pytest.param("nested, censored", marks=pytest.mark.validation),
    ],
)
def test_the_posterior_is_that_of_importance_sampling_in_any_units_and_order(name):
    size, distance = checks.importance_distance(CASES[name], 200_000, 500)
    assert size > 500
    assert distance < FAILURE
    assert max(checks.invariance_distances(CASES[name], 300)) < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "model", "is_on_paths"),
    [("y", "laplace", True), ("censored(cut, left=0)", "tobit", True), ("plane", "laplace", False)],
)
def test_curves_converge_on_paths_unless_the_posterior_does_not_suit_them(
    monkeypatch, response, model, is_on_paths
):
    """Over half of `cut` is at its limit, where sweeps need thinning by 100. `plane` is exact."""
    rng, used, advance = np.random.default_rng(0), [], PenalisedSampler.advance
    x, z = rng.uniform(size=(2, 600))
    y = np.sin(6 * x) + z + rng.normal(0, 0.4, len(x))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "cut": np.maximum(y - 1, 0), "plane": x + z})

    def recording(self, *arguments):
        used.append(self.paths is not None)
        return advance(self, *arguments)

    monkeypatch.setattr(PenalisedSampler, "advance", recording)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit(f"{response} ~ s(x) + s(z)", data, model=model, seed=0)
    assert any(used)
    assert used[-1] == is_on_paths
    assert bqr.summary(idata)["ess_bulk"].min() > 400
    assert idata["sample_stats"]["thinning"].max() <= 4
