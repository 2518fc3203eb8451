"""Sample Engel's median regression with a BlackJAX sampler of your choice, and check it by `fit`.

Run it with: python examples/blackjax_sampler.py
"""

from functools import partial
from importlib.resources import files

import blackjax
import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr

FORMULA = "foodexp ~ income"

# The posterior of a position is close to standard normal, so these need no tuning.
SAMPLERS = {
    "nuts": lambda fn, size: blackjax.nuts(fn, step_size=0.5, inverse_mass_matrix=np.ones(size)),
    "mala": lambda fn, size: blackjax.mala(fn, step_size=0.5),
    "random_walk": lambda fn, size: blackjax.additive_step_random_walk.normal_random_walk(fn, 1.0),
}
SAMPLER = "nuts"  # the one line to change


def engel() -> pd.DataFrame:
    return pd.read_csv(files("bqr_jax") / "data" / "engel.csv")


def sample(
    data: pd.DataFrame, sampler: str = SAMPLER, chains: int = 4, draws: int = 4000, seed: int = 0
) -> dict[str, np.ndarray]:
    """Draws of `beta` and `sigma` in the data's units, by chain and draw."""
    logdensity_fn, start, to_parameters = bqr.log_density(FORMULA, data, quantile=0.5)
    algorithm, warmup = SAMPLERS[sampler](logdensity_fn, len(start)), 500
    run_chain = partial(
        blackjax.util.run_inference_algorithm,
        inference_algorithm=algorithm,
        num_steps=warmup + draws,
        initial_position=start,
        transform=lambda state, info: state.position,
    )
    with jax.enable_x64(True):
        _, positions = jax.jit(jax.vmap(run_chain))(jax.random.split(jax.random.key(seed), chains))
        return to_parameters(positions[:, warmup:])


def main() -> None:
    data = engel()
    beta = sample(data)["beta"]
    # Calibration is `fit`'s own work, so it is the raw posterior that should agree.
    table = bqr.summary(bqr.fit(FORMULA, data, seed=0), interval="posterior")[["mean", "sd"]]
    table[f"{SAMPLER} mean"], table[f"{SAMPLER} sd"] = beta.mean((0, 1)), beta.std((0, 1))
    print(table.round(3))


if __name__ == "__main__":
    main()
