"""Sample with a sweep that has nothing to tune, except how many of its draws to pass over."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.sampling import pacing
from bqr_jax.sampling.chains import Chains, Step
from bqr_jax.sampling.convergence import normal_scores

_STAGES = (1 / 3, 1 / 3, 1 / 3)
_FIRST_THINNING = 4


def sample(
    sweep: Step,
    data: Any,
    states: Any,
    watch: Callable[[Any], Float[np.ndarray, "chain draw d"]],
    chains: Chains,
    warmup: int,
    draws: int,
    most_thinning: int,
) -> tuple[Any, int]:
    """Give the sweep's records and their thinning, which is what `watch` of them needs to mix."""

    def run(states: Any, length: int, thinning: int) -> tuple[Any, Any]:
        return chains.run_apart(sweep, states, data, length, thinning)

    def slowness(records: Any) -> float:
        # As in R-hat, a quantity's spread must mix as well as its place, and outliers hide neither.
        values = watch(records)
        both = np.dstack([values, np.abs(values - np.median(values, axis=(0, 1)))])
        return pacing.slowness(np.moveaxis(normal_scores(np.moveaxis(both, -1, 0))[0], 0, -1))

    thinning = min(_FIRST_THINNING, most_thinning)
    for stage, length in enumerate(pacing.stages(warmup, _STAGES)):
        states, records = run(states, length, thinning)
        if stage > 0:
            thinning = pacing.next_thinning(thinning, slowness(records), most_thinning)
    return pacing.until_brisk(run, slowness, states, chains, draws, thinning, most_thinning)
