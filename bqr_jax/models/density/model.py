"""`density`: a Dirichlet-process mixture for covariates and response (Taddy and Kottas 2010).

With z the normal covariates and the response, and u the categories and counts (section 2.2),

    f(z, u) = sum_k w_k Normal(z | mu_k, Sigma_k) prod_j Categorical(u_j | pi_kj)
                        prod_j Poisson(u_j | lambda_kj).

Quantiles are read from the conditional distribution of the response (section 3). The weights w are
a Dirichlet process's, truncated, whose concentration alpha has a gamma prior. Its base is

    mu_k ~ Normal(m, V),    inverse(Sigma_k) ~ Wishart(nu, inverse(S)),
    pi_kj ~ Dirichlet(a_j),    lambda_kj ~ Gamma(c, psi_j),

with the priors of section 2.3, in units where its h is zero and its H the identity:

    m ~ Normal(0, I),    inverse(V) ~ Wishart(a_V, I / (a_V - d - 1)),
    S ~ Wishart(a_S, diag(variances) (nu - d - 1) / a_S),    psi_j ~ Gamma.

A missing covariate is integrated out, and a censored response counts by its probability. A tied
value stands for a cell about it, and its log density is averaged over that cell. The allocations of
rows to components are summed out here. The log density is smooth, with a mode for each labelling.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Float
from numpyro import distributions as dist

from bqr_jax.models.dirichlet import stick_weights
from bqr_jax.sampling.runtime import AnyArray


class DensityParameters(NamedTuple):
    """alpha and the sticks' gaps; m, inverse(V), S, psi; each mu, inverse(Sigma), pi, lambda."""

    concentration: Float[Any, ""]
    gaps: Float[Any, " k-1"]
    base_mean: Float[Any, " d"]
    base_precision: Float[Any, "d d"]
    base_scale: Float[Any, "d d"]
    base_rates: Float[Any, " count"]
    means: Float[Any, "k d"]
    precisions: Float[Any, "k d d"]
    probabilities: Sequence[Float[Any, "k level"]]
    rates: Float[Any, "k count"]

    def supports(self) -> "DensityParameters":
        real, positive = dist.constraints.real, dist.constraints.positive
        matrix, simplex = dist.constraints.positive_definite, dist.constraints.simplex
        simplices = [simplex] * len(self.probabilities)
        return DensityParameters(
            positive, positive, real, matrix, matrix, positive, real, matrix, simplices, positive
        )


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
    (nu, a_v, a_s), size = prior.degrees, len(at.base_mean)
    dirichlets = map(dist.Dirichlet, prior.by_covariate(prior.level_shapes))
    factors = [
        (dist.Gamma(*prior.concentration), at.concentration),
        (dist.Exponential(), at.gaps),
        (dist.Normal(), at.base_mean),
        (dist.Wishart(a_v, np.eye(size) / (a_v - size - 1)), at.base_precision),
        (dist.Wishart(a_s, np.diag(prior.variances) * (nu - size - 1) / a_s), at.base_scale),
        (dist.Gamma(*prior.count_rates), at.base_rates),
        (dist.MultivariateNormal(at.base_mean, precision_matrix=at.base_precision), at.means),
        (dist.Wishart(nu, rate_matrix=at.base_scale), at.precisions),
        *zip(dirichlets, at.probabilities, strict=True),
        (dist.Gamma(prior.count_shape, at.base_rates), at.rates),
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
        mean,
        precision,
        scale,
        psi,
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
