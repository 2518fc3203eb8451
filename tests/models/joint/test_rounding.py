"""The joint models take responses as rounded where a heap of them would trap the chains."""

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.models import registry
from bqr_jax.sampling.runtime import float64


def crash_test(count=120):
    """The response rests on a few values until a blow, and then swings widely."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, count)
    swing = -60 * np.sin(3 * (x - 1)) * np.exp(1 - x / 2) + 20 * rng.normal(size=count)
    return pd.DataFrame({"x": x, "y": np.where(x < 1, rng.choice([-2.7, -1.3, 0], count), swing)})


def resolution(data, weights=None, **options):
    return registry.prepare(bqr.models.Joint(**options), "y ~ x", data, weights).options.resolution


def test_only_a_heap_is_rounded_by_default(data):
    assert resolution(crash_test()) > 2.7
    assert resolution(crash_test(), resolution=0) == 0
    assert resolution(data) == resolution(data.round(1)) == 0
    assert resolution(data.assign(y=data["y"].round())) == 1


def test_weights_and_units_change_the_resolution_as_copies_and_units_would():
    data, weights = crash_test(), np.resize([1, 2, 3], 120)
    copies = data.loc[data.index.repeat(weights)]
    assert resolution(data, weights) == pytest.approx(resolution(copies))
    assert resolution(data * 100) == pytest.approx(100 * resolution(data))


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_a_rounded_row_counts_as_its_interval_does():
    base = bqr.models.StudentT(df=5, scale=30)
    found = []
    for formula, width in (("y ~ x", 4), ("interval(y - 2, y + 2) ~ x", 0)):
        options = bqr.models.Joint(base=base, resolution=width, loose=False)  # one prior for both
        model = registry.prepare(options, formula, crash_test())
        prior = bqr.sample_prior("y ~ x", crash_test(), model=options, draws=20, seed=0)["prior"]
        with float64():
            draws = model.reader(getattr(prior, "dataset", prior))(0.5)
            found.append(model.log_likelihood(draws, slice(None)))
    np.testing.assert_allclose(found[0], found[1] - np.log(4))


@pytest.mark.slow
@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_a_heap_converges():
    idata = bqr.fit("y ~ x", crash_test(), quantiles=[0.1, 0.5, 0.9], model="joint", seed=0)
    assert bqr.summary(idata)["r_hat"].max() <= 1.01
    assert "rounded to" in idata["posterior"].attrs["priors"]
