"""One sampler on one workload, in a process of its own. Prints its measurements as JSON."""

import json
import math
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import arviz as az
import formulaic
import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist

import bqr_jax as bqr
from benchmarks.processes import peak_megabytes, rscript
from tests.reference import DATA, IGG_FORMULA

EFFECTIVE_SIZE = 4000
BIRTHS = (
    "weight ~ black + married + boy + momage + I(momage**2) + smoke + cigsper + mwtgain"
    " + I(mwtgain**2)"
)


class Workload(NamedTuple):
    file: str
    rows: int
    formula: str
    # MCMCpack fixes the scale at 1, so its response is divided by this.
    unit: float
    # The effective size at which MCMCpack may stop.
    peer_size: int = EFFECTIVE_SIZE


WORKLOADS = {
    "IgG": Workload("igg.csv", 298, IGG_FORMULA, 1),
    "5,000 births": Workload("birthweight.csv", 5_000, BIRTHS, 200),
    "50,000 births": Workload("birthweight.csv", 50_000, BIRTHS, 200, peer_size=1000),
}

# From a number of draws in all, to seconds and coefficients as (chain, draw, term).
Run = Callable[[int], tuple[float, np.ndarray]]


def ours(work: Workload, data: pd.DataFrame) -> Run:
    def run(draws: int) -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        idata = bqr.fit(work.formula, data, draws=draws // 4, seed=1, progress=False)
        return time.perf_counter() - start, idata["working_posterior"]["beta"].values[:, :, 0]

    return run


def mcmcpack(work: Workload, data: pd.DataFrame) -> Run:
    response, matrix = formulaic.model_matrix(work.formula, data)
    table = pd.DataFrame(matrix.to_numpy()[:, 1:]).assign(y=response.to_numpy()[:, 0] / work.unit)

    def run(draws: int) -> tuple[float, np.ndarray]:
        with tempfile.TemporaryDirectory() as folder:
            source, output = f"{folder}/data.csv", f"{folder}/draws.csv"
            table.to_csv(source, index=False)
            (seconds,) = rscript("mcmcpack.R", source, draws, output)
            return seconds, pd.read_csv(output).to_numpy()[None]

    return run


def nuts(work: Workload, data: pd.DataFrame) -> Run:
    """With every help: whitened terms, a scaled response, one warm-up and one compiled program."""
    numpyro.enable_x64()
    response, matrix = (part.to_numpy(float) for part in formulaic.model_matrix(work.formula, data))
    whitened, triangle = np.linalg.qr(matrix)
    whitened, y = whitened * len(matrix) ** 0.5, (response[:, 0] - response.mean()) / response.std()

    def model(whitened: jax.Array, y: jax.Array) -> None:
        theta = numpyro.sample("theta", dist.Normal(0, 2.5).expand([whitened.shape[1]]))
        sigma = numpyro.sample("sigma", dist.InverseGamma(0.5, 1e-3))
        numpyro.sample("y", dist.AsymmetricLaplaceQuantile(whitened @ theta, sigma, 0.5), obs=y)

    @jax.jit(static_argnames="draws")
    def sample(whitened: jax.Array, y: jax.Array, draws: int) -> jax.Array:
        kernel = numpyro.infer.NUTS(model)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(1), whitened, y)
        return mcmc.get_samples()["theta"]

    def run(draws: int) -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        theta = np.asarray(sample(whitened, y, draws))
        return time.perf_counter() - start, np.linalg.solve(triangle, theta.T).T[None]

    return run


# Each with the draws to try first, and the timed calls after those that find enough.
CONTENDERS = {
    "bqr-jax": (ours, 4000, 5),
    "MCMCpack": (mcmcpack, 52_000, 0),
    "NUTS": (nuts, 4000, 1),
}


def measure(contender: str, workload: str) -> dict[str, float]:
    work, (prepare, draws, repeats) = WORKLOADS[workload], CONTENDERS[contender]
    run, times = prepare(work, pd.read_csv(DATA / work.file, nrows=work.rows)), []
    wanted = work.peer_size if prepare is mcmcpack else EFFECTIVE_SIZE
    draws = draws * wanted // EFFECTIVE_SIZE
    while True:
        seconds, beta = run(draws)
        times.append(seconds)
        size = min(float(az.ess(term, method="bulk")) for term in np.moveaxis(beta, -1, 0))
        if size >= wanted:
            break
        draws = 200 * math.ceil(1.15 * draws * wanted / size / 200)
    seconds = float(np.median([run(draws)[0] for _ in range(repeats)] or [seconds]))
    # R's is left out, since a child's peak starts from its parent's.
    peak = math.nan if prepare is mcmcpack else peak_megabytes()
    first = times[0] if repeats else seconds
    return {"draws": draws, "size": size, "first": first, "seconds": seconds, "megabytes": peak}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
