"""Saved fits keep their knots, centres, scales, contrasts and clusters in any later release."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bqr_jax as bqr
from bqr_jax.results.record import Fit
from tests.paths import FIT_FORMATS, FORMATS
from tests.release.transforms import FITS, SINCE, results

# The fits are too short to have converged.
pytestmark = [
    pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning"),
    pytest.mark.xdist_group("release"),
]


def changed_tables(path, name):
    """The tables of the fit at `path` that are not what the release gave for `name`."""
    expected, changes = json.loads((FORMATS / f"{name}.json").read_text()), {}
    for table, found in results(bqr.load(path)).items():
        try:
            frames = pd.DataFrame(found), pd.DataFrame(expected[table])
            pd.testing.assert_frame_equal(*frames, rtol=1e-7, atol=1e-10)
        except AssertionError as error:
            changes[table] = str(error)
    return changes


@pytest.mark.parametrize(
    ("name", "version"),
    [(name, each) for name in FITS for each in FIT_FORMATS if each >= SINCE.get(name, 1)],
)
def test_a_released_fit_gives_the_releases_results(name, version):
    stem = f"version-{version}-{name}"
    assert changed_tables(FORMATS / f"{stem}.nc", stem) == {}


@pytest.mark.parametrize(("rank", "is_knot"), [(20, True), (10, False)])
def test_a_shifted_knot_is_caught(tmp_path, rank, is_knot):
    """Version 1 holds rows, not knots. The first knot is the 21st of the 61 values of x."""
    tree = xr.open_datatree(FORMATS / "version-1-bs-cluster.nc", engine="h5netcdf").load()
    columns = json.loads(tree["constant_data"].attrs["bqr_jax"])["frame"]["column"]
    x = tree["constant_data"][f"column_{columns.index({'name': 'x'})}"].values
    x[np.argsort(x)[rank]] += 1e-4
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    assert (
        "predict, posterior" in changed_tables(tmp_path / "fit.nc", "version-1-bs-cluster")
    ) == is_knot


@pytest.mark.parametrize(
    ("model", "field"),
    [
        ("uniform_mixture", "resolution"),
        ("dependent_mixture", "resolution"),
        ("polya_tree", "smooth"),
        ("joint", "resolution"),
        ("joint_planes", "resolution"),
        ("joint", "loose"),
        ("joint_planes", "loose"),
        ("density", "loose"),
    ],
)
def test_an_older_fit_keeps_the_papers_model(model, field):
    fit = Fit.of(bqr.load(FORMATS / f"version-1-{model}.nc"))
    assert getattr(fit.model.options, field) == 0


def test_a_loose_joint_fit_keeps_the_priors_that_it_was_made_with():
    fit = Fit.of(bqr.load(FORMATS / "version-6-loose.nc"))
    assert fit.model.priors == fit.posterior.attrs["priors"]
