"""Each model's posterior is the same however its chains and groups are placed on devices.

Virtual CPU devices stand in for GPUs, and are made to take the paths that GPUs would.

`validation/placement.py` is the long run.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.results.record import Fit
from bqr_jax.sampling import chains, devices, direct, lanes
from tests.models.cases import FAILURE, gap

DEVICES, _LENGTHS = 2, {"draws": 300, "warmup": 150}


class Found(NamedTuple):
    """Distances are in standard errors from a plain fit. The rest must all hold."""

    sharded: float
    batched: float
    were_chains_sharded: bool
    were_groups_sharded: bool
    is_independent: bool

    @property
    def is_sound(self) -> bool:
        return max(self[:2]) < FAILURE and all(self[2:])


def groups(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(count), 64 - 3 * np.arange(count))
    x = rng.uniform(0, 2, len(group))
    return pd.DataFrame(
        {"group": group, "x": x, "y": 1 + (1 + group) * x + rng.normal(size=len(x))}
    )


@contextmanager
def as_on_gpus() -> Iterator[None]:
    """With two lanes, since a CPU would pay for each of a GPU's many."""
    with (
        mock.patch.object(devices, "is_cpu", lambda: False),
        mock.patch.object(direct, "width", lambda *_: 2),
    ):
        yield


@contextmanager
def devices_of(module: Any, name: str) -> Iterator[set]:
    """Where the results of a compiled function were made."""
    seen, function = set(), getattr(module, name)

    def watched(*arguments: Any) -> Any:
        results = function(*arguments)
        seen.update(jax.tree.leaves(results)[0].devices())
        return results

    with mock.patch.object(module, name, watched):
        yield seen


def _summarised(idata: Any) -> np.ndarray:
    fit = Fit.of(idata)
    rows = fit.model.summarised(fit.draws(0.5)).values()
    return np.array([draws.reshape(4, -1).T for draws in rows])


def check(name: str) -> Found:
    formula = "censored(y, left=0.5) ~ x" if name == "tobit" else "y ~ x"
    data, options = groups(4), {"model": name, "seed": 0, "progress": False} | _LENGTHS
    rows = data[data["group"] == 1]
    plain = _summarised(bqr.fit(formula, rows, device=jax.devices()[0], **options))
    with as_on_gpus(), devices_of(chains, "run_chunk") as for_chains:
        sharded = [bqr.fit(formula, rows, **options | {"seed": 1})]
        if name == "laplace":
            # Under the default prior it took a lane, which has one device.
            flat = {"seed": 2, "model": bqr.models.Laplace(prior="flat")}
            sharded.append(bqr.fit(formula, rows, **options | flat))
    # Small groups of the other models stay on the CPU's devices.
    has_lanes = name in ("laplace", "tobit")
    program = (lanes, "across") if has_lanes else (chains, "run_chunk")
    with as_on_gpus() if has_lanes else nullcontext():
        with devices_of(*program) as for_groups:
            batched = _summarised(bqr.fit_many(formula, data, by="group", **options)[1])
        lone = _summarised(bqr.fit_many(formula, rows, by="group", **options)[1])
    return Found(
        max(gap(plain, _summarised(each)) for each in sharded),
        gap(plain, batched),
        *(len(seen) == DEVICES for seen in (for_chains, for_groups)),
        np.array_equal(lone, batched),
    )


if __name__ == "__main__":
    # The number of devices is fixed when JAX starts, so the test needs a process of its own.
    warnings.simplefilter("ignore", bqr.FitWarning)
    for model in sys.argv[1:]:
        found = check(model)
        print(f"{model} is sound: {found.is_sound}. {found}")
