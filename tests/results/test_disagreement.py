"""The one check of every structured model, on planes whose distance from the truth is known."""

import numpy as np
import pytest
from scipy import stats

from bqr_jax.models import UniformMixture, registry
from bqr_jax.models.datasets import by_chain
from bqr_jax.results import disagreement
from bqr_jax.results.record import Fit

ROWS, DRAWS = 400, 400


def normal_fit(rng, quantile, bias=0.0):
    """The exact posterior of a regression with standard normal errors, moved by `bias`."""
    matrix = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    data = {"x": matrix[:, 1], "y": matrix.sum(axis=1) + rng.normal(size=ROWS)}
    mean = np.linalg.lstsq(matrix, data["y"])[0] + [stats.norm.ppf(quantile), bias]
    beta = rng.multivariate_normal(mean, np.linalg.inv(matrix.T @ matrix), DRAWS)
    coords = {"quantile": [quantile], "term": ["Intercept", "x"]}
    posterior = by_chain({"beta": (("quantile", "term"), beta[:, None])}, coords, 1)
    return Fit(
        {"posterior": posterior}, registry.prepare(UniformMixture(resolution=0), "y ~ x", data)
    )


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_a_right_posterior_has_gaps_of_the_stated_variance(quantile):
    rng, count = np.random.default_rng(0), 150
    found = [disagreement.gaps(normal_fit(rng, quantile), quantile) for _ in range(count)]
    sizes, variances = np.transpose(found, (1, 0, 2))
    # Least squares leaves the share 1 - phi^2 / (tau (1 - tau)) of a quantile's variance.
    expected = 1 - stats.norm.pdf(stats.norm.ppf(quantile)) ** 2 / (quantile * (1 - quantile))
    assert abs((sizes**2 - variances).mean(axis=0) / stats.sem(sizes**2 - variances)).max() < 4
    assert abs((sizes**2).mean(axis=0) - expected).max() < 4 * stats.sem(sizes**2).max()


def test_a_biased_slope_is_named_and_a_right_one_is_not():
    def warnings(bias):
        return list(disagreement.warnings(normal_fit(np.random.default_rng(1), 0.5, bias)))

    assert not warnings(0)
    (message,) = warnings(0.25)
    assert "'x' at 0.5 by" in message


def test_copies_of_a_rounded_row_count_as_separate_rows():
    values = np.arange(-2.0, 3)
    data = {"y": values, "copies": [2000] * 5}
    model = registry.prepare(UniformMixture(resolution=1), "y ~ 1", data, "copies")
    beta, coords = np.zeros((DRAWS, 1, 1)), {"quantile": [0.5], "term": ["Intercept"]}
    posterior = by_chain({"beta": (("quantile", "term"), beta)}, coords, 1)
    _, variances = disagreement.gaps(Fit({"posterior": posterior}, model), 0.5)
    # A fifth of the rows lie across the plane, and so carry a fifth of the signs' variance.
    np.testing.assert_allclose(variances, 0.8, atol=4 * 0.2 * np.sqrt(2 / DRAWS))
