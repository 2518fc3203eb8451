"""What the mixtures' sweeps read, in standardised units, and the steps that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bqr_jax.kernels import gamma, stick_breaking
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.mixture.errors import TINY, Errors
from bqr_jax.models.mixture.model import MixtureParameters, ScalePrior
from bqr_jax.sampling.runtime import AnyArray
from bqr_jax.terms.coefficient_prior import CoefficientPrior


class MixtureRows(NamedTuple):
    """Rows of one kind: exact at `lower` if there is no `upper`, and censored otherwise.

    `weights` are 1 or a sampling weight, and 0 for padding. Fitted values are clipped to any
    `limits`. `place` is the covariate of `dependent_mixture`, counted in knots, or else None.
    If the rows are all rounded, each reaches `half_width` either way from its recorded value.
    """

    matrix: Float[AnyArray, "p n"]
    lower: Float[AnyArray, " n"]
    upper: Float[AnyArray, " n"] | None
    weights: Float[AnyArray, " n"]
    limits: Float[AnyArray, "2 n"] | None
    place: Any
    half_width: Float[AnyArray, ""] | None = None

    def centre(self, theta: Array) -> Array:
        fitted = theta @ self.matrix
        return fitted if self.limits is None else jnp.clip(fitted, *self.limits)

    def log_likelihood(self, theta: Array, errors: Any) -> Array:
        centre = self.centre(theta)
        if self.upper is None:
            each = errors.density(self.lower - centre)
        else:
            each = errors.probability(self.lower - centre, self.upper - centre)
        return jnp.log(jnp.maximum(each, TINY)) @ self.weights

    def residuals(self, rng_key: PRNGKeyArray, theta: Array, errors: Errors) -> Array:
        """Those of censored rows are drawn, for one update of the mixture."""
        centre = self.centre(theta)
        if self.upper is None:
            return self.lower - centre
        return errors.sample_between(rng_key, self.lower - centre, self.upper - centre)


class MixturePosterior(NamedTuple):
    """`concentration` holds each process's gamma prior, and `base` the priors of its atoms."""

    quantile: AnyArray
    parts: tuple[MixtureRows, ...]
    prior: CoefficientPrior
    concentration: Float[AnyArray, "2 side"]
    base: Any
    # The shape and rate of M1's prior on its skew, if it has one.
    skew: Float[AnyArray, "2"] | None = None

    @property
    def weights(self) -> Array:
        return jnp.concatenate([part.weights for part in self.parts])

    @property
    def places(self) -> Array:
        return jnp.concatenate([part.place for part in self.parts])

    def residuals(
        self, rng_key: PRNGKeyArray, theta: Array, errors: Callable[[MixtureRows], Errors]
    ) -> Array:
        return jnp.concatenate([p.residuals(rng_key, theta, errors(p)) for p in self.parts])


class Mixture(NamedTuple):
    """One Dirichlet process in M1, and one for each side in the others.

    `base` holds the parameters of the atoms' distribution, and `occupied` counts the components
    that have rows.
    """

    sticks: StickBreakingState
    atoms: Float[AnyArray, "side k ..."]
    base: Any
    occupied: Int[AnyArray, " side"]

    @classmethod
    def of(cls, at: MixtureParameters) -> "Mixture":
        return cls(StickBreakingState(at.weights, at.concentration), at.atoms, at.base, None)


def break_sticks(
    rng_key: PRNGKeyArray,
    mixture: Mixture,
    counts: Float[Array, "side k"],
    target: MixturePosterior,
) -> Mixture:
    """Draw the labels, concentrations and weights, and put the atoms in the new order."""
    keys, step = jax.random.split(rng_key, len(counts)), jax.vmap(stick_breaking.step)
    sticks, order = step(keys, mixture.sticks, counts, *target.concentration)
    atoms = mixture.atoms[jnp.arange(len(counts))[:, None], order]
    return Mixture(sticks, atoms, mixture.base, (counts > 0).sum(axis=1))


def refresh_scale(
    rng_key: PRNGKeyArray, mixture: Mixture, is_occupied: Bool[Array, "side k"], prior: ScalePrior
) -> Mixture:
    """In M1 and M2, draw d with the empty components integrated out, and then their atoms."""
    shapes = prior.scale_shape + prior.shape * is_occupied.sum(axis=1)
    shapes = jnp.column_stack([shapes, jnp.full(is_occupied.shape, prior.shape)])
    gammas = jnp.exp(gamma.log_sample(rng_key, shapes))
    scale = gammas[:, 0] / (prior.scale_rate + (is_occupied / mixture.atoms).sum(axis=1))
    atoms = jnp.where(is_occupied, mixture.atoms, scale[:, None] / gammas[:, 1:])
    return mixture._replace(atoms=atoms, base=scale)
