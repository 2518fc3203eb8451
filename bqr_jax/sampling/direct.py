"""Sample many small posteriors at once, with the independence move alone.

Its proposals do not depend on the state, so all of a chain's are scored together, and no loop over
steps touches the data. A step may make several tries, and propose one of them in proportion to its
importance weight. It is then accepted on their total weight (Andrieu, Doucet and Holenstein 2010,
section 2.4.1). A posterior that the proposal does not suit is left to the driver.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bqr_jax.kernels import independence, student_t
from bqr_jax.kernels.composite import NUM_PROPOSALS
from bqr_jax.sampling import devices, lanes
from bqr_jax.sampling.approximation import Gaussian, LogDensity
from bqr_jax.sampling.runtime import AnyArray, as_keys, key_data, take
from bqr_jax.sampling.samplers.composite import Sample
from bqr_jax.terms import linalg

MOST_COORDINATES = 20
# A GPU gets as many lanes as hold about so many numbers in their draws.
_CPU_LANES, GPU_NUMBERS = 4, 2**24
# The Gaussian is fitted again until its mean and log widths change by less than this.
_MOST_ROUNDS, _SETTLED = 12, 0.3
_ATTEMPTS = 3
# Draws that are dropped. A chain that accepts most proposals forgets its start far sooner.
_BURN_IN = 16
# Proposals that are scored together, few enough for a CPU's cache.
BATCH = 256
# Each turn of a loop launches kernels on a GPU, so there one takes this many steps of a chain.
_GPU_UNROLL = 32
# The effective share of the proposals, as importance weights, over roughly what a Gaussian would
# give. Below this the posterior is too skewed for its tails to be visited often.
_LEAST_SHARE = 0.6


class Lane(NamedTuple):
    """One posterior, roughly where it lies, and its own random stream."""

    logdensity: LogDensity
    data: Any
    guess: Gaussian
    rng: np.random.Generator


class Plan(NamedTuple):
    """What the lanes of one program have in common."""

    logdensity: LogDensity
    chains: int
    draws: int


class Walk(NamedTuple):
    """A lane's draws, with the chains laid end to end."""

    positions: Float[AnyArray, "d sample"]
    logdensities: Float[AnyArray, " sample"]
    acceptance_rate: Float[AnyArray, " sample"]
    share: Float[AnyArray, ""]

    def as_sample(self) -> Sample:
        stats = {
            "acceptance_rate": self.acceptance_rate,
            "local_acceptance_rate": np.full(self.logdensities.shape, np.nan),
            "thinning": np.ones(self.logdensities.shape, int),
            "blocks": np.ones(self.logdensities.shape, int),
        }
        return Sample(self.positions.T, self.logdensities, stats)


class _Steps(NamedTuple):
    """Each step's proposal, the total weight of its tries, and the uniform that accepts it."""

    positions: Float[Array, "d step"]
    logdensities: Float[Array, " step"]
    weights: Float[Array, " step"]
    squared_weights: Float[Array, " step"]
    uniforms: Float[Array, " step"]


def is_trusted(share: Float[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
    return share >= _LEAST_SHARE


def width(size: int, plan: Plan) -> int:
    """The lanes of a program, for posteriors of `size` coordinates."""
    numbers = (size + 1) * plan.chains * max(plan.draws, 1024)
    return (
        _CPU_LANES if devices.is_cpu() else 2 ** max((GPU_NUMBERS // numbers).bit_length() - 1, 0)
    )


def sample(posteriors: Sequence[Lane], chains: int, draws: int) -> list[Sample | None]:
    """Draws of posteriors with one `logdensity`, or None where they would mix too slowly."""
    if not posteriors:
        return []
    plan = Plan(posteriors[0].logdensity, chains, draws)
    count = width(max(len(each.guess.mean) for each in posteriors), plan)
    return list(map(_trusted, lanes.mapped(run, plan, list(map(_arguments, posteriors)), count)))


def keys_from(rng: np.random.Generator) -> np.ndarray:
    """One for each attempt of a `run`."""
    return key_data(rng, _ATTEMPTS)


def run(plan: Plan, keys: Array, tries: Array, guess: Gaussian, data: Any) -> Walk:
    """One lane. A later attempt proposes from the draws' moments, which follow a long side."""

    def logdensity(position: Array) -> Array:
        return plan.logdensity(position, data)

    def attempt(carry: tuple[int, Gaussian, Walk]) -> tuple[int, Gaussian, Walk]:
        count, guess, _ = carry
        found = _walk(logdensity, plan, tries, as_keys(keys[count]), guess)
        mean, covariance = moments(found.positions)
        return count + 1, Gaussian(mean, linalg.cholesky(covariance)), found

    guess, zeros = _match_values(logdensity, guess), jnp.zeros(plan.chains * plan.draws)
    blank = Walk(jnp.tile(zeros, (len(guess.mean), 1)), zeros, zeros, -np.inf)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < _ATTEMPTS) & ~is_trusted(carry[2].share),
        attempt,
        (0, guess, blank),
    )[2]


def moments(positions: Float[Array, "d sample"]) -> tuple[AnyArray, AnyArray]:
    count = positions.shape[1]
    centred = positions - (mean := positions @ jnp.ones(count) / count)[:, None]
    # Row by row, since XLA is slow at the matrix product of so few long rows.
    return mean, jnp.stack([centred @ row for row in centred]) / (count - 1)


def _arguments(lane: Lane) -> tuple:
    return keys_from(lane.rng), NUM_PROPOSALS, lane.guess, lane.data


def _trusted(walk: Walk) -> Sample | None:
    return walk.as_sample() if is_trusted(walk.share) else None


def _match_values(logdensity: Callable, guess: Gaussian) -> Gaussian:
    """Move the guess to the Gaussian whose log best fits the log density around it.

    That is a regression on the quadratic terms (Salimans and Knowles 2013), and needs no gradient.
    """
    points, regression = _design(size := len(guess.mean))

    def improve(carry: tuple[int, Any, Gaussian]) -> tuple[int, Any, Gaussian]:
        count, _, guess = carry
        is_finite = jnp.isfinite(values := _score(logdensity, guess.colour(points).T)).all()
        terms = regression @ jnp.where(is_finite, values, 0)
        precisions, axes = linalg.eigh(terms[size:].reshape(size, size))
        # Growth and movement are capped: the values say nothing of places far from the points.
        widths = jnp.where(is_finite, jnp.maximum(precisions, 1 / 9) ** -0.5, 0.5)
        shift = jnp.clip(widths**2 * (terms[:size] @ axes), -4, 4)
        change = abs(jnp.append(shift, jnp.log(widths))).max()
        return count + 1, change, guess.updated(axes @ shift, axes, widths**2)

    return jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] > _SETTLED), improve, (0, np.inf, guess)
    )[2]


