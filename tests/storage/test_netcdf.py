"""A saved fit is the whole fit, in any process and any later release."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bqr_jax as bqr
from bqr_jax.models import InverseGamma, Laplace, Lasso, Normal
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import FORMAT_VERSION, Fit
from tests.disks import files_of_at_most
from tests.paths import FIT_FORMATS, FORMATS, ROOT
from tests.release.transforms import central

NEW = {"x": [0.5, 3.0], "group": ["b", "a"], "limit": [1.0, 2.0]}


def everything(idata):
    """The result of every function of a fit, as lists of numbers."""
    tables = {
        "summary": bqr.summary(idata).iloc[:, :5],
        "predict": bqr.predict(idata, NEW),
        "density": bqr.density(idata, NEW, [2.5, 4], quantile=central(idata)),
        "cdf": bqr.cdf(idata, NEW, [2.5, 4], quantile=central(idata)),
        "evidence": bqr.evidence(idata),
        "log_likelihood": bqr.log_likelihood(idata)["log_likelihood"]["y"][0, 0, 0, :5],
        "predictive": bqr.sample_predictive(idata, seed=0)["posterior_predictive"]["y"][
            0, 0, 0, :5
        ],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


@pytest.mark.slow
def test_in_a_new_process(tobit, tmp_path):
    bqr.save(tobit, tmp_path / "fit.nc")
    code = (
        "import json, sys, bqr_jax; from tests.storage.test_netcdf import everything; "
        "print(json.dumps(everything(bqr_jax.load(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, tmp_path / "fit.nc"]
    found = json.loads(subprocess.check_output(command, cwd=ROOT))
    for name, expected in everything(tobit).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-9)


@pytest.mark.parametrize("version", FIT_FORMATS)
def test_every_format_version_opens_whole(version):
    found = everything(bqr.load(FORMATS / f"version-{version}.nc"))
    expected = json.loads((FORMATS / f"version-{version}.json").read_text())
    # The evidence and the predictive draws use random numbers, which NumPy is free to change.
    for name in ("density", "cdf", "log_likelihood"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)
    (estimate, error), (before, error_before) = found["evidence"], expected["evidence"]
    assert abs(estimate - before) < 4.5 * np.hypot(error, error_before)


@pytest.mark.parametrize(
    "prior", [Lasso({"flag": 1}, {"flag": 2}), Normal(np.zeros(9), covariance=100 * np.eye(9))]
)
def test_transforms_levels_and_options_survive(data, tmp_path, prior):
    data = data.rename(columns={"x": "âge (years)"}).assign(
        band=pd.cut(data.limit, [1, 1.3, 1.6, 2]),
        flag=data.limit * 100 % 2 > 1,
        site=np.arange(240) // 4,
    )
    formula = (
        "y ~ bs(`âge (years)`, df=3) + C(group, contr.treatment('b')) + band + flag + scale(limit)"
    )
    model = Laplace(prior=prior, scale=InverseGamma(1, 1))
    idata = bqr.log_likelihood(bqr.fit(formula, data, model=model, cluster="site", seed=0))
    bqr.save(idata, tmp_path / "fit.nc")
    loaded = bqr.load(tmp_path / "fit.nc")
    assert type(loaded) is type(idata)
    assert Fit.of(loaded).model.options == model
    for name, group in to_groups(idata).items():
        xr.testing.assert_identical(to_groups(loaded)[name], group)
    pd.testing.assert_frame_equal(bqr.predict(loaded, data[:3]), bqr.predict(idata)[:3])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(240) // 2),
        pd.date_range("2020-01-01", periods=240),
        pd.date_range("2020-01-01", periods=240, tz="Europe/Paris"),
        pd.period_range("2000-01", periods=240, freq="M"),
        pd.MultiIndex.from_product([["u", "v"], range(120)]),
        pd.Index(["a", 1, None] * 80),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_survive(data, tmp_path, index):
    data = data.set_index(index)
    idata = bqr.fit("y ~ x + group", data, seed=0)
    bqr.save(idata, tmp_path / "fit.nc")
    found = bqr.predict(bqr.load(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(found, bqr.predict(idata, data))


def test_a_failed_save_leaves_the_old_file_whole(laplace, tmp_path):
    path = tmp_path / "fit.nc"
    bqr.save(laplace, path)
    before = path.read_bytes()
    with files_of_at_most(60_000), pytest.raises(OSError, match=r"fit\.nc: File too") as failure:
        bqr.save(laplace, path)
    assert failure.value.errno == errno.EFBIG
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_loaded_fit_can_replace_its_own_file(laplace, tmp_path):
    bqr.save(laplace, path := tmp_path / "fit.nc")
    bqr.save(bqr.load(path), path)
    pd.testing.assert_frame_equal(bqr.summary(bqr.load(path)), bqr.summary(laplace))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "Upgrade bqr-jax"),
        ({"formula": "y ~ I(open('made', 'w'))"}, "'open' is not on the list"),
        ({"options": {"class": "Popen", "fields": {}}}, "is damaged"),
        ({"terms": ["Intercept"]}, "was fitted with the terms"),
    ],
)
def test_altered_files_are_refused(laplace, tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    groups = to_groups(laplace)
    recipe = json.loads(groups["constant_data"].attrs["bqr_jax"]) | change
    groups["constant_data"] = groups["constant_data"].assign_attrs(bqr_jax=json.dumps(recipe))
    xr.DataTree.from_dict(groups).to_netcdf("fit.nc", engine="h5netcdf")
    with pytest.raises(bqr.InputError, match=message):
        bqr.load("fit.nc")
    assert not Path("made").exists()


def test_other_files_are_refused(laplace, tmp_path):
    with pytest.raises(bqr.InputError, match="no such file"):
        bqr.load(path := tmp_path / "fit.nc")
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bqr.InputError, match="not a bqr-jax fit"):
        bqr.load(path)
    bqr.save(laplace, path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(bqr.InputError, match="damaged"):
        bqr.load(path)
