"""One sweep of either mixture of tapered uniforms, on rounded responses.

The probability of an interval is continuous in the coefficients, and smooth in the atoms and
weights. So after a Gibbs update of the weights and the empty components, they all follow its
gradient together, with the allocations summed out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bqr_jax.kernels import stick_breaking, surrogate_hmc
from bqr_jax.models.mixture import knotted
from bqr_jax.models.mixture.errors import Shape
from bqr_jax.models.mixture.knotted import Components, Intervals
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior, MixtureRows, break_sticks
from bqr_jax.models.mixture.tabulated import Table
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning

_NUM_LEAPFROGS, _TARGET_ACCEPTANCE = 14, 0.7
# Roughly the posterior's precision in a log atom and in a log weight: a constant, and what each row
# that the component can expect adds.
_ATOM_MASS, _ATOM_MASS_PER_ROW = 2, 1.5
_WEIGHT_MASS, _WEIGHT_MASS_PER_ROW = 5, 0.05
_NOISE_SD = 0.5
# Given the errors, the coefficients are known about this much more closely than overall.
_CONDITIONAL_SD = 0.6
# In typical residuals. A table of narrower intervals would need more nodes and more digits.
_NARROWEST = 0.05
# An open end of a censored row lies here, beyond every atom.
_FAR = 1e100


class LogAtoms(NamedTuple):
    """The atoms' logarithms at each knot, their prior given the base, and their inverse.

    `precision` is roughly the curvature of `log_prior` in any one component.
    """

    values: Float[Array, "side k m"]
    log_prior: Callable[[Array], Array]
    precision: Float[Array, "side m m"]
    to_atoms: Callable[[Array], Array]


class Shift(NamedTuple):
    """A move of the coefficients, the log weights and the log atoms."""

    coefficients: Float[Array, " p"]
    weights: Float[Array, "side k"]
    atoms: Float[Array, "side k m"]


@dataclass(frozen=True)
class HamiltonianStep:
    """`refresh` draws a family's base and empty components, given which are occupied."""

    shape: Shape
    refresh: Callable[[PRNGKeyArray, Mixture, Bool[Array, "side k"], Any], Mixture]
    log_atoms: Callable[[Mixture, MixturePosterior], LogAtoms]

    def __call__(self, rng_key: PRNGKeyArray, tuned: Tuned, tuning: Tuning) -> tuple[Tuned, Any]:
        keys, (theta, mixture), target = jax.random.split(rng_key, 5), tuned.state, tuning.data
        rows, logs = _joined(target.parts), self.log_atoms(mixture, target).values
        components = Components.of(target.quantile, mixture.sticks.weights, logs)
        intervals = _intervals(theta, rows)
        counts = knotted.count_rows(keys[0], self.shape, components, intervals, rows.weights)
        mixture = self.refresh(keys[1], mixture, counts > 0, target.base)
        mixture = break_sticks(keys[2], mixture, counts, target)

        step_size = jnp.exp(tuned.log_step_size + jax.random.uniform(keys[3], (), float, -0.5, 0.3))
        state, rate = self._hamiltonian_move(keys[4], theta, mixture, tuning, step_size)
        tuned = Tuned(state, tuned.log_step_size + tuning.gain * (rate - _TARGET_ACCEPTANCE))
        return tuned, (tuned, rate)

    def _hamiltonian_move(
        self,
        rng_key: PRNGKeyArray,
        theta: Array,
        mixture: Mixture,
        tuning: Tuning,
        step_size: Array,
    ) -> tuple[tuple[Array, Mixture], Array]:
        """The Hamiltonian move, with its acceptance rate.

        Its scales should follow the weights w, but may not depend on what moves. So they are set
        from a draw of y ~ Normal(log w, noise), and the move's target is the posterior given y.
        """
        (copy_key, path_key), target = jax.random.split(rng_key), tuning.data
        rows, atoms = _joined(target.parts), self.log_atoms(mixture, target)
        tilt = partial(jax.vmap(stick_breaking.tilt), mixture.sticks)
        noise = _NOISE_SD * jax.random.normal(copy_key, mixture.sticks.weights.shape)
        colour = _colouring(tuning, tilt(noise)[0].weights, atoms.precision)

        def logdensity(log_likelihoods: list[Callable], position: Shift) -> Array:
            shift = colour(position)
            moved, logs = theta + shift.coefficients, atoms.values + shift.atoms
            sticks, of_weights = tilt(shift.weights)
            components = Components.of(target.quantile, sticks.weights, logs)
            return (
                sum(of_part(moved, components) for of_part in log_likelihoods)
                + target.prior.log_kernel(moved)
                + atoms.log_prior(logs)
                + of_weights.sum()
                - (((shift.weights - noise) / _NOISE_SD) ** 2).sum() / 2
            )

        exact = partial(logdensity, [partial(_log_likelihood, self.shape, rows)])
        by_part = [_surrogate(self.shape, tuning.approximation.mean, x) for x in target.parts]
        surrogate = partial(logdensity, by_part)
        start = jax.tree.map(jnp.zeros_like, Shift(theta, noise, atoms.values))
        kernel = surrogate_hmc.build_kernel(_NUM_LEAPFROGS)
        end, info = kernel(path_key, surrogate_hmc.init(start, exact), exact, surrogate, step_size)
        shift = colour(end.position)
        moved = tilt(shift.weights)[0], atoms.to_atoms(atoms.values + shift.atoms)
        mixture = Mixture(*moved, mixture.base, mixture.occupied)
        return (theta + shift.coefficients, mixture), info.acceptance_rate


