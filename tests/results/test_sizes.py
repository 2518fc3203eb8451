"""Results too large to hold are refused before they are begun."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from tests.conftest import simulate

pytestmark = pytest.mark.xdist_group("laplace")
MANY = pd.DataFrame({"x": np.linspace(0, 4, 300_000), "group": pd.Categorical(["a"] * 300_000)})
LARGE = bqr.models.UniformMixture(components=256)


def fit(**options):
    return bqr.fit("y ~ x + group", simulate(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: fit(draws=10**9), "The draws would hold 32,000,000,000 numbers"),
        (lambda _: fit(draws=10**6, model=LARGE), "The draws would hold"),
        (lambda _: fit(chains=10**6), "1,000,000 chains, and the limit is 1,024"),
        (lambda _: fit(quantiles=np.linspace(0.1, 0.9, 10**5)), "100,000 quantiles"),
        (lambda _: bqr.sample_prior("y ~ x", simulate(), draws=10**7), "The draws would hold"),
        (lambda idata: bqr.predict(idata, MANY, draws=True), "3,600,000,000 numbers"),
        (lambda idata: bqr.sample_predictive(idata, MANY), "3,600,000,000 numbers"),
        (
            lambda idata: bqr.density(idata, MANY, np.linspace(0, 5, 1000), quantile=0.5),
            "300,000,000 rows",
        ),
    ],
)
def test_refusals_take_no_memory(laplace, call, message):
    tracemalloc.start()
    try:
        with pytest.raises(bqr.InputError, match=message):
            call(laplace)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
