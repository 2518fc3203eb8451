"""The response's distribution given covariates, under one draw of the mixing distribution.

It is a mixture of normal regressions, each weighted by its kernel's density of the covariates
(section 3). Censoring limits pile its tails up on them, or cut them off (section 5).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from bqr_jax.kernels import conjugate, stick_breaking
from bqr_jax.kernels.conjugate import normal_cdf
from bqr_jax.sampling.runtime import AnyArray

# On the probit scale. One more Newton step follows, which about squares it.
_TOLERANCE = 1e-6
_MOST_STEPS = 200
_TINY = 1e-300
# Past this, a normal's tail is zero in double precision.
_LAST_SCORE = 40


class Given(NamedTuple):
    """Rows that have the same normal covariates. `discrete` is as in the sampler's blocks."""

    is_seen: Bool[AnyArray, " covariate"]
    values: Float[AnyArray, "covariate n"]
    discrete: Float[AnyArray, "f n"]
    left: Float[AnyArray, " n"]
    right: Float[AnyArray, " n"]
    is_within: Bool[AnyArray, ""]


class Conditional(NamedTuple):
    log_weights: Float[Array, "k n"]
    means: Float[Array, "k n"]
    sds: Float[Array, "k 1"]
    given: Given

    @classmethod
    def of(cls, draw: Mapping[str, Array], given: Given) -> "Conditional":
        """A covariate is integrated out by giving it a unit variance and a zero residual."""
        is_seen, means = jnp.append(given.is_seen, True), draw["means"]
        covariances = jnp.where(
            conjugate.outer(is_seen, is_seen), draw["covariances"], jnp.eye(len(is_seen))
        )
        # The response comes last, so the last row of each root is its regression.
        roots = conjugate.whitener(covariances)
        diagonals, slopes = jnp.diagonal(roots, axis1=1, axis2=2), roots[..., :-1] * given.is_seen
        scores = slopes @ given.values - conjugate.apply(slopes, means[:, :-1])[..., None]
        logs = jnp.log(draw["stick_weights"]) + jnp.log(diagonals[:, :-1]).sum(axis=1)
        logs = logs[:, None] - (scores[:, :-1] ** 2).sum(axis=1) / 2
        chances, rates = (draw.get(name, means[:, :0]) for name in ("probabilities", "rates"))
        natural = jnp.log(jnp.maximum(jnp.hstack([chances, rates]), _TINY))
        logs += jnp.hstack([natural, -rates]) @ given.discrete
        sds = 1 / diagonals[:, -1:]
        return cls(logs - logsumexp(logs, axis=0), means[:, -1:] - sds * scores[:, -1], sds, given)

    def log_likelihood(self, lower: Array, upper: Array) -> Array:
        """Of the latent response: its density where the bounds meet, and else its probability."""
        logs = logsumexp(self.log_weights + norm.logpdf(lower, self.means, self.sds), axis=0)
        return jnp.where(lower == upper, logs, jnp.log(self._between(lower, upper)))

    def density(self, values: Array) -> Array:
        is_inside = (values >= self.given.left) & (values <= self.given.right)
        return jnp.where(is_inside, self._latent_density(values) / self._between(*self._support), 0)

    def cdf(self, values: Array) -> Array:
        shares = self._between(self._support[0], values) / self._between(*self._support)
        return jnp.select([values < self.given.left, values < self.given.right], [0, shares], 1)

    def censored_share(self) -> Array:
        endless = jnp.full_like(self.given.left, jnp.inf)
        return self._between(-endless, self.given.left) + self._between(self.given.right, endless)

    def mean(self) -> Array:
        left, right = self.given.left, self.given.right
        lower, upper = self._scores(left), self._scores(right)
        parts = self.means * _mass(lower, upper) + self.sds * (norm.pdf(lower) - norm.pdf(upper))
        piles = sum(
            jnp.where(jnp.isfinite(limit), limit, 0) * normal_cdf(scores)
            for limit, scores in ((left, lower), (right, -upper))
        )
        return self._mix(parts + ~self.given.is_within * piles) / self._between(*self._support)

    def sample(self, uniforms: Array, normals: Array) -> Array:
        """The observed response, whatever `is_within` says."""
        labels = stick_breaking.allocate(uniforms, jnp.exp(self.log_weights))
        centres = jnp.take_along_axis(self.means, labels[None], 0)[0]
        return jnp.clip(centres + self.sds[labels, 0] * normals, self.given.left, self.given.right)

    def icdf(self, levels: Array) -> Array:
        """Newton's method on the probit scale, where a normal's distribution function is a line.

        A step that would leave the bracket, or that is not closing in, gives way to bisection.
        """
        (start, end), goal, weights = self._support, ndtri(levels), jnp.exp(self.log_weights)
        whole, (first, lower, upper) = self._between(start, end), self._bracket(levels)
        # Probability is counted from the nearer end, in whichever tail keeps its digits.
        side = jnp.where(levels > 0.5, -1, 1)
        origin = self._scores(jnp.where(levels > 0.5, end, start))
        signs = jnp.where(side * origin > 0, -side, side)
        before, narrowest = normal_cdf(signs * origin), self.sds.min()

        def step(search: _Search) -> _Search:
            scores = self._scores(search.value)
            passed = (weights * abs(normal_cdf(signs * scores) - before)).sum(axis=0)
            slope = (weights / self.sds * jnp.exp(-(scores**2) / 2)).sum(axis=0)
            probit = side * ndtri(jnp.minimum(passed / whole, 1))
            lower = jnp.where(probit < goal, search.value, search.lower)
            upper = jnp.where(probit < goal, search.upper, search.value)
            miss, change = abs(goal - probit), (goal - probit) * whole / slope
            newton = search.value + change * jnp.exp(-(probit**2) / 2)
            is_safe = (newton >= lower) & (newton <= upper) & (miss < 0.7 * search.miss)
            # Between two far modes a small miss can still be a long way off.
            is_close = (miss < _TOLERANCE) & (abs(newton - search.value) < 0.1 * narrowest)
            value = jnp.select([is_safe, is_close], [newton, search.value], (lower + upper) / 2)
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

    def _bracket(self, levels: Array) -> tuple[Array, Array, Array]:
        """A normal's guess at the quantile, and bounds on it by Chebyshev's inequality."""
        (start, end), centre = self._support, self._mix(self.means)
        sd = jnp.sqrt(self._mix(self.sds**2 + (self.means - centre) ** 2))
        below, above = (sd / jnp.sqrt(p * self._between(start, end)) for p in (levels, 1 - levels))
        lower = jnp.maximum(centre - below, (self.means - _LAST_SCORE * self.sds).min(axis=0))
        upper = jnp.minimum(centre + above, (self.means + _LAST_SCORE * self.sds).max(axis=0))
        lower, upper = jnp.maximum(lower, start), jnp.minimum(upper, end)
        return jnp.clip(centre + sd * ndtri(levels), lower, upper), lower, upper

    @property
    def _support(self) -> tuple[Array, Array]:
        left, right, is_within = self.given.left, self.given.right, self.given.is_within
        return jnp.where(is_within, left, -jnp.inf), jnp.where(is_within, right, jnp.inf)

    def _scores(self, values: Array) -> Float[Array, "k n"]:
        return (values - self.means) / self.sds

    def _mix(self, values: Float[Array, "k n"]) -> Float[Array, " n"]:
        return (jnp.exp(self.log_weights) * values).sum(axis=0)

    def _latent_density(self, values: Array) -> Array:
        return self._mix(norm.pdf(self._scores(values)) / self.sds)

    def _between(self, lower: Array, upper: Array) -> Array:
        return self._mix(_mass(self._scores(lower), self._scores(upper)))


class _Search(NamedTuple):
    value: Array
    lower: Array
    upper: Array
    miss: Array
    is_done: Array
    steps: AnyArray


def _mass(lower: Array, upper: Array) -> Array:
    """A standard normal's probability of an interval, from whichever tail keeps its digits."""
    signs = jnp.where(lower > 0, -1, 1)
    return signs * (normal_cdf(signs * upper) - normal_cdf(signs * lower))
