"""`model.py` against the oracle, and the sampler's form of its likelihood against it."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import bqr_jax as bqr
from bqr_jax.models import registry
from bqr_jax.models.density import model
from bqr_jax.models.density.posterior import MixingDistribution, coefficients
from tests.models.densities import density_gaps, side_by_side, sticks
from tests.models.density import oracle
from tests.models.density.checks import CASES, Case, table

HARDEST = "all factors, censored, missing"


@pytest.mark.parametrize(
    "name", [HARDEST, *(pytest.param(x, marks=pytest.mark.slow) for x in ("ties", "missing"))]
)
def test_the_log_density_is_the_oracles(name):
    case = CASES[name]
    data, options = table(case, 12), case.options
    target = bqr.log_density(case.formula, data, model=options)

    def free(draws):
        upper = np.triu_indices(draws["means"].shape[-1])
        matrices = [draws[x][..., *upper] for x in ("base_covariance", "base_scale", "covariances")]
        places = oracle.levels(options).values()
        chances = [draws["probabilities"][..., place][..., :-1] for place in places]
        names = {"concentration", "base_mean", "means", "base_rate", "rates"} & draws.keys()
        rest = [draws[name] for name in sorted(names)]
        return side_by_side(sticks(draws["stick_weights"]), *matrices, *chances, *rest)

    def expected(draws):
        joint, _ = oracle.likelihoods(options, draws, {k: v.to_numpy() for k, v in data.items()})
        return np.log(joint).sum(axis=1) + oracle.log_prior(options, draws)

    gap, spread = density_gaps(target, free, expected, spread=0.5)
    # Every value is blurred by 1e-4 of its spread, which the oracle leaves out.
    assert gap < 1e-5 < 0.1 < spread
    with jax.enable_x64(True):
        assert np.isfinite(jax.jit(jax.grad(target.logdensity_fn))(target.initial_position)).all()


def test_the_samplers_likelihood_is_the_models_up_to_a_constant():
    case = Case(("x", "b", "g", "c"), has_ties=True)
    problem = registry.prepare(case.options, case.formula, table(case, 12)).problem
    drawn = model.draw_prior(np.random.default_rng(0), 3, 5, problem.prior)
    ((rows, _),), (features,), mixture = (
        problem.rows(),
        problem.posterior().complete,
        MixingDistribution.of(drawn),
    )
    with jax.enable_x64(True):
        plain = jax.jit(jax.vmap(lambda at: model.log_likelihood(at, rows)))(drawn)
        slopes = jax.jit(jax.vmap(coefficients))(mixture.sticks.weights, mixture.atoms)
    gaps = logsumexp(np.asarray(slopes) @ features[:, :12], axis=1) - np.asarray(plain)
    assert np.ptp(gaps, axis=0).max() < 1e-9 < np.ptp(plain, axis=0).min()
