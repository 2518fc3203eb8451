"""`distributional`: the response's location, scale and skew are each a sum of terms.

    y_i = mu_i + sigma_i e_i,    e_i ~ Errors(skew_i, tail, T),

    mu_i = x_i' theta_1 + z_i' u_1,
    log sigma_i = x_i' theta_2 + z_i' u_2,
    skew_i = x_i' theta_3 + z_i' u_3.

Each part has its own columns x, for linear terms, splines and Gaussian processes, and its own
groups z. `errors.py` gives the errors, whose median is zero, so that mu_i is the response's. This
is Liu and Daniels's location-scale model with the additive terms that Kottas and Krnjajić propose,
in the form of Rigby and Stasinopoulos's (2005) GAMLSS.

A heap at the lowest value is a fourth part. A row is on it with the probability pi_i, where

    logit pi_i = x_i' theta_4 + z_i' u_4,

and otherwise is as above. A censored or rounded row counts by the probability of its interval. y is
in the units of `problem.py`, after the transform of `support.py`, which keeps it within any bounds.

One response in ten thousand is a stray, from a wide Cauchy distribution. Otherwise a single gross
error, such as 9999 for a missing value, would decide the shape. Predictions leave the strays out.

The log tail weight and the coefficients of the spline T end theta, whose prior is

    theta_j ~ Normal(c_j, width_j^2 size_b(j)^2),    size_b ~ HalfStudentT(degrees_b, scale_b).

An element in no block b has a size of 1, and one in a block has c_j = 0. So each curve, each
process and T itself shrinks to nothing unless the data ask for it. Each factor's groups have
effects u ~ Normal(0, Sigma), with the prior of `factors.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.models.distributional.errors import Errors
from bqr_jax.models.factors import Factor
from bqr_jax.sampling.runtime import AnyArray

# The share of strays, and the scale of their distribution in spreads of the response.
STRAY_SHARE, STRAY_SCALE = 1e-4, 10.0


class Part(NamedTuple):
    matrix: Float[AnyArray, "p n"]
    offset: Float[AnyArray, " n"]


class Prior(NamedTuple):
    """`blocks` marks the elements of theta that share each size."""

    centres: Float[AnyArray, " p"]
    widths: Float[AnyArray, " p"]
    blocks: Float[AnyArray, "block p"]
    degrees: Float[AnyArray, " block"]
    scales: Float[AnyArray, " block"]

    def sds(self, sizes: Float[AnyArray, "... block"]) -> Float[AnyArray, "... p"]:
        return self.widths * (sizes @ self.blocks + (1 - self.blocks.sum(axis=0)))


class Observed(NamedTuple):
    """Padded rows. There is no `upper` if all are exact, and no `on_heap` without a heap.

    Tied responses would let a scale collapse, so `floor` is added to every sigma_i. `log_strays`
    are the rows' log likelihoods as strays, with the odds of being one.
    """

    lower: Float[AnyArray, " n"]
    upper: Float[AnyArray, " n"] | None
    on_heap: Float[AnyArray, " n"] | None
    weights: Float[AnyArray, " n"]
    floor: Float[AnyArray, ""]
    log_strays: Float[AnyArray, " n"]


class Posterior(NamedTuple):
    """`owners` marks the part that each of the `factors` belongs to."""

    parts: tuple[Part, ...]
    factors: tuple[Factor, ...]
    owners: Float[AnyArray, "factor part"]
    prior: Prior
    observed: Observed


class Parameters(NamedTuple):
    """theta, the blocks' sizes, and each factor's u and the Cholesky factor of its Sigma."""

    theta: Float[Any, " p"]
    sizes: Float[Any, " block"]
    effects: tuple[Float[Any, "level q"], ...]
    roots: tuple[Float[Any, "q q"], ...]


def predictors(at: Parameters, target: Posterior) -> tuple[list[AnyArray], AnyArray]:
    """Each part's sum of terms, and the rest of theta, which is the errors' shape."""
    start, sums = 0, []
    for matrix, offset in target.parts:
        sums.append(offset + at.theta[start : start + len(matrix)] @ matrix)
        start += len(matrix)
    for factor, owner, effects in zip(target.factors, target.owners, at.effects, strict=True):
        values = factor.values(effects).sum(axis=0)
        sums = [each + is_own * values for each, is_own in zip(sums, owner, strict=True)]
    return sums, at.theta[start:]


def row_log_likelihoods(sums: list[Array], shape: Array, observed: Observed) -> Float[Array, " n"]:
    mu, log_sigma, skew, *logit = sums
    errors, sigma = Errors.of(shape), jnp.exp(log_sigma) + observed.floor
    lower = (observed.lower - mu) / sigma
    logs = errors.log_prob(lower, skew) - jnp.log(sigma)
    if observed.upper is not None:
        between = errors.log_interval_prob(lower, (observed.upper - mu) / sigma, skew)
        logs = jnp.where(observed.lower == observed.upper, logs, between)
    logs = jnp.logaddexp(logs, observed.log_strays)
    if observed.on_heap is not None:
        logs = jnp.where(observed.on_heap > 0, logit[0], logs) - jax.nn.softplus(logit[0])
    return logs


def log_strays(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The odds times a Cauchy density, or times its probability between unequal bounds."""
    lower, upper = lower / STRAY_SCALE, upper / STRAY_SCALE
    between = np.arctan2(upper - lower, 1 + lower * upper)
    chances = np.where(lower == upper, 1 / (STRAY_SCALE * (1 + lower**2)), between) / np.pi
    return np.log(STRAY_SHARE / (1 - STRAY_SHARE) * chances)


