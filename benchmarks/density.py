"""The density model's speed beside DPpackage's and NUTS's.

    python -m benchmarks.density [--only speed nuts]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist

import bqr_jax as bqr
from benchmarks.processes import python
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models import Density, registry
from bqr_jax.models.base import Draws
from bqr_jax.models.density.model import Base
from bqr_jax.models.density.posterior import Atoms, MixingDistribution, coefficients
from bqr_jax.models.density.sweep import DensityPosterior
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.runtime import float64
from models.report import heading, run_parts, show
from models.taddy_kottas import QUANTILES, simulate

# DPpackage's effective draws of its hyperparameters per second, over MCMCpack's on IgG.
DPPACKAGE_SHARE = 1 / 3300
EFFECTIVE_SIZE = 400
_DATASETS, _NUTS_DRAWS = 5, 400


def _data(index: int) -> pd.DataFrame:
    return simulate(np.random.default_rng(index), 500)


def _timed(formula: str, data: pd.DataFrame, **settings: Any) -> tuple[float, float, float, Any]:
    """Seconds, the least effective size of a quantile and of a parameter, and the fit."""
    start = time.perf_counter()
    idata = bqr.fit(formula, data, model="density", quantiles=QUANTILES, progress=False, **settings)
    seconds, sizes = time.perf_counter() - start, bqr.summary(idata)["ess_bulk"]
    is_quantile = sizes.index.get_level_values("quantile").notna()
    return seconds, sizes[is_quantile].min(), sizes[~is_quantile].min(), idata


@cache
def ours(index: int) -> tuple[int, float, float, float]:
    """With enough draws for every parameter."""
    draws, found = 500, (0.0, 0.0, 0.0)
    while min(found[1:]) < EFFECTIVE_SIZE:
        draws *= 2
        found = _timed("y ~ x", _data(index), draws=draws, seed=index)[:3]
    return 4 * draws, *found


def speed() -> None:
    peer = json.loads(python("-m", "benchmarks.contenders", "MCMCpack", "IgG"))
    rate = DPPACKAGE_SHARE * peer["size"] / peer["seconds"]
    print(f"MCMCpack: {rate / DPPACKAGE_SHARE:,.0f} per second, so DPpackage: {rate:.2f}")
    first, again = (_timed("y ~ x", _data(0), seed=0)[0] for _ in range(2))
    print(f"A first default fit took {first:.3g} s, and {again:.3g} s when it was repeated.")
    heading(
        "Data set", "Draws", "Seconds", "Quantiles per s", "Parameters per s", "Times DPpackage"
    )
    for index in range(_DATASETS):
        draws, seconds, quantiles, parameters = ours(index)
        cells = f"{quantiles / seconds:.0f}", f"{parameters / seconds:.0f}"
        show(
            index + 1, f"{draws:,}", f"{seconds:.3g}", *cells, f"{parameters / seconds / rate:.0f}"
        )


def _same_density(target: DensityPosterior, count: int, is_centred: bool) -> None:
    """The allocations are summed out, by the same matrix product as in the sampler."""
    prior, size = target.prior, len(target.prior.variances)
    (nu, a_v, a_s), eye = prior.degrees, jnp.eye(size)

    def wishart_root(name: str, degrees: Any, scale: Any, *shape: int) -> Any:
        return numpyro.sample(name, dist.WishartCholesky(degrees, scale).expand(shape))

    alpha = numpyro.sample("alpha", dist.Gamma(*prior.concentration))
    left = -numpyro.sample("gaps", dist.Exponential().expand([count - 1])) / alpha
    weights = jnp.append(-jnp.expm1(left), 1) * jnp.exp(jnp.append(0, left.cumsum()))
    m = numpyro.sample("m", dist.Normal().expand([size]))
    v = wishart_root("v", a_v, eye / (a_v - size - 1))
    s = wishart_root("s", a_s, eye * prior.variances * (nu - size - 1) / a_s)
    base = Base(m, v @ v.T, s @ s.T, jnp.empty(0))
    if is_centred:
        normal = dist.MultivariateNormal(m, precision_matrix=base.precision)
        means = numpyro.sample("means", normal.expand([count]))
        roots = wishart_root("roots", nu, jnp.linalg.inv(base.scale), count)
    else:
        means = m + numpyro.sample("means", dist.Normal().expand([count, size])) @ jnp.linalg.inv(v)
        roots = jnp.linalg.cholesky(jnp.linalg.inv(base.scale)) @ wishart_root(
            "roots", nu, eye, count
        )
    log_determinants, none = 2 * jnp.log(roots.diagonal(0, 1, 2)).sum(axis=1), means[:, :0]
    atoms = Atoms(means, roots @ roots.mT, log_determinants, none, none)
    logs = jax.nn.logsumexp(coefficients(weights, atoms) @ target.complete, axis=1)
    numpyro.factor("rows", (logs * target.complete[:, 0]).sum())
    mixture = MixingDistribution(StickBreakingState(weights, alpha), atoms, base, jnp.zeros(()))
    for index, leaf in enumerate(jax.tree.leaves(mixture)):
        numpyro.deterministic(f"leaf {index:02}", leaf)


def nuts() -> None:
    """Two chains, one on each core. Compiling is left out of the time, as it is for ours."""
    model = registry.prepare(Density(), "y ~ x", _data(0))
    target, rng = model.problem.posterior(), np.random.default_rng(0)
    layout = jax.tree.structure(model.problem.start(target, 2, rng).mixture)
    median = _timed("y ~ x", _data(0), seed=0)[3]["posterior"]["fitted"][:, :, 1, 0].mean()
    _, seconds, size, _ = ours(0)
    own = size / seconds
    heading(
        "Sampler", "Seconds", "Effective", "R-hat", "Mean median", "Per s", "bqr-jax is faster by"
    )
    show("bqr-jax", f"{seconds:.3g}", f"{size:,.0f}", "", f"{median:.3f}", f"{own:.0f}", "")

    def chain(key: Any, is_centred: bool) -> list[Any]:
        kernel = numpyro.infer.NUTS(_same_density, init_strategy=numpyro.infer.init_to_median)
        lengths = {"num_warmup": _NUTS_DRAWS, "num_samples": _NUTS_DRAWS}
        mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **lengths)
        mcmc.run(key, target, model.options.components, is_centred)
        return [leaf for name, leaf in sorted(mcmc.get_samples().items()) if "leaf" in name]

    def run(program: Any, seed: int) -> list[np.ndarray]:
        with float64():
            return jax.device_get(program(jax.random.key(seed)))

    for name, is_centred in (("NUTS, centred", True), ("NUTS, not centred", False)):
        with float64():
            program = (
                jax.jit(partial(chain, is_centred=is_centred)).lower(jax.random.key(0)).compile()
            )
        start = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            leaves = [
                np.concatenate(each)
                for each in zip(*pool.map(partial(run, program), (0, 1)), strict=True)
            ]
        seconds = time.perf_counter() - start
        variables = {
            k: v for k, (_, v) in model.problem.variables(layout.unflatten(leaves)).items()
        }
        fitted = [
            model.quantiles(Draws(at, 2, {}, variables.copy), model.points) for at in QUANTILES
        ]
        sizes, _, r_hats = convergence(np.hstack(fitted).reshape(2, _NUTS_DRAWS, -1))
        rate = sizes.min() / seconds
        cells = f"{seconds:.3g}", f"{sizes.min():.0f}", f"{r_hats.max():.3f}"
        show(name, *cells, f"{fitted[1][:, 0].mean():.3f}", f"{rate:.2g}", f"{own / rate:.0f}")


if __name__ == "__main__":
    run_parts(__doc__, speed, nuts)
