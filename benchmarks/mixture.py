"""The mixtures' speed beside general samplers', on the paper's models.

    python -m benchmarks.mixture [--only laplace uniform]

Run it while nothing else does.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks import marginal
from benchmarks.contenders import WORKLOADS
from benchmarks.processes import apart
from models.report import heading, run_parts, show
from tests.agreement import chains
from tests.reference import DATA

EFFECTIVE_SIZE = 400
# Per workload: the timed calls to take a median of, and the seconds that a random walk is given.
WORK = {"IgG": (3, 30), "5,000 births": (1, 60)}


def _read(work: str) -> tuple[str, pd.DataFrame]:
    file, rows, formula, _ = WORKLOADS[work]
    return formula, pd.read_csv(DATA / file, nrows=rows)


def _fit(*arguments: Any, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        return chains(bqr.fit(*arguments, progress=False, **options))["beta"].values[:, :, 0]


def _timed(run: Callable[[], np.ndarray]) -> list[float]:
    """Seconds, and the coefficients' least effective size."""
    start = time.perf_counter()
    beta = run()
    return [time.perf_counter() - start, _size(beta)]


def _size(beta: np.ndarray) -> float:
    return min(float(az.ess(term, method="bulk")) for term in np.moveaxis(beta, -1, 0))


def _measure(prepare: Callable[[int], Callable], draws: int, work: str) -> list[float]:
    """Draws in all, effective size, and the first and later calls' seconds."""
    first = None
    while True:
        run = prepare(draws)
        seconds, size = _timed(partial(run, 0))
        first = first or seconds
        if size >= EFFECTIVE_SIZE:
            seeds = range(1, 1 + WORK[work][0])
            seconds, size = np.median([_timed(partial(run, seed)) for seed in seeds], axis=0)
        if size >= EFFECTIVE_SIZE:
            return [draws, size, first, seconds]
        draws = 200 * int(1 + 1.1 * draws * EFFECTIVE_SIZE / size / 200)


def ours(model: str, work: str) -> list[float]:
    options = bqr.models.UniformMixture(resolution=0) if model == "uniform_mixture" else model

    def prepare(draws: int) -> Callable[[int], np.ndarray]:
        return lambda seed: _fit(*_read(work), model=options, draws=draws // 4, seed=seed)

    return _measure(prepare, 600 if model == "laplace_mixture" else 1600, work)


def nuts(work: str) -> list[float]:
    return _measure(partial(marginal.nuts, *_read(work), 300), 600, work)


def random_walk(work: str, in_blocks: bool) -> list[float]:
    """Its acceptance rate, seconds, effective size and greatest R-hat."""
    rate, seconds, beta = marginal.random_walk(*_read(work), WORK[work][1], in_blocks=in_blocks)
    r_hat = max(float(az.rhat(term)) for term in np.moveaxis(beta, -1, 0))
    return [rate, seconds, _size(beta), r_hat]


def _show_rate(work: str, sampler: str, found: list[float], rate: float | None = None) -> float:
    draws, size, first, seconds = found
    cells = f"{draws:,}", f"{size:,.0f}", f"{first:.3g}", f"{seconds:.3g}", f"{size / seconds:,.1f}"
    show(work, sampler, *cells, f"{rate * seconds / size:.1f}" if rate else "")
    return size / seconds


_COLUMNS = "Effective", "First call, s", "Timed call, s", "Effective per s", "bqr-jax is faster by"


def laplace() -> None:
    heading("Work", "Sampler", "Draws", *_COLUMNS)
    for work in WORK:
        rate = _show_rate(work, "`laplace_mixture`", apart(ours, "laplace_mixture", work))
        _show_rate(work, "NUTS", apart(nuts, work), rate)


def uniform() -> None:
    heading("Work", "Sampler", "Draws", *_COLUMNS)
    for work in WORK:
        rate = _show_rate(work, "`uniform_mixture`", apart(ours, "uniform_mixture", work))
        for name, in_blocks in (("Random walk", False), ("The same in two blocks", True)):
            accepted, seconds, size, r_hat = apart(random_walk, work, in_blocks)
            cells = f"{size:,.0f}, R-hat {r_hat:.2f}", "", f"{seconds:.3g}", f"{size / seconds:.2f}"
            show(work, name, f"{accepted:.0%} accepted", *cells, f"{rate * seconds / size:.1f}")


if __name__ == "__main__":
    run_parts(__doc__, laplace, uniform)
