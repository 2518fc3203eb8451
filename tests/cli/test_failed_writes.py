"""An output that cannot be written costs one error, and none of the other outputs."""

import gc
import os
import re
import sys

import pytest

import bqr_jax as bqr
from bqr_jax.cli import fitting, main
from tests.disks import files_of_at_most, read_only_folder

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture
def fit(data, laplace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bqr, "fit", lambda **_: laplace)
    data.to_csv("data.csv")
    return lambda *flags: main(["fit", "data.csv", "y ~ x + group", *flags])


@pytest.mark.parametrize(
    "failing",
    [
        ("--out", "fit.nc"),
        ("--table", "table.xlsx"),
        ("--plot", "fan.pdf"),
        ("--plot", "fan.png"),
        ("--out", "fit.nc", "--report", "fit.html", "--plot", "fan.svg"),
    ],
    ids=" ".join,
)
def test_a_disk_that_fills_up(fit, failing, capsys):
    table = () if "--table" in failing else ("--table", "table.md")
    with files_of_at_most(4000):
        assert fit(*failing, *table, "--summary", "summary.csv") == 2
        gc.collect()
    out, err = capsys.readouterr()
    assert out.count("Intercept") == 3
    assert err.count("error:") == 1
    assert re.findall(r"Cannot write (\S+): File too large", err) == list(failing[1::2])
    assert set(os.listdir()) == {"data.csv", "summary.csv", *table[1:]}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_standard_output_that_is_full(fit, capsys, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert fit("--table", "table.md") == 2
    assert "error: Cannot print the table: No space" in capsys.readouterr().err
    assert os.path.exists("table.md")


@pytest.mark.skipif(os.name != "posix", reason="needs a broken pipe")
def test_a_reader_that_has_had_enough(fit, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert fit("--table", "table.md") == 0
    assert os.path.exists("table.md")


@pytest.mark.parametrize(
    "flags",
    [
        ("--out", "{}/new.nc"),
        ("--out", "{}/old.nc"),
        ("--report", "{}/old.html"),
        ("--by", "group", "--out", "{}"),
    ],
    ids=" ".join,
)
def test_a_read_only_folder_is_refused_before_the_data_are_read(flags, capsys, monkeypatch):
    monkeypatch.delattr(fitting, "_inputs")
    with read_only_folder("old.nc", "old.html", "batch.json") as folder:
        assert main(["fit", "-", "y ~ x", *(flag.format(folder) for flag in flags)]) == 2
    message = r"error: Cannot write .*: no file can be made in .* Choose another place.\n"
    assert re.fullmatch(message, capsys.readouterr().err)
