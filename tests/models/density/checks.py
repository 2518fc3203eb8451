"""The density sampler against the oracle: likelihoods, joint distributions and posteriors.

`validation/density_checks.py` is the long run.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models import Density, Gamma, registry
from bqr_jax.models.datasets import flat
from bqr_jax.models.density.model import Base
from bqr_jax.models.density.posterior import Atoms, Block, MixingDistribution, features
from bqr_jax.models.density.sweep import DensityPosterior, DensityState, sweep
from bqr_jax.sampling.runtime import as_keys, float64, key_data
from tests.models.cases import gap, rank_shift, weighted_distance
from tests.models.density import oracle

_BATCH = 250
_KINDS = {"b": "bernoulli", "g": "multinomial", "c": "poisson"}
_DIRICHLET = {"b": [1.5, 0.8], "g": [0.7, 1.0, 2.0]}
_EDGES = np.array([-np.inf, 0.0, 1.0, 2.0, np.inf])


class Case(NamedTuple):
    covariates: tuple[str, ...]
    is_censored: bool = False
    has_gaps: bool = False
    has_ties: bool = False

    @property
    def formula(self) -> str:
        left = "interval(lower, upper)" if self.is_censored else "y"
        return f"{left} ~ {' + '.join(self.covariates)}"

    @property
    def kinds(self) -> dict[str, Any]:
        return {name: _KINDS.get(name, "normal") for name in self.covariates}

    @property
    def options(self) -> Density:
        """So few components that the truncation matters, and no prior at its default."""
        names = [name for name in self.covariates if name not in _KINDS]
        names.append(self.formula.split(" ~")[0])
        size = len(names)
        return Density(
            kinds=self.kinds,
            concentration=Gamma(3, 2),
            components=5,
            centre=dict(zip(names, np.linspace(0.7, 1.2, size), strict=True)),
            sd=dict(zip(names, np.linspace(0.4, 0.6, size), strict=True)),
            component_sd=dict(zip(names, np.linspace(1.0, 0.8, size), strict=True)),
            component_degrees=3 * size + 2,
            base_degrees=size + 4,
            scale_degrees=4 * size + 3,
            dirichlet={name: _DIRICHLET[name] for name in self.covariates if name in _DIRICHLET},
            count_shape=1.5,
            count_rate=Gamma(4, 3),
        )


CASES = {
    "normal": Case(("x",)),
    "five normal variables": Case(("x", "x2", "x3", "x4")),
    "Bernoulli": Case(("x", "b")),
    "multinomial": Case(("x", "g")),
    "Poisson": Case(("c",)),
    "censored": Case(("x",), is_censored=True),
    "missing": Case(("x", "x2"), has_gaps=True),
    "ties": Case(("x",), has_ties=True),
    "all factors, censored, missing": Case(("x", "b", "g", "c"), is_censored=True, has_gaps=True),
}


def observe(case: Case, columns: oracle.Columns) -> oracle.Columns:
    """Every other response may show only its cell, and each covariate may skip some rows."""
    *_, y = (columns[name] for name in case.options.centre)
    row, cell = np.arange(y.shape[-1]), np.searchsorted(_EDGES, y)
    is_hidden = case.is_censored * row % 2 == 1
    seen = {
        name: np.where(case.has_gaps & (row % 5 == 4 - index), np.nan, columns[name])
        for index, name in enumerate(case.covariates)
    }
    lower, upper = np.where(is_hidden, _EDGES[cell - 1], y), np.where(is_hidden, _EDGES[cell], y)
    return seen | {"y": y, "lower": lower, "upper": upper}


def table(case: Case, rows: int) -> pd.DataFrame:
    """A fixed data set, with every level and every kind of censoring in its first six rows."""
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(1, 0.6, rows) for name in ("x", "x2", "x3", "x4")}
    columns["x"] = np.resize([0.5, 1.5, 0.5], rows) if case.has_ties else columns["x"]
    y = np.resize([0.9, -0.3, 1.4, 2.3, 0.4, 1.5], rows) + 0.1 * rng.normal(size=rows)
    columns |= {"y": y, "interval(lower, upper)": y, "c": np.resize([0.0, 2, 1, 0, 3, 1], rows)}
    columns |= {"b": np.resize([0.0, 1, 0], rows), "g": np.resize([2.0, 0, 2, 1], rows)}
    # A tied value stands for the gap to its neighbour, up to twice the sd.
    width = case.has_ties * min(1.0, 2 * columns["x"].std())
    return pd.DataFrame(observe(case, columns)).assign(width=width)


def fit(case: Case, data: pd.DataFrame, **settings: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        settings = {"model": case.options, "quantiles": [0.1, 0.5, 0.9], "seed": 0} | settings
        return bqr.fit(case.formula, data, progress=False, **settings)


def _columns(data: pd.DataFrame) -> oracle.Columns:
    return {name: values.to_numpy() for name, values in data.items()}


def summaries(case: Case, draws: oracle.Draws, columns: oracle.Columns) -> np.ndarray:
    """Every parameter, the first and last components, and two functions that mix them all."""
    joint, _ = oracle.likelihoods(case.options, draws, columns)
    found = [np.log(np.maximum(joint, 1e-300)).sum(axis=1)]
    found.append(oracle.cdf(case.options, draws, dict.fromkeys(case.covariates, 1.0), 0.5))
    for name in sorted(draws.keys() - {"fitted", "components"}):
        is_by_component = not name.startswith(("base", "concentration"))
        found.append(draws[name][:, [0, -1]] if is_by_component else draws[name])
    return np.hstack([values.reshape(len(joint), -1) for values in found])


def density_error(case: Case, idata: Any, data: pd.DataFrame) -> float:
    """The greatest gap between a row's log likelihood and the oracle's, over a fit's draws."""
    _, expected = oracle.likelihoods(case.options, flat(idata["posterior"]), _columns(data))
    found = bqr.log_likelihood(idata)["log_likelihood"]["y"].values.reshape(expected.shape)
    return float(np.abs(found - np.log(expected)).max())


