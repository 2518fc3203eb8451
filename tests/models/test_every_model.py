"""What every model must do: open whole in a new process, run in a batch, and lower for CUDA."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes

import bqr_jax as bqr
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.models.registry import MODELS, names_with
from bqr_jax.plot.canvas import Sheets
from tests.batch.test_many import assert_identical
from tests.paths import ROOT
from tests.sampling.test_devices import assert_lowers_for_cuda, record_programs

pytestmark = pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
NEW = {"x": [1.0, 3.0], "limit": [1.4, 1.6]}
# The pictures that a model has nothing to draw in, and so refuses.
REFUSED = {
    "laplace": {"density", "survival", "tail_mean", "worm"},
    "tobit": {"density", "survival", "tail_mean", "worm"},
    "joint": {"error_density"},
    "joint_planes": {"error_density"},
    "density": {"error_density", "coefficients"},
    "distributional": {"error_density", "coefficients"},
}


def tables(idata):
    found = {
        "summary": bqr.summary(idata),
        "predict": bqr.predict(idata, NEW),
        "density": bqr.density(idata, NEW, [2.5, 4], quantile=0.5),
        "compare": bqr.compare({"only": idata})[["elpd_loo", "se", "check_loss"]],
    }
    return {name: table.to_numpy(float).tolist() for name, table in found.items()}


def pictures(idata):
    """Whether each picture has data in every panel, or None if it is refused."""
    drawn = {}
    for name in bqr.plot.__all__:
        given = [{"only": idata} if name == "comparison" else idata, *["x"] * (name == "decompose")]
        try:
            axes = np.ravel(getattr(bqr.plot, name)(*given, ax=Sheets()))
        except bqr.InputError:
            drawn[name] = None
            continue
        assert all(isinstance(ax, Axes) and ax.get_xlabel() for ax in axes)
        drawn[name] = all(np.isfinite(ax.dataLim.bounds).all() for ax in axes)
    return drawn


def main(folder):
    warnings.simplefilter("ignore", bqr.FitWarning)
    idata = bqr.load(folder / "fit.nc")
    bqr.report(idata, folder / "fit.html")
    print(json.dumps([tables(idata), pictures(idata)]))


every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in MODELS]
)


def arguments(name):
    formula = "censored(y, right=5.5) ~ x + limit" if name == "tobit" else "y ~ x + limit"
    model = bqr.models.DependentMixture(covariate="x") if name == "dependent_mixture" else name
    return {"formula": formula, "model": model, "chains": 2, "draws": 50, "warmup": 50, "seed": 0}


@pytest.mark.slow
@every_model
def test_a_batch_holds_each_group_as_if_alone_and_lowers_for_cuda(
    name, data, tmp_path, monkeypatch
):
    programs, short = record_programs(monkeypatch), arguments(name) | {"draws": 10, "warmup": 0}
    sites = {"full": data, "short": data[:-9].assign(y=data.y + 1), "flat": data.assign(y=1)}
    table = pd.concat(sites, names=["site"]).reset_index("site")
    fits = bqr.fit_many(data=table, by="site", out=tmp_path, **short)
    assert (list(fits), list(fits.failures)) == (["full", "short"], ["flat"])
    pd.testing.assert_frame_equal(fits.summary().loc["short"], bqr.summary(fits["short"]))
    pd.testing.assert_frame_equal(bqr.load(tmp_path).summary(), fits.summary())

    lone = bqr.fit_many(data=table[table.site == "short"], by="site", **short)
    assert_identical(lone["short"], fits["short"])
    seed = int(fits["short"]["posterior"].attrs["seed"])
    alone = bqr.fit(data=sites["short"], **short | {"seed": seed})
    # Those sample a batch in a way of their own, which `tests/batch/test_many.py` checks.
    if name not in ("laplace", "tobit"):
        assert_identical(alone, fits["short"])

    assert programs
    for program, given in list(programs):
        assert_lowers_for_cuda(program, given)


@pytest.mark.slow
@every_model
def test_a_saved_fit_is_whole_in_a_new_process(name, data, tmp_path):
    idata = bqr.fit(data=data, **arguments(name))
    bqr.save(idata, tmp_path / "fit.nc")

    command = [sys.executable, "-m", __name__, tmp_path]
    found, drawn = json.loads(subprocess.check_output(command, cwd=ROOT))
    for table, expected in tables(idata).items():
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found[table], expected, rtol=1e-9)
    refused = {"smooths", "groups", "decompose", *REFUSED.get(name, ())}
    assert drawn == {plot: None if plot in refused else True for plot in drawn}

    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert f"<code>{name}</code>" in page
    assert page.count("<img ") >= 10
    assert "left out" not in page
    long_table = page[page.index("<details") :]
    assert long_table.count("<tr") == 1 + len(bqr.summary(idata, quantiles=_shown(name)))
    # A hundred draws cannot be worth the four hundred that are needed.
    assert "Not yet." in page


def _shown(name):
    if name == "distributional":
        return [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
    return [0.05, 0.25, 0.5, 0.75, 0.95] if name in names_with(HasAllQuantiles) else None


if __name__ == "__main__":
    main(Path(sys.argv[1]))
