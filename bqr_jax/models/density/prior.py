"""Draws from the prior, and the prior in words."""

from typing import Any

import numpy as np

from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.density.model import DensityPrior
from bqr_jax.models.density.posterior import Atoms, Base, MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.dirichlet import draw_weights


def draw(
    prior: DensityPrior, components: int, count: int, rng: np.random.Generator
) -> MixingDistribution:
    (nu, a_v, a_s), size, each = prior.degrees, len(prior.variances), (count, components)
    identity = np.broadcast_to(np.eye(size), (count, size, size))
    alpha: Any = rng.gamma(prior.concentration[0], 1 / prior.concentration[1], count)
    base = Base(
        rng.normal(size=(count, size)),
        _wishart(rng, a_v, identity / (a_v - size - 1)),
        _wishart(rng, a_s, identity * prior.variances * (nu - size - 1) / a_s),
        rng.gamma(
            prior.count_rates[0], 1 / prior.count_rates[1], (count, prior.count_rates.shape[1])
        ),
    )
    roots = np.linalg.cholesky(np.linalg.inv(base.precision))
    precision = _wishart(rng, nu, np.linalg.inv(base.scale)[:, None].repeat(components, axis=1))
    gammas = rng.gamma(prior.level_shapes, size=(*each, len(prior.level_shapes))) + 1e-300
    rates = rng.gamma(prior.count_shape, size=(*each, base.count_rates.shape[1])) + 1e-300
    atoms = Atoms(
        base.mean[:, None] + rng.normal(size=(*each, size)) @ roots.mT,
        precision,
        np.linalg.slogdet(precision)[1],
        np.log(gammas / (gammas @ prior.siblings)),
        np.log(rates / base.count_rates[:, None]),
    )
    sticks = StickBreakingState(draw_weights(alpha, components, rng), alpha)
    return MixingDistribution(sticks, atoms, base, np.empty(0))


def _wishart(rng: np.random.Generator, degrees: float, scale: np.ndarray) -> np.ndarray:
    size = scale.shape[-1]
    squares = rng.chisquare(degrees - np.arange(size), scale.shape[:-1])
    bartlett = np.tril(rng.normal(size=scale.shape), -1) + np.sqrt(squares)[..., None] * np.eye(
        size
    )
    factor = np.linalg.cholesky(scale) @ bartlett
    return factor @ factor.mT


def in_words(problem: DensityProblem) -> str:
    kernel, prior = problem.kernel, problem.prior
    sds = problem.centre, problem.sd, problem.sd * np.sqrt(prior.variances)
    normal = ", ".join(
        f"{name} (centre {centre:.4g}, sd {sd:.4g}, component sd {within:.4g})"
        for name, centre, sd, within in zip(kernel.normal, *sds, strict=True)
    )
    words = [f"normal: {normal}, with degrees of freedom {_numbers(prior.degrees)}"]
    ends = np.cumsum([len(codes) for codes in kernel.levels.values()], dtype=int)
    for name, shapes in zip(kernel.levels, np.split(prior.level_shapes, ends), strict=False):
        words.append(f"{name}: {kernel.kinds[name]}, from Dirichlet({_numbers(shapes)})")
    for name, rate in zip(kernel.counts, prior.count_rates.T, strict=True):
        words.append(
            f"{name}: poisson, from Gamma({prior.count_shape:.4g}, rate) with the rate from "
            f"Gamma({_numbers(rate)})"
        )
    words.append(
        f"concentration: Gamma({_numbers(prior.concentration)}), truncated at "
        f"{problem.options.components} components."
    )
    return ". ".join(words)


def _numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
