"""Precision, random keys, padding and threads: how compiled code is run."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from joblib import cpu_count as cores

from bqr_jax.sampling import devices
from bqr_jax.sampling.compilation import program
from bqr_jax.sampling.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# For a field that holds NumPy's array on the host, and JAX's in compiled code.
AnyArray: TypeAlias = Any

_BLOCK, _MOST_UNCUT = 512, 8192
_DRAWS_AT_ONCE = 200
_WAKING_SECONDS = 0.2
_is_crowded: ContextVar[bool] = ContextVar("is_crowded", default=False)


@contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision on the current devices, in this thread and this block only."""
    chosen = devices.current()
    # A GPU would otherwise multiply single-precision matrices with ten bits.
    products = (
        nullcontext() if chosen[0].platform == "cpu" else jax.default_matmul_precision("highest")
    )
    with jax.enable_x64(True), devices.using(chosen), products:
        yield


def resident(tree: Any) -> Any:
    """Place arrays on the device, but for those so small that passing them each time is quicker."""
    most = 4096 if devices.is_cpu() else -1
    return jax.tree.map(lambda x: x if np.size(x) <= most else jax.device_put(x), tree)


def key_data(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Raw keys for `as_keys`. Made on the host, they cost no compilation."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_keys(data: Array) -> PRNGKeyArray:
    """Philox keys, whose generator compiles several times faster on a CPU than the default."""
    return jax.random.wrap_key_data(data, impl="philox4x32")


def pad(rows: np.ndarray, fill: float = 0.0, least_step: int = 64) -> np.ndarray:
    """Lengthen the last axis to one of four sizes per doubling, so that compiled code is reused."""
    more = padded_length(rows.shape[-1], least_step) - rows.shape[-1]
    return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, more)], constant_values=fill)


def padded_length(size: int, least_step: int) -> int:
    return size + -size % max(least_step, 2 ** (size.bit_length() - 3))


def in_blocks(rows: np.ndarray) -> np.ndarray:
    """Cut a padded last axis into blocks along a new first one, small enough for a CPU's cache."""
    is_cut = rows.shape[-1] > _MOST_UNCUT and devices.is_cpu()
    return np.stack(np.split(rows, rows.shape[-1] // _BLOCK if is_cut else 1, axis=-1))


def stacked(trees: Sequence[Any], join: Callable = np.stack) -> Any:
    """Join the matching arrays of several pytrees, by default along a new first axis."""
    return jax.tree.map(lambda *each: join(each), *trees)


@program(static=1)
def _map(function: Callable, draws: Any, *shared: Any) -> Any:
    return jax.lax.map(lambda draw: function(draw, *shared), draws)


def map_draws(function: Callable, draws: Any, *shared: Any) -> Any:
    """Apply a function to each draw in turn. Batches of one size spare compiling for each count."""
    count, parts = len(jax.tree.leaves(draws)[0]), []
    with float64():
        shared = jax.device_put(shared)
        for start in range(0, count, _DRAWS_AT_ONCE):
            batch = np.minimum(np.arange(start, start + _DRAWS_AT_ONCE), count - 1)
            parts.append(_map(function, jax.tree.map(lambda x, i=batch: x[i], draws), *shared))
            # Without waiting, a copy of every batch would be queued at once.
            jax.block_until_ready(parts[-2:-1])
    return stacked(parts, lambda each: np.concatenate(each)[:count])


@contextmanager
def crowded() -> Iterator[None]:
    """Other work fills the cores, so within this block `in_parallel` starts no threads unasked."""
    token = _is_crowded.set(True)
    try:
        yield
    finally:
        _is_crowded.reset(token)


def in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    progress: Progress,
    threads: int | None = None,
) -> list[Result]:
    """Map over threads in double precision. An error or Ctrl-C stops them all at the next chunk."""
    chosen, is_crowded = devices.current(), _is_crowded.get()
    threads = min(len(items), threads or (1 if is_crowded else cores()))

    def run(item: Item) -> Result:
        _is_crowded.set(is_crowded)
        with devices.using(chosen), float64():
            return function(item)

    if threads <= 1:
        return [run(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(run, item) for item in items]
        try:
            for future in wait_for(futures):
                future.result()
        except BaseException:
            progress.cancel()
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


def wait_for(futures: Collection[Future]) -> set[Future]:
    """The futures that are done, once all are or one has failed.

    On Windows, Ctrl-C is noticed only between waits, so each is short.
    """
    while True:
        done, pending = wait(futures, _WAKING_SECONDS, FIRST_EXCEPTION)
        if not pending or any(each.exception() for each in done):
            return done


def take(table: AnyArray, places: Array) -> Array:
    """`table[places]` for places that are known to be in range, which spares checking them.

    Its gradient adds many values into a few cells. On a GPU, jaxlib 0.10.2 to 0.11.0 is hundreds of
    times slower at that in single precision (jax-ml/jax#38806), so there it is done in double.
    """
    wide = float if table.dtype == np.float32 and not devices.is_cpu() else None
    entries = jax.numpy.asarray(table, wide).at[places]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False).astype(table.dtype)
