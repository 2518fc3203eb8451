"""`density`: a Dirichlet-process mixture for covariates and response (Taddy and Kottas 2010).

With z the normal covariates and the response, and u the categories and counts (section 2.2),

    f(z, u) = sum_k w_k Normal(z | mu_k, Sigma_k) prod_j Categorical(u_j | pi_kj)
                        prod_j Poisson(u_j | lambda_kj).

Quantiles are read from the conditional distribution of the response (section 3). The weights w are
a Dirichlet process's, truncated, whose concentration alpha has a gamma prior. Its base is

    mu_k ~ Normal(m, V),    inverse(Sigma_k) ~ Wishart(nu, inverse(S)),
    pi_kj ~ Dirichlet(a_j),    lambda_kj ~ Gamma(c, psi_j),

with the priors of section 2.3. There are d normal variables, in units where the paper's centre h
is zero and its scale H the identity. `variances` is the diagonal of Sigma's expectation: ones in
the paper, and here an option.

    m ~ Normal(0, I),    inverse(V) ~ Wishart(a_V, I / (a_V - d - 1)),
    S ~ Wishart(a_S, diag(variances) (nu - d - 1) / a_S),    psi_j ~ Gamma.

A missing covariate is integrated out, and a censored response counts by its probability. A tied
value stands for a cell about it, over which each component's log density is averaged. The
allocations of rows to components are summed out here. The log density is smooth, with a mode for
each labelling of the components.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float
from numpyro import distributions as dist

from bqr_jax.kernels import conjugate, stick_breaking
from bqr_jax.kernels.conjugate import normal_cdf
from bqr_jax.models.dirichlet import stick_weights
from bqr_jax.sampling.runtime import AnyArray


class Base(NamedTuple):
    """The base distribution's m, inverse V and S, and the rate of the Poisson means' gamma."""

    mean: Float[AnyArray, " d"]
    precision: Float[AnyArray, "d d"]
    scale: Float[AnyArray, "d d"]
    count_rates: Float[AnyArray, " count"]


class DensityParameters(NamedTuple):
    """alpha, the sticks' gaps, the base, and each component's mu, inverse Sigma, pi and lambda."""

    concentration: Float[Any, ""]
    gaps: Float[Any, " k-1"]
    base: Base
    means: Float[Any, "k d"]
    precisions: Float[Any, "k d d"]
    probabilities: Sequence[Float[Any, "k level"]]
    rates: Float[Any, "k count"]

    def supports(self) -> "DensityParameters":
        real, positive = dist.constraints.real, dist.constraints.positive
        matrix, simplex = dist.constraints.positive_definite, dist.constraints.simplex
        base, simplices = Base(real, matrix, matrix, positive), [simplex] * len(self.probabilities)
        return DensityParameters(positive, positive, base, real, matrix, simplices, positive)


class DensityPrior(NamedTuple):
    """Section 2.3's priors, in units where h is zero and H the identity.

    `degrees` are nu, a_V and a_S, and `variances` the diagonal of Sigma's expectation. `siblings`
    marks the pairs of levels that belong to one covariate. A gamma prior is its shape and rate.
    """

    concentration: Float[AnyArray, "2"]
    degrees: Float[AnyArray, "3"]
    variances: Float[AnyArray, " d"]
    level_shapes: Float[AnyArray, " level"]
    siblings: Float[AnyArray, "level level"]
    count_shape: AnyArray
    count_rates: Float[AnyArray, "2 count"]

    def by_covariate(self, levels: Float[np.ndarray, "... level"]) -> list[np.ndarray]:
        return [levels[..., own > 0] for own in np.unique(self.siblings, axis=0)[::-1]]


class DensityRows(NamedTuple):
    """Rows that lack the same normal covariates, which are NaN, as is a missing count.

    `blur` is the variance of each normal value's cell. `levels` has an indicator for each level.
    """

    covariates: Float[np.ndarray, "n d-1"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    blur: Float[np.ndarray, "n d"]
    levels: Float[np.ndarray, "n level"]
    counts: Float[np.ndarray, "n count"]


def log_prior(at: DensityParameters, prior: DensityPrior) -> Array:
    (nu, a_v, a_s), size = prior.degrees, len(at.base.mean)
    dirichlets = map(dist.Dirichlet, prior.by_covariate(prior.level_shapes))
    factors = [
        (dist.Gamma(*prior.concentration), at.concentration),
        (dist.Exponential(), at.gaps),
        (dist.Normal(), at.base.mean),
        (dist.Wishart(a_v, np.eye(size) / (a_v - size - 1)), at.base.precision),
        (dist.Wishart(a_s, np.diag(prior.variances) * (nu - size - 1) / a_s), at.base.scale),
        (dist.Gamma(*prior.count_rates), at.base.count_rates),
        (dist.MultivariateNormal(at.base.mean, precision_matrix=at.base.precision), at.means),
        (dist.Wishart(nu, rate_matrix=at.base.scale), at.precisions),
        *zip(dirichlets, at.probabilities, strict=True),
        (dist.Gamma(prior.count_shape, at.base.count_rates), at.rates),
    ]
    return jnp.array([each.log_prob(value).sum() for each, value in factors]).sum()


def log_likelihood(at: DensityParameters, rows: DensityRows) -> Float[Array, " n"]:
    """Of each row's covariates and response together."""
    seen, covariances = np.flatnonzero(~np.isnan(rows.covariates[0])), jnp.linalg.inv(at.precisions)
    logs = jnp.log(stick_weights(at.gaps, at.concentration))
    centres, variances = at.means[:, -1], covariances[:, -1, -1]
    if len(seen):
        # The normal covariates' own density, and then the response's regression on them.
        own, cross = covariances[:, seen][..., seen], covariances[:, seen, -1]
        gaps = rows.covariates[:, None, seen] - at.means[:, seen]
        logs += dist.MultivariateNormal(covariance_matrix=own).log_prob(gaps)
        slopes = jnp.linalg.solve(own, cross[..., None])[..., 0]
        centres, variances = centres + (slopes * gaps).sum(-1), variances - (slopes * cross).sum(-1)
    logs += _normal_log_prob(centres, jnp.sqrt(variances), rows.lower[:, None], rows.upper[:, None])
    logs -= rows.blur @ jnp.diagonal(at.precisions, axis1=1, axis2=2).T / 2
    if at.probabilities:
        logs += rows.levels @ jnp.log(jnp.hstack(at.probabilities)).T
    counts = dist.Poisson(at.rates).log_prob(np.nan_to_num(rows.counts)[:, None])
    return logsumexp(logs + (counts * ~np.isnan(rows.counts)[:, None]).sum(axis=-1), axis=1)


