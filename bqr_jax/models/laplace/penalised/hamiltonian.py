"""A Hamiltonian step for smooth terms alone. `kernels/penalised.md` has its coordinates.

A sweep costs the rows times the square of the columns, and a leapfrog only their product. The path
moves theta and the blocks' log sds together, in coordinates where they are nearly standard normal.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss, log_prob_between
from bqr_jax.kernels import surrogate_hmc
from bqr_jax.kernels.metropolis import MetropolisState
from bqr_jax.models.laplace.penalised.model import (
    DensePrior,
    PenalisedParameters,
    PenalisedPosterior,
)
from bqr_jax.models.laplace.penalised.sweep import complete
from bqr_jax.sampling.runtime import AnyArray

# Each path's step size is a random share of the tuned one, so that some fit a narrow place.
_JITTER = 0.4, 1.3


class Coordinates(NamedTuple):
    """`root` times a position's first part is theta over its conditional sds.

    Those are set by the prior and by the rows' `information` on each element. `log_sds` times the
    second part is the logarithm of the blocks' sds.
    """

    information: Float[AnyArray, " p"]
    root: Float[AnyArray, "p p"]
    inverse_root: Float[AnyArray, "p p"]
    log_sds: Float[AnyArray, " block"]

    @classmethod
    def of(
        cls, gram: np.ndarray, sizes: np.ndarray, log_sds: np.ndarray, prior: DensePrior
    ) -> "Coordinates":
        """Those that whiten theta at these `sizes`, if the log likelihood's curvature is `gram`."""
        precision = gram + np.diag(prior.sds(sizes) ** -2)
        sds = np.diag(precision) ** -0.5
        inverse_root = np.linalg.cholesky(precision * np.outer(sds, sds)).T
        return cls(np.diag(gram), np.linalg.inv(inverse_root), inverse_root, log_sds)

    def position(self, at: PenalisedParameters, prior: DensePrior) -> tuple[Array, Array]:
        ratios = at.theta * jnp.sqrt(self.information + prior.sds(at.sizes) ** -2)
        return self.inverse_root @ ratios, jnp.log(at.sizes) / self.log_sds

    def parameters(self, position: tuple[Array, Array], prior: DensePrior) -> tuple[Array, ...]:
        """theta, the sizes, and the position's log prior, with the Jacobian."""
        logs = self.log_sds * position[1]
        sizes, own_logs = jnp.exp(logs), logs @ prior.blocks
        precisions = prior.widths**-2 * jnp.exp(-2 * own_logs)
        sds = jax.lax.rsqrt(self.information + precisions)
        theta = sds * (self.root @ position[0])
        of_theta = jnp.log(sds) - own_logs - precisions * theta**2 / 2
        tails = jnp.log1p((sizes / prior.scales) ** 2 / prior.degrees)
        return theta, sizes, of_theta.sum() + (logs - (prior.degrees + 1) / 2 * tails).sum()


class Tuning(NamedTuple):
    """`matrix` is the target's in single precision, which is enough to steer a path."""

    target: PenalisedPosterior
    matrix: Float[AnyArray, "p n"]
    coordinates: Coordinates
    step_size: Float[AnyArray, ""]
    num_leapfrogs: AnyArray


def step(
    rng_key: PRNGKeyArray, at: PenalisedParameters, tuning: Tuning
) -> tuple[PenalisedParameters, tuple[PenalisedParameters, Array, Array]]:
    """A step for `Chains.run`. It records what `sweep` does, and the chance of acceptance."""
    target, coordinates = tuning.target, tuning.coordinates
    keys, fitted = jax.random.split(rng_key, 4), target.fitted(at)
    at, _, losses = complete(keys[:2], at, fitted, target)

    def logdensity(matrix: Array, position: tuple[Array, Array]) -> Array:
        theta, _, log_prior = coordinates.parameters(position, target.prior)
        return log_prior + _log_likelihood(theta.astype(matrix.dtype) @ matrix, at.scale, target)

    start = coordinates.position(at, target.prior)
    log_prior = coordinates.parameters(start, target.prior)[2]
    end, info = surrogate_hmc.build_kernel(tuning.num_leapfrogs)(
        keys[2],
        MetropolisState(start, log_prior + _log_likelihood(fitted, at.scale, target)),
        partial(logdensity, target.matrix),
        partial(logdensity, tuning.matrix),
        tuning.step_size * jax.random.uniform(keys[3], (), float, *_JITTER),
    )
    theta, sizes, _ = coordinates.parameters(end.position, target.prior)
    return at._replace(theta=theta, sizes=sizes), (at, losses.sum(), info.acceptance_rate)


def _log_likelihood(fitted: Float[Array, " n"], scale: Array, target: PenalisedPosterior) -> Array:
    """Up to a constant, in the precision of `fitted`. A censored row counts by its probability."""
    lower, upper, is_real, scales, quantile = jax.tree.map(
        lambda each: each.astype(fitted.dtype),
        (
            target.lower,
            target.upper,
            target.weights > 0,
            target.weighted_scales(scale),
            target.quantile,
        ),
    )
    if upper is None:
        return -(is_real / scales) @ check_loss(lower - fitted, quantile)
    errors = AsymmetricLaplace(fitted, scales, quantile, validate_args=False)
    return is_real @ log_prob_between(errors, lower, upper)
