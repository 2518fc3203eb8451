"""Draws of the Pólya tree model's parameters, from its posterior and from its prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bqr_jax.distributions.polya_tree import Counts
from bqr_jax.models.polya_tree import model, tree
from bqr_jax.models.polya_tree.model import TreeParameters, TreeUnknowns
from bqr_jax.models.polya_tree.posterior import TreeRecord
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Thinning
from bqr_jax.sampling.runtime import as_keys, key_data, map_draws
from bqr_jax.sampling.samplers.tempered import TemperedSampler, TemperedStep

Statistics = dict[str, np.ndarray]

# A path that meets a negative scale turns back. More draws than this with one show a funnel there.
_MOST_DIVERGENT = 0.01
_SCORES_PER_SWEEP = 32
# Thinning stops at about this many rows and cells per draw's sweeps, so that a large fit ends.
_MOST_WORK, _MOST_THINNING = 2**17, 64


def from_posterior(
    problem: TreeProblem, chains: Chains, watch: Callable[[TreeParameters], np.ndarray]
) -> tuple[TreeParameters, Statistics]:
    """Gradients guide the chains unless the log density jumps. `watch` gives what must mix."""

    def of_record(record: TreeRecord) -> np.ndarray:
        return watch(in_users_units(problem, record))

    target = problem.posterior
    is_continuous = problem.is_smooth and target.censored is None and target.selection is None
    found = _by_gradients(problem, chains, of_record) if is_continuous else None
    record, stats = found or _by_tempering(problem, chains, of_record)
    return in_users_units(problem, record), stats


def _by_gradients(
    problem: TreeProblem, chains: Chains, watch: Callable
) -> tuple[TreeRecord, Statistics] | None:
    """None if the chains find the posterior pressed against where some row's scale is zero."""
    # BlackJAX is slow to import, and tempering does without it.
    from bqr_jax.sampling.samplers.persistent import PersistentSampler, PersistentStep

    marginal, guess = problem.marginal, problem.guess()
    step = PersistentStep(marginal.of_position, marginal.with_tree)
    starts = _starts(problem, guess, chains)
    sampler = PersistentSampler(step, problem.posterior, guess, watch, chains, starts)

    def is_in_funnel() -> bool:
        return sampler.divergent_share > _MOST_DIVERGENT and chains.seconds_left > 0

    sampler.thinning = sampler.thinning._replace(first=driver.warm_up(sampler, chains))
    if is_in_funnel():
        chains.progress.extend(chains.count * chains.warmup)
        return None
    (_, info, record), stats = driver.sample(sampler, replace(chains, warmup=0))
    if is_in_funnel():
        chains.progress.extend(chains.count * (chains.warmup + chains.draws))
        return None
    rates = info["acceptance_rate"]
    return record, stats | {"acceptance_rate": rates, "swap_rate": np.zeros_like(rates)}


def _by_tempering(
    problem: TreeProblem, chains: Chains, watch: Callable
) -> tuple[TreeRecord, Statistics]:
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
        return TemperedSampler(step, data, guess, starts, latents, thinning, watch)

    starts = _starts(problem, guess, chains)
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
    acceptance, swaps = trace.acceptance[:, -1], 1 - trace.swap_rejection.mean(axis=1)
    return trace.draw, stats | {"acceptance_rate": acceptance, "swap_rate": swaps}


def _starts(problem: TreeProblem, guess: Gaussian, chains: Chains) -> np.ndarray:
    """Dispersed in all but the scale's slopes, which could then make a scale negative."""
    starts = guess.colour(1.5 * chains.rng.standard_normal((chains.count, len(guess.mean))))
    starts[:, problem.size : -2] = guess.mean[problem.size : -2]
    return starts


def given_unknowns(problem: TreeProblem, unknowns: TreeUnknowns) -> TreeParameters:
    """Add a tree to each draw, from its full conditional. Its own values seed that draw."""
    scales = np.log([unknowns.sigma / problem.units.unit, unknowns.precision]).T
    thetas = np.linalg.solve(problem.jacobian, (unknowns.coefficients - problem.origin).T).T
    thetas = np.ascontiguousarray(np.hstack([thetas, scales]))
    keys = np.bitwise_xor.reduce(thetas.view(np.uint32).reshape(len(thetas), -1, 2), axis=1)
    draws, in_slabs = (keys, thetas, unknowns.places), problem.posterior._replace(selection=None)
    return in_users_units(problem, map_draws(problem.marginal.of_draw, draws, in_slabs))


def in_users_units(problem: TreeProblem, record: TreeRecord) -> TreeParameters:
    theta, selected, drawn, mean = record
    is_included = np.ones((len(theta), theta.shape[1] - 2), bool)
    if selected.size:
        is_included[:, problem.is_selected] = selected
    sigma, precision = np.exp(theta[:, -2:].T) * [[problem.units.unit], [1]]
    coefficients = problem.to_coefficients(theta)
    return TreeParameters(coefficients, is_included, sigma, precision, drawn, mean)


def from_prior(problem: TreeProblem, rng: np.random.Generator, count: int) -> TreeParameters:
    drawn = model.draw_coefficients(rng, count, problem.prior, problem.slopes)
    priors = problem.sigma, problem.precision
    sigma, precision = (rng.gamma(p.shape, 1 / p.rate, count).clip(1e-300) for p in priors)
    trees = map_draws(_prior_tree, (key_data(rng, count), precision), np.zeros(2**problem.depth))
    widths = np.tile(np.diff(tree.stored_edges(problem.depth)), (count, 1))
    mean = widths if problem.options.tree == "mean" else None
    return TreeParameters(drawn[0], drawn[1], sigma, precision, trees, mean)


def _prior_tree(draw: tuple[Any, Any], no_counts: Any) -> Any:
    return tree.to_stored(tree.draw(as_keys(draw[0]), Counts(no_counts), draw[1]))
