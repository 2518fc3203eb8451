"""Each model's posterior is the same however its chains and groups are placed on devices.

Virtual CPU devices stand in for GPUs, and are made to take the paths that GPUs would.

    JAX_NUM_CPU_DEVICES=2 python -m validation.placement [MODEL ...]
"""

import sys
import warnings

import jax

import bqr_jax as bqr
from bqr_jax.models.registry import MODELS
from models.report import heading, show
from tests.sampling.placement import DEVICES, check


def main(names: list[str]) -> int:
    if jax.device_count() != DEVICES:
        raise SystemExit(f"This needs {DEVICES} devices. Set JAX_NUM_CPU_DEVICES={DEVICES}.")
    warnings.simplefilter("ignore", bqr.FitWarning)
    heading("Model", "Chains sharded", "In a batch", "Every device used", "Same draws alone")
    failures = 0
    for name in names or MODELS:
        found = check(name)
        answers = ("yes" if holds else "NO" for holds in (all(found[2:4]), found.is_independent))
        show(f"`{name}`", f"{found.sharded:.1f}", f"{found.batched:.1f}", *answers)
        failures += not found.is_sound
    return failures


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
