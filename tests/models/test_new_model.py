"""The model that `docs/development.md` adds in one file gets all that the built-in ones have."""

import importlib
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.models.registry import MODELS
from tests.agreement import assert_moments, columns
from tests.conftest import simulate
from tests.paths import ROOT

pytestmark = pytest.mark.xdist_group(__name__)
TAU = 0.8


@pytest.fixture(scope="module")
def idata():
    example = importlib.import_module("examples.new_model")
    model = example.NormalErrors(prior="flat", scale=1e3)
    # The rows' spread changes with x, which this model does not allow.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit disagrees")
        fitted = bqr.fit("y ~ x", simulate(), quantiles=TAU, model=model, seed=0)
    yield fitted
    del MODELS["normal"], sys.modules[example.__name__]


def test_the_posterior_is_the_exact_one(idata):
    """With priors this wide, sigma**-2 is gamma, and the mean's line is normal given it."""
    data = simulate()
    matrix = np.column_stack([np.ones(len(data)), data.x])
    estimate, (squares,), *_ = np.linalg.lstsq(matrix, data.y)
    variance = stats.invgamma((len(data) - 3) / 2, scale=squares / 2)
    mean = variance.expect(np.sqrt)
    spread, shift = variance.mean() - mean**2, stats.norm.ppf(TAU) * np.array([1, 0])
    variances = variance.mean() * np.diag(np.linalg.inv(matrix.T @ matrix)) + shift**2 * spread
    assert_moments(columns(idata), estimate + shift * mean, variances**0.5)
    assert_moments(columns(idata, "sigma"), [mean], [spread**0.5])


def test_results_and_files_work(idata, tmp_path):
    new = {"x": [2.0]}
    fitted = bqr.predict(idata, new)["mean"].item()
    inverse = bqr.percentiles(idata, new, TAU)
    assert inverse["lower"].item() < fitted < inverse["upper"].item()
    data, beta, sigma = (
        simulate(),
        *(idata["posterior"][x].values[0, 0, 0] for x in ("beta", "sigma")),
    )
    means = beta[0] + beta[1] * data.x - stats.norm.ppf(TAU) * sigma
    found = bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, 0]
    np.testing.assert_allclose(found, stats.norm.logpdf(data.y, means, sigma))
    bqr.save(idata, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.summary(bqr.load(tmp_path / "fit.nc")), bqr.summary(idata))
    prior = bqr.sample_prior("y ~ x", simulate(), model="normal", seed=0)["prior"]
    assert (prior["sigma"] > 0).all()


def test_the_page_shows_the_example_as_it_is():
    page, code = (
        (ROOT / name).read_text(encoding="utf-8")
        for name in ("docs/development.md", "examples/new_model.py")
    )
    assert code[code.index("@dataclass") :] in page
