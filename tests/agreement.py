"""Comparisons whose tolerances come from Monte Carlo error."""

import numpy as np

from bqr_jax.results.record import Fit
from tests.reference import mean_error, sd_error

# In standard errors. A right sampler passes a thousand such comparisons 99.3% of the time.
Z = 4.5


def columns(idata, name="beta"):
    values = chains(idata)[name].values
    return np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)


def assert_moments(draws, means, sds):
    for values, mean, sd in zip(draws, means, sds, strict=True):
        assert abs(values.mean() - mean) < Z * mean_error(values, np.inf)
        assert abs(values.std() - sd) < Z * sd_error(values, np.inf)


def assert_same_distribution(first, second):
    for a, b in zip(first, second, strict=True):
        assert abs(a.mean() - b.mean()) < Z * np.hypot(mean_error(a, np.inf), mean_error(b, np.inf))
        assert abs(a.std() - b.std()) < Z * np.hypot(sd_error(a, np.inf), sd_error(b, np.inf))


def sandwich_tolerance(*tables):
    """At worst a calibrated sd scales as a variance of the chains, with error sqrt(2 / size)."""
    return Z * np.sqrt(sum(2 / table["ess_bulk"].min() for table in tables))


def chains(idata):
    """The sampler's own draws."""
    return Fit.of(idata).working.posterior
