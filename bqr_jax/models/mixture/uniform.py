"""One sweep of M2, the two scale mixtures of uniforms.

Given the allocations, a coefficient or an atom can move only as far as the next row. So both are
also moved with the allocations summed out, where the errors' density is a step function.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.models.mixture import posterior
from bqr_jax.models.mixture.errors import TINY, UNIFORM, Errors
from bqr_jax.models.mixture.hamiltonian import LogAtoms
from bqr_jax.models.mixture.model import ScalePrior
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows, break_sticks
from bqr_jax.models.mixture.steps import Steps

# The first sticks hold nearly all the weight, and the atoms of light ones move freely anyway.
_SHARE_SLID = 0.5
# A slide's longest step is a factor of e, and its shortest this many times less.
_RANGE = 20


def errors(quantile: Array, weights: Array, atoms: Array) -> Errors:
    return Errors(UNIFORM, quantile, weights, 1 / atoms[..., None])


def update(
    rng_key: PRNGKeyArray, theta: Array, mixture: Mixture, target: MixturePosterior
) -> tuple[Array, Mixture, Callable[[Array], Array]]:
    """Update the mixture. The coefficients' density has the allocations summed out."""
    keys, quantile, weights = jax.random.split(rng_key, 4), target.quantile, mixture.sticks.weights
    current = errors(quantile, weights, mixture.atoms)
    residuals = target.residuals(keys[0], theta, lambda _: current)
    side, distance = (residuals >= 0).astype(jnp.int32), abs(residuals) * target.weights

    atoms = jax.vmap(_slide, (0, 0, 0, 0, 0, None))(
        jax.random.split(keys[1]),
        weights,
        mixture.atoms,
        mixture.base,
        jnp.where((side == jnp.arange(2)[:, None]) & (target.weights > 0), distance, -1),
        target.base,
    )
    uniforms = jax.random.uniform(keys[2], distance.shape, minval=2.0**-53)
    labels = Steps.of(quantile, weights, atoms).allocate(uniforms, residuals)
    counts = jnp.zeros_like(atoms).at[side, labels].add(target.weights)
    furthest = jnp.zeros_like(atoms).at[side, labels].max(distance)
    mixture = _redraw(keys[3], mixture._replace(atoms=atoms), counts, furthest, target)
    steps = Steps.of(quantile, mixture.sticks.weights, mixture.atoms)

    def logdensity(theta: Array) -> Array:
        return target.prior.log_kernel(theta) + sum(_summed(theta, steps, p) for p in target.parts)

    return theta, mixture, logdensity


def _redraw(
    rng_key: PRNGKeyArray, mixture: Mixture, counts: Array, bounds: Array, target: MixturePosterior
) -> Mixture:
    """Draw the atoms, their base and the weights, given the counts and furthest rows (`bounds`)."""
    keys, atoms = jax.random.split(rng_key, 3), mixture.atoms
    # An atom is an inverse gamma above its furthest row. Slicing under exp(-d / atom) turns that
    # factor into one more bound, and leaves a Pareto.
    slack, rise = jax.random.exponential(keys[0], (2, *atoms.shape))
    least = jnp.maximum(bounds, 1 / (1 / atoms + slack / mixture.base[:, None]))
    mixture = mixture._replace(atoms=least * jnp.exp(rise / (target.base.shape + counts)))
    mixture = posterior.refresh_scale(keys[1], mixture, counts > 0, target.base)
    return break_sticks(keys[2], mixture, counts, target)


def log_atoms(mixture: Mixture, target: MixturePosterior) -> LogAtoms:
    def log_prior(logs: Array) -> Array:
        return -(target.base.shape * logs + mixture.base[:, None, None] * jnp.exp(-logs)).sum()

    logs, precision = jnp.log(mixture.atoms)[..., None], jnp.full((2, 1, 1), target.base.shape)
    return LogAtoms(logs, log_prior, precision, lambda logs: jnp.exp(logs[..., 0]))


def _summed(theta: Array, steps: Steps, part: MixtureRows) -> Array:
    if part.upper is None:
        return steps.log_density(part.lower - part.centre(theta)) @ part.weights
    return part.log_likelihood(theta, steps)


def _slide(
    rng_key: PRNGKeyArray,
    weights: Float[Array, " k"],
    atoms: Float[Array, " k"],
    scale: Array,
    distances: Float[Array, " n"],
    base: ScalePrior,
) -> Array:
    """Metropolis moves of one side's atoms in turn, which need only the rows beyond each counted.

    Every row has the density at zero, less the drop at each atom that it lies beyond. Rows of the
    other side have a negative distance.
    """
    count = math.ceil(_SHARE_SLID * len(atoms))
    size, direction, uniforms = jax.random.uniform(rng_key, (3, count))
    proposals = atoms[:count] * jnp.exp((2 * direction - 1) * _RANGE**-size)
    edges = jnp.concatenate([atoms, proposals, jnp.zeros(1)])
    beyond = (distances >= edges[:, None]).astype(jnp.float32) @ jnp.ones(len(distances), "float32")
    beyond, labels = beyond.astype(float), jnp.arange(len(atoms))
    # The change in the inverse gamma's log density, for a move of an atom's logarithm.
    before = atoms[:count]
    priors = base.shape * jnp.log(before / proposals) + scale / before - scale / proposals

    def log_likelihood(atoms: Array, passed: Array, outside: Array) -> Array:
        drops = weights / atoms
        falls = jnp.log(1 + drops / jnp.maximum(outside, TINY))
        return beyond[-1] * jnp.log(drops.sum()) - (passed * falls).sum()

    def move(old: Any, step: Any) -> tuple[Any, None]:
        (atoms, passed, outside, value), (label, weight, was, atom, rows, threshold) = old, step
        is_moved = labels == label
        own = (weights / atoms * (atoms > atom) * ~is_moved).sum()
        outside += weight / atom * (atom > atoms) - weight / was * (was > atoms)
        pairs = (atom, atoms), (rows, passed), (own, outside)
        new = [jnp.where(is_moved, *pair) for pair in pairs]
        new.append(log_likelihood(*new))
        is_accepted = new[-1] - value > threshold
        return tuple(jnp.where(is_accepted, *pair) for pair in zip(new, old, strict=True)), None

    # Per atom: its place, the rows beyond it, and the density just beyond it.
    start = atoms, beyond[: len(atoms)], (atoms > atoms[:, None]) @ (weights / atoms)
    steps = labels[:count], weights[:count], atoms[:count], proposals, beyond[len(atoms) : -1]
    thresholds = jnp.log(uniforms) - priors
    end, _ = jax.lax.scan(move, (*start, log_likelihood(*start)), (*steps, thresholds))
    return end[0]
