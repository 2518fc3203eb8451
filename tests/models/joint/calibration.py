"""Simulation-based calibration of the joint models, from parameters and data that the oracle draws.

`validation/joint_calibration.py` is the long run.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_jax.data.design import Design, build_design
from bqr_jax.errors import InputError
from bqr_jax.models import (
    Bounded,
    Cauchy,
    Gamma,
    Gaussian,
    Joint,
    JointPlanes,
    PowerPareto,
    StudentT,
    registry,
)
from bqr_jax.models.base import Settings
from bqr_jax.models.datasets import flat
from tests.models.joint import oracle
from tests.models.ranks import rank_of_first, uniformity

ROWS = 20
_QUANTILES = (0.1, 0.5, 0.9)
_LEVELS = oracle.levels(0.05)
# A run may end at nine draws to an effective one, so every twentieth is nearly independent.
_THINNING = 20
_SKEWED = StudentT(df=4, loc=0.5, scale=1, skew=0.3)
_TAILED = {"location": Cauchy(1), "tail_sd": 0.15}


class Case(NamedTuple):
    options: Any
    covariates: int
    is_censored: bool = False


CASES = {
    "joint, skewed t": Case(Joint(base=_SKEWED, location=Cauchy(1), loose=False), 1),
    "joint, index, censored": Case(
        Joint(base=Gaussian(0, 1), precision=Gamma(3, 0.4), **_TAILED), 2, True
    ),
    "joint, power-Pareto": Case(Joint(base=PowerPareto(a=1.5, k=3, scale=2), loose=False), 1),
    "joint, bounded": Case(Joint(base=Bounded(2, 5, centre=0.3, width=0.8)), 1),
    "planes, skewed t": Case(JointPlanes(base=_SKEWED, location=Cauchy(1), loose=False), 1),
    "planes, censored": Case(JointPlanes(base=Gaussian(0, 1), **_TAILED), 2, True),
}


def simulate(case: Case, rng: np.random.Generator) -> tuple[Design, oracle.Parameters]:
    """Data, and the parameters that they were drawn from."""
    x = covariates(case, rng, ROWS)
    truth = oracle.draw_prior(case.options, x, 1, rng)
    beta = oracle.table(case.options, truth, x, _LEVELS).beta[0]
    y = np.array([np.interp(rng.uniform(), _LEVELS, beta @ np.r_[1, row]) for row in x])
    try:
        return observe(case, x, y, rng), truth
    except InputError:
        # A choice made on the data alone leaves every posterior, and so the ranks, as they were.
        return simulate(case, rng)


def covariates(case: Case, rng: np.random.Generator, rows: int) -> np.ndarray:
    return 1 + rng.gamma(3, size=(rows, 1)) + rng.normal(size=(rows, case.covariates))


def observe(case: Case, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Design:
    """A censored case has rows of all four kinds, each hidden in a way that is fixed beforehand."""
    kind, limit = case.is_censored * np.arange(len(y)) % 4, rng.normal(size=len(y))
    kinds = [kind == 1, (kind == 2) & (y > limit), kind == 2]
    lower = np.select(kinds, [np.floor(y), limit, np.nan], y)
    upper = np.select(kinds, [np.floor(y) + 1, np.nan, limit], y)
    data = pd.DataFrame(x).add_prefix("x")
    formula = f"interval(lower, upper) ~ {' + '.join(data)}"
    return build_design(formula, data.assign(lower=lower, upper=upper))


def ranks(case: Case, length: int, rng: np.random.Generator) -> np.ndarray:
    """One simulation, of coefficients, hyperparameters and the log likelihood.

    One chain tunes with `length` draws, and then makes four times as many.
    """
    design, truth = simulate(case, rng)
    settings = Settings(1, 4 * length, length, int(rng.integers(2**32)), progress=False)
    posterior = registry.bind(case.options, design).sample(_QUANTILES, settings)[0]["posterior"]
    drawn = flat(posterior.isel(draw=slice(_THINNING - 1, None, _THINNING)))
    both = {name: np.concatenate([value, drawn[name]]) for name, value in truth.items()}

    x = design.rows.matrix[:, 1:]
    curves = oracle.table(case.options, both, x, _LEVELS)
    true_beta = [[np.interp(q, _LEVELS, term) for term in curves.beta[0].T] for q in _QUANTILES]
    with np.errstate(divide="ignore"):
        fits = np.log(oracle.row_likelihoods(curves, x, *design.response)).sum(axis=1)
    columns = [np.vstack([[true_beta], drawn["beta"]]), fits]
    columns += [both[name] for name in ("kappa", "lambda", "rho", "delta") if name in both]
    if "sigma" in both:
        # The two ends swap when the index is reversed, but their product stays.
        columns.append(both["sigma"].reshape(len(fits), -1).prod(axis=1))
    return rank_of_first(np.hstack([each.reshape(len(fits), -1) for each in columns]), rng)


def p_value(case: Case, simulations: int, length: int, seed: int = 0) -> float:
    rng = np.random.default_rng(seed)
    return uniformity(np.array([ranks(case, length, rng) for _ in range(simulations)]))
