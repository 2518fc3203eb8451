"""A released fit keeps the meaning that its formula had, where that was not R's.

The release wrote these files from `transforms._rows()`, with 2 chains of 10 draws.
"""

import pytest

import bqr_jax as bqr
from bqr_jax.results.record import Fit
from tests.paths import FORMATS
from tests.release.test_transforms import changed_tables, pytestmark  # noqa: F401


@pytest.mark.parametrize(
    ("stem", "term"),
    [("version-6-numpy-linear", "I(z > 15):x"), ("version-6-numpy-terms", "log(z, x)")],
)
def test_a_released_formula_keeps_its_meaning_when_saved_again(tmp_path, stem, term):
    idata = bqr.load(FORMATS / f"{stem}.nc")
    assert term in Fit.of(idata).design.terms
    bqr.save(idata, tmp_path / "fit.nc")
    assert changed_tables(tmp_path / "fit.nc", stem) == {}
