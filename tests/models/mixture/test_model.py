"""`model.py` against the oracle, and the fast forms of its likelihoods against it."""

import jax
import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.models.mixture import laplace, model, uniform
from bqr_jax.models.mixture.steps import Steps
from tests.models.cases import LIMIT, QUANTILE, table
from tests.models.densities import density_gaps, side_by_side, sticks
from tests.models.mixture import oracle
from tests.models.mixture.checks import CASES

QUICK = ("M1, Tobit", "M2, censored", "dependent, tapered, censored")


def free(draws):
    """The dependent mixture's prior is on the logarithms of its atoms."""
    rest = sorted(draws.keys() - {"sigma", "stick_weights", "atoms"})
    atoms = np.log(draws["atoms"]) if "decay" in draws else draws["atoms"]
    return side_by_side(sticks(draws["stick_weights"]), atoms, *(draws[name] for name in rest))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_the_log_density_is_the_oracles(name):
    case, copies = CASES[name], np.resize([1, 2, 1], 12)
    data = table(case, 12)
    target = bqr.log_density(
        case.formula, data, quantile=QUANTILE, model=case.options, weights=copies
    )

    def expected(draws):
        columns = (data[name].to_numpy() for name in ("x", "lower", "upper"))
        rows = oracle.likelihoods(case.options, QUANTILE, draws, *columns, LIMIT)
        return np.log(rows) @ copies + oracle.log_prior(case.options, draws)

    gap, spread = density_gaps(target, free, expected, spread=0.2)
    assert gap < 1e-5 < 0.1 < spread


def test_the_samplers_likelihoods_are_the_models():
    rng, lower = np.random.default_rng(0), np.array([-1.2, 0.3, -np.inf, -0.4, 0.2])
    weights, atoms = rng.dirichlet(np.ones(5), 2), rng.uniform(0.2, 3, (2, 5))
    upper, exact, hidden = np.array([-1.2, 0.3, -0.5, 0.6, np.inf]), slice(2), slice(2, None)

    @jax.jit
    def both(weights, atoms):
        one, steps = laplace.errors(0.3, weights[:1], atoms[:1]), Steps.of(0.3, weights, atoms)
        two = uniform.errors(0.3, weights, atoms)
        fast = [
            (one.log_prob(lower[exact]), one.log_interval_prob(lower[hidden], upper[hidden])),
            (two.log_prob(lower[exact]), two.log_interval_prob(lower[hidden], upper[hidden])),
            (
                steps.log_density(lower[exact]),
                jax.numpy.log(steps.probability(lower, upper)[hidden]),
            ),
        ]
        first = model.laplace_log_likelihood(lower, upper, 0.3, weights[:1], atoms[:1, :, None])
        second = model.uniform_log_likelihood(lower, upper, 0.3, weights, atoms[..., None])
        return list(map(jax.numpy.concatenate, fast)), [first, second, second]

    with jax.enable_x64(True):
        np.testing.assert_allclose(*both(weights, atoms), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["M1, censored", "M2, tapered, censored"])
def test_the_log_density_has_a_gradient_with_open_intervals(name):
    case = CASES[name]
    target = bqr.log_density(case.formula, table(case, 12), model=case.options)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(target.logdensity_fn))(target.initial_position)
    assert np.isfinite(gradient).all()
