"""Run one function on many data sets under `vmap`, each in a lane of its own.

A program always has the same number of lanes, and spare ones repeat a neighbour. So it is compiled
once, and what a lane computes does not depend on what the others hold.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from bqr_jax.sampling import runtime
from bqr_jax.sampling.compilation import program, shape_of


def mapped(function: Callable, static: Hashable, arguments: Sequence[tuple], width: int) -> list:
    """`function(static, *each)` for each of the `arguments`. Those of one shape share programs."""
    by_shape = defaultdict(list)
    for index, each in enumerate(arguments):
        by_shape[shape_of(each)].append(index)
    sets = [
        x[start : start + width] for x in by_shape.values() for start in range(0, len(x), width)
    ]
    # Nothing is fetched until all are under way, so the device never waits for the host.
    results = [
        across(function, static, *_stacked([arguments[i] for i in some], width)) for some in sets
    ]
    found = {
        index: result
        for some, each in zip(sets, results, strict=True)
        for index, result in zip(some, unstacked(each, len(some)), strict=True)
    }
    return [found[index] for index in range(len(arguments))]


def _stacked(arguments: Sequence[Any], width: int) -> Any:
    """One argument to a lane, with the last repeated in any lanes that are left."""
    return runtime.stacked([*arguments, *[arguments[-1]] * (width - len(arguments))], np.array)


def unstacked(results: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(results)
    by_lane = zip(*(np.asarray(leaf)[:count] for leaf in leaves), strict=True)
    return [jax.tree.unflatten(structure, each) for each in by_lane]


@program(static=2)
def across(function: Callable, static: Hashable, *arguments: Any) -> Any:
    """`function(static, *arguments)` in every lane."""
    return jax.vmap(partial(function, static))(*arguments)
