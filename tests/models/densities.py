"""Compare `bqr.log_density` with a density of the parameters that an oracle states."""

import jax
import numpy as np

_STEP = 1e-5


def density_gaps(target, free, expected, count=4, spread=0.3):
    """The range of our log density less the oracle's, and the range of ours, over some positions.

    `free` takes draws to the columns that the oracle's density `expected` is of. Its Jacobian is
    found by central differences, whose error is far below any wrong term of a density.
    """
    size = len(target.initial_position)
    positions = spread * np.random.default_rng(0).normal(size=(count, size))
    positions[0] = target.initial_position
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(jax.vmap(target.logdensity_fn))(positions))
    nearby = positions[:, None, None] + _STEP * np.stack([np.eye(size), -np.eye(size)])
    ends = free(target.to_parameters(nearby.reshape(-1, size))).reshape(count, 2, size, size)
    log_jacobians = np.linalg.slogdet((ends[:, 0] - ends[:, 1]) / (2 * _STEP))[1]
    assert np.isfinite(ours).all()
    return np.ptp(ours - expected(target.to_parameters(positions)) - log_jacobians), np.ptp(ours)


def side_by_side(*arrays):
    """One row per draw."""
    return np.hstack([each.reshape(len(each), -1) for each in arrays])


def sticks(weights):
    """Each weight but the last, as a share of what the earlier ones left."""
    return (weights / weights[..., ::-1].cumsum(axis=-1)[..., ::-1])[..., :-1]
