"""The sampler's four checks, in a short form for the tests and a long one for `validation/`."""

import math
import warnings
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.kernels.metropolis import MetropolisState
from bqr_jax.models import Distributional, registry
from bqr_jax.models.distributional import mode, model, sampler
from bqr_jax.models.distributional.coordinates import Coordinates
from bqr_jax.sampling import driver
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import float64, stacked
from bqr_jax.sampling.samplers.step_size import Tuned
from tests.models import cases
from tests.models.distributional import oracle


class Case(NamedTuple):
    """Factors with more effects than `most_dense` take the route of large ones."""

    formula: str
    has_heap: bool = False
    most_dense: int = 200

    @property
    def options(self):
        return Distributional(heap=self.has_heap, bounds=(None, None), resolution=0)


CASES = {
    "curves and a process": Case("y ~ s(x, k=5) + gp(x, z, k=6)"),
    "slopes, censored": Case(
        "censored(y, right=top) ~ x + (1 + x | g) | x + (1 | g) | 1", most_dense=16
    ),
    "a heap, offsets": Case("heaped ~ z + s(x, k=5) + offset(z) | offset(z) + x", has_heap=True),
}
_ROWS, _NARROWING = 12, 0.4


def table(rows):
    rng = np.random.default_rng(0)
    x, z, g = rng.random(rows), rng.random(rows), np.arange(rows) % max(3, rows // 15)
    y = np.sin(3 * x) + z + 0.3 * rng.normal(size=rows)[g] + (0.3 + 0.3 * x) * rng.normal(size=rows)
    heaped = np.where(np.arange(rows) % 4, 1 + np.exp(y / 2), 0)
    return pd.DataFrame({"y": y, "heaped": heaped, "x": x, "z": z, "g": g, "top": 1.6})


@cache
def target(case):
    """Its priors are narrowed, so that draws from them resemble the data."""
    found = registry.prepare(case.options, case.formula, table(_ROWS)).problem.posterior
    centres = 0.1 * ~found.prior.blocks.any(axis=0)
    prior = found.prior._replace(centres=centres, widths=_NARROWING * found.prior.widths)
    parts = tuple(x._replace(matrix=_NARROWING * x.matrix) for x in found.parts)
    factors = tuple(x._replace(scale=_NARROWING * x.scale) for x in found.factors)
    return found._replace(prior=prior, parts=parts, factors=factors)


@cache
def coordinates(case):
    with float64(), mock.patch.object(mode, "_MOST_DENSE_EFFECTS", case.most_dense):
        return Coordinates.at_mode(mode.Curvature(target(case)))


def density_error(case):
    """How far the sampler's log density, less the oracle's and the Jacobian's, varies."""
    posterior, frame = target(case), coordinates(case)
    tuning = sampler.Tuning.of(posterior, frame)

    def free(position):
        at, _ = frame.parameters(position, posterior)
        entries = [root[np.tril_indices(len(root))] for root in at.roots]
        return jnp.concatenate([at.theta, at.sizes, *map(jnp.ravel, at.effects), *entries]), at

    gaps = []
    with float64():
        ours, slopes = jax.jit(sampler.logdensity), jax.jit(jax.jacfwd(free, has_aux=True))
        for position in np.random.default_rng(0).normal(size=(6, len(frame.mean))):
            jacobian, at = jax.device_get(slopes(position))
            plain = oracle.log_prior(at, posterior) + oracle.log_likelihood(at, posterior)
            gaps.append(ours(position, tuning) - plain - np.linalg.slogdet(jacobian)[1])
    return np.ptp(gaps)


def summaries(at, posterior):
    mu, sigma, errors, _ = oracle.parts(at, posterior)
    entries = [root[np.tril_indices(len(root))] for root in at.roots]
    effects = [each[0] for each in at.effects]
    own = oracle.log_likelihood(at, posterior), mu[0], sigma[0], errors.skew[0], errors.tail
    return np.concatenate([own, at.theta[[1, -1]], at.sizes, *entries, *effects])


def _each(draws):
    return [jax.tree.map(lambda x, i=i: x[i], draws) for i in range(len(draws.theta))]


def _point(at, posterior, funnels):
    """The inverse of `Funnels.parameters`."""
    logs = np.log(np.concatenate([at.sizes, *(root.diagonal() for root in at.roots)]))
    scores = np.zeros(len(logs))
    for _ in range(20):
        found, slopes = funnels.log_sizes(scores)
        scores -= (found - logs) / slopes
    values, means, sds = [at.theta], [0 * at.theta], [posterior.prior.sds(at.sizes)]
    for effects, root in zip(at.effects, at.roots, strict=True):
        values.append(effects.ravel())
        means.append((effects @ np.linalg.inv(root).T @ np.tril(root, -1).T).ravel())
        sds.append(np.tile(root.diagonal(), len(effects)))
    values, means, sds = map(np.concatenate, (values, means, sds))
    precisions = funnels.information + sds**-2
    ratios = (values - means / sds**2 / precisions) * np.sqrt(precisions)
    return np.concatenate([*(x[np.tril_indices(len(x), -1)] for x in at.roots), scores, ratios])


def joint_distance(case, count, paths, *, is_broken=False):
    """Geweke's test on independent chains. Broken, the sampler leaves out its Jacobian."""
    rng, posterior, frame = np.random.default_rng(1), target(case), coordinates(case)
    before = [oracle.draw(rng, posterior) for _ in range(count)]
    each = [posterior._replace(observed=oracle.respond(rng, at, posterior)) for at in before]
    starts = frame.position(np.array([_point(at, posterior, frame.funnels) for at in before]))

    def run(arguments):
        key, start, observed = arguments
        own = jax.tree.map(jnp.asarray, posterior)._replace(observed=observed)
        tuning = sampler.Tuning(own, own, sampler.in_precision(own, np.float32), frame)
        tuned = Tuned(MetropolisState(start, -1e30), math.log(0.25))
        keys = jax.random.split(key, 1 + paths)
        draws = jax.lax.scan(lambda x, key: sampler.step(key, x, tuning), tuned, keys)[1][0]
        return jax.tree.map(lambda x: x[-1], draws)

    with float64(), ExitStack() as stack:
        if is_broken:
            whole = Coordinates.parameters
            stack.enter_context(
                mock.patch.object(Coordinates, "parameters", lambda *x: (whole(*x)[0], 0))
            )
        keys = jax.random.split(jax.random.key(0), count)
        after = jax.lax.map(run, (keys, starts, stacked([x.observed for x in each])))
    both = (list(map(summaries, draws, each)) for draws in (before, _each(jax.device_get(after))))
    return cases.rank_shift(*map(np.array, both))


def prior_distance(case, count):
    """The model's draws from its prior, against the oracle's."""
    rng, posterior = np.random.default_rng(2), target(case)
    both = (
        _each(model.draw_prior(rng, count, posterior)),
        [oracle.draw(rng, posterior) for _ in range(count)],
    )
    return cases.rank_shift(*(np.array([summaries(at, posterior) for at in x]) for x in both))[0]


def importance_distance(case, count, draws):
    """The tuned sampler against weighted draws from the prior, on a few rows."""
    rng, posterior = np.random.default_rng(3), target(case)
    weights = posterior.observed.weights * (np.arange(len(posterior.observed.weights)) < 6)
    posterior = posterior._replace(observed=posterior.observed._replace(weights=weights))
    chains = Chains(4, rng, Progress(0, show=False), 300, draws)
    with float64(), mock.patch.object(mode, "_MOST_DENSE_EFFECTS", case.most_dense):
        paths = sampler.DistributionalSampler(
            mode.Curvature(posterior), lambda at: at.theta, chains
        )
        (found, _), _ = driver.sample(paths, chains)
    prior = [summaries(oracle.draw(rng, posterior), posterior) for _ in range(count)]
    ours = [summaries(at, posterior) for at in _each(found)]
    return cases.weighted_distance(np.array(ours), np.array(prior))


def invariance_distances(case, draws):
    """Standard errors moved by other units, by reversing the rows, and by merging copies."""
    data, new = table(90), table(90)[:3]

    def quantiles(rows, seed, unit=1, **settings):
        """The response and its offset are in this `unit`, and x is too."""
        formula = case.formula.replace("+ offset(z)", f"+ offset({unit} * z)")
        scaled = ["y", "heaped", "top", "x"]
        rows, at = (x.assign(**(unit * x[scaled])) for x in (rows, new))
        with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
            idata = bqr.fit(formula, rows, model=case.options, draws=draws, seed=seed, **settings)
            found = bqr.predict(idata, at, quantiles=[0.6, 0.9], draws=True).values / unit
        return found.reshape(4, draws, -1).T

    first, copies = quantiles(data, 0), 1 + (np.arange(len(data)) % 15 == 0)
    doubled = quantiles(data.loc[data.index.repeat(copies)], 3)
    return [
        cases.gap(first, quantiles(data, 1, unit=1000)),
        cases.gap(first, quantiles(data[::-1], 2)),
        cases.gap(doubled, quantiles(data, 4, weights=copies)),
    ]
