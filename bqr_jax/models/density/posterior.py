"""The model's parameters and rows in the form that is fast to sample, in standardised units.

Every factor of the kernel is an exponential family. So the log densities of all rows under all
components are one matrix product, of `coefficients` and `features`, and the components' sufficient
statistics are another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.kernels.conjugate import apply
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.density.model import Base, DensityParameters
from bqr_jax.models.dirichlet import stick_weights
from bqr_jax.sampling.runtime import AnyArray


class Atoms(NamedTuple):
    """Each component's mu, inverse Sigma with its log determinant, log pi and log lambda."""

    mean: Float[AnyArray, "k d"]
    precision: Float[AnyArray, "k d d"]
    log_determinant: Float[AnyArray, " k"]
    log_probabilities: Float[AnyArray, "k level"]
    log_rates: Float[AnyArray, "k count"]


class MixingDistribution(NamedTuple):
    """`occupied` counts the components that hold rows."""

    sticks: StickBreakingState
    atoms: Atoms
    base: Base
    occupied: AnyArray

    @classmethod
    def of(cls, at: DensityParameters) -> "MixingDistribution":
        """From draws of the parameters as `model.py` holds them."""
        sticks = StickBreakingState(stick_weights(at.gaps, at.concentration), at.concentration)
        chances = np.concatenate([at.rates[..., :0], *at.probabilities], axis=-1)
        logs = np.linalg.slogdet(at.precisions)[1], np.log(chances), np.log(at.rates)
        return cls(sticks, Atoms(at.means, at.precisions, *logs), at.base, np.empty(0))


class Block(NamedTuple):
    """Rows whose normal variables lie in [`lower`, `upper`]. `blur` is their rounding's variance.

    `discrete` holds an indicator per level, then the counts, then whether each count was seen. A
    missing value is all zeros there, which integrates it out. Padding has zero `weights`.
    """

    lower: Float[AnyArray, "... d n"]
    upper: Float[AnyArray, "... d n"]
    blur: Float[AnyArray, "... d n"]
    discrete: Float[AnyArray, "... f n"]
    weights: Float[AnyArray, "... 1 n"]


class Statistics(NamedTuple):
    """Sums over the rows of each component."""

    counts: Float[Array, " k"]
    sums: Float[Array, "k d"]
    squares: Float[Array, "k d d"]
    levels: Float[Array, "k level"]
    events: Float[Array, "k count"]
    exposures: Float[Array, "k count"]

    @classmethod
    def of(cls, totals: Float[Array, "k feature"], atoms: Atoms) -> "Statistics":
        size, (_, num_counts) = atoms.mean.shape[1], atoms.log_rates.shape
        first, second = np.triu_indices(size)
        place = np.zeros((size, size), int)
        place[first, second] = place[second, first] = np.arange(len(first))
        widths = [1, size, len(first), atoms.log_probabilities.shape[1], num_counts]
        counts, sums, squares, *discrete = jnp.split(totals, np.cumsum(widths), axis=1)
        return cls(counts[:, 0], sums, squares[:, place], *discrete)


def features(values: Float[AnyArray, "... d n"], block: Block) -> Float[AnyArray, "... feature n"]:
    """A square is averaged over its value's rounding, so that ties have some spread."""
    first, second = np.triu_indices(values.shape[-2])
    squares = values[..., first, :] * values[..., second, :]
    squares += (first == second)[:, None] * block.blur[..., first, :]
    parts = [block.weights, values, squares, block.discrete]
    return values.__array_namespace__().concat(parts, axis=-2) * block.weights


def coefficients(weights: Float[Array, " k"], atoms: Atoms) -> Float[Array, "k feature"]:
    """Times `features`, the log of each weight and kernel, less what all components share."""
    first, second = np.triu_indices(atoms.mean.shape[1])
    shift = apply(atoms.precision, atoms.mean)
    constant = (atoms.log_determinant - (shift * atoms.mean).sum(axis=1)) / 2
    constant += jnp.log(jnp.maximum(weights, 1e-300))
    squares = atoms.precision[:, first, second] * np.where(first == second, -0.5, -1)
    discrete = atoms.log_probabilities, atoms.log_rates, -jnp.exp(atoms.log_rates)
    return jnp.hstack([constant[:, None], shift, squares, *discrete])
