"""One sweep of the dependent mixture, whose atoms are paths of log widths through the knots.

Each row lies between one even knot and one odd one. Given the odd knots, the even ones are
independent in both prior and likelihood, so they move together; and the other way round.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.kernels.stick_breaking import allocate
from bqr_jax.models.mixture import process
from bqr_jax.models.mixture.errors import TINY, UNIFORM, Errors, pick_side
from bqr_jax.models.mixture.hamiltonian import LogAtoms
from bqr_jax.models.mixture.model import Process, ProcessPrior, interpolate
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, break_sticks

_NUM_SLID = 8
# A row that a knot has less of than this puts no bound on it.
_LEAST_SHARE = 1e-9


class Located(NamedTuple):
    """Per row: its side and distance, and its even and odd knot with each one's share of it."""

    side: Int[Array, " n"]
    distance: Float[Array, " n"]
    weights: Float[Array, " n"]
    knots: Int[Array, "2 n"]
    shares: Float[Array, "2 n"]


def update(
    rng_key: PRNGKeyArray, theta: Array, mixture: Mixture, target: MixturePosterior
) -> tuple[Array, Mixture, Callable[[Array], Array]]:
    """Update the mixture. The coefficients' density has the allocations summed out."""
    keys = jax.random.split(rng_key, 4)

    def errors(mixture: Mixture, place: Array) -> Errors:
        rates = jnp.exp(-interpolate(mixture.atoms, place))
        return Errors(UNIFORM, target.quantile, mixture.sticks.weights, rates)

    residuals = target.residuals(keys[0], theta, lambda part: errors(mixture, part.place))
    side, distance = (residuals >= 0).astype(int), abs(residuals) * target.weights
    masses = errors(mixture, target.places).component_densities(residuals)
    rows = _locate(side, distance, target)
    paths, masses = _slide(keys[1], mixture, masses, rows, target)

    labels = allocate(jax.random.uniform(keys[2], residuals.shape), masses)
    mixture = _redraw(keys[3], mixture._replace(atoms=paths), rows, labels, target)
    by_part = [(part, errors(mixture, part.place)) for part in target.parts]

    def logdensity(theta: Array) -> Array:
        total = sum(part.log_likelihood(theta, each) for part, each in by_part)
        return target.prior.log_kernel(theta) + total

    return theta, mixture, logdensity


def _redraw(
    rng_key: PRNGKeyArray, mixture: Mixture, rows: Located, labels: Array, target: MixturePosterior
) -> Mixture:
    """Draw the paths, their process and the weights, given the allocations."""
    keys = jax.random.split(rng_key, 3)
    counts = jnp.zeros_like(mixture.sticks.weights).at[rows.side, labels].add(rows.weights)
    draw = partial(_draw_knots, rows, labels, partial(_conditional, mixture.base, target))
    paths, _ = jax.lax.scan(draw, mixture.atoms, (jax.random.split(keys[0]), jnp.arange(2)))
    mixture = refresh(keys[1], mixture._replace(atoms=paths), counts > 0, target.base)
    return break_sticks(keys[2], mixture, counts, target)


def refresh(
    rng_key: PRNGKeyArray, mixture: Mixture, is_occupied: Array, prior: ProcessPrior
) -> Mixture:
    """Draw each side's process, and the paths of its empty components."""
    keys, draw = jax.random.split(rng_key), jax.vmap(process.refresh)
    paths, base = draw(keys, mixture.atoms, is_occupied, mixture.base, prior)
    return mixture._replace(atoms=paths, base=base)


def log_atoms(mixture: Mixture, target: MixturePosterior) -> LogAtoms:
    def log_prior(paths: Array) -> Array:
        return jax.vmap(process.log_kernel)(paths, target.base.knots, mixture.base).sum()

    precision = jax.vmap(process.precision)(target.base.knots, mixture.base)
    return LogAtoms(mixture.atoms, log_prior, precision, jnp.asarray)


def _conditional(base: Process, target: MixturePosterior, paths: Array) -> tuple[Array, Array]:
    mean, variance = jax.vmap(process.conditional)(paths, target.base.knots, base)
    return mean, variance[:, None]


