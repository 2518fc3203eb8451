"""The sampler's prior is that of `model.py`, times the Jacobian of its coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bqr_jax.models import Gaussian, JointPlanes, registry
from bqr_jax.models.joint import index, model
from bqr_jax.models.joint.posterior import split
from tests.models.joint.agreement import typical
from tests.models.joint.calibration import CASES, Case

CASES = CASES | {"reference": Case(JointPlanes(base=Gaussian(0, 1), variance="reference"), 1)}
QUICK = ("joint, index, censored", "planes, censored")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_the_samplers_prior_is_the_models(name):
    rng = np.random.default_rng(0)
    bound = registry.bind(CASES[name].options, typical(CASES[name], rng, 20))
    target, is_index = bound.posterior(), isinstance(bound, index.IndexRegression)
    guess, prior, on_device = bound.guess(target), target.prior, jax.device_put

    def stated(position):
        """The quantities that the priors are stated on. The index keeps its length."""
        at = bound.family.unpack(position, on_device(target))[0]
        parts = [at.knots, at.amplitude**-2]
        parts += [at.location] * (prior.location is not None)
        parts += [at.scales**2] * (prior.variance is not None)
        parts += [at.tail_weight] * (prior.tail_sd is not None)
        if is_index:
            parts += [at.roughness, at.correlation, split(position, index.sizes(target)).direction]
        else:
            parts.append(jnp.exp(-at.roughness * model.LAG**2))
        return jnp.concatenate([jnp.ravel(each) for each in parts])

    @jax.jit
    def both(position):
        at, _, fast = bound.family.unpack(position, on_device(target))
        log_prior = model.index_log_prior if is_index else model.planes_log_prior
        plain = log_prior(at, target.geometry.grid.knots, prior)
        return fast, plain + jnp.linalg.slogdet(jax.jacfwd(stated)(position))[1]

    positions = guess.colour(0.5 * rng.normal(size=(4, len(guess.mean))))
    with jax.enable_x64(True):
        fast, plain = np.transpose([both(each) for each in positions])
    if is_index and len(direction := split(positions.T, index.sizes(target)).direction):
        radius = np.linalg.norm(direction, axis=0)
        plain += stats.lognorm.logpdf(radius, 0.2) - (len(direction) - 1) * np.log(radius)
    assert np.ptp(fast - plain) < 1e-5 < 0.1 < np.ptp(fast)
