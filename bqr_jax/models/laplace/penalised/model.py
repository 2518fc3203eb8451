"""The check loss with coefficients whose prior variances are learnt, in units of the response's sd.

    y_i = x_i' theta + sum_k z_ki' u_k[g_ki] + e_i,    e_i ~ AsymmetricLaplace(0, sigma s_i, tau).

theta holds the linear terms and the smooth terms' splines, each in the basis in which its prior is

    theta_j ~ Normal(0, width_j^2 sd_b(j)^2 v_j),    sd_b ~ HalfStudentT(degrees_b, scale_b).

An element in no block b has an sd of 1. v_j is 1 in a normal prior, exponential with mean 2 in a
lasso (Park and Casella 2008), and the square of a half-Cauchy in a horseshoe (Carvalho, Polson and
Scott 2010).

The groups of each factor k have effects u_k ~ Normal(0, Sigma_k), with the prior of `factors.py`.

The s_i are given, and sigma is fixed or inverse gamma. A row's density is raised to its weight, and
is then integrated between its bounds if it is censored.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, log_prob_between
from bqr_jax.models.factors import Factor
from bqr_jax.sampling.runtime import AnyArray


class DensePrior(NamedTuple):
    """`widths` are infinite where the prior is flat. `kinds` marks the lasso's and the horseshoe's.

    What is None is left out of the compiled code.
    """

    widths: Float[AnyArray, " p"]
    blocks: Float[AnyArray, "block p"]
    degrees: Float[AnyArray, " block"]
    scales: Float[AnyArray, " block"]
    kinds: Float[AnyArray, "2 p"] | None

    def sds(self, sizes: Float[AnyArray, "... block"]) -> Float[AnyArray, "... p"]:
        """Of each coefficient, but for its v."""
        return self.widths * (sizes @ self.blocks + (1 - self.blocks.sum(axis=0)))


class PenalisedPosterior(NamedTuple):
    """Padded rows. There is no `upper` if all are exact. `spreads` are the s_i.

    `scale_prior` is sigma's shape and rate, unless `fixed_scale` is positive.
    """

    quantile: Float[AnyArray, ""]
    matrix: Float[AnyArray, "p n"]
    lower: Float[AnyArray, " n"]
    upper: Float[AnyArray, " n"] | None
    weights: Float[AnyArray, " n"]
    spreads: Float[AnyArray, " n"]
    fixed_scale: Float[AnyArray, ""]
    scale_prior: Float[AnyArray, "2"]
    prior: DensePrior
    factors: tuple[Factor, ...]

    def fitted(self, at: "PenalisedParameters") -> Float[AnyArray, " n"]:
        pairs = zip(self.factors, at.effects, strict=True)
        return sum((each.values(u).sum(axis=0) for each, u in pairs), at.theta @ self.matrix)

    def weighted_scales(self, scale: AnyArray) -> Float[AnyArray, " n"]:
        """The density raised to a weight is again asymmetric Laplace, with these scales."""
        return scale * self.spreads / (self.weights + (self.weights == 0))


class PenalisedParameters(NamedTuple):
    """theta, the blocks' sds, any v, each factor's u and Sigma, and sigma."""

    theta: Float[Any, " p"]
    sizes: Float[Any, " block"]
    variances: Float[Any, " p"] | None
    effects: tuple[Float[Any, "level q"], ...]
    covariances: tuple[Float[Any, "q q"], ...]
    scale: Float[Any, ""]


def log_prior(at: PenalisedParameters, target: PenalisedPosterior) -> Array:
    """Up to a constant. A parameter that the model fixes is given a standard exponential."""
    prior, (shape, rate) = target.prior, target.scale_prior
    is_flat, variances = np.isinf(prior.widths), jnp.ones(len(at.theta))
    total = dist.StudentT(prior.degrees, 0, prior.scales).log_prob(at.sizes).sum()
    if prior.kinds is not None and at.variances is not None:
        v, (is_lasso, is_horseshoe) = at.variances, prior.kinds
        is_own = is_lasso + is_horseshoe
        total -= is_lasso @ v / 2 + is_horseshoe @ jnp.log((1 + v) * v**0.5) + (1 - is_own) @ v
        variances = jnp.where(is_own, v, 1)
    sds = prior._replace(widths=np.where(is_flat, 1, prior.widths)).sds(at.sizes) * variances**0.5
    total += dist.Normal(0, sds).log_prob(at.theta) @ ~is_flat
    for factor, effects, covariance in zip(target.factors, at.effects, at.covariances, strict=True):
        if factor.is_fixed:
            total += dist.Normal(0, factor.scale).log_prob(effects).sum() - covariance.sum()
        else:
            total += dist.MultivariateNormal(covariance_matrix=covariance).log_prob(effects).sum()
            precisions, volume = (
                jnp.diag(jnp.linalg.inv(covariance)),
                jnp.linalg.slogdet(covariance),
            )
            total += factor.log_prior(precisions, volume[1])
    if target.fixed_scale:
        return total - at.scale
    return total - (shape + 1) * jnp.log(at.scale) - rate / at.scale


def log_likelihood(at: PenalisedParameters, target: PenalisedPosterior) -> Array:
    scale, weights = target.fixed_scale or at.scale, target.weights
    scales, fitted = target.weighted_scales(scale), target.fitted(at)
    errors = AsymmetricLaplace(fitted, scales, target.quantile, validate_args=False)
    upper = target.lower if target.upper is None else target.upper
    logs = log_prob_between(errors, target.lower, upper) + (1 - weights) * jnp.log(scale)
    return logs @ (weights > 0)


def draw_prior(
    rng: np.random.Generator, count: int, target: PenalisedPosterior
) -> PenalisedParameters:
    prior, (shape, rate) = target.prior, target.scale_prior
    sizes = prior.scales * abs(rng.standard_t(prior.degrees, (count, len(prior.scales))))
    standard = rng.normal(size=(count, len(prior.widths)))
    if prior.kinds is not None:
        heavy = [rng.laplace(size=standard.shape), standard * rng.standard_cauchy(standard.shape)]
        standard = np.select(list(prior.kinds > 0), heavy, standard)
    covariances = tuple(factor.draw_covariances(rng, count) for factor in target.factors)
    effects = tuple(
        rng.normal(size=(count, len(factor.is_real), len(factor.columns)))
        @ np.linalg.cholesky(each).mT
        for factor, each in zip(target.factors, covariances, strict=True)
    )
    scale = np.full(count, target.fixed_scale or rate / rng.gamma(shape, size=count))
    return PenalisedParameters(
        prior.sds(sizes) * standard, sizes, None, effects, covariances, scale
    )
