"""Our vectorised effective sizes and R-hat are ArviZ's."""

import arviz as az
import numpy as np
import pytest
from scipy import signal

from bqr_jax.sampling.convergence import convergence


def chains(count, length):
    """Independent, slow, antithetic, heavily tied, shifted and unevenly spread draws."""
    noise = np.random.default_rng(0).normal(size=(count, length))
    slow, antithetic = (signal.lfilter([1], [1, -rho], noise) for rho in (0.95, -0.6))
    index = np.arange(count)[:, None]
    return np.dstack([noise, slow, antithetic, slow.round(), noise + index, noise * (1 + index)])


@pytest.mark.parametrize(("count", "length"), [(4, 1000), (2, 50), (3, 334), (4, 10)])
def test_they_equal_arviz(count, length):
    draws = chains(count, length)
    sizes, tails, r_hats = convergence(draws)
    each = np.moveaxis(draws, -1, 0)
    np.testing.assert_allclose(sizes, [float(az.ess(x, method="bulk")) for x in each], rtol=1e-9)
    # The tails' indicators are transformed in single precision.
    expected = [float(az.ess(x, method="tail", prob=(0.05, 0.95))) for x in each]
    np.testing.assert_allclose(tails, expected, rtol=1e-4)
    np.testing.assert_allclose(r_hats, [float(az.rhat(x, method="rank")) for x in each], rtol=1e-9)


def test_a_quantity_with_no_diagnostics_spoils_no_other():
    draws = chains(4, 200)
    spoilt = draws.copy()
    spoilt[0, 0, 0], spoilt[..., 2] = np.nan, 1
    (sizes, tails, r_hats), expected = convergence(spoilt), convergence(draws)
    assert np.isnan([sizes[0], tails[0], r_hats[0], r_hats[2]]).all()
    np.testing.assert_allclose(
        [sizes[1::2], tails[1::2], r_hats[1::2]], np.array(expected)[:, 1::2]
    )
