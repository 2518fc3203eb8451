"""The base measure of `dependent_mixture`: a Gaussian process with exponential correlation.

Such a process is Markov, so its density at the knots is a product over neighbours.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bqr_jax.kernels import gamma, multiproposal
from bqr_jax.models.mixture.model import Process, ProcessPrior

_NUM_PROPOSALS = 8


def links(knots: Array, decay: Array) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each knot's correlation with the one before, and the share of its variance that is new."""
    gaps = decay * jnp.diff(knots)
    return jnp.append(0, jnp.exp(-gaps)), jnp.append(1, -jnp.expm1(-2 * gaps))


def colour(normals: Float[Array, "k m"], process: Process, knots: Array) -> Float[Array, "k m"]:
    """Paths at the knots, from standard normal innovations."""
    factor = jnp.tril(jnp.exp(-process.decay * abs(knots[:, None] - knots)))
    innovations = normals * jnp.sqrt(process.variance * links(knots, process.decay)[1])
    return process.mean + innovations @ factor.T


def log_kernel(paths: Float[Array, "k m"], knots: Array, process: Process) -> Array:
    """The paths' log density, less what does not depend on them."""
    (before, fresh), centred = links(knots, process.decay), paths - process.mean
    innovations = centred[:, 1:] - before[1:] * centred[:, :-1]
    return -((centred[:, 0] ** 2).sum() + (innovations**2 / fresh[1:]).sum()) / process.variance / 2


def precision(knots: Array, process: Process) -> Float[Array, "m m"]:
    before, fresh = links(knots, process.decay)
    differences = jnp.eye(len(knots)) - jnp.diag(before[1:], -1)
    return differences.T / (fresh * process.variance) @ differences


def conditional(paths: Float[Array, "k m"], knots: Array, process: Process) -> tuple[Array, Array]:
    """The mean and variance at each knot, given the path at the others."""
    before, fresh = links(knots, process.decay)
    pull, pull_back = before / fresh, jnp.roll(before / fresh, -1)
    precision, centred = 1 / fresh + jnp.roll(before * pull, -1), paths - process.mean
    shift = pull * jnp.roll(centred, 1, axis=1) + pull_back * jnp.roll(centred, -1, axis=1)
    return process.mean + shift / precision, process.variance / precision


def refresh(
    rng_key: PRNGKeyArray,
    paths: Float[Array, "k m"],
    is_occupied: Bool[Array, " k"],
    process: Process,
    prior: ProcessPrior,
) -> tuple[Array, Process]:
    """Draw the process with the empty components integrated out, and then draw their paths."""
    keys, count = jax.random.split(rng_key, 3), is_occupied.sum()
    shape, centred = prior.shape + count * len(prior.knots) / 2, paths - process.mean

    def whiten(values: Array, decay: Array) -> Array:
        before, fresh = links(prior.knots, decay)
        return (values - before * jnp.roll(values, 1, axis=-1)) / jnp.sqrt(fresh)

    def rate(decay: Array) -> Array:
        return prior.rate + is_occupied @ (whiten(centred, decay) ** 2).sum(axis=1) / 2

    def logdensity(logit: Array) -> Array:
        """Of the decay's logit, with the variance integrated out."""
        share = jax.nn.sigmoid(logit[0])
        decay = prior.most_decay * share
        volume = count * jnp.log(links(prior.knots, decay)[1]).sum() / 2
        return jnp.log(share * (1 - share)) - volume - shape * jnp.log(rate(decay))

    start = jax.scipy.special.logit(process.decay / prior.most_decay)[None]
    kernel = multiproposal.build_kernel(_NUM_PROPOSALS)
    moved, _ = kernel(keys[0], multiproposal.init(start, logdensity), logdensity, 0.5)
    decay = prior.most_decay * jax.nn.sigmoid(moved.position[0])
    variance = 1 / gamma.sample(keys[1], shape, rate(decay))

    normals = jax.random.normal(keys[2], (1 + paths.size,))
    level = whiten(jnp.ones_like(prior.knots), decay)
    precision = prior.sd**-2 + count * (level @ level) / variance
    total = prior.mean / prior.sd**2 + is_occupied @ whiten(paths, decay) @ level / variance
    process = Process((total + normals[0] * jnp.sqrt(precision)) / precision, variance, decay)
    fresh = colour(normals[1:].reshape(paths.shape), process, prior.knots)
    return jnp.where(is_occupied[:, None], paths, fresh), process


def bridge(
    paths: Float[Array, "k m"], knots: Array, process: Process, at: Array, normals: Any
) -> Float[Array, "k n"]:
    """The paths at new places, given the knots on either side and one standard normal each."""
    after = jnp.searchsorted(knots, at, method="compare_all")
    ends = jnp.concatenate([jnp.array([-jnp.inf]), knots, jnp.array([jnp.inf])])
    back, ahead = (process.decay * abs(ends[after + step] - at) for step in (0, 1))
    fresh_back, fresh_ahead, whole = (-jnp.expm1(-2 * h) for h in (back, ahead, back + ahead))
    centred = jnp.pad(paths - process.mean, [(0, 0), (1, 1)])
    shift = jnp.exp(-back) * fresh_ahead * centred[:, after]
    shift += jnp.exp(-ahead) * fresh_back * centred[:, after + 1]
    sd = jnp.sqrt(process.variance * fresh_back * fresh_ahead / whole)
    return process.mean + shift / whole + normals[:, None] * sd