def _normal_log_prob(mean: Array, sd: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """The log density where the bounds are equal, and else the log probability between them."""
    is_exact = lower == upper
    exact = dist.Normal(mean, sd).log_prob(np.where(is_exact, lower, 0))
    if is_exact.all():
        return exact
    # An open end is far but finite, so that it has a gradient. The nearer tail keeps its digits.
    start, end = (
        jnp.where(np.isfinite(x), (np.where(np.isfinite(x), x, 0) - mean) / sd, np.sign(x) * 1e10)
        for x in (lower, np.where(is_exact, np.inf, upper))
    )
    near, far = log_ndtr(jnp.minimum(end, -start)), log_ndtr(jnp.minimum(start, -end))
    return jnp.where(is_exact, exact, near + jnp.log(-jnp.expm1(far - near)))


class Given(NamedTuple):
    """Rows to predict at, which lack the same normal covariates. `discrete` is the kernel's."""

    is_seen: Bool[AnyArray, " covariate"]
    values: Float[AnyArray, "covariate n"]
    discrete: Float[AnyArray, "f n"]
    left: Float[AnyArray, " n"]
    right: Float[AnyArray, " n"]
    is_within: Bool[AnyArray, ""]


class Conditional(NamedTuple):
    """The response given covariates, under one draw in the user's units (section 3).

    It is a mixture of normal regressions, each weighted by its component's density of the
    covariates. Censoring limits pile its tails up on them, or cut them off (section 5).
    """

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
        logs = logs[:, None] - sum(x**2 for x in jnp.unstack(scores[:, :-1], axis=1)) / 2
        chances, rates = (draw.get(name, means[:, :0]) for name in ("probabilities", "rates"))
        natural = jnp.log(jnp.maximum(jnp.hstack([chances, rates]), 1e-300))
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

    @property
    def _support(self) -> tuple[Array, Array]:
        left, right, is_within = self.given.left, self.given.right, self.given.is_within
        return jnp.where(is_within, left, -jnp.inf), jnp.where(is_within, right, jnp.inf)

    def _scores(self, values: Array) -> Float[Array, "k n"]:
        return (values - self.means) / self.sds

    def _mix(self, values: Float[Array, "k n"]) -> Float[Array, " n"]:
        return jnp.ones(len(self.means)) @ (jnp.exp(self.log_weights) * values)

    def _latent_density(self, values: Array) -> Array:
        return self._mix(norm.pdf(self._scores(values)) / self.sds)

    def _between(self, lower: Array, upper: Array) -> Array:
        return self._mix(_mass(self._scores(lower), self._scores(upper)))


def _mass(lower: Array, upper: Array) -> Array:
    """A standard normal's probability of an interval, from whichever tail keeps its digits."""
    signs = jnp.where(lower > 0, -1, 1)
    return signs * (normal_cdf(signs * upper) - normal_cdf(signs * lower))


def draw_prior(
    rng: np.random.Generator, count: int, components: int, prior: DensityPrior
) -> DensityParameters:
    (nu, a_v, a_s), size, each = prior.degrees, len(prior.variances), (count, components)
    identity, (shapes, rates) = np.tile(np.eye(size), (count, 1, 1)), prior.count_rates
    mean = rng.normal(size=(count, size))
    precision = _wishart(rng, a_v, identity / (a_v - size - 1))
    scale = _wishart(rng, a_s, identity * prior.variances * (nu - size - 1) / a_s)
    psi = rng.gamma(shapes, 1 / rates, (count, len(rates)))
    roots = np.linalg.cholesky(np.linalg.inv(precision))
    return DensityParameters(
        rng.gamma(prior.concentration[0], 1 / prior.concentration[1], count),
        rng.exponential(size=(count, components - 1)),
        Base(mean, precision, scale, psi),
        mean[:, None] + rng.normal(size=(*each, size)) @ roots.mT,
        _wishart(rng, nu, np.linalg.inv(scale)[:, None].repeat(components, axis=1)),
        [rng.dirichlet(a, each) + 1e-300 for a in prior.by_covariate(prior.level_shapes)],
        (rng.gamma(prior.count_shape, size=(*each, len(rates))) + 1e-300) / psi[:, None],
    )


def _wishart(rng: np.random.Generator, degrees: float, scale: np.ndarray) -> np.ndarray:
    """By Bartlett's decomposition."""
    size = scale.shape[-1]
    diagonal = np.sqrt(rng.chisquare(degrees - np.arange(size), scale.shape[:-1]))
    bartlett = np.tril(rng.normal(size=scale.shape), -1) + diagonal[..., None] * np.eye(size)
    factor = np.linalg.cholesky(scale) @ bartlett
    return factor @ factor.mT
