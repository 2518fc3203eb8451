"""A batch that is stopped resumes, on this machine or a cluster, and its folder opens later."""

import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.batch import chunk
from bqr_jax.cli import main
from bqr_jax.data import splitting
from bqr_jax.data.design import RowOptions
from tests.batch.test_many import FORMULA, assert_identical, many, sites
from tests.paths import FORMATS, ROOT

pytestmark = pytest.mark.xdist_group("batches")
SIZES = range(100, 112)


def killed_while_writing(out):
    """The third chunk is half written when the process dies."""
    written, savez = [], np.savez

    def dying(file, **arrays):
        savez(file, **arrays)
        written.append(file)
        if len(written) == 3:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    np.savez = dying
    many(sites(SIZES), out=out, memory=0.01, seed=None)


@pytest.fixture
def fitted(monkeypatch):
    """The keys of the groups that are fitted from now on."""
    keys, pool = [], chunk.Pool

    def recording(split, kind):
        keys.extend(member.key for member in split.members)
        return pool(split, kind)

    monkeypatch.setattr(chunk, "Pool", recording)
    return keys


@pytest.mark.slow
def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path, fitted):
    run = subprocess.run([sys.executable, "-m", __name__, tmp_path], cwd=ROOT)
    assert run.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("chunk-*"))) == 2
    with pytest.warns(bqr.FitWarning, match="of the 12 groups .* are not fitted yet"):
        before = bqr.load(tmp_path)

    resumed = many(sites(SIZES), out=tmp_path, seed=None)
    assert sorted([*before, *fitted]) == list(resumed) == list(range(12))
    assert not list(tmp_path.glob(".*"))
    fitted.clear()
    again = many(sites(SIZES), out=tmp_path, seed=before.seed)
    assert not fitted

    unbroken = many(sites(SIZES), seed=before.seed)
    for found in (resumed, again, bqr.load(tmp_path)):
        pd.testing.assert_frame_equal(found.summary(), unbroken.summary())
        for site in unbroken:
            assert_identical(found[site], unbroken[site])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("batch")
    many(sites((100, 110)), out=path)
    return path


def changed(name, value):
    return lambda data: data.assign(**{name: data[name].mask(data.index == 7, value)})


@pytest.mark.parametrize(
    ("change", "options", "named"),
    [
        (changed("y", 2.5), {}, "data"),
        (changed("site", 1), {}, "data"),
        (lambda data: data[1:], {}, "data"),
        (lambda data: data.reset_index(drop=True), {}, "data"),
        (lambda data: data.astype({"arm": pd.CategoricalDtype(["b", "a"])}), {}, "data"),
        (pd.DataFrame, {"weights": np.full(210, 2)}, "weights"),
        (pd.DataFrame, {"formula": "y ~ x * arm"}, "formula"),
        (pd.DataFrame, {"quantiles": 0.25}, "quantiles"),
        (pd.DataFrame, {"model": bqr.models.Laplace(prior="lasso")}, "model"),
        (pd.DataFrame, {"draws": 999}, "draws"),
        (pd.DataFrame, {"seed": 1}, "seed"),
        (pd.DataFrame, {"summary_only": True}, "summary_only"),
    ],
)
def test_it_refuses_to_resume_with_other_inputs(finished, change, options, named):
    before = {file: file.read_bytes() for file in finished.iterdir()}
    with pytest.raises(bqr.InputError, match=f"Cannot resume .* had other .*'{named}'"):
        many(change(sites((100, 110))), out=finished, **options)
    assert {file: file.read_bytes() for file in finished.iterdir()} == before


def test_the_fingerprint_sees_names_and_long_identifiers():
    data = sites((100, 110)).assign(z=lambda d: d.x**2, ward=lambda d: 2**60 + d.index % 20)
    swapped = data.rename(columns={"x": "z", "z": "x"})
    tables = data, swapped, data.assign(ward=data.ward[::-1].values), data.astype({"ward": float})
    splits = [
        splitting.split("y ~ .", table, "site", None, RowOptions(cluster="ward"))[1]
        for table in tables
    ]
    assert len({split.fingerprint() for split in splits}) == 4


def test_a_column_that_is_not_used_may_change(finished, fitted):
    assert len(many(sites((100, 110)).assign(note="new"), out=finished)) == 2
    assert not fitted


