"""The joint models against the oracle, against importance sampling, and against themselves.

`validation/joint_agreement.py` is the long run.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import bqr_jax as bqr
from bqr_jax.data.design import Design
from bqr_jax.models import Cauchy, Joint, registry
from bqr_jax.models.base import Settings
from bqr_jax.models.joint import index
from bqr_jax.models.joint.posterior import JointPosterior, log_likelihood, split
from bqr_jax.sampling.runtime import map_draws
from tests.models.joint import oracle
from tests.models.joint.calibration import Case, covariates, observe
from tests.reference import mean_error, sd_error

# In standard errors. A right sampler passes a thousand such comparisons 99.3% of the time.
MOST_ERRORS = 4.5
QUANTILES = (0.1, 0.5, 0.9)
_BATCH = 2000


def typical(case: Case, rng: np.random.Generator, rows: int) -> Design:
    """Responses that the prior expects: the base's quantiles, in a random order."""
    y = oracle.distribution(case.options.base).ppf((rng.permutation(rows) + 0.5) / rows)
    return observe(case, covariates(case, rng, rows), y, rng)


def density_errors(case: Case, positions: int, grid: int | None = None) -> tuple[float, float]:
    """The worst error in a row's log likelihood, and the range of the errors in the log prior.

    The positions are scattered about the sampler's start. The prior is known up to a constant.
    """
    rng, options = np.random.default_rng(0), replace(case.options, grid=grid or case.options.grid)
    design = typical(case, rng, 20)
    model, x = registry.bind(options, design), design.rows.matrix[:, 1:]
    target = model.posterior()
    guess = model.guess(target)
    points = guess.colour(0.5 * rng.normal(size=(positions, len(guess.mean))))

    def free_parameters(position: jax.Array, target: JointPosterior) -> jax.Array:
        """The oracle's parameters, up to a linear map. The index keeps its length."""
        found = model.family.unpack(position, target)[0]
        parts = found._asdict() | {"roughness": jnp.sqrt(found.roughness)}
        if isinstance(options, Joint):
            parts["direction"] = split(position, index.sizes(target)).direction
        fixed = {"location": target.prior.location is None, "scales": target.prior.variance is None}
        fixed["tail_weight"] = found.tail_weight is None
        return jnp.concatenate([jnp.ravel(v) for name, v in parts.items() if not fixed.get(name)])

    parameters, curves, log_priors = map_draws(model.family.unpack, points, target)
    draws = {name: values for name, (_, values) in model.to_variables(parameters).items()}
    jacobians = map_draws(jax.jacfwd(free_parameters), points, target)
    expected = oracle.log_prior(options, draws, x) + np.linalg.slogdet(jacobians)[1]
    if "alpha" in draws:
        radius = np.linalg.norm(split(points.T, index.sizes(target)).direction, axis=0)
        expected += stats.lognorm.logpdf(radius, 0.2) - (x.shape[1] - 1) * np.log(radius)

    table = oracle.table(options, draws, x, oracle.levels(0.002, last=18))
    rows = np.log(oracle.row_likelihoods(table, x, *design.response))
    rows += design.response.is_exact * np.log(model.problem.unit)
    errors = map_draws(log_likelihood, curves, target) - rows.sum(axis=1)
    return np.abs(errors).max() / len(x), np.ptp(log_priors - expected)


def importance_distance(case: Case, proposals: int, draws: int) -> tuple[float, float]:
    """The most standard errors between the sampler's moments and those of weighted prior draws.

    The second number is the weights' effective size. Few rows and a tight prior keep it large.
    """
    rng, levels = np.random.default_rng(0), oracle.levels(0.2, last=10)
    case = case._replace(options=replace(case.options, location=Cauchy(0.2)))
    design = typical(case, rng, 8)
    x, logits = design.rows.matrix[:, 1:], special.logit(levels)
    # The oracle's own levels nearest to the quantiles need no interpolation.
    nearest = np.abs(logits - special.logit(QUANTILES)[:, None]).argmin(axis=1)

    def quantities(beta: np.ndarray, variables: Any) -> np.ndarray:
        names = [name for name in ("kappa", "lambda", "delta") if name in variables]
        logs = [np.log(variables[name]).reshape(len(beta), -1) for name in names]
        return np.hstack([beta.reshape(len(beta), -1), *logs])

    weights, values = [], []
    for _ in range(proposals // _BATCH):
        prior = oracle.draw_prior(case.options, x, _BATCH, rng)
        table = oracle.table(case.options, prior, x, levels)
        weights.append(oracle.row_likelihoods(table, x, *design.response).prod(axis=1))
        values.append(quantities(table.beta[:, nearest], prior))
    shares = np.concatenate(weights) / np.sum(weights)

    settings = Settings(4, draws, 300, 0, progress=False)
    groups, _ = registry.bind(case.options, design).sample(levels[nearest].tolist(), settings)
    flat = {name: np.concatenate(each.values) for name, each in groups["posterior"].items()}
    sampled = quantities(flat["beta"], flat).T.reshape(-1, 4, draws)

    distances = []
    for ours, theirs in zip(sampled, np.vstack(values).T, strict=True):
        # Bounded functions have a variance, whatever the Cauchy prior leaves of the tails.
        for moment in (np.sin, np.cos):
            one, other = (moment((v - np.median(ours)) / stats.iqr(ours)) for v in (ours, theirs))
            mean = shares @ other
            error = np.hypot(mean_error(one, np.inf), np.linalg.norm(shares * (other - mean)))
            distances.append(abs(one.mean() - mean) / error)
    return max(distances), 1 / (shares @ shares)


def example(rows: int = 240) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 4, rows), rng.normal(size=rows)
    y = 1 + x + z + (0.5 + 0.25 * x) * rng.standard_t(5, rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "limit": 6.0, "copies": np.arange(rows) % 3})


def _in_other_units(data: pd.DataFrame) -> pd.DataFrame:
    moved = {name: 1e6 * (data[name] + 500) for name in ("y", "limit")}
    return data.assign(**moved, x=1981 + data["x"], z=1e-4 * data["z"])


# Each gives another table with the same posterior. The copies are padded to another size.
CHANGES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "units": _in_other_units,
    "row order": lambda data: data.sample(frac=1, random_state=0),
    "copies for weights": lambda data: data.loc[data.index.repeat(data["copies"])].assign(copies=1),
}


def predictions(formula: str, model: str, changes: list[str], draws: int, seed: int) -> np.ndarray:
    """Draws of three rows' quantiles in the first units, as (quantity, chain, draw)."""
    data = reduce(lambda data, change: CHANGES[change](data), changes, example())
    idata = bqr.fit(formula, data, model=model, weights="copies", draws=draws, seed=seed)
    rows = data.groupby(level=0).first().loc[[1, 2, 4]]
    found = bqr.predict(idata, rows, quantiles=QUANTILES, draws=True).values
    found = found / 1e6 - 500 if "units" in changes else found
    return np.moveaxis(found.reshape(4, draws, -1), -1, 0)


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """The most standard errors between two sets of means and sds."""
    return max(
        abs(moment(a) - moment(b)) / np.hypot(error(a, np.inf), error(b, np.inf))
        for a, b in zip(first, second, strict=True)
        for moment, error in ((np.mean, mean_error), (np.std, sd_error))
    )
