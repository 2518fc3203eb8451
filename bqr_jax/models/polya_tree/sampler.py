"""Draws of the Pólya tree model's parameters, from its posterior and from its prior."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from bqr_jax.distributions.polya_tree import Counts
from bqr_jax.errors import InputError
from bqr_jax.models.polya_tree import tree
from bqr_jax.models.polya_tree.model import TreeUnknowns
from bqr_jax.models.polya_tree.posterior import TreePosterior, TreeRecord
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Thinning
from bqr_jax.sampling.runtime import as_keys, key_data, map_draws
from bqr_jax.sampling.samplers.tempered import TemperedSampler, TemperedStep

_SCORES_PER_SWEEP = 32
# Thinning stops at about this many rows and cells per draw's sweeps, so that a large fit ends.
_MOST_WORK, _MOST_THINNING = 2**17, 64
_MOST_REJECTIONS, _PRIOR_MOVES, _MOST_PRIOR_SWEEPS, _CHUNK_ELEMENTS = 200, 50, 5000, 2**21


class TreeParameters(NamedTuple):
    """In the user's units. `coefficients` are the location's and then the scale's slopes."""

    coefficients: Float[np.ndarray, "sample d"]
    is_included: Bool[np.ndarray, "sample d"]
    sigma: Float[np.ndarray, " sample"]
    precision: Float[np.ndarray, " sample"]
    tree: Float[np.ndarray, "sample cell"]
    mean_tree: Float[np.ndarray, "sample cell"] | None


