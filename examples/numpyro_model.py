"""A quantile regression with random intercepts and censoring, as your own NumPyro model.

Run it with: python examples/numpyro_model.py

The errors here are asymmetric Laplace, as the model says. On real data they are not, and then
these raw posterior intervals are usually too narrow; see docs/intervals.md.
"""

import jax
import numpy as np
import numpyro
from numpyro import diagnostics, distributions, infer

from bqr_jax.distributions import AsymmetricLaplace

QUANTILE, GROUPS, LIMIT = 0.75, 20, 3.5
TRUTH = {"intercept": 1.0, "slope": 2.0, "group_sd": 0.8, "sigma": 0.3}


def simulate(rows: int = 400, seed: int = 0) -> dict[str, np.ndarray]:
    """Rows in groups, from an instrument that reads no higher than `LIMIT`."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=rows), np.arange(rows) % GROUPS
    intercepts = rng.normal(TRUTH["intercept"], TRUTH["group_sd"], GROUPS)
    above, below = rng.exponential(TRUTH["sigma"], (2, rows))
    y = intercepts[group] + TRUTH["slope"] * x + above / QUANTILE - below / (1 - QUANTILE)
    return {"x": x, "group": group, "y": np.minimum(y, LIMIT)}


def model(x: np.ndarray, group: np.ndarray, y: np.ndarray) -> None:
    intercept = numpyro.sample("intercept", distributions.Normal(0, 5))
    slope = numpyro.sample("slope", distributions.Normal(0, 5))
    group_sd = numpyro.sample("group_sd", distributions.HalfNormal(2))
    sigma = numpyro.sample("sigma", distributions.HalfNormal(2))
    with numpyro.plate("groups", GROUPS):
        intercepts = numpyro.sample("intercepts", distributions.Normal(intercept, group_sd))

    response = AsymmetricLaplace(intercepts[group] + slope * x, sigma, QUANTILE)
    numpyro.sample("y", response.mask(y < LIMIT), obs=y)
    numpyro.factor("censored", (y >= LIMIT) * response.log_interval_prob(LIMIT, np.inf))


@jax.jit
def sample(key: jax.Array, data: dict[str, np.ndarray]) -> dict[str, jax.Array]:
    """Draws of the parameters in `TRUTH`, by chain and draw."""
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(key, **data)
    draws = mcmc.get_samples(group_by_chain=True)
    return {name: draws[name] for name in TRUTH}


def main() -> None:
    diagnostics.print_summary(sample(jax.random.key(0), simulate()), prob=0.95)
    print("The truth:", TRUTH)


if __name__ == "__main__":
    main()
