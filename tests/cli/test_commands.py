"""The command line."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.cli import main


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.assign(group=data.group.replace({"a": "01"})).to_csv("data.csv", index=False)
    return tmp_path


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_fit_then_predict(folder, capsys, laplace):
    command = [
        "fit",
        "data.csv",
        "y ~ x + group",
        "--quantiles",
        "0.25",
        "0.5",
        "0.75",
        "--seed",
        "0",
    ]
    assert main([*command, "--out", "fit.nc", "--summary", "table.csv"]) == 0
    out, err = capsys.readouterr()
    header, *lines = (line.split() for line in out.splitlines())
    expected = bqr.summary(bqr.load("fit.nc"))
    assert header == ["quantile", "term", *expected]
    np.testing.assert_allclose([float(line[2]) for line in lines], expected["mean"], rtol=1e-4)
    np.testing.assert_allclose(pd.read_csv("table.csv", index_col=[0, 1]), expected)
    assert "95% calibrated" in err

    # Alone, this category looks like a number.
    Path("new.csv").write_text("x,group\n0,01\n,01\n")
    assert (
        main(
            [
                "predict",
                "fit.nc",
                "new.csv",
                "--quantiles",
                "0.5",
                "--no-rearrange",
                "--out",
                "new-table.csv",
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert float(out.split()[-3]) == pytest.approx(expected["mean"][0.5, "Intercept"], rel=1e-4)
    assert pd.read_csv("new-table.csv").row.tolist() == [2]
    assert "warning: Dropped 1 of 2 rows" in err


def test_an_untidy_file_with_dates_through_fit_and_predict(folder, data, monkeypatch):
    days = (100 * data.x).round()
    untidy = data.assign(x=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), limit="?")
    text = untidy.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y", index=False)
    Path("data.csv").write_text(f"Survey\n\n{text}Total;;;\n", "utf-16")
    quantiles = ["--quantiles", "0.25", "0.5", "0.75"]
    flags = ["--seed", "0", "--skip-rows", "244", "--out", "fit.nc"]
    assert main(["fit", "data.csv", "y ~ x + group", *quantiles, *flags]) == 0
    beta = bqr.summary(bqr.load("fit.nc"))["mean"][0.5]
    assert beta["x"] == pytest.approx(0.01, rel=0.2)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"x,group\n01/02/2024,a\n")))
    flags = ["--quantiles", "0.5", "--no-rearrange", "--date-order", "dmy", "--out", "new.csv"]
    assert main(["predict", "fit.nc", "-", *flags]) == 0
    assert pd.read_csv("new.csv")["mean"][0] == pytest.approx(beta["Intercept"] + 19754 * beta["x"])


def test_options_and_a_papers_table_reach_the_fit(folder):
    flags = ["--option", "prior=Normal({x: 3}, {x: 1/1000})", "--table", "table.md", "--seed", "0"]
    assert main(["fit", "data.csv", "y ~ x + group", *flags, "--out", "fit.nc"]) == 0
    idata = bqr.load("fit.nc")
    assert bqr.summary(idata)["mean"][0.5, "x"] == pytest.approx(3, abs=0.01)
    assert Path("table.md").read_text().strip() == bqr.table(idata).to_markdown()


def test_ten_copies_at_a_tenth_of_the_weight_raise_no_warning(folder, data, capsys):
    data.loc[data.index[:24].repeat(10)].assign(W=0.1).to_csv("data.csv")
    assert main(["fit", "data.csv", "y ~ x + group", "--weights", "w", "--seed", "0"]) == 0
    assert "warning" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_share_of_all_the_draws_is_written_as_100(folder, capsys):
    flags = ["--model", "tobit", "--quantiles", "0.98", "--draws", "200", "--seed", "0"]
    assert main(["fit", "data.csv", "censored(y, right=0.5) ~ x", *flags]) == 0
    assert re.search(r"main mode: (100|99\.\d)% of the draws", capsys.readouterr().err)


def test_doubts_follow_a_saved_fit(folder, capsys):
    assert main(["fit", "data.csv", "y ~ x + group", "--draws", "20", "--out", "fit.nc"]) == 0
    assert "warning: The effective sample size" in capsys.readouterr().err
    assert main(["predict", "fit.nc", "data.csv"]) == 0
    assert "when this was fitted: The effective sample size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "data.csv", "y ~ xx"], "Did you mean 'x'"),
        (["fit", "data.csv", "y ~ x", "--quantiles", "50"], "not 50"),
        (["fit", "data.csv", "y ~ x", "--level", "95"], "--level"),
        (["fit", "absent.csv", "y ~ x"], "Cannot read absent.csv"),
        (["fit", "empty.csv", "y ~ x"], "Cannot read empty.csv"),
        (["fit", "tabs.csv", "y ~ x"], "'1.234' in row 2.*--decimal"),
        (["fit", "tabs.csv", "y ~ x", "--decimal", "comma"], "'x' is inf in row 3"),
        (["fit", "data.csv", "y ~ x", "--encoding", "klingon"], "no encoding 'klingon'"),
        (["fit", "data.csv", "y ~ x", "--header-row", "999"], "row 999 is empty"),
        (["fit", "data.csv", "y ~ x", "--separator", "::"], "one character"),
        (["fit", "twice.csv", "y ~ x"], "several columns named 'x'"),
        (["fit", "data.csv", "y ~ x", "--out", "absent/fit.nc"], "does not exist"),
        (["fit", "data.csv", "y ~ x", "--summary", "data.csv"], "would be overwritten"),
        (["fit", "data.csv", "y ~ x", "--scale", "original"], "applies to --plot"),
        (["fit", "data.csv", "y ~ x", "--option", "prior=laso"], "Did you mean 'lasso'"),
        (["fit", "data.csv", "y ~ x", "--by", "group", "--table", "a.md"], "not a batch"),
        (["predict", "a.nc", "-", "--prediction-interval", "90"], "write 0.9"),
        (["predict", "a.nc", "-", "--prediction-interval", ".9", "--no-groups"], "--no-groups"),
        (["predict", "data.csv", "data.csv"], "Cannot read data.csv as a fit"),
    ],
)
def test_bad_input_is_one_line_and_status_2(folder, capsys, arguments, message):
    Path("empty.csv").touch()
    Path("tabs.csv").write_text("y\tx\n1.234\t2\n2\tinf\n")
    Path("twice.csv").write_text("y,x,x\n1,2,3\n")
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(f"error: .*{message}.*\n", err)


@pytest.mark.slow
def test_the_status_reaches_the_shell(folder):
    result = python("-m", "bqr_jax", "fit", "data.csv", "group ~ x")
    assert result.returncode == 2
    assert "Traceback" not in result.stderr


def test_demo(capsys, tmp_path):
    assert main(["demo", "--report", str(tmp_path / "demo.html")]) == 0
    assert "raised no warning" in (tmp_path / "demo.html").read_text(encoding="utf-8")
    out, err = capsys.readouterr()
    assert "warning" not in err
    slopes = [line.split() for line in out.splitlines() if "income" in line]
    # Koenker and Bassett's classical estimates, which differ from posterior means by noise alone.
    for line, classical in zip(slopes, (0.402, 0.560, 0.686), strict=True):
        assert abs(float(line[2]) - classical) < float(line[3]) / 2


@pytest.mark.parametrize("command", [[], ["fit"], ["predict"]])
def test_help_answers_without_jax(command):
    result = python("-X", "importtime", "-m", "bqr_jax", *command, "--help")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith("usage: bqr-jax")
    assert "argparse" in imported
    assert not {"jax", "numpy", "pandas"} & imported