def from_posterior(
    problem: TreeProblem, chains: Chains
) -> tuple[TreeParameters, dict[str, np.ndarray]]:
    """With a spike and slab, warm-up is run twice: with all terms in their slabs, then freely."""
    target, guess = problem.posterior, problem.guess()
    size, count = len(guess.mean), problem.is_selected.sum()
    # The more rows, the rougher the posterior.
    rungs = 4 if problem.design.weights.sum() <= 1000 else 8
    step = TemperedStep(problem.marginal, _SCORES_PER_SWEEP // rungs)
    work = len(problem.design.weights) + 2**problem.depth
    thinning = Thinning(most=int(np.clip(_MOST_WORK // work, 1, _MOST_THINNING)))

    def sampler_of(data: Any, guess: Gaussian, starts: np.ndarray) -> TemperedSampler:
        latents = chains.rng.uniform(size=(chains.count, rungs, target.num_latents))
        return TemperedSampler(step, data, guess, starts, latents, thinning)

    starts = guess.colour(1.5 * chains.rng.standard_normal((chains.count, size)))
    starts[:, problem.size : -2] = guess.mean[problem.size : -2]
    padded = Gaussian(np.pad(guess.mean, (0, count)), block_diag(guess.factor, np.eye(count)))
    sampler = sampler_of(target, padded, np.pad(starts, ((0, 0), (0, count))))
    if target.selection is not None:
        chains.progress.extend(chains.count * chains.warmup)
        thinning = thinning._replace(first=driver.warm_up(sampler, chains))
        reference = sampler.ladder.reference
        selection = target.selection.about(in_slabs := reference.first(size))
        ends = in_slabs.whiten(reference.colour(sampler.state.positions[:, -1])[:, :size])
        switches = np.tile(np.minimum(selection.thresholds - 0.1, 0), (chains.count, 1))
        standard = Gaussian(np.zeros(size + count), np.eye(size + count))
        free = target._replace(selection=selection)
        sampler = sampler_of(free, standard, np.hstack([ends, switches]))

    trace, stats = driver.sample(sampler, chains)
    rates = {
        "acceptance_rate": trace.acceptance[:, -1],
        "swap_rate": 1 - trace.swap_rejection.mean(1),
    }
    return in_users_units(problem, trace.draw), rates | stats


def given_unknowns(problem: TreeProblem, unknowns: TreeUnknowns) -> TreeParameters:
    """Add a tree to each draw, from its full conditional. Its own values seed that draw."""
    scales = np.log([unknowns.sigma / problem.units.unit, unknowns.precision]).T
    thetas = np.linalg.solve(problem.jacobian, (unknowns.coefficients - problem.origin).T).T
    thetas = np.ascontiguousarray(np.hstack([thetas, scales]))
    keys = np.bitwise_xor.reduce(thetas.view(np.uint32).reshape(len(thetas), -1, 2), axis=1)

    def complete(draw: Any, target: TreePosterior) -> TreeRecord:
        key, theta, places = draw
        return problem.marginal.complete(as_keys(key), theta, places, target)[1]

    in_slabs = problem.posterior._replace(selection=None)
    return in_users_units(problem, map_draws(complete, (keys, thetas, unknowns.places), in_slabs))


def in_users_units(problem: TreeProblem, record: TreeRecord) -> TreeParameters:
    theta, selected, drawn, mean = record
    is_included = np.ones((len(theta), theta.shape[1] - 2), bool)
    if selected.size:
        is_included[:, problem.is_selected] = selected
    sigma, precision = np.exp(theta[:, -2:].T) * [[problem.units.unit], [1]]
    return TreeParameters(
        problem.to_coefficients(theta), is_included, sigma, precision, drawn, mean
    )


def from_prior(problem: TreeProblem, rng: np.random.Generator, count: int) -> TreeParameters:
    standard, is_in = _propose(problem, 0, rng, count)
    location = standard @ np.linalg.inv(problem.priors[0].matrix).T
    pieces = np.array_split(np.arange(count), 1 + count * len(problem.slopes) // _CHUNK_ELEMENTS)
    slopes, is_sloped = map(
        np.concatenate, zip(*(_positive(problem, rng, len(p)) for p in pieces), strict=True)
    )
    priors = problem.sigma, problem.options.precision
    sigma, precision = (rng.gamma(p.shape, 1 / p.rate, count).clip(1e-300) for p in priors)
    trees = map_draws(_prior_tree, (key_data(rng, count), precision), np.zeros(2**problem.depth))
    mean = np.tile(np.diff(tree.stored_edges(problem.depth)), (count, 1))
    return TreeParameters(
        np.hstack([location, slopes]),
        np.hstack([is_in, is_sloped]),
        sigma,
        precision,
        trees,
        mean if problem.options.tree == "mean" else None,
    )


def _prior_tree(draw: tuple[Any, Any], no_counts: Any) -> Any:
    return tree.to_stored(tree.draw(as_keys(draw[0]), Counts(no_counts), draw[1]))


def _propose(
    problem: TreeProblem, part: int, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws of one prior's `matrix @ coefficients`, and of their indicators."""
    prior = problem.priors[part]
    slabs = prior.sample(rng, (count,)) @ prior.matrix.T
    is_in = rng.uniform(size=slabs.shape) < problem.inclusions[part]
    return np.where(is_in, slabs, problem.ratios[part] * rng.normal(size=slabs.shape)), is_in


def _positive(
    problem: TreeProblem, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scale's slopes under their prior, by rejection.

    With many terms, few whole draws are positive at every row, though one coordinate's often is.
    Then those that were found, or else zero, start `count` separate Metropolis chains.
    """
    inverse = np.linalg.inv(problem.priors[1].matrix)
    columns, shape = (problem.slopes @ inverse).T, (count, len(inverse))
    standard, is_in, found = np.zeros(shape), np.zeros(shape, bool), 0
    for _ in range(_MOST_REJECTIONS):
        fresh, is_fresh_in = _propose(problem, 1, rng, count)
        kept = np.flatnonzero((fresh @ columns).min(axis=1) > -1)[: count - found]
        places, found = slice(found, found + len(kept)), found + len(kept)
        standard[places], is_in[places] = fresh[kept], is_fresh_in[kept]
        if found == count:
            return standard @ inverse.T, is_in

    starts = np.arange(count) % max(found, 1)
    standard, is_in, moves = standard[starts], is_in[starts], np.zeros(shape)
    scales = 1 + standard @ columns
    for _ in range(_MOST_PRIOR_SWEEPS):
        if moves.all() and moves.mean(axis=0).min() >= _PRIOR_MOVES:
            return standard @ inverse.T, is_in
        fresh, is_fresh_in = _propose(problem, 1, rng, count)
        for j, column in enumerate(columns):
            moved = scales + np.outer(fresh[:, j] - standard[:, j], column)
            kept = moved.min(axis=1) > 0
            scales[kept], moves[:, j] = moved[kept], moves[:, j] + kept
            standard[kept, j], is_in[kept, j] = fresh[kept, j], is_fresh_in[kept, j]
    raise InputError(
        "Almost every draw from `scale_prior` makes the scale negative at some row, so the prior "
        "cannot be sampled. Give it a smaller `sd`, or a `mean` nearer zero."
    )
