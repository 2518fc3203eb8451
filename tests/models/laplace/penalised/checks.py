"""The penalised steps against the oracle. `validation/penalised_checks.py` is the long run."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.models import InverseGamma, Laplace, Lasso, registry
from bqr_jax.models.laplace.penalised import hamiltonian, model, sampler
from bqr_jax.models.laplace.penalised.hamiltonian import Coordinates, Tuning
from bqr_jax.models.laplace.penalised.model import PenalisedParameters
from bqr_jax.models.laplace.penalised.sweep import sweep
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import as_keys, float64, key_data
from bqr_jax.terms import group as group_terms
from tests.models.cases import QUANTILE, gap, rank_shift, weighted_distance
from tests.models.laplace.penalised import oracle

_BATCH = 250


class Case(NamedTuple):
    terms: str
    options: Any = Laplace()
    is_censored: bool = False
    on_paths: bool = False

    @property
    def formula(self) -> str:
        return f"{'interval(lower, upper)' if self.is_censored else 'y'} ~ {self.terms}"


CASES = {
    "curves, censored": Case("s(x, k=5, by=two) + s(z, k=4, period=1)", is_censored=True),
    "curve, lasso": Case("z + w + s(x, k=5)", Laplace(prior=Lasso(learn=True))),
    "slopes, crossed with fixed effects": Case("x + (1 + x | three) + C(four)"),
    "horseshoe": Case("x + z + w", Laplace(prior="horseshoe")),
    "paths, censored": Case("z + s(x, k=5, by=two)", is_censored=True, on_paths=True),
    "paths on a surface": Case("te(x, z, k=4)", on_paths=True),
    "surface": Case("te(x, z, k=4)"),
    "nested, censored": Case("(1 | two/four)", is_censored=True),
}


def table(rows: int) -> pd.DataFrame:
    rng, places = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["x", "z", "w"])
    data = data.assign(two=places % 2 == 0, three=places % 3, four=places % 4)
    y = np.sin(3 * data.x) + data.three / 2 + rng.normal(0, 0.5, rows)
    lower, upper = observe(y.to_numpy(), is_censored=True)
    return data.assign(y=y, lower=lower, upper=upper)


def observe(y: np.ndarray, *, is_censored: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of every other row, only its cell is seen: one of four, of which two are open."""
    edges = np.array([-np.inf, 0, 1, 2, np.inf])
    cell, is_hidden = np.searchsorted(edges, y), is_censored * np.arange(y.shape[-1]) % 2 == 1
    return np.where(is_hidden, edges[cell - 1], y), np.where(is_hidden, edges[cell], y)


def few_listed() -> Any:
    """So that a factor of four levels becomes fixed effects."""
    return mock.patch.object(group_terms, "MOST_LISTED", 3)


def posterior(case: Case, rows: int) -> Any:
    """With a proper prior on sigma, and spreads that differ between the rows."""
    with few_listed():
        target = registry.prepare(case.options, case.formula, table(rows)).problem.posterior(
            QUANTILE
        )
    spreads = np.resize([0.7, 1.0, 1.6], len(target.lower))
    return target._replace(spreads=spreads, scale_prior=np.array([6.0, 5.0]))


def kernel(case: Case, target: Any) -> tuple[Any, Any]:
    """The step and its parameters. Paths are tuned without the responses, as the checks need."""
    if not case.on_paths:
        return sweep, target
    prior, gram = target.prior, (target.matrix * target.weights / 8) @ target.matrix.T
    coordinates = Coordinates.of(gram, prior.scales, np.full(len(prior.scales), 0.8), prior)
    return hamiltonian.step, Tuning(target, target.matrix.astype(np.float32), coordinates, 0.3, 6)


def summaries(target: Any, draws: tuple, lower: Any, upper: Any) -> np.ndarray:
    """The log likelihood, and every parameter that the model leaves free."""
    theta, sizes, _, effects, covariances, scale = draws
    parts = [oracle.log_likelihood(target, draws, lower, upper), theta, sizes, scale]
    for factor, values, matrices in zip(target.factors, effects, covariances, strict=True):
        parts += [values[:, :2], *([] if factor.is_fixed else [matrices])]
    return np.hstack([np.reshape(each, (len(theta), -1)) for each in parts])


def density_error(case: Case) -> float:
    """The range of the gaps between `model.py` and the oracle, over draws from the prior."""
    target = posterior(case, 12)
    draws = oracle.draw_prior(target, 6, np.random.default_rng(0))
    bounds = target.lower, target.lower if target.upper is None else target.upper
    expected = oracle.log_prior(target, draws) + oracle.log_likelihood(target, draws, *bounds)
    with float64():
        density = jax.vmap(
            lambda at: model.log_prior(at, target) + model.log_likelihood(at, target)
        )
        return np.ptp(jax.jit(density)(PenalisedParameters(*draws)) - expected)


