"""One sweep of either mixture of uniforms, on rounded responses.

The probability of an interval is continuous in the coefficients, atoms and weights, where the
density at a point jumps. So after a Gibbs update of the mixture, they all follow its gradient
together, with the allocations summed out. Every row lies at a knot, of which M2 has only one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bqr_jax.kernels import stick_breaking
from bqr_jax.models.mixture.errors import TINY
from bqr_jax.models.mixture.pieces import Pieces
from bqr_jax.models.mixture.posterior import Allocation, Mixture, MixturePosterior, MixtureRows
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning

_NUM_LEAPFROGS, _TARGET_ACCEPTANCE = 12, 0.7
# The diagonal of the mass matrix: a constant, and what each row that a component can expect adds.
# Any atom may alone cover an outlying row, so even one of tiny weight must take short steps.
_ATOM_MASS, _ATOM_MASS_PER_ROW = 50, 15
_WEIGHT_MASS, _WEIGHT_MASS_PER_ROW = 5, 0.1
_NOISE_SD = 0.5
# An open end of a censored row lies here, beyond every atom.
_FAR = 1e200


class LogAtoms(NamedTuple):
    """The atoms' logarithms at each knot, their prior given the base, and their inverse.

    `precision` is roughly the curvature of `log_prior` in each.
    """

    values: Float[Array, "side k m"]
    log_prior: Callable[[Array], Array]
    precision: Any
    to_atoms: Callable[[Array], Array]


class Shift(NamedTuple):
    """A move of the whitened coefficients, the log weights and the log atoms."""

    coefficients: Float[Array, " p"]
    weights: Float[Array, "side k"]
    atoms: Float[Array, "side k m"]


@dataclass(frozen=True)
class HamiltonianStep:
    """`redraw` is a family's update of the mixture given the allocations."""

    redraw: Callable[[PRNGKeyArray, Mixture, Allocation, MixturePosterior], Mixture]
    log_atoms: Callable[[Mixture, MixturePosterior], LogAtoms]

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        keys, (theta, mixture), target = jax.random.split(rng_key, 4), tuned.state, tuning.data
        (rows,), atoms = target.parts, jnp.exp(self.log_atoms(mixture, target).values)
        pieces = Pieces.of(target.quantile, mixture.sticks.weights, atoms)
        allocation = pieces.allocate(keys[0], _knots(rows), *_errors(theta, rows), rows.weights)
        mixture = self.redraw(keys[1], mixture, allocation, target)

        jitter = jax.random.uniform(keys[2], minval=-0.7, maxval=0.3)
        state, rate = self._hamiltonian_move(
            keys[3], theta, mixture, tuning, tuned.log_step_size + jitter
        )
        tuned = Tuned(state, tuned.log_step_size + tuning.gain * (rate - _TARGET_ACCEPTANCE))
        return tuned, (tuned, rate)

    def _hamiltonian_move(
        self, rng_key: PRNGKeyArray, theta: Array, mixture: Mixture, tuning: Tuning, log_step: Array
    ) -> tuple[tuple[Array, Mixture], Array]:
        """The Hamiltonian move, with its acceptance rate.

        The mass matrix should follow the weights w, but may not depend on what moves. So it is set
        from a draw of y ~ Normal(log w, noise), and the move's target is the posterior given y.
        """
        from blackjax.mcmc import hmc  # It is slow to import, and only tracing needs it.

        (copy_key, path_key), target = jax.random.split(rng_key), tuning.data
        (rows,), atoms = target.parts, self.log_atoms(mixture, target)
        tilt = partial(jax.vmap(stick_breaking.tilt), mixture.sticks)
        noise = _NOISE_SD * jax.random.normal(copy_key, mixture.sticks.weights.shape)

        def logdensity(shift: Shift) -> Array:
            moved = theta + tuning.approximation.factor @ shift.coefficients
            (sticks, of_weights), log_atoms = tilt(shift.weights), atoms.values + shift.atoms
            pieces = Pieces.of(target.quantile, sticks.weights, jnp.exp(log_atoms))
            start, end = (pieces.cdf(_knots(rows), bound) for bound in _errors(moved, rows))
            return (
                jnp.log(jnp.maximum(end - start, TINY)) @ rows.weights
                + target.prior.log_kernel(moved)
                + atoms.log_prior(log_atoms)
                + of_weights.sum()
                - (((shift.weights - noise) / _NOISE_SD) ** 2).sum() / 2
            )

        shares = jnp.array([[target.quantile], [1 - target.quantile]]) * tilt(noise)[0].weights
        at_knots = jnp.zeros(atoms.values.shape[-1]).at[_knots(rows)].add(rows.weights)
        masses = Shift(
            jnp.ones_like(theta),
            _WEIGHT_MASS + _WEIGHT_MASS_PER_ROW * shares * at_knots.sum(),
            _ATOM_MASS + _ATOM_MASS_PER_ROW * shares[..., None] * at_knots + atoms.precision,
        )
        start = hmc.init(jax.tree.map(jnp.zeros_like, masses), logdensity)
        settings = jnp.exp(log_step), 1 / ravel_pytree(masses)[0], _NUM_LEAPFROGS
        (shift, *_), info = hmc.build_kernel()(path_key, start, logdensity, *settings)
        theta += tuning.approximation.factor @ shift.coefficients
        moved = tilt(shift.weights)[0], atoms.to_atoms(atoms.values + shift.atoms)
        return (theta, Mixture(*moved, mixture.base, mixture.occupied)), info.acceptance_rate


def _knots(rows: MixtureRows) -> Int[Array, " n"]:
    return (jnp.zeros_like(rows.lower) if rows.place is None else rows.place).astype(jnp.int32)


def _errors(theta: Array, rows: MixtureRows) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The lower and upper bounds of each row's error."""
    lower, upper = jnp.maximum(rows.lower, -_FAR), jnp.minimum(cast(Array, rows.upper), _FAR)
    centre = rows.centre(theta)
    return lower - centre, upper - centre
