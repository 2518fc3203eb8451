"""Run one function on many data sets under `vmap`, each in a lane of its own.

A program always has the same number of lanes, and spare ones repeat a neighbour. So it is compiled
once, and what a lane computes does not depend on what the others hold.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from bqr_jax.sampling import runtime
from bqr_jax.sampling.compilation import program, shape_of


def alike(arguments: Sequence[Any]) -> list[list[int]]:
    """The positions of the arguments, in sets of one shape."""
    by_shape = defaultdict(list)
    for index, each in enumerate(arguments):
        by_shape[shape_of(each)].append(index)
    return list(by_shape.values())


def stacked(arguments: Sequence[Any], width: int) -> Any:
    """One argument to a lane, with the last repeated in any lanes that are left."""
    return runtime.stacked([*arguments, *[arguments[-1]] * (width - len(arguments))], np.array)


def unstacked(results: Any, count: int) -> list[Any]:
    results = jax.device_get(results)
    return [jax.tree.map(itemgetter(lane), results) for lane in range(count)]


@program(static=2)
def across(function: Callable, static: Hashable, *arguments: Any) -> Any:
    """`function(static, *arguments)` in every lane."""
    return jax.vmap(partial(function, static))(*arguments)
