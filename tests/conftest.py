import os
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bqr_jax as bqr
from tests.reference import DATA

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """One folder of compiled code for a run. Workers start later, and so inherit the variable."""
    if "BQR_JAX_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="bqr-jax-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["BQR_JAX_CACHE"] = folder.name


@pytest.fixture(scope="session")
def public():
    def read(name):
        if not (DATA / f"{name}.csv").exists():
            pytest.skip(f"{name}.csv is not in {DATA}; set BQR_DATA to the folder that holds it")
        return pd.read_csv(DATA / f"{name}.csv")

    return read


def simulate():
    rng = np.random.default_rng(0)
    x, group = rng.uniform(0, 4, 240), rng.choice(["a", "b"], 240)
    y = 1 + x + (group == "b") + (0.5 + 0.25 * x) * rng.normal(size=240)
    columns = {"y": y, "x": x, "group": group, "limit": rng.uniform(1, 2, 240)}
    return pd.DataFrame(columns, index=[f"id{i}" for i in range(240)])


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="session")
def laplace():
    return bqr.fit("y ~ x + group", simulate(), quantiles=[0.25, 0.5, 0.75], seed=0)


@pytest.fixture(scope="session")
def tobit():
    formula = "censored(y, left=limit, right=5.5) ~ x + group"
    return bqr.fit(formula, simulate(), quantiles=[0.4, 0.7], model="tobit", seed=0)


JOINT_MODELS = [
    pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("joint", "joint_planes")
]


def joint_fit(name, data, **options):
    defaults = {"quantiles": [0.1, 0.5, 0.9], "seed": 0}
    return bqr.fit("y ~ x + group", data, model=name, **defaults | options)


@pytest.fixture(scope="session", params=JOINT_MODELS)
def joint(request):
    return joint_fit(request.param, simulate())


MIXTURES = [
    pytest.param(name, marks=pytest.mark.xdist_group(name))
    for name in ("laplace_mixture", "uniform_mixture", "dependent_mixture")
]


def mixture_fit(model, data, **options):
    return bqr.fit("y ~ x + group", data, model=model, **{"seed": 0} | options)


@pytest.fixture(scope="session", params=MIXTURES)
def mixture(request):
    """A short fit, since a default one takes several times as long."""
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        return mixture_fit(request.param, simulate(), chains=2, draws=200, warmup=100)
