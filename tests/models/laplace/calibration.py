"""Simulation-based calibration of the whole check-loss sampler.

Few rows keep the posteriors far from normal.

`validation/calibration.py` is the long run.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.data.response import Response
from bqr_jax.models import InverseGamma, Laplace, Lasso, Normal, Tobit, registry
from bqr_jax.models.base import Settings
from bqr_jax.sampling import direct
from bqr_jax.sampling.runtime import float64
from tests.models.laplace import oracle
from tests.models.ranks import rank_of_first, uniformity

_SHAPE, _RATE = 2.0, 1.0


class Case(NamedTuple):
    left_side: str
    quantile: float
    options: type = Laplace
    prior: type = Normal
    scale: float | None = None
    rows: int = 6
    terms: int = 2
    in_batch: bool = False


CASES = {
    "laplace": Case("y", 0.25),
    "laplace, lasso, fixed scale": Case("y", 0.9, prior=Lasso, scale=0.3),
    "laplace, censored on both sides": Case("censored(y, left=left, right=right)", 0.5),
    "laplace, intervals": Case("interval(lower, upper)", 0.75),
    "tobit": Case("censored(y, left=left)", 0.5, Tobit, rows=10),
    "tobit, both sides, fixed scale": Case(
        "censored(y, left=left, right=right)", 0.75, Tobit, Lasso, scale=0.3, rows=10
    ),
    "tobit, in blocks": Case("censored(y, left=left)", 0.5, Tobit, rows=60, terms=22),
    "in a batch, laplace": Case("y", 0.25, in_batch=True),
    "in a batch, lasso, fixed scale": Case("y", 0.9, prior=Lasso, scale=0.3, in_batch=True),
    "in a batch, intervals": Case("interval(lower, upper)", 0.6, rows=20, in_batch=True),
    "in a batch, tobit": Case("censored(y, left=left)", 0.75, Tobit, rows=60, in_batch=True),
    "in a batch, ten terms": Case("y", 0.75, rows=100, terms=10, in_batch=True),
}


def ranks(case: Case, rng: np.random.Generator) -> np.ndarray:
    """One simulation: where the true coefficients, scale and log likelihood rank, within (0, 1)."""
    tau, size = case.quantile, (case.rows, case.terms)
    width = min(1, 2 / case.terms**0.5)
    beta = width * (rng.normal if case.prior is Normal else rng.laplace)(size=case.terms)
    sigma = case.scale or _RATE / rng.gamma(_SHAPE)
    matrix = np.column_stack([np.ones(case.rows), rng.normal(size=size)[:, 1:]])
    left, right = rng.uniform(-2, 0, case.rows), rng.uniform(0.5, 3, case.rows)
    limits = (left, right if "right" in case.left_side else np.inf)
    centre = np.clip(matrix @ beta, *limits) if case.options is Tobit else matrix @ beta
    y = centre + sigma * (
        rng.exponential(1 / tau, case.rows) - rng.exponential(1 / (1 - tau), case.rows)
    )

    data = pd.DataFrame(matrix[:, 1:]).add_prefix("x")
    formula = f"{case.left_side} ~ {' + '.join(data)}"
    data = data.assign(y=y, left=left, right=right, lower=np.floor(y), upper=np.floor(y) + 1)
    try:
        design = build_design(formula, data)
    except bqr.InputError:
        # A choice made on the data alone leaves every posterior, and so the ranks, as they were.
        return ranks(case, rng)
    if case.options is Tobit:
        # As a model of data, the working likelihood lets responses pass the limits.
        design = dataclasses.replace(design, response=Response(y, y))

    prior = case.prior([0] * case.terms, [width] * case.terms)
    options = case.options(prior=prior, scale=case.scale or InverseGamma(_SHAPE, _RATE))
    settings = Settings(4, 100, 200, int(rng.integers(2**32)), progress=False)
    model = registry.bind(options, design)
    with float64():
        lanes = model.lanes([tau], settings.seed) if case.in_batch else {}
        samples = direct.sample(list(lanes.values()), settings.chains, settings.draws)
    sampled = {at: (lanes[at], sample) for at, sample in zip(lanes, samples, strict=True) if sample}
    posterior = model.from_lanes(sampled, [tau], settings)[0]["posterior"]

    betas = np.vstack([beta, posterior["beta"].values[:, ::4].reshape(-1, case.terms)])
    sigmas = np.full(len(betas), sigma)
    if case.scale is None:
        sigmas[1:] = posterior["sigma"].values[:, ::4].ravel()
    fitted = betas @ matrix.T
    with np.errstate(divide="ignore"):
        if case.options is Tobit:
            rows = oracle.tobit_rows(fitted, sigmas[:, None], tau, y, *limits)
        else:
            rows = oracle.laplace_rows(fitted, sigmas[:, None], tau, *design.response)
        values = np.column_stack([betas, sigmas, np.log(rows).sum(axis=1)])
    return rank_of_first(values, rng)


def p_value(case: Case, simulations: int, seed: int = 0) -> float:
    rng = np.random.default_rng(seed)
    return uniformity(np.array([ranks(case, rng) for _ in range(simulations)]))