def importance_distance(
    case: Case, idata: Any, data: pd.DataFrame, count: int
) -> tuple[float, float]:
    """The weights' effective size, and the most standard errors between a fit and the oracle."""
    rng, columns = np.random.default_rng(1), _columns(data)
    batches = (oracle.draw_prior(case.options, 20_000, rng) for _ in range(count // 20_000))
    expected = np.vstack([summaries(case, prior, columns) for prior in batches])
    return weighted_distance(summaries(case, flat(idata["posterior"]), columns), expected)


def invariance_distances(case: Case, data: pd.DataFrame, **settings: Any) -> list[float]:
    """Under default priors, standard errors moved by the rows' order, by weights and by units."""

    def fitted(rows: pd.DataFrame, seed: int, unit: float = 1, **more: Any) -> np.ndarray:
        model = Density(kinds=case.kinds, components=5)
        idata = fit(case, rows, model=model, seed=seed, **settings, **more)
        values = idata["posterior"]["fitted"].values / unit
        return values.reshape(*values.shape[:2], -1).T

    moved = {name: 1000 * data[name] for name in ("y", "lower", "upper")}
    moved |= {name: 10 * data[name] + 1980 for name in case.covariates if name not in _KINDS}
    counted, plain = data.assign(copies=1 + (np.arange(len(data)) % 3 == 0)), fitted(data, 0)
    return [
        gap(plain, fitted(data[::-1], 1)),
        gap(fitted(pd.concat([data, data[::3]]), 2), fitted(counted, 3, weights="copies")),
        gap(plain, fitted(data.assign(**moved), 4, 1000)),
    ]


@jax.jit
def _run(
    keys: Any, states: DensityState, rows: Any, target: DensityPosterior
) -> MixingDistribution:
    def chain(keys: Any, state: DensityState, rows: Any) -> MixingDistribution:
        own = target._replace(complete=rows[0], partial=rows[1])
        state = state._replace(labels=own.no_labels)
        return jax.lax.scan(lambda state, key: (sweep(key, state, own)[0], None), state, keys)[0]

    return jax.vmap(chain)(as_keys(keys), states, rows).mixture


def joint_distance(
    case: Case, count: int, sweeps: int, *, rows: int = 12, is_broken: bool = False
) -> tuple[float, float]:
    """Geweke's test, on independent chains that each start at the parameters behind their data.

    This gives what `rank_shift` does. `is_broken` adds 2 to nu in the sampler, as losing a Jacobian
    of each covariance's determinant would.
    """
    problem = registry.prepare(case.options, case.formula, table(case, rows)).problem
    rng, target = np.random.default_rng(2), problem.posterior()
    before = oracle.draw_prior(case.options, count, rng)
    whole = oracle.simulate(case.options, before, rows, rng)
    columns = observe(case, whole)
    blocks, imputed = _blocks(problem, whole, columns)
    degrees = target.prior.degrees + np.array([2 * is_broken, 0, 0])
    target, ends = target._replace(prior=target.prior._replace(degrees=degrees)), []
    each = (
        key_data(rng, count, sweeps),
        DensityState(_mixture(problem, before), (), imputed),
        blocks,
    )
    with float64():
        for batch in np.arange(count).reshape(-1, _BATCH):
            ends.append(_run(*jax.tree.map(lambda x, batch=batch: x[batch], each), target))
    after = problem.variables(jax.tree.map(lambda *parts: np.concatenate(parts), *ends))
    after = {name: after[name][1] for name in before}
    return rank_shift(*(summaries(case, draws, columns) for draws in (before, after)))


def _mixture(problem: Any, draws: oracle.Draws) -> MixingDistribution:
    units, empty = np.outer(problem.sd, problem.sd), draws["means"][..., :0]
    precision = np.linalg.inv(draws["covariances"] / units)
    logs = (np.log(draws.get(name, empty)) for name in ("probabilities", "rates"))
    means, mean = ((draws[name] - problem.centre) / problem.sd for name in ("means", "base_mean"))
    matrices = np.linalg.inv(draws["base_covariance"] / units), draws["base_scale"] / units
    return MixingDistribution(
        StickBreakingState(draws["stick_weights"], draws["concentration"]),
        Atoms(means, precision, np.linalg.slogdet(precision)[1], *logs),
        Base(mean, *matrices, draws.get("base_rate", empty[:, 0])),
        np.ones(len(mean), int),
    )


def _blocks(problem: Any, whole: oracle.Columns, seen: oracle.Columns) -> tuple[Any, Any]:
    """Each chain's complete and partial rows, and the true values of the latter."""
    kernel, shape = problem.kernel, seen["y"].shape

    def standardised(values: list[np.ndarray]) -> np.ndarray:
        return (np.stack(values, axis=1) - problem.centre[:, None]) / problem.sd[:, None]

    lower, upper = (
        standardised([*(np.nan_to_num(seen[x], nan=end) for x in kernel.normal[:-1]), seen[name]])
        for name, end in (("lower", -np.inf), ("upper", np.inf))
    )
    discrete = [seen[name] == code for name, codes in kernel.levels.items() for code in codes]
    discrete += [np.nan_to_num(seen["c"]), ~np.isnan(seen["c"])] if kernel.counts else []
    discrete = np.reshape(discrete, (len(discrete), *shape)).swapaxes(0, 1).astype(float)
    rows = Block(lower, upper, np.zeros_like(lower), discrete, np.ones_like(lower[:, :1]))
    truth, is_whole = standardised([whole[x] for x in kernel.normal]), (lower == upper)[0].all(0)
    complete, partial = (
        Block(*(x[:, None][..., on] for x in rows)) for on in (is_whole, ~is_whole)
    )
    if is_whole.all():
        return (features(complete.lower, complete), None), None
    return (features(complete.lower, complete), partial), truth[:, None][..., ~is_whole]
