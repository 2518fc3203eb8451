"""A GPU beside two CPU cores: whether the posteriors agree, the speed-up, and the lanes' settings.

    python -m benchmarks.gpu [CASE ...]

Every fit has a process of its own. Those on the CPU run side by side, each held to two cores. Those
on the GPU compile side by side, and then take turns to be timed. So this needs Linux, and with 16
cores it takes under ten minutes. Its status is 1 if a posterior differs.
"""

import fcntl
import multiprocessing
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import bqr_jax as bqr
from benchmarks.batches import FORMULA, QUANTILES, simulate
from benchmarks.distributional import CURVES, three_curves
from benchmarks.million import ten_terms
from benchmarks.processes import seconds_of
from bqr_jax.batch import device_check, workers
from bqr_jax.sampling import direct
from models.report import heading, show


class Case(NamedTuple):
    """`warm_up` compiles, `fit` is timed, and `draws` gives what is compared, from its result."""

    warm_up: Callable[[], Any]
    fit: Callable[[], Any]
    draws: Callable[[Any], np.ndarray] = lambda idata: device_check.chains_of([idata])


class Timing(NamedTuple):
    compiling: float
    seconds: float
    draws: np.ndarray


def _batch(count: int, **options: Any) -> Case:
    """The timed batch keeps only its summary, so the draws are those of 40 of its groups."""
    data = simulate(np.linspace(50, 500, count).round().astype(int))
    fit = partial(bqr.fit_many, FORMULA, by="group", quantiles=QUANTILES, **options)
    some = data[data["group"] % (count // 40) == 0]
    return Case(
        partial(fit, some, summary_only=True),
        lambda: fit(data, summary_only=True).summary(),
        lambda _: device_check.chains_of(list(fit(some).values())),
    )


def _lone(formula: str, data: Any, **options: Any) -> Case:
    fit = partial(bqr.fit, formula, data, **options)
    is_quick = "model" not in options and "s(" not in formula
    return Case(fit if is_quick else partial(fit, draws=10, warmup=100), fit)


def _grid(**options: Any) -> Case:
    return _lone(FORMULA, simulate(np.array([2000])), quantiles=np.arange(1, 100) / 100, **options)


def _linear(rows: int, **options: Any) -> Case:
    return _lone("y ~ .", ten_terms(rows), **options)


def _curves(rows: int, **options: Any) -> Case:
    return _lone(CURVES, three_curves(rows), **options)


CASES: dict[str, Callable[..., Case]] = {
    "distributional-100000": partial(_curves, 100_000, model="distributional"),
    "groups-10000": partial(_batch, 10_000),
    "linear-1000000": partial(_linear, 1_000_000),
    "distributional-10000": partial(_curves, 10_000, model="distributional"),
    "quantiles-99": _grid,
}
_SHORT_SECONDS = 10
# Each is tried by itself, on the batch.
SETTINGS = [(direct, "GPU_NUMBERS", 2**22), (direct, "GPU_NUMBERS", 2**26)]
SETTINGS += [(workers, "THREADS_PER_GPU", 2), (workers, "THREADS_PER_GPU", 8)]


def on_two_cores(name: str, free: Any) -> Timing:
    os.sched_setaffinity(0, cores := free.get())
    jax.config.update("jax_platforms", "cpu")
    try:
        warnings.simplefilter("ignore", UserWarning)
        case = CASES[name](device="cpu", seed=0, progress=False)
        compiling, (seconds, found) = seconds_of(case.warm_up)[0], _timed(case.fit)
        return Timing(compiling, seconds, case.draws(found))
    finally:
        free.put(cores)


def on_the_gpu(name: str, lock: str, setting: int | None = None) -> Timing:
    warnings.simplefilter("ignore", UserWarning)
    if setting is not None:
        setattr(*SETTINGS[setting])
    with _locked(lock, fcntl.LOCK_SH):
        case = CASES[name](device="gpu", seed=1, progress=False)
        compiling = seconds_of(case.warm_up)[0]
    with _locked(lock, fcntl.LOCK_EX):
        seconds, found = _timed(case.fit)
        return Timing(compiling, seconds, case.draws(found))


def _timed(fit: Callable[[], Any]) -> tuple[float, Any]:
    """A short fit is run again, since a few rare shapes that it compiled could be half its time."""
    seconds, found = seconds_of(fit)
    return seconds_of(fit) if seconds < _SHORT_SECONDS else (seconds, found)


@contextmanager
def _locked(path: str, mode: int) -> Iterator[None]:
    with open(path) as file:
        fcntl.flock(file, mode)
        yield


def main(names: list[str]) -> int:
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "BQR_JAX_CACHE": "off"}
    context, cores = multiprocessing.get_context("spawn"), sorted(os.sched_getaffinity(0))
    pool = ProcessPoolExecutor(2 * len(names) + len(SETTINGS), context, max_tasks_per_child=1)
    with pool, context.Manager() as manager, tempfile.NamedTemporaryFile() as lock:
        # Half of the cores are for the CPU's fits, and the rest feed the GPU.
        free, half = manager.Queue(), max(len(cores) // 4 * 2, 2)
        for start in range(0, half, 2):
            free.put(cores[start : start + 2])
        os.sched_setaffinity(0, cores[half:] or cores)
        on_cpu = {name: pool.submit(on_two_cores, name, free) for name in names}
        on_gpu = {name: pool.submit(on_the_gpu, name, lock.name) for name in names}
        swept = [
            pool.submit(on_the_gpu, "groups-10000", lock.name, place)
            for place in range(len(SETTINGS) * ("groups-10000" in names))
        ]
        print(f"On {jax.devices('gpu')[0].device_kind}, with JAX {jax.__version__}.")
        heading("Setting", "Seconds for the batch")
        for (_, name, value), timing in zip(SETTINGS, swept, strict=False):
            show(f"`{name} = {value:,}`", f"{timing.result().seconds:.2f}")
        heading(
            "Case", "CPU, s", "GPU, s", "Ratio", "Warming up each, s", "Distance, and its limit"
        )
        failures = 0
        for name in reversed(names):
            cpu, gpu = on_cpu[name].result(), on_gpu[name].result()
            distance, limit = device_check.farthest(cpu.draws, gpu.draws)
            times = (f"{x:.3g}" for x in (cpu.seconds, gpu.seconds, cpu.seconds / gpu.seconds))
            warming = f"{cpu.compiling:.0f}, {gpu.compiling:.0f}"
            show(name, *times, warming, f"{distance:.1f}, {limit:.1f}")
            failures += not distance < limit
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:] or list(CASES)))
