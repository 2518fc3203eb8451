"""Invert the conditional distribution function, to read quantiles from each draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from bqr_jax.kernels.conjugate import normal_cdf
from bqr_jax.models.density.model import Conditional
from bqr_jax.sampling.runtime import AnyArray

# On the probit scale. One more step follows, which about cubes it.
_TOLERANCE = 1e-4
# A last step is at most this share of the narrowest component's sd.
_SHORTEST = 1e-3
_MOST_STEPS = 200
# Past this, a normal's tail is zero in double precision.
_LAST_SCORE = 40


class _Search(NamedTuple):
    value: Array
    lower: Array
    upper: Array
    miss: Array
    is_done: Array
    steps: AnyArray


class Invertible(Conditional):
    def icdf(self, levels: Array) -> Array:
        """Halley's method on the probit scale, where a normal's distribution function is a line.

        A step that would leave the bracket, or that is not closing in, gives way to bisection.
        """
        (start, end), goal, weights = self._support, ndtri(levels), jnp.exp(self.log_weights)
        # Probability is counted from the nearer end, in whichever tail keeps its digits.
        side = jnp.where(levels > 0.5, -1, 1)
        origin = self._scores(jnp.where(levels > 0.5, end, start))
        signs = jnp.where(side * origin > 0, -side, side)
        whole, before = jax.lax.cond(
            self.given.is_within,
            lambda: (self._between(start, end), normal_cdf(signs * origin)),
            lambda: (jnp.ones_like(levels), jnp.zeros_like(origin)),
        )
        (first, lower, upper), narrowest = self._bracket(levels, whole), self.sds.min()
        # On a CPU, a matrix product adds up the components faster than a sum does.
        ones, rates = jnp.ones(len(weights)), 1 / self.sds

        def step(search: _Search) -> _Search:
            scores = (search.value - self.means) * rates
            # `erfc` takes this same exponential, so XLA works it out once.
            outwards = scores * (-signs / 2**0.5)
            heights = weights * jnp.exp(-(outwards * outwards))
            passed = ones @ (weights * abs(erfc(outwards) / 2 - before))
            density, fall = rates[:, 0] @ heights, rates[:, 0] ** 2 @ (heights * scores)
            probit = side * ndtri(jnp.minimum(passed / whole, 1))
            lower = jnp.where(probit < goal, search.value, search.lower)
            upper = jnp.where(probit < goal, search.upper, search.value)
            slope = density / whole * jnp.exp(probit**2 / 2)
            miss, newton = abs(goal - probit), (goal - probit) / slope
            bend = newton * (probit * slope - fall / density) / 2
            halley = search.value + newton / (1 + jnp.clip(bend, -0.5, 1))
            is_safe = (halley >= lower) & (halley <= upper) & (miss < 0.7 * search.miss)
            # Between two far modes a small miss can still be a long way off.
            is_close = (miss < _TOLERANCE) & (abs(newton) < _SHORTEST * narrowest)
            value = jnp.select([is_safe, is_close], [halley, search.value], (lower + upper) / 2)
            is_found = is_close | (miss == 0) | ~((lower < value) & (value < upper) | is_safe)
            value = jnp.where(search.is_done | (miss == 0), search.value, value)
            miss = jnp.where(is_safe, miss, jnp.inf)
            return _Search(value, lower, upper, miss, search.is_done | is_found, search.steps + 1)

        found = jax.lax.while_loop(
            lambda search: ~search.is_done.all() & (search.steps < _MOST_STEPS),
            step,
            _Search(first, lower, upper, jnp.full_like(first, jnp.inf), jnp.isnan(first), 0),
        )
        value = jnp.clip(found.value, self.given.left, self.given.right)
        return jnp.where(found.is_done & (whole > 0), value, jnp.nan)

    def _bracket(self, levels: Array, whole: Array) -> tuple[Array, Array, Array]:
        """A normal's guess at the quantile, and bounds on it by Chebyshev's inequality."""
        (start, end), centre = self._support, self._mix(self.means)
        sd = jnp.sqrt(self._mix(self.sds**2 + (self.means - centre) ** 2))
        below, above = (sd / jnp.sqrt(p * whole) for p in (levels, 1 - levels))
        lower = jnp.maximum(centre - below, (self.means - _LAST_SCORE * self.sds).min(axis=0))
        upper = jnp.minimum(centre + above, (self.means + _LAST_SCORE * self.sds).max(axis=0))
        lower, upper = jnp.maximum(lower, start), jnp.minimum(upper, end)
        return jnp.clip(centre + sd * ndtri(levels), lower, upper), lower, upper
