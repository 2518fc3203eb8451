"""`polya_tree`: location and scale terms, with Pólya tree errors (Liu and Daniels 2013).

    y_i = x_i' beta + (z_i' gamma) e_i,    e_i ~ G,    G ~ PolyaTree(Normal(0, sigma^2), c).

The tree first splits at zero, with probability one half on each side, so the errors have median
zero. Its level m, from 2 to the depth, splits each cell's probability by Beta(c m^2, c m^2). The
quantile tau then has the coefficients beta + gamma G^-1(tau) (equation 3).

sigma and c have gamma priors. The coefficients have normal, Laplace, flat or spike-and-slab ones.
z' gamma is fixed at 1 at an anchor, which is the average row or, as in the paper, the origin. The
prior of gamma's slopes is cut to where every row's scale is positive.

The tree is integrated out (equation 10). That leaves the baseline's likelihood, times one factor
for each split that has k rows on its left and l on its right:

    2^(k + l) B(c m^2 + k, c m^2 + l) / B(c m^2, c m^2).

That jumps whenever an error crosses the edge of a cell. In a smoothed tree, which is not in the
paper, the tree's term in each exact row's log density is averaged over a window one cell wide about
its error. So the row is counted in part in each of the two nearest cells. That working likelihood
is continuous, and a little favours trees that are smooth.

A censored row adds one unknown: how far through its interval its error lies, by the baseline's
probabilities. It is always counted whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln
from jaxtyping import Array, Bool, Float
from numpyro import distributions as dist

from bqr_jax.data.response import Response
from bqr_jax.distributions.polya_tree import Counts, cell_of
from bqr_jax.errors import InputError
from bqr_jax.priors import Gamma
from bqr_jax.terms.coefficient_prior import CoefficientPrior

_MOST_REJECTIONS, _PRIOR_MOVES, _MOST_PRIOR_SWEEPS, _CHUNK_ELEMENTS = 200, 50, 5000, 2**21


class TreeParameters(NamedTuple):
    """Draws in the user's units. `coefficients` are beta and then the slopes of gamma."""

    coefficients: Float[np.ndarray, "sample d"]
    is_included: Bool[np.ndarray, "sample d"]
    sigma: Float[np.ndarray, " sample"]
    precision: Float[np.ndarray, " sample"]
    tree: Float[np.ndarray, "sample cell"]
    mean_tree: Float[np.ndarray, "sample cell"] | None


class TreeUnknowns(NamedTuple):
    """What is left once the tree is integrated out, with a place for each censored row's copy."""

    coefficients: Float[Any, " d"]
    sigma: Float[Any, ""]
    precision: Float[Any, ""]
    places: Float[Any, " m"]


class TreePrior(NamedTuple):
    """A coefficient has its `slab` prior with the probability `inclusion`.

    Otherwise it is in a normal spike at zero, which is `ratio` times as wide.
    """

    slab: CoefficientPrior
    inclusion: Float[np.ndarray, " d"]
    ratio: Float[np.ndarray, " d"]
    sigma: Gamma
    precision: Gamma


def log_prior(unknowns: TreeUnknowns, prior: TreePrior) -> Array:
    """Up to a constant, with any spike-and-slab indicators summed out."""
    slab, standard = prior.slab, prior.slab.matrix @ unknowns.coefficients
    in_slab = slab.is_normal * dist.Normal(slab.shift).log_prob(standard)
    in_slab += slab.is_laplace * dist.Laplace(slab.shift).log_prob(standard)
    in_spike = dist.Normal(0, prior.ratio).log_prob(standard) + jnp.log1p(-prior.inclusion)
    return (
        jnp.logaddexp(in_slab + jnp.log(prior.inclusion), in_spike).sum()
        + dist.Gamma(prior.sigma.shape, prior.sigma.rate).log_prob(unknowns.sigma)
        + dist.Gamma(prior.precision.shape, prior.precision.rate).log_prob(unknowns.precision)
    )


def log_likelihood(
    unknowns: TreeUnknowns,
    location: Float[np.ndarray, "n p"],
    slopes: Float[np.ndarray, "n q"],
    response: Response,
    weights: Float[np.ndarray, " n"],
    depth: int,
    is_smooth: bool,
) -> Array:
    """Of all rows together. `slopes` are the scale's columns, less their values at the anchor."""
    beta, gamma = jnp.split(unknowns.coefficients, [location.shape[1]])
    centres, scales = location @ beta, unknowns.sigma * (1 + slopes @ gamma)
    exact = np.flatnonzero(response.is_exact)
    copies = np.repeat(np.arange(len(weights)), weights.astype(int) * ~response.is_exact)

    baseline = dist.Normal(centres[exact], scales[exact], validate_args=False)
    total = baseline.log_prob(response.lower[exact]) @ weights[exact]
    lower, upper = ((bound[copies] - centres[copies]) / scales[copies] for bound in response)
    # Each interval's probability is taken from its nearer tail, where it keeps its digits.
    normal, sign = dist.Normal(), jnp.where(lower > -upper, -1, 1)
    widths = sign * (normal.cdf(sign * upper) - normal.cdf(sign * lower))
    total += jnp.log(widths).sum()

    hidden = normal.cdf(lower) + unknowns.places * widths
    counts = count(baseline.cdf(response.lower[exact]), weights[exact], depth, is_smooth)
    counts += count(hidden, np.ones(len(copies)), depth, is_smooth=False)
    total += log_tree_factor(Counts(counts), unknowns.precision)
    return jnp.where(scales.min() > 0, total, -jnp.inf)


