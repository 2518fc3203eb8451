"""The asymmetric Laplace distribution, with the probability of a censored observation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

# ArviZ 1 loads NumPyro lazily, and importing a submodule by its dotted name would then run that
# submodule twice and break NumPyro. So this package imports only `from numpyro`.
from numpyro import distributions

# Stands in for an open end: its tail mass is exactly zero, and unlike infinity it has a gradient.
_FAR = 1e30


def check_loss(residual: Any, quantile: Any) -> Any:
    """rho_tau(r) = r (tau - [r < 0]), for NumPy or JAX arrays."""
    return 0.5 * abs(residual) + (quantile - 0.5) * residual


class AsymmetricLaplace(distributions.AsymmetricLaplaceQuantile):
    """The density `tau (1 - tau) / scale * exp(-rho_tau(y - loc) / scale)`, for `tau = quantile`.

    Its `tau`-th quantile is `loc` (Kottas and Krnjajić 2009, equation 2). This is NumPyro's
    `AsymmetricLaplaceQuantile` with one more method, for censored data.
    """

    def log_interval_prob(self, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
        """log P(lower < Y < upper), accurate far in the tails. Either bound may be infinite."""
        tau = self.quantile
        start, end = (self._standardise(bound) for bound in (lower, upper))
        width_below = jnp.minimum(end, 0) - jnp.minimum(start, 0)
        width_above = jnp.maximum(end, 0) - jnp.maximum(start, 0)
        # The decay from zero to the interval's nearest point, then the mass on each side of it.
        decay = (1 - tau) * jnp.minimum(end, 0) - tau * jnp.maximum(start, 0)
        below = -tau * jnp.expm1(-(1 - tau) * width_below)
        above = -(1 - tau) * jnp.expm1(-tau * width_above)
        return decay + jnp.log(below + above)

    def _standardise(self, bound: ArrayLike) -> jax.Array:
        is_open = jnp.isinf(bound)
        finite = (jnp.where(is_open, 0, bound) - self.loc) / self.scale
        return jnp.where(is_open, jnp.sign(bound) * _FAR, finite)


def log_prob_between(errors: AsymmetricLaplace, lower: Any, upper: Any) -> jax.Array:
    """The log density where the bounds are equal, and else the log probability between them."""
    # The branch that is not taken gets harmless bounds, or its gradient would be NaN.
    is_exact = lower == upper
    interval = errors.log_interval_prob(lower, jnp.where(is_exact, jnp.inf, upper))
    return jnp.where(is_exact, errors.log_prob(jnp.where(is_exact, lower, 0)), interval)
