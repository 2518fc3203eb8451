"""A model's log posterior density, for a sampler of the user's choice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from bqr_jax.errors import InputError
from bqr_jax.models import registry
from bqr_jax.models.datasets import values_of
from bqr_jax.results import arguments
from bqr_jax.sampling.runtime import float64


class LogDensity(NamedTuple):
    """A posterior in the form that BlackJAX takes.

    Attributes
    ----------
    logdensity_fn
        A pure JAX function from a position, which is any real vector as long as
        `initial_position`, to its log density up to a constant.
    initial_position
        Zeros. Positions are centred and scaled by a normal guess at the posterior. Outside
        `laplace` and `tobit` the guess is rough, so let the sampler adapt.
    to_parameters
        Takes a position, or an array of them along its last axis, to NumPy arrays in the user's
        units, under the names that a fit's `posterior` has. Call it on the finished draws.
    """

    logdensity_fn: Callable[[ArrayLike], jax.Array]
    initial_position: Float[np.ndarray, " d"]
    to_parameters: Callable[[ArrayLike], dict[str, np.ndarray]]


def log_density(
    formula: str, data: Any, *, quantile: float = 0.5, model: Any = "laplace", weights: Any = None
) -> LogDensity:
    """The posterior that `fit` would sample with these arguments, to sample in your own way.

    The mixtures and "density" have their allocations summed out, and "polya_tree" its tree
    integrated out. With `resolution=0` or `smooth=False`, the densities of the mixtures of uniforms
    and the tree jump, and need a sampler that uses no gradient. In a model of all quantiles,
    `quantile` only chooses the `beta` or `fitted` that `to_parameters` gives. Draws are the raw
    posterior's: nothing calibrates or diagnoses them.

    The function needs double precision, and refuses to run without it. Sample inside
    `with jax.enable_x64(True):`, or after `jax.config.update("jax_enable_x64", True)`.

    Returns
    -------
    A named tuple of `logdensity_fn`, `initial_position` and `to_parameters`.
    """
    level, options = arguments.probability(quantile, "`quantile`"), registry.options_of(model)
    with float64():
        posterior = registry.prepare(options, formula, data, weights).log_density(level)
    guess, size = posterior.guess, len(posterior.guess.mean)

    def logdensity_fn(position: ArrayLike) -> jax.Array:
        _check_precision()
        position = jnp.asarray(position, jnp.float64)
        if position.shape != (size,):
            raise InputError(
                f"A position is a vector of {size} numbers, but this has shape {position.shape}. "
                "For several at once, use jax.vmap."
            )
        return posterior.logdensity(guess.colour(position))

    def to_parameters(positions: ArrayLike) -> dict[str, np.ndarray]:
        if isinstance(positions, jax.core.Tracer):
            raise InputError(
                "to_parameters works in NumPy, so it cannot go inside jax.jit or jax.vmap. Call it "
                "on the whole array of draws: it keeps their leading axes."
            )
        positions = np.asarray(positions, np.float64)
        if positions.shape[-1:] != (size,):
            raise InputError(
                f"Positions are {size} numbers along the last axis, but these have shape "
                f"{positions.shape}."
            )
        variables = values_of(posterior.variables(guess.colour(positions.reshape(-1, size))))
        leading = positions.shape[:-1]
        return {name: v.reshape(leading + v.shape[1:]) for name, v in variables.items()}

    return LogDensity(logdensity_fn, np.zeros(size), to_parameters)


def _check_precision() -> None:
    """Checked at each call or trace, since the setting may differ from one to the next."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "The log density needs double precision: in single, rounding in its sum over rows can "
            "be as large as the differences that a sampler accepts or rejects on. Sample inside "
            '`with jax.enable_x64(True):`, or first call jax.config.update("jax_enable_x64", True).'
        )