def _colouring(tuning: Tuning, weights: Array, precision: Array) -> Callable[[Shift], Shift]:
    """A map from coordinates whose posterior is roughly standard normal.

    A path's precision is its prior's plus a multiple of the rows at each knot. One basis makes both
    diagonal, whatever the multiple.
    """
    rows, quantile = _joined(tuning.data.parts), tuning.data.quantile
    expected = jnp.stack([quantile, 1 - quantile])[:, None] * weights * rows.weights.sum()
    at_knots = jnp.ones(precision.shape[-1]).at[_knots(rows)].add(rows.weights)
    scales = (at_knots / at_knots.sum())[:, None] ** -0.5
    of_prior, basis = jnp.linalg.eigh(scales * precision * scales.T)
    atom_sds = (of_prior[:, None] + _ATOM_MASS + _ATOM_MASS_PER_ROW * expected[..., None]) ** -0.5
    weight_sds = (_WEIGHT_MASS + _WEIGHT_MASS_PER_ROW * expected) ** -0.5

    def colour(position: Shift) -> Shift:
        coefficients = _CONDITIONAL_SD * tuning.approximation.factor @ position.coefficients
        atoms = (atom_sds * position.atoms) @ (scales * basis).mT
        return Shift(coefficients, weight_sds * position.weights, atoms)

    return colour


def _log_likelihood(shape: Shape, rows: MixtureRows, theta: Array, components: Components) -> Array:
    return knotted.log_probabilities(shape, components, _intervals(theta, rows)) @ rows.weights


def _surrogate(shape: Shape, typical: Any, rows: MixtureRows) -> Callable:
    """Nearly these rows' log likelihood. Censored and outlying ones are left out of the table."""
    if rows.half_width is None:
        return partial(_log_likelihood, shape, rows)
    half = jnp.maximum(rows.half_width, _NARROWEST)
    middles, knots = rows.lower + rows.half_width, _knots(rows)
    table = Table.reaching(2 + 1.3 * abs(middles - rows.centre(typical)).max() / half)

    def log_likelihood(theta: Array, components: Components) -> Array:
        scaled = components._replace(rates=components.rates * half)
        residuals = (middles - rows.centre(theta)) / half
        return table.log_probabilities(shape, scaled, knots, residuals) @ rows.weights

    return log_likelihood


def _joined(parts: tuple[MixtureRows, ...]) -> MixtureRows:
    plain = (part._replace(half_width=None) for part in parts)
    return jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *plain)


def _knots(rows: MixtureRows) -> Int[Array, " n"]:
    return (jnp.zeros_like(rows.lower) if rows.place is None else rows.place).astype(jnp.int32)


def _intervals(theta: Array, rows: MixtureRows) -> Intervals:
    lower, upper = jnp.maximum(rows.lower, -_FAR), jnp.minimum(cast(Array, rows.upper), _FAR)
    centre = rows.centre(theta)
    return Intervals(_knots(rows), lower - centre, upper - centre)
