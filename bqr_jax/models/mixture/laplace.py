"""One sweep of M1, the scale mixture of asymmetric Laplace densities, by blocked Gibbs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, check_loss
from bqr_jax.kernels import gamma
from bqr_jax.kernels.stick_breaking import allocate, reweigh
from bqr_jax.models.mixture import posterior
from bqr_jax.models.mixture.errors import EXPONENTIAL, TINY, Errors
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows, break_sticks


def errors(quantile: Array, weights: Array, atoms: Array) -> Errors:
    rates = jnp.concatenate([(1 - quantile) / atoms, quantile / atoms])
    return Errors(EXPONENTIAL, quantile, jnp.tile(weights, (2, 1)), rates[..., None])


def update(
    rng_key: PRNGKeyArray, theta: Array, mixture: Mixture, target: MixturePosterior
) -> tuple[Array, Mixture, Callable[[Array], Array]]:
    """Update the mixture. The coefficients' density is the one given each row's scale."""
    keys, quantile = jax.random.split(rng_key, 6), target.quantile
    sticks, (atoms,) = jax.tree.map(lambda each: each[0], mixture.sticks), mixture.atoms
    current = errors(quantile, mixture.sticks.weights, mixture.atoms)
    losses = check_loss(target.residuals(keys[0], theta, lambda _: current), quantile)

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

    def logdensity(theta: Array) -> Array:
        pairs = zip(target.parts, scales, strict=True)
        return target.prior.log_kernel(theta) + sum(_given(theta, quantile, *p) for p in pairs)

    return theta, break_sticks(keys[4], mixture, counts[None], target), logdensity


def _given(theta: Array, quantile: Array, part: MixtureRows, scales: Array) -> Array:
    if part.upper is None:
        return -check_loss(part.lower - part.centre(theta), quantile) @ (part.weights / scales)
    kernel = AsymmetricLaplace(part.centre(theta), scales, quantile, validate_args=False)
    return kernel.log_interval_prob(part.lower, part.upper) @ part.weights
