"""The mixtures' samplers against the oracle: densities, joint distributions and posteriors.

`validation/mixture_checks.py` is the long run.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models import (
    DependentMixture,
    Gamma,
    InverseGamma,
    LaplaceMixture,
    Normal,
    UniformMixture,
    registry,
)
from bqr_jax.models.datasets import flat
from bqr_jax.models.mixture.model import Process
from bqr_jax.models.mixture.posterior import Mixture
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Step
from bqr_jax.sampling.runtime import as_keys, float64, key_data
from bqr_jax.sampling.samplers.step_size import Tuned, Tuning
from tests.agreement import chains
from tests.models.cases import (
    KNOTS,
    LIMIT,
    QUANTILE,
    Case,
    covariate,
    observe,
    rank_shift,
    table,
    weighted_distance,
)
from tests.models.mixture import oracle

_BATCH = 250

# So few components that the truncation matters, and priors that differ between the sides.
_SHARED = {"prior": Normal([0.2, 0.0], [0.7, 0.4]), "components": 6}
_SIDED = {"concentration": (Gamma(2, 1), Gamma(3, 2)), "peak": "quantile", **_SHARED}
_M1 = LaplaceMixture(base_scale=Gamma(4, 4), base_shape=2.5, **_SHARED)
_M2 = UniformMixture(base_scale=(Gamma(4, 2), Gamma(6, 2)), resolution=0, **_SIDED)
_DEPENDENT = DependentMixture(
    base_mean=(Normal(0.3, 0.4), Normal(0.8, 0.3)),
    base_variance=(InverseGamma(3, 1), InverseGamma(4, 2)),
    decay=3,
    knots=KNOTS,
    resolution=0,
    **_SIDED,
)


CASES = {
    "M1": Case(_M1),
    "M1, censored": Case(_M1, True),
    "M1, skewed, censored": Case(replace(_M1, skew=Gamma(6, 4)), True),
    "M1, Tobit": Case(replace(_M1, tobit=True)),
    "M2": Case(_M2),
    "M2, censored": Case(_M2, True),
    "dependent, replicates": Case(_DEPENDENT, has_replicates=True),
    "dependent, knots, censored": Case(_DEPENDENT, True),
    "M2, rounded": Case(replace(_M2, resolution=0.5, sharpness=np.inf)),
    "M2, tapered, censored": Case(replace(_M2, resolution=0.5, sharpness=12), True),
    "dependent, tapered, censored": Case(replace(_DEPENDENT, resolution=0.5, sharpness=8), True),
}


def summaries(case: Case, draws: oracle.Draws, x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """Every parameter, the first and last components, and two functions that mix them all."""
    each = oracle.likelihoods(case.options, QUANTILE, draws, x, lower, upper, LIMIT)
    beyond = oracle.cdf(case.options, QUANTILE, draws, x[:2], np.array([[-1.0, 1.0]]))
    columns = [np.log(np.maximum(each, 1e-300)).sum(axis=1), beyond]
    axis = 1 if isinstance(case.options, LaplaceMixture) else 2
    for name in sorted(draws.keys() - {"sigma", "components"}):
        is_by_component = name in ("atoms", "stick_weights")
        columns.append(draws[name].take([0, -1], axis) if is_by_component else draws[name])
    return np.hstack([values.reshape(len(each), -1) for values in columns])


def density_error(case: Case, idata: Any, data: pd.DataFrame) -> float:
    """The greatest gap between a row's log likelihood and the oracle's, over a fit's draws."""
    draws = flat(chains(idata).sel(quantile=QUANTILE))
    columns = (data[name].to_numpy() for name in ("x", "lower", "upper"))
    expected = oracle.likelihoods(case.options, QUANTILE, draws, *columns, LIMIT)
    found = bqr.log_likelihood(idata)["log_likelihood"]["y"].values.reshape(expected.shape)
    return float(np.abs(found - np.log(expected)).max())


def importance_distance(
    case: Case, idata: Any, data: pd.DataFrame, count: int
) -> tuple[float, float]:
    """The weights' effective size, and the most standard errors between a fit and the oracle."""
    columns = [data[name].to_numpy() for name in ("x", "lower", "upper")]
    prior = oracle.draw_prior(case.options, count, np.random.default_rng(1))
    expected = summaries(case, prior, *columns)
    found = summaries(case, flat(chains(idata).sel(quantile=QUANTILE)), *columns)
    return weighted_distance(found, expected)


def with_default_priors(case: Case) -> Case:
    kept = {"knots": len(KNOTS)} if isinstance(case.options, DependentMixture) else {}
    kept |= {"resolution": 0} if getattr(case.options, "resolution", None) == 0 else {}
    kept |= {"sharpness": case.options.sharpness} if hasattr(case.options, "sharpness") else {}
    kept |= {"tobit": True} if case.is_tobit else {}
    kept |= {"skew": case.options.skew} if getattr(case.options, "skew", None) else {}
    return case._replace(options=type(case.options)(components=6, **kept))


