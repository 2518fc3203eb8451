"""M1 under sampling weights, as the density of one real vector.

A row of fractional weight has no component to allocate, so the allocations are summed out. A
position is the coefficients, and then the logarithms of the gaps, the atoms, alpha and d.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from bqr_jax.models.mixture import laplace, model
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior
from bqr_jax.sampling.approximation import Gaussian

# Roughly the posterior sds of those logarithms.
_GAP_SD, _OTHER_SD = 0.7, 0.3


def unpack(_: Any, position: Array, target: MixturePosterior) -> tuple[Array, MixtureParameters]:
    theta, logs = jnp.split(position, [len(target.prior.shift)])
    count = len(logs) // 2
    gaps, atoms, alpha, scale = jnp.split(jnp.exp(logs), [count - 1, 2 * count - 1, 2 * count])
    return theta, MixtureParameters(gaps[None], alpha, atoms[None], scale)


def logdensity(position: Float[Array, " d"], target: MixturePosterior) -> Array:
    theta, at = unpack(None, position, target)
    errors = laplace.errors(target.quantile, at.weights, at.atoms)
    return (
        target.prior.log_kernel(theta)
        + model.log_prior(at, target.concentration, target.base)
        + position[len(theta) :].sum()
        + sum(part.log_likelihood(theta, errors) for part in target.parts)
    )


def guess(coefficients: Gaussian, start: Mixture) -> Gaussian:
    gaps = np.full(start.atoms.size - 1, 0.7)
    rest = np.concatenate([start.atoms[0], start.sticks.concentration, start.base])
    widths = np.repeat([_GAP_SD, _OTHER_SD], [len(gaps), len(rest)])
    mean = np.concatenate([coefficients.mean, np.log(gaps), np.log(rest)])
    return Gaussian(mean, linalg.block_diag(coefficients.factor, np.diag(widths)))
