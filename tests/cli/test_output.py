"""Tables on a narrow screen, and in each format for a paper."""

import sys

import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.cli import output
from bqr_jax.results.frames import Results


def test_a_narrow_terminal_gets_every_column_and_whole_intervals(laplace, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    table = bqr.summary(laplace).rename(index={"x": "education[T.Some college, no degree]"})
    output.show(table)
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    headings = [block.splitlines()[0].split() for block in out.split("\n\n")]
    assert [name for each in headings for name in each[2:]] == list(table)
    assert all(each[:2] == ["quantile", "term"] for each in headings)
    assert all(("lower" in each) == ("upper" in each) for each in headings)


@pytest.mark.parametrize("ending", output.TABLES)
def test_a_papers_table_in_each_format(laplace, tmp_path, ending):
    table, path = bqr.table(laplace), tmp_path / f"table{ending}"
    output.write_for_paper(table, str(path))
    text = (
        pd.read_excel(path, engine="openpyxl").to_string()
        if ending == ".xlsx"
        else path.read_text("utf-8")
    )
    assert all(cell in text for cell in ("group: b", *table.to_numpy().ravel()))
    assert (r"95\%" in text) == (ending == ".tex")


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
def test_a_negative_estimate_has_no_quote_and_a_name_is_never_a_formula(tmp_path, ending):
    cells = ["-0.004 [-0.010, 0.002]", "-12 [-15, -9]"]
    table = Results({0.5: cells}, pd.Index(["=1+1", "-1 [1, 2]"], name="term"))
    output.write_for_paper(table, str(path := tmp_path / f"table{ending}"))
    back = pd.read_csv(path) if ending == ".csv" else pd.read_excel(path, engine="openpyxl")
    assert back.iloc[:, 1].tolist() == cells
    assert back.term.tolist() == ["'" * (ending == ".csv") + name for name in table.index]