def _locate(side: Array, distance: Array, target: MixturePosterior) -> Located:
    below = jnp.minimum(target.places.astype(int), target.base.knots.shape[1] - 2)
    knots = below + (below + jnp.arange(2)[:, None]) % 2
    return Located(side, distance, target.weights, knots, 1 - abs(target.places - knots))


def _slide(
    rng_key: PRNGKeyArray,
    mixture: Mixture,
    masses: Float[Array, "k n"],
    rows: Located,
    target: MixturePosterior,
) -> tuple[Array, Array]:
    """Metropolis moves of the first paths in turn, at either the even knots or the odd ones."""
    count, size = min(_NUM_SLID, len(masses)), mixture.atoms.shape[-1]
    parity_key, key = jax.random.split(rng_key)
    parity, paths = jax.random.bernoulli(parity_key).astype(int), mixture.atoms[:, :count]
    length, direction, uniforms = jax.random.uniform(key, (3, *paths.shape))
    proposals = paths + (jnp.arange(size) % 2 == parity) * 2 * (2 * direction - 1) * 20**-length
    mean, variance = _conditional(mixture.base, target, paths)
    thresholds = jnp.log(uniforms) + ((proposals - mean) ** 2 - (paths - mean) ** 2) / variance / 2

    by_row = partial(pick_side, rows.side == 0)
    basis = (rows.knots[:, None] == jnp.arange(size)[:, None]) * rows.shares[:, None]
    rates = jnp.exp(-by_row(proposals @ basis.sum(axis=0)))
    heights = by_row(mixture.sticks.weights[:, :count, None]) * rates
    proposed = heights * UNIFORM.height(rows.distance * rates)
    block = rows.side * size + rows.knots[parity]
    # The others' total is added up afresh, since a subtraction would leave dust in place of zero.
    later = jnp.triu(jnp.ones((count, len(masses))), 1) @ masses

    def move(earlier: Array, step: Any) -> tuple[Array, Any]:
        old, new, later, threshold = step
        others = earlier + later + TINY
        gains = rows.weights * jnp.log((others + new) / (others + old))
        is_accepted = jnp.zeros(2 * size).at[block].add(gains) > threshold.ravel()
        kept = jnp.where(is_accepted[block], new, old)
        return earlier + kept, (kept, is_accepted.reshape(2, size))

    steps = masses[:count], proposed, later, thresholds.swapaxes(0, 1)
    _, (kept, is_accepted) = jax.lax.scan(move, jnp.zeros_like(rows.weights), steps)
    paths = jnp.where(is_accepted.swapaxes(0, 1), proposals, paths)
    return mixture.atoms.at[:, :count].set(paths), masses.at[:count].set(kept)


def _draw_knots(
    rows: Located, labels: Array, conditional: Callable, paths: Array, step: tuple[Array, Array]
) -> tuple[Array, None]:
    """Draw every path at the knots of one parity, given the allocations.

    A knot's rows tilt its normal exponentially, and bound it below. Slicing under the normal
    leaves a truncated exponential.
    """
    rng_key, parity = step
    own, share = (rows.side, labels, rows.knots[parity]), rows.shares[parity] * rows.weights
    other = rows.shares[1 - parity] * paths[rows.side, labels, rows.knots[1 - parity]]
    bounds = jnp.where(share > _LEAST_SHARE, (jnp.log(rows.distance) - other) / share, -jnp.inf)
    tilt = jnp.full_like(paths, TINY**0.5).at[own].add(share)

    mean, variance = conditional(paths)
    slack, level = jax.random.uniform(rng_key, (2, *paths.shape), minval=2.0**-53)
    radius = jnp.sqrt((paths - mean) ** 2 - 2 * variance * jnp.log(slack))
    least = (mean - radius).at[own].max(bounds)
    width = jnp.maximum(mean + radius - least, 0)
    drawn = least - jnp.log1p(level * jnp.expm1(-tilt * width)) / tilt
    return jnp.where(jnp.arange(paths.shape[-1]) % 2 == parity, drawn, paths), None
