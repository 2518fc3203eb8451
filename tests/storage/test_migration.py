"""Fits of formats 1 and 6 keep their rows and chains, and are calibrated as they load."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bqr_jax as bqr
from bqr_jax.calibration.posterior import calibrate
from bqr_jax.models.base import Settings
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.paths import FORMATS

pytestmark = pytest.mark.xdist_group("release")
WORKING = [
    *("1", "1-bs-cluster", "1-poly-contrasts", "1-laplace_mixture", "6", "6-cr-cc", "6-series"),
    *("6-survey", "6-terms", "6-shrunken"),
]


def stored(name):
    return xr.open_datatree(FORMATS / f"version-{name}.nc", engine="h5netcdf").load()


@pytest.mark.parametrize("name", WORKING)
def test_rows_and_chains_are_untouched_and_survive_another_save(name, tmp_path):
    before, idata = to_groups(stored(name)), bqr.load(FORMATS / f"version-{name}.nc")
    after = to_groups(idata)
    xr.testing.assert_identical(after["working_posterior"], before["posterior"])
    for group in ("observed_data", "constant_data", "sample_stats"):
        xr.testing.assert_equal(after[group], before[group])
    assert np.isfinite(after["posterior"]["beta"]).all()
    assert not after["posterior"]["beta"].equals(before["posterior"]["beta"])

    bqr.save(idata, tmp_path / "again.nc")
    for group, again in to_groups(bqr.load(tmp_path / "again.nc")).items():
        xr.testing.assert_identical(again, after[group])


@pytest.mark.parametrize("name", ["1-cr-cc", "6-bs-cluster", "6-series", "6-survey", "6-terms"])
def test_each_new_estimate_lies_in_the_releases_interval(name):
    tables = json.loads((FORMATS / f"version-{name}.json").read_text())
    before = pd.DataFrame(tables["summary, calibrated"])
    after = bqr.summary(bqr.load(FORMATS / f"version-{name}.nc")).reset_index()
    assert after["mean"].between(before["lower"], before["upper"]).all()


def test_stored_chains_are_calibrated_as_a_new_fits_were(laplace):
    fit = Fit.of(laplace)
    groups, _ = calibrate(fit.model, fit.working.groups, Settings(1, 1, 0, 0, False))
    xr.testing.assert_identical(groups["posterior"], fit.posterior)


def test_an_older_fit_that_was_not_opened_by_load_is_refused():
    with pytest.raises(bqr.InputError, match=r"format 6\. Open its file with bqr\.load"):
        bqr.summary(stored("6"))


def test_a_saved_selection_still_opens(tmp_path):
    stored("6").isel(quantile=0).to_netcdf(tmp_path / "one.nc", engine="h5netcdf")
    assert bqr.load(tmp_path / "one.nc")["posterior"]["beta"].dims == ("chain", "draw", "term")


def test_a_joint_fit_keeps_the_default_priors_that_it_was_made_with():
    idata = bqr.load(FORMATS / "version-6-loose.nc")
    assert Fit.of(idata).model.priors == idata["posterior"].attrs["priors"]
