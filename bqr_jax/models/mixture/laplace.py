"""One sweep of M1, the scale mixture of asymmetric Laplace densities, by blocked Gibbs.

A position is the coefficients and then, if there is a skew, its logarithm. They move together.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss
from bqr_jax.kernels import gamma
from bqr_jax.kernels.stick_breaking import allocate, reweigh
from bqr_jax.models.mixture import posterior
from bqr_jax.models.mixture.errors import EXPONENTIAL, TINY, Errors
from bqr_jax.models.mixture.model import skewed_log_prob, unskewed
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows, break_sticks


def errors(quantile: Array, weights: Array, atoms: Array, skew: Any = 1.0) -> Errors:
    rates = jnp.concatenate([(1 - quantile) / atoms / skew, quantile / atoms * skew])
    return Errors(EXPONENTIAL, quantile, jnp.tile(weights, (2, 1)), rates[..., None])


def update(
    rng_key: PRNGKeyArray, position: Array, mixture: Mixture, target: MixturePosterior
) -> tuple[Array, Mixture, Callable[[Array], Array]]:
    """Update the mixture. The coefficients' density is the one given each row's scale."""
    keys, quantile = jax.random.split(rng_key, 6), target.quantile
    sticks, (atoms,) = jax.tree.map(lambda each: each[0], mixture.sticks), mixture.atoms
    theta, skew = _unpack(position, target)
    current = errors(quantile, mixture.sticks.weights, mixture.atoms, skew)
    residuals = target.residuals(keys[0], theta, lambda _: current)
    losses = check_loss(unskewed(residuals, skew), quantile)

    # Measured from the widest component, a far row's masses do not all underflow.
    rates = 1 / atoms[:, None]
    heights = rates * jnp.exp((rates.min() - rates) * losses)

    def summed(weights: Array) -> Array:
        return jnp.log(weights @ heights + TINY) @ target.weights

    sticks = reweigh(keys[5], sticks, summed, *target.concentration[:, 0])
    mixture = mixture._replace(sticks=jax.tree.map(lambda each: each[None], sticks))
    labels = allocate(jax.random.uniform(keys[1], losses.shape), sticks.weights[:, None] * heights)
    counts = jnp.zeros_like(atoms).at[labels].add(target.weights)
    sums = jnp.zeros_like(atoms).at[labels].add(target.weights * losses)
    atoms = 1 / gamma.sample(keys[2], target.base.shape + counts, mixture.base + sums)
    mixture = mixture._replace(atoms=atoms[None])
    mixture = posterior.refresh_scale(keys[3], mixture, counts[None] > 0, target.base)
    scales = jnp.split(atoms[labels], np.cumsum([len(part.lower) for part in target.parts])[:-1])

    def logdensity(position: Array) -> Array:
        (theta, skew), pairs = _unpack(position, target), zip(target.parts, scales, strict=True)
        total = target.prior.log_kernel(theta)
        total += sum(_given(theta, skew, quantile, *p) for p in pairs)
        if target.skew is None:
            return total
        return total + target.skew[0] * position[-1] - target.skew[1] * skew

    return position, break_sticks(keys[4], mixture, counts[None], target), logdensity


def _unpack(position: Array, target: MixturePosterior) -> tuple[Array, Any]:
    return (position, 1.0) if target.skew is None else (position[:-1], jnp.exp(position[-1]))


def _given(theta: Array, skew: Any, quantile: Array, part: MixtureRows, scales: Array) -> Array:
    centre = part.centre(theta)
    if part.upper is None and isinstance(skew, float):
        return -check_loss(part.lower - centre, quantile) @ (part.weights / scales)
    kernel = AsymmetricLaplace(0.0, scales, quantile, validate_args=False)
    upper = part.lower if part.upper is None else part.upper
    return skewed_log_prob(kernel, part.lower - centre, upper - centre, skew) @ part.weights