def test_damaged_foreign_and_newer_folders_are_refused(finished, tmp_path):
    copy = shutil.copytree(finished, tmp_path / "copy")
    first = min(copy.glob("chunk-*"))
    first.write_bytes(first.read_bytes()[:1000])
    with pytest.raises(bqr.InputError, match=f"{first.name}.*Remove it"):
        bqr.load(copy)
    first.unlink()
    mended = many(sites((100, 110)), out=copy)
    pd.testing.assert_frame_equal(mended.summary(), bqr.load(finished).summary())

    shutil.copy(min((FORMATS / "batch-1").glob("chunk-*")), copy / "chunk-0.npz")
    with pytest.raises(bqr.InputError, match="another batch wrote it"):
        bqr.load(copy)
    for text, message in (('{"format_version": 99}', "Upgrade"), ("{", "is damaged")):
        (copy / "batch.json").write_text(text)
        with pytest.raises(bqr.InputError, match=message):
            bqr.load(copy)


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_version_opens_whole(version):
    fits = bqr.load(FORMATS / f"batch-{version}")
    expected = json.loads((FORMATS / f"batch-{version}.json").read_text())
    day = pd.Timestamp("2024-01-01")
    assert list(fits) == list(fits.warnings) == [("north", day), ("south", day)]
    assert "is constant" in fits.failures["west", day]
    table, before = fits.summary(), np.array(expected["summary"])
    # What version 2 adds is a batch with no draws, so its folder is one of those.
    if version == 2:
        np.testing.assert_allclose(table, before)
        return
    # The chains' diagnostics are as they were, and the rest follows the newly calibrated draws.
    np.testing.assert_allclose(table[["ess_bulk", "r_hat"]], before[:, -2:])
    assert table["mean"].between(before[:, 2], before[:, 3]).all()
    np.testing.assert_allclose(bqr.summary(fits["south", day]), table.loc["south", day])


def test_a_folder_that_lacks_a_newer_option_resumes(tmp_path):
    many(data := sites((100, 110)), out=tmp_path)
    about = json.loads((tmp_path / "batch.json").read_text())
    del about["inputs"]["model"]["fields"]["resolution"]
    (tmp_path / "batch.json").write_text(json.dumps(about))
    for file in tmp_path.glob("chunk-*"):
        file.unlink()
    assert len(many(data, out=tmp_path)) == 2
    with pytest.raises(bqr.InputError, match="had other 'model'"):
        many(data, out=tmp_path, model=bqr.models.Laplace(resolution=1))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = sites((100, 110, 2)).rename(columns={"site": "term"})
    data.to_csv("data.csv", index=False)
    command = ["fit", "data.csv", FORMULA, "--by", "term", "--seed", "0", "--out", "fits"]
    assert main([*command, "--summary", "fits/table.csv"]) == 0
    out, err = capsys.readouterr()
    assert out.split()[:4] == ["term_", "quantile", "term", "mean"]
    assert "warning: 2 was not fitted" in err
    assert "2 of 3 groups, seed 0" in err
    expected = many(data[data.term < 2], by="term", quantiles=0.5).summary()
    np.testing.assert_allclose(
        pd.read_csv("fits/table.csv", index_col=[0, 1, 2]), expected, rtol=1e-6
    )

    for arguments, message in (
        ([*command, "--draws", "500"], "had other 'draws'"),
        ([*command, "--summary-only"], "had other 'summary_only'"),
        ([*command, "--summary-only", "--level", "0.8"], "need the draws"),
        ([*command, "--out", "data.csv"], "Cannot make the folder"),
    ):
        assert main(arguments) == 2
        assert message in capsys.readouterr().err

    data[data.term < 2].replace({"term": {0: "01", 1: "1"}}).to_csv("codes.csv", index=False)
    assert main(["fit", "codes.csv", FORMULA, "--by", "term"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]} == {"01", "1"}

    data[data.term == 1].assign(z=data.y + 5).to_csv("wide.csv", index=False)
    assert main(["fit", "wide.csv", "~ x + arm", "--responses", "y", "z", "--seed", "0"]) == 0
    y, z = (line.split() for line in capsys.readouterr().out.splitlines() if "Intercept" in line)
    assert float(z[3]) - float(y[3]) == pytest.approx(5, abs=float(y[4]) / 4)


def test_a_batch_of_summaries_resumes_and_opens(tmp_path, fitted):
    data = sites((100, 110, 120))
    expected = many(data).summary()
    many(data, out=tmp_path, summary_only=True, memory=1e-6)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 10_000
    min(tmp_path.glob("chunk-*")).unlink()
    fitted.clear()
    resumed = many(data, out=tmp_path, summary_only=True)
    assert len(fitted) == 1
    for found in (resumed, bqr.load(tmp_path), many(data, summary_only=True)):
        pd.testing.assert_frame_equal(found.summary(), expected)
        for needs_draws in (partial(found.get, 0), partial(found.summary, level=0.8)):
            with pytest.raises(bqr.InputError, match=r"kept no draws.*`summary_only`"):
                needs_draws()


if __name__ == "__main__":
    killed_while_writing(sys.argv[1])
