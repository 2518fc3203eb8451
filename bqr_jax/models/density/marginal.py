"""The posterior of `model.py` as the density of one real vector."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array
from numpyro import distributions

from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.density import model
from bqr_jax.models.density.model import DensityParameters
from bqr_jax.models.density.posterior import Atoms, Base, MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.dirichlet import stick_weights
from bqr_jax.models.unconstrained import POSITIVE, Unconstrained, Unknown, unconstrain

_MATRIX, _SIMPLEX = distributions.constraints.positive_definite, distributions.constraints.simplex


def log_density(problem: DensityProblem, size: int, to_variables: Callable) -> Unconstrained:
    """For `size` components. `to_variables` takes mixing distributions to a fit's variables."""
    sets, rng = list(problem.rows()), np.random.default_rng(0)
    sticks, atoms, base, _ = problem.start(problem.posterior(), size, rng).mixture
    ends = np.cumsum([len(codes) for codes in problem.kernel.levels.values()], dtype=int)
    unknowns = DensityParameters(
        Unknown(sticks.concentration, POSITIVE),
        Unknown(np.full(size - 1, 0.7), POSITIVE, 1),
        Unknown(base.mean),
        Unknown(base.precision, _MATRIX),
        Unknown(base.scale, _MATRIX),
        Unknown(base.count_rates, POSITIVE),
        Unknown(atoms.mean),
        Unknown(atoms.precision, _MATRIX),
        [Unknown(x, _SIMPLEX) for x in np.split(np.exp(atoms.log_probabilities), ends, 1)[:-1]],
        Unknown(np.exp(atoms.log_rates), POSITIVE),
    )

    def log_joint(at: DensityParameters) -> Array:
        totals = (model.log_likelihood(at, rows) @ weights for rows, weights in sets)
        return sum(totals, model.log_prior(at, problem.prior))

    return unconstrain(log_joint, unknowns, lambda at: to_variables(_mixing_distribution(at)))


def _mixing_distribution(at: DensityParameters) -> MixingDistribution:
    sticks = StickBreakingState(stick_weights(at.gaps, at.concentration), at.concentration)
    chances = np.concatenate([at.rates[..., :0], *at.probabilities], axis=-1)
    logs = np.linalg.slogdet(at.precisions)[1], np.log(chances), np.log(at.rates)
    base = Base(at.base_mean, at.base_precision, at.base_scale, at.base_rates)
    return MixingDistribution(sticks, Atoms(at.means, at.precisions, *logs), base, np.empty(0))