def prior_distance(case: Case, count: int) -> float:
    """The most standard errors between the package's draws from the prior and the oracle's."""
    target, rng = posterior(case, 12), np.random.default_rng(0)
    both = oracle.draw_prior(target, count, rng), model.draw_prior(rng, count, target)
    return rank_shift(*(summaries(target, each, target.lower, target.lower) for each in both))[0]


@partial(jax.jit, static_argnums=3)
def _run(keys: Any, states: Any, bounds: Any, step: Any, given: Any) -> Any:
    target = given if step is sweep else given.target

    def chain(keys: Any, state: Any, bounds: Any) -> Any:
        own = target._replace(lower=bounds[0], upper=None if target.upper is None else bounds[1])
        own = own if step is sweep else given._replace(target=own)
        return jax.lax.scan(lambda state, key: (step(key, state, own)[0], None), state, keys)[0]

    return jax.vmap(chain)(as_keys(keys), states, bounds)


def joint_distance(case: Case, count: int, sweeps: int, *, is_broken: bool = False) -> tuple:
    """Geweke's test, on independent chains that each start at the parameters behind their data.

    `is_broken` gives the sampler priors on the sizes whose scales are a third of the true ones.
    """
    target, rng = posterior(case, 12), np.random.default_rng(2)
    before = oracle.draw_prior(target, count, rng)
    bounds = observe(
        oracle.errors(target, before).rvs(random_state=rng), is_censored=case.is_censored
    )
    told, shrink = target, 3 if is_broken else 1
    told = told._replace(
        prior=told.prior._replace(scales=told.prior.scales / shrink),
        factors=tuple(
            x._replace(scale=x.scale / (1 if x.is_fixed else shrink)) for x in told.factors
        ),
    )
    each, ends = (key_data(rng, count, sweeps), PenalisedParameters(*before), bounds), []
    with float64():
        for batch in np.arange(count).reshape(-1, _BATCH):
            some = jax.tree.map(lambda x, batch=batch: x[batch], each)
            ends.append(_run(*some, *kernel(case, told)))
    after = jax.tree.map(lambda *each: np.concatenate(each), *ends)
    return rank_shift(*(summaries(target, draws, *bounds) for draws in (before, after)))


def importance_distance(case: Case, count: int, draws: int) -> tuple[float, float]:
    """The weights' effective size, and the most standard errors between them and four chains."""
    target, rng = posterior(case, 8), np.random.default_rng(1)
    # Under so wide a prior, a sharper likelihood would leave a few draws with all the weight.
    target = target._replace(spreads=3 * target.spreads)
    bounds = target.lower, target.lower if target.upper is None else target.upper
    prior = oracle.draw_prior(target, count, rng)
    starts = PenalisedParameters(*jax.tree.map(lambda each: each[:4], prior))
    with float64():
        chains = Chains(4, rng, Progress(0, show=False))
        step, given = kernel(case, target)
        _, (found, *_) = chains.run(step, starts, given, 100 + draws, 2, per_thread=1)
    found = jax.tree.map(lambda each: np.concatenate(each[:, 100:]), found)
    return weighted_distance(*(summaries(target, each, *bounds) for each in (found, prior)))


def invariance_distances(case: Case, draws: int) -> list[float]:
    """Standard errors moved by other units, reversed rows, and copies in place of weights."""
    data = table(48).assign(copies=lambda frame: 1 + (frame.index % 3 == 0))

    def predicted(rows: pd.DataFrame, seed: int, unit: float = 1) -> np.ndarray:
        options = replace(case.options, scale=InverseGamma(2, unit / 4))
        settings = {"model": options, "weights": "copies", "draws": draws, "seed": seed}
        with few_listed(), warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
            idata = bqr.fit(case.formula, rows, quantiles=QUANTILE, **settings)
            some = rows.groupby(level=0).first().loc[:4]
            return (
                bqr.predict(idata, some, interval="posterior", draws=True).values[:, :, 0].T / unit
            )

    moved = data.assign(
        x=1980 + 10 * data.x, **{n: 1000 * data[n] for n in ("y", "lower", "upper")}
    )
    copied = data.loc[data.index.repeat(data.copies)].assign(copies=1)
    with mock.patch.object(sampler, "suits_paths", lambda _: case.on_paths):
        first, others = predicted(data, 0), [(moved, 1, 1000), (data[::-1], 2), (copied, 3)]
        return [gap(first, predicted(*each)) for each in others]
