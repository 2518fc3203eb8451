"""A posterior as the density of one real vector, which any general sampler can take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions
from scipy.linalg import block_diag

from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.runtime import map_draws
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import TERM, LinearTerm

REAL, POSITIVE = distributions.constraints.real, distributions.constraints.positive
UNIT = distributions.constraints.unit_interval


class Unconstrained(NamedTuple):
    """`guess` is roughly where the posterior lies, and `variables` takes positions to a fit's."""

    logdensity: Callable[[Float[Array, " d"]], Float[Array, ""]]
    guess: Gaussian
    variables: Callable[[Float[np.ndarray, "sample d"]], Variables]


class Unknown(NamedTuple):
    """A parameter: a likely value, its NumPyro constraint, and roughly its posterior's spread.

    The spread is on the unconstrained scale. It is a standard deviation, or a covariance's factor.
    """

    start: Any
    support: Any = REAL
    spread: Any = 0.3

    @classmethod
    def of_coefficients(cls, term: LinearTerm, guess: Gaussian) -> "Unknown":
        """From a guess whose first coordinates are the standardised coefficients."""
        mean, factor = guess.first(len(term.units.origin))
        return cls(term.units.to_beta(mean), REAL, term.units.jacobian @ factor)


def as_variables(parameters: dict[str, np.ndarray]) -> Variables:
    """For parameters that are each one number or one per term."""
    return {name: ((TERM,)[: each.ndim - 1], each) for name, each in parameters.items()}


def unconstrain(
    log_joint: Callable[[Any], Array], unknowns: Any, to_variables: Callable = as_variables
) -> Unconstrained:
    """Map a pytree of `Unknown` to the real line, and add the Jacobians to the log density."""
    leaves, tree = jax.tree.flatten(unknowns, lambda each: isinstance(each, Unknown))
    transforms = [distributions.biject_to(each.support) for each in leaves]
    starts = [f.inv(jnp.asarray(x.start, float)) for f, x in zip(transforms, leaves, strict=True)]
    factors = [
        each.spread if np.ndim(each.spread) == 2 else each.spread * np.eye(start.size)
        for each, start in zip(leaves, starts, strict=True)
    ]

    def constrain(position: Array) -> tuple[Any, Array]:
        parts = jnp.split(position, np.cumsum([start.size for start in starts[:-1]], dtype=int))
        values, log_jacobian = [], jnp.zeros(())
        for transform, start, part in zip(transforms, starts, parts, strict=True):
            values.append(transform(free := part.reshape(start.shape)))
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, values[-1]))
        return jax.tree.unflatten(tree, values), log_jacobian

    def logdensity(position: Array) -> Array:
        values, log_jacobian = constrain(position)
        return log_joint(values) + log_jacobian

    guess = Gaussian(np.concatenate(jax.device_get(starts), axis=None), block_diag(*factors))
    return Unconstrained(logdensity, guess, lambda at: to_variables(map_draws(constrain, at)[0]))
