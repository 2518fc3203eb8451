"""The Pólya tree's sampler against the oracle: densities, calibration and posteriors.

`validation/polya_tree_checks.py` is the long run.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import Gamma, Normal, PolyaTree, SpikeAndSlab, registry
from bqr_jax.models.base import Settings
from bqr_jax.models.datasets import flat
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.sampling.runtime import float64
from tests.models import cases
from tests.models.cases import QUANTILE, Case
from tests.models.polya_tree import oracle
from tests.models.ranks import rank_of_first, uniformity

# A small precision, so that the tree is far from its baseline.
_NORMAL = PolyaTree(
    prior=Normal([0.2, 0.0], [0.7, 0.4]),
    scale_prior=Normal([0.1], [0.5]),
    sigma=Gamma(6, 6),
    precision=Gamma(2, 10),
    depth=5,
)
_SELECTING = replace(
    _NORMAL,
    prior=SpikeAndSlab([0.5, 0.1], [0.7, 0.4], ratio=0.01, inclusion=[0.7, 0.4]),
    scale_prior=SpikeAndSlab([0.1], [0.5], inclusion=[0.6]),
)
CASES = {
    "normal priors": Case(_NORMAL),
    "censored, anchored at zero": Case(replace(_NORMAL, anchor="zero"), True),
    "smoothed": Case(replace(_NORMAL, depth=4, smooth=True)),
    "selecting": Case(_SELECTING),
    "selecting, censored": Case(_SELECTING, True),
}
# Thinning leaves about nine draws to an effective one, so every twentieth is nearly independent.
_DRAWS, _EVERY = 400, 20


def summaries(case: Case, draws: oracle.Draws, beta: np.ndarray, data: pd.DataFrame) -> np.ndarray:
    """The log likelihood, the coefficients at one quantile, and every parameter that is free."""
    each = oracle.likelihoods(draws, *(data[name].to_numpy() for name in ("x", "lower", "upper")))
    if case.options.smooth:
        each = oracle.smoothed_densities(draws, data["x"].to_numpy(), data["lower"].to_numpy())
    columns = [np.log(np.maximum(each, 1e-300)).sum(axis=1), beta, draws["location"]]
    columns += [draws["gamma"][:, 1], draws["sigma"], draws["precision"], draws["tree"][:, ::10]]
    if "in_scale" in draws:
        columns += [draws["in_location"], draws["in_scale"][:, 1]]
    return np.column_stack(columns)


def _from_oracle(case: Case, draws: oracle.Draws, data: pd.DataFrame) -> np.ndarray:
    errors = oracle.error_quantiles(draws, np.full((len(draws["sigma"]), 1), QUANTILE))
    return summaries(case, draws, draws["location"] + errors * draws["gamma"], data)


def _from_fit(case: Case, posterior: Any, data: pd.DataFrame) -> np.ndarray:
    draws = flat(posterior.sel(quantile=QUANTILE))
    return summaries(case, draws, draws["beta"], data)


def counting_error(depth: int, rows: int, *, smooth: bool = False) -> float:
    """The range of the gap between the sampler's log density and the paper's sequential product."""
    case = Case(replace(_NORMAL, depth=depth, smooth=smooth))
    data, rng = cases.table(case, rows), np.random.default_rng(0)
    problem, gaps = TreeProblem(case.options, build_design(case.formula, data)), []
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    logdensity = jax.jit(problem.marginal.logdensity)
    for log_precision in np.linspace(-8, 6, 8):
        theta = np.append(0.1 * rng.normal(size=4), log_precision)
        *location, slope = problem.to_coefficients(theta)
        draw = {"location": np.array(location), "gamma": np.array([1 - slope * x.mean(), slope])}
        draw |= {"sigma": problem.units.unit * np.exp(theta[-2]), "precision": np.exp(theta[-1])}
        with float64():
            found = float(logdensity(theta, np.zeros(0), problem.posterior))
        gaps.append(found - theta[-2:].sum() - oracle.log_posterior(case.options, draw, x, y))
    return np.ptp(gaps)


def density_error(idata: Any, data: pd.DataFrame) -> float:
    """The greatest gap between a row's log likelihood and the oracle's, over a fit's draws."""
    columns = (data[name].to_numpy() for name in ("x", "lower", "upper"))
    expected = oracle.likelihoods(flat(idata["posterior"]), *columns)
    found = bqr.log_likelihood(idata)["log_likelihood"]["y"].values.reshape(expected.shape)
    return float(np.abs(found - np.log(expected)).max())


def importance_distance(
    case: Case, idata: Any, data: pd.DataFrame, count: int
) -> tuple[float, float]:
    """Compare the fit with weighted prior draws, under a likelihood capped at its posterior median.

    The likelihood is unbounded as a row's scale nears zero, so uncapped weights have too heavy a
    tail for a standard error. Keeping a fit's draw with probability cap / likelihood is exact.
    """
    rng = np.random.default_rng(1)
    prior = _from_oracle(
        case, oracle.draw_prior(case.options, data["x"].to_numpy(), count, rng), data
    )
    found = _from_fit(case, idata["posterior"], data)
    cap = np.median(found[:, 0])
    kept = found[rng.exponential(size=len(found)) > found[:, 0] - cap]
    samples = kept[len(kept) % 4 :], prior
    return cases.weighted_distance(*(np.c_[np.minimum(s[:, 0], cap), s] for s in samples))


def _simulate(case: Case, x: np.ndarray, rng: np.random.Generator) -> tuple[oracle.Draws, Any]:
    while True:
        truth = oracle.draw_prior(case.options, x, 1, rng)
        if not case.options.smooth:
            return truth, oracle.responses(truth, x, rng)
        y, chance = oracle.smoothed_responses(truth, x, rng)
        if rng.uniform() < chance.item():
            return truth, y


def calibration(case: Case, simulations: int, *, is_broken: bool = False) -> float:
    """The p-value of simulation-based calibration, on whole fits of 24 rows.

    `is_broken` lowers the shapes of both gamma priors by one, as losing the Jacobians of their
    logarithms would.
    """
    rng, x, ranks = np.random.default_rng(2), cases.covariate(case, 24), []
    priors = {name: getattr(case.options, name) for name in ("sigma", "precision")}
    priors = {name: replace(each, shape=each.shape - is_broken) for name, each in priors.items()}
    for seed in range(simulations):
        truth, y = _simulate(case, x, rng)
        lower, upper = cases.observe(case, y[0])
        data = pd.DataFrame({"x": x, "lower": lower, "upper": upper})
        model = registry.bind(replace(case.options, **priors), build_design(case.formula, data))
        groups, _ = model.sample([QUANTILE], Settings(1, _DRAWS, 200, seed, progress=False))
        found = _from_fit(case, groups["posterior"].thin(draw=_EVERY), data)
        ranks.append(rank_of_first(np.vstack([_from_oracle(case, truth, data), found]), rng))
    return uniformity(np.array(ranks))


def with_default_priors(case: Case) -> Case:
    prior = "spike_and_slab" if isinstance(case.options.prior, SpikeAndSlab) else "weak"
    return case._replace(
        options=PolyaTree(prior=prior, scale_prior=prior, depth=None if case.options.smooth else 5)
    )
