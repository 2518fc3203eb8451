"""The state and the report that the Metropolis kernels share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float


class MetropolisState(NamedTuple):
    """The same fields as BlackJAX's random-walk state, which is slow to import."""

    position: Float[Any, " d"]
    logdensity: Float[Any, ""]


class MetropolisInfo(NamedTuple):
    """The share of a step's proposals, blocks or clouds that moved the chain, or its chance to."""

    acceptance_rate: Float[Array, ""]


def init(position: Array, logdensity_fn: Callable) -> MetropolisState:
    return MetropolisState(position, logdensity_fn(position))