def log_likelihood(at: Parameters, target: Posterior) -> AnyArray:
    return row_log_likelihoods(*predictors(at, target), target.observed) @ target.observed.weights


def log_prior(at: Parameters, target: Posterior) -> Array:
    """Up to a constant. Fixed effects leave their Sigma unused."""
    sds, (*_, degrees, scales) = target.prior.sds(at.sizes), target.prior
    total = -(jnp.log(sds) + ((at.theta - target.prior.centres) / sds) ** 2 / 2).sum()
    total -= (degrees + 1) @ jnp.log1p((at.sizes / scales) ** 2 / degrees) / 2
    for factor, effects, root in zip(target.factors, at.effects, at.roots, strict=True):
        size, logs = len(root), jnp.log(root.diagonal())
        precisions = (_standardised(jnp.eye(size), root) ** 2).sum(axis=1)
        # The second term is the Jacobian from Sigma to its Cholesky factor.
        total += factor.log_prior(precisions, 2 * logs.sum()) + logs @ np.arange(size, 0.0, -1)
        used = used_root(factor, root)
        total -= (_standardised(effects, used) ** 2).sum() / 2
        total -= len(effects) * jnp.log(used.diagonal()).sum()
    return total


def used_root(factor: Factor, root: AnyArray) -> AnyArray:
    return root + factor.is_fixed * (factor.scale - root)


def draw_prior(rng: np.random.Generator, count: int, target: Posterior) -> Parameters:
    prior = target.prior
    sizes = prior.scales * abs(rng.standard_t(prior.degrees, (count, len(prior.scales))))
    theta = prior.centres + prior.sds(sizes) * rng.normal(size=(count, len(prior.widths)))
    roots = tuple(np.linalg.cholesky(x.draw_covariances(rng, count)) for x in target.factors)
    effects = tuple(
        rng.normal(size=(count, len(factor.is_real), len(factor.columns))) @ root.mT
        for factor, root in zip(target.factors, roots, strict=True)
    )
    return Parameters(theta, sizes, effects, roots)


def _standardised(values: Float[Array, "m q"], root: Float[Array, "q q"]) -> Float[Array, "m q"]:
    """Solve `result @ root.T = values`, by forward substitution."""
    solved: list[Array] = []
    for column, row in zip(values.T, root, strict=True):
        known = sum(row[place] * each for place, each in enumerate(solved))
        solved.append((column - known) / row[len(solved)])
    return jnp.stack(solved, axis=1)
