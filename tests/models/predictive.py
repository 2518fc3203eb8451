"""A check that the tests of several families share."""

import numpy as np

import bqr_jax as bqr
from tests.agreement import Z


def assert_draws_follow_the_distribution_function(idata, rows):
    y = bqr.sample_predictive(idata, rows, seed=0)["predictions"]["y"]
    expected = bqr.cdf(idata, rows, [3.0])["mean"].to_numpy()
    error = np.sqrt(expected * (1 - expected) / y[..., 0].size)
    assert (np.abs((y <= 3).mean(["chain", "draw"]) - expected) < Z * error).all()