@cache
def _design(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard points, and the matrix that takes values at them to a slope and a precision."""
    half = np.random.default_rng(0).standard_normal((BATCH // 2 * (1 + size**2 // 64), size))
    points = np.vstack([half, -half])
    squares = -0.5 * (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return points, np.linalg.pinv(np.column_stack([np.ones(len(points)), points, squares]))[1:]


def _score(logdensity: Callable, positions: Float[Array, "d count"]) -> Float[Array, " count"]:
    if not devices.is_cpu():
        return jax.vmap(logdensity, 1)(positions)
    size, count = positions.shape
    batches = jnp.pad(positions, [(0, 0), (0, -count % BATCH)]).reshape(size, -1, BATCH)
    return jax.lax.map(jax.vmap(logdensity, 1), batches.swapaxes(0, 1)).ravel()[:count]


def _propose(
    logdensity: Callable, count: int, tries: Array, key: PRNGKeyArray, guess: Gaussian
) -> _Steps:
    size, peak = len(guess.mean), logdensity(guess.mean)

    def add(index: Array, steps: _Steps) -> _Steps:
        whitened, (choices, uniforms) = student_t.columns(
            jax.random.fold_in(key, index), size, count
        )
        positions = guess.mean[:, None] + guess.factor @ whitened
        values = _score(logdensity, positions)
        weights = jnp.exp(values - peak) * student_t.inverse_density(whitened)
        is_chosen = choices * (steps.weights + weights) <= weights
        return _Steps(
            jnp.where(is_chosen, positions, steps.positions),
            jnp.where(is_chosen, values, steps.logdensities),
            steps.weights + weights,
            steps.squared_weights + weights**2,
            uniforms,
        )

    zeros = jnp.zeros(count)
    none = _Steps(jnp.zeros((size, count)), zeros, zeros, zeros, jnp.float32(zeros))
    return jax.lax.fori_loop(0, tries, add, none)


def _walk(
    logdensity: Callable, plan: Plan, tries: Array, key: PRNGKeyArray, guess: Gaussian
) -> Walk:
    """Each chain starts at its first proposal."""
    chains, length = plan.chains, 1 + _BURN_IN + plan.draws
    steps = _propose(logdensity, chains * length, tries, key, guess)
    log_weights, log_uniforms = (
        jnp.log(each).reshape(chains, length) for each in (steps.weights, steps.uniforms)
    )
    walk = partial(independence.walk, unroll=1 if devices.is_cpu() else _GPU_UNROLL)
    visited, is_accepted = jax.vmap(walk)(log_weights, log_uniforms[:, 1:])
    kept = (visited[:, _BURN_IN:] + length * jnp.arange(chains)[:, None]).ravel()
    total, squares = jnp.stack([steps.weights, steps.squared_weights]) @ jnp.ones(chains * length)
    return Walk(
        jnp.stack([take(each, kept) for each in steps.positions]),
        take(steps.logdensities, kept),
        is_accepted[:, _BURN_IN:].ravel().astype(float),
        total**2 / (tries * chains * length * squares) * (1 + len(guess.mean) / 20),
    )