def count(levels: Float[Array, " n"], weights: Any, depth: int, is_smooth: bool) -> Array:
    """The weight in each deepest cell, from the errors' probabilities under the baseline."""
    cells = jnp.zeros(2**depth)
    if not is_smooth:
        return cells.at[cell_of(levels, depth)].add(weights, mode="promise_in_bounds")
    places = jnp.clip(levels * len(cells) - 0.5, 0, len(cells) - 1)
    below = jnp.clip(places.astype(jnp.int32), 0, len(cells) - 2)
    shares = weights * (places - below)
    own, passed_on = (cells.at[below].add(x, mode="promise_in_bounds") for x in (weights, shares))
    return own - passed_on + jnp.roll(passed_on, 1)


def log_tree_factor(counts: Counts, precision: Array) -> Array:
    """The log of the product over splits."""
    total = jnp.zeros(())
    for level, pairs in enumerate(counts.by_split(), start=2):
        shape, (left, right) = precision * level**2, pairs.T
        filled = (left + right) * np.log(2) + betaln(shape + left, shape + right)
        total += (filled - betaln(shape, shape)).sum()
    return total


def draw_coefficients(
    rng: np.random.Generator, count: int, prior: TreePrior, slopes: Float[np.ndarray, "n q"]
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients from the prior, and whether each is in its slab."""
    inverse, size = np.linalg.inv(prior.slab.matrix), len(prior.ratio) - slopes.shape[1]

    def propose(count: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
        slabs = prior.slab.sample(rng, (count,)) @ prior.slab.matrix.T
        is_in = rng.uniform(size=slabs.shape) < prior.inclusion
        standard = np.where(is_in, slabs, prior.ratio * rng.normal(size=slabs.shape))
        return standard[:, part], is_in[:, part]

    columns, of_scale = (slopes @ inverse[size:, size:]).T, partial(propose, part=slice(size, None))
    pieces = np.array_split(np.arange(count), 1 + count * len(slopes) // _CHUNK_ELEMENTS)
    cut = np.concatenate([_where_positive(of_scale, columns, len(x)) for x in pieces], axis=1)
    standard, is_in = np.concatenate([propose(count, slice(size)), cut], axis=2)
    return standard @ inverse.T, is_in > 0


def _where_positive(propose: Callable, columns: np.ndarray, count: int) -> tuple[Any, Any]:
    """Cut proposals to where `1 + proposal @ columns` is positive, by rejection.

    With many terms, few whole draws are positive at every row, though one coordinate's often is.
    Then those that were found, or else zero, start `count` separate Metropolis chains.
    """
    (standard, is_in, moves), found = np.zeros((3, count, len(columns))), 0
    for _ in range(_MOST_REJECTIONS):
        fresh, is_fresh_in = propose(count)
        kept = np.flatnonzero((fresh @ columns).min(axis=1) > -1)[: count - found]
        places, found = slice(found, found + len(kept)), found + len(kept)
        standard[places], is_in[places] = fresh[kept], is_fresh_in[kept]
        if found == count:
            return standard, is_in

    starts = np.arange(count) % max(found, 1)
    standard, is_in = standard[starts], is_in[starts]
    scales = 1 + standard @ columns
    for _ in range(_MOST_PRIOR_SWEEPS):
        if moves.all() and moves.mean(axis=0).min() >= _PRIOR_MOVES:
            return standard, is_in
        fresh, is_fresh_in = propose(count)
        for j, column in enumerate(columns):
            moved = scales + np.outer(fresh[:, j] - standard[:, j], column)
            kept = moved.min(axis=1) > 0
            scales[kept], moves[:, j] = moved[kept], moves[:, j] + kept
            standard[kept, j], is_in[kept, j] = fresh[kept, j], is_fresh_in[kept, j]
    raise InputError(
        "Almost every draw from `scale_prior` makes the scale negative at some row, so the prior "
        "cannot be sampled. Give it a smaller `sd`, or a `mean` nearer zero."
    )