@partial(jax.jit, static_argnames="sweep")
def _run(sweep: Step, keys: Any, states: Any, parts: Any, parameters: Any) -> Any:
    def chain(keys: Any, state: Any, parts: Any) -> Any:
        own = parameters._replace(data=parameters.data._replace(parts=parts))
        return jax.lax.scan(lambda state, key: (sweep(key, state, own)[0], None), state, keys)[0]

    return jax.vmap(chain)(as_keys(keys), states, parts)


def joint_distance(
    case: Case, count: int, sweeps: int, *, rows: int = 16, is_broken: bool = False
) -> tuple[float, float]:
    """Geweke's test, on independent chains that each start at the parameters behind their data.

    This gives what `rank_shift` does. `is_broken` gives the sampler the prior of a logarithm in
    place of that of the atoms or their variance, as a lost Jacobian would.
    """
    model = registry.bind(case.options, build_design(case.formula, table(case, rows)))
    rng, x, units = np.random.default_rng(2), covariate(case, rows), model.problem.units
    before = oracle.draw_prior(case.options, count, rng)
    y = oracle.centres(case.options, before, x, LIMIT)
    y += oracle.errors(case.options, QUANTILE, before, x, rng)
    lower, upper = observe(case, y)
    blur = getattr(case.options, "resolution", 0) * rng.uniform(-0.5, 0.5, y.shape)
    lower, upper = (bound + (lower == upper) * blur for bound in (lower, upper))

    target = model.posterior(QUANTILE)
    target = target._replace(base=target.base._replace(shape=target.base.shape + is_broken))
    guess = Gaussian(units.to_theta(np.array(case.options.prior.mean)), np.eye(2) / units.unit)
    positions = units.to_theta(before["beta"])
    if "skew" in before:
        guess = Gaussian(np.append(guess.mean, 0), np.diag([*np.diag(guess.factor), 0.5]))
        positions = np.column_stack([positions, np.log(before["skew"])])
    parameters = Tuning(target, guess, 0.0, np.linalg.inv(guess.factor))
    states = Tuned((positions, _state(model, before)), np.full(count, -1.0))
    keys, parts = key_data(rng, count, sweeps), _parts(model, target, lower, upper)
    sweep, ends = model.step, []
    with float64():
        for batch in np.arange(count).reshape(-1, _BATCH):
            some = jax.tree.map(lambda each, batch=batch: each[batch], (keys, states, parts))
            ends.append(_run(sweep, *some, parameters))
    positions, mixture = jax.tree.map(lambda *each: np.concatenate(each), *ends).state
    variables = model.position_variables(positions) | model.variables(mixture)
    after = {name: variables[name][1] for name in before}

    return rank_shift(*(summaries(case, draws, x, lower, upper) for draws in (before, after)))


def _state(model: Any, draws: oracle.Draws) -> Mixture:
    draws = {name: each[:, None] if model.sides == 1 else each for name, each in draws.items()}
    sticks = StickBreakingState(draws["stick_weights"], draws["concentration"])
    atoms, occupied = draws["atoms"] / model.unit, np.ones(sticks.concentration.shape, int)
    if "base_scale" in draws:
        return Mixture(sticks, atoms, draws["base_scale"] / model.unit, occupied)
    base = Process(draws["base_mean"] - np.log(model.unit), draws["base_variance"], draws["decay"])
    return Mixture(sticks, np.log(atoms), base, occupied)


def _parts(model: Any, target: Any, lower: np.ndarray, upper: np.ndarray) -> tuple[Any, ...]:
    """Each chain's own data. Both parts hold every row, and weigh only those of their kind."""
    units, is_exact = model.problem.units, lower == upper
    lower, upper = map(units.residual, oracle.widened(model.options, lower, upper))
    order, is_real = model.arranged(np.arange(len(units.matrix)))

    def shared(values: Any) -> np.ndarray:
        return np.broadcast_to(values[..., order], (len(lower), *values.shape[:-1], len(order)))

    def own(part: Any) -> Any:
        is_own = (len(target.parts) == 1) | (is_exact == (part is target.parts[-1]))
        return part._replace(
            matrix=shared(units.matrix.T),
            lower=np.where(is_own, lower, 0)[:, order],
            upper=None if part.upper is None else np.where(is_own, upper, 1)[:, order],
            weights=is_own[:, order] * is_real,
            limits=None if part.limits is None else shared(np.stack(model.problem.limits)),
            place=None if part.place is None else shared(model.places()),
            half_width=part.half_width and np.full(len(lower), part.half_width),
        )

    return tuple(map(own, target.parts))
