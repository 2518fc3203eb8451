"""Run a study's fits on every core."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import bqr_jax as bqr


def each_quietly(function: Callable, items: Iterable) -> list:
    """Map over the items, with no fit's warnings shown. Calls share their compiled code."""
    return list(_pool().map(function, items))


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"),
        initializer=warnings.simplefilter,
        initargs=("ignore", bqr.FitWarning),
    )
