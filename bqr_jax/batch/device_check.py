"""Fit simulated data on a device and on the CPU, to compare their posteriors and their speed."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from bqr_jax.batch.many import fit_many
from bqr_jax.errors import collected
from bqr_jax.fitting import fit
from bqr_jax.models.datasets import WORKING
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.sampling import devices
from bqr_jax.sampling.convergence import convergence

_QUANTILES, _POINTS = (0.25, 0.5, 0.75), (0.1, 0.5, 0.9)
# The chance that a case fails on a sound device.
_FALSE_ALARMS = 1e-4


class Case(NamedTuple):
    model: str
    formula: str
    groups: int
    rows: int


CASES = (
    Case("laplace", "y ~ x + z", 256, 250),
    Case("laplace", "y ~ x + z", 1, 200_000),
    Case("tobit", "censored(y, left=0) ~ x + z", 32, 250),
    Case("distributional", "y ~ x + z", 1, 10_000),
)


class Comparison(NamedTuple):
    """`distance` is between the posteriors, in Monte Carlo standard errors, and may be `allowed`.

    `repeats` says whether the device gave the same draws twice from one seed.
    """

    case: Case
    cpu_seconds: float
    device_seconds: float
    distance: float
    allowed: float
    repeats: bool

    @property
    def agrees(self) -> bool:
        return self.distance < self.allowed


def compare(device: Any) -> Iterator[Comparison]:
    """Run each case twice on each side, and time the second run, which compiles nothing."""
    chosen, cpu = devices.resolve(device), devices.resolve("cpu")[0]
    for case in CASES:
        _, expected, cpu_seconds = _twice(partial(_fit, case, cpu, seed=0))
        first, found, seconds = _twice(partial(_fit, case, chosen, seed=1))
        repeats = np.array_equal(first, found)
        yield Comparison(case, cpu_seconds, seconds, *farthest(expected, found), repeats)


def farthest(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The greatest of the `distances`, and the most that chance allows among so many."""
    gaps = distances(first, second)
    return gaps.max(), -special.ndtri(_FALSE_ALARMS / 2 / gaps.size)


def distances(
    first: Float[np.ndarray, "chain draw ..."], second: Float[np.ndarray, "chain draw ..."]
) -> np.ndarray:
    """How far the shares of draws below three common points differ, in standard errors."""
    found = []
    for share, point in zip(_POINTS, np.quantile([first, second], _POINTS, (0, 1, 2)), strict=True):
        sides = first <= point, second <= point
        variance = share * (1 - share) * sum(1 / convergence(side).bulk for side in sides)
        found.append(abs(sides[0].mean(axis=(0, 1)) - sides[1].mean(axis=(0, 1))) / variance**0.5)
    return np.where(np.isfinite(first + second).all(axis=(0, 1)), found, np.inf)


def _twice(run: Callable[[], list]) -> tuple[np.ndarray, np.ndarray, float]:
    first, start = run(), time.perf_counter()
    second, seconds = run(), time.perf_counter() - start
    return chains_of(first), chains_of(second), seconds


def chains_of(fits: list) -> Float[np.ndarray, "chain draw quantity"]:
    """The coefficients or fitted quantiles of every fit, as sampled and as calibrated."""
    groups = (to_groups(each) for each in fits)
    drawn = (each[name] for each in groups for name in ("posterior", WORKING) if name in each)
    values = (each["beta" if "beta" in each else "fitted"].values for each in drawn)
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in values], axis=-1)


def _fit(case: Case, device: Any, seed: int) -> list:
    x, z, errors = np.random.default_rng(0).normal(size=(3, case.groups * case.rows))
    groups = np.arange(case.groups).repeat(case.rows)
    data = pd.DataFrame({"group": groups, "x": x, "z": z, "y": 2 + x - z / 2 + errors})
    options = {"model": case.model, "quantiles": _QUANTILES, "seed": seed, "device": device}
    with collected():
        if case.groups == 1:
            return [fit(case.formula, data, progress=False, **options)]
        fits = fit_many(case.formula, data, by="group", progress=False, **options)
    if fits.failures:
        raise RuntimeError(f"On {device}, simulated groups could not be fitted: {fits.failures}")
    return list(fits.values())
