"""The commands that start from a saved fit, stack or batch give Python's answers."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.cli import main
from tests.conftest import simulate

pytestmark = pytest.mark.xdist_group("laplace")
NEW = pd.DataFrame({"x": [1.0, 3.0], "group": ["b", "a"], "limit": [1.2, 1.8]}, [2, 3])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("saved"), simulate().assign(pay=lambda x: np.exp(x.y))
    for name in ("group", "limit"):
        idata = bqr.fit(f"log(pay) ~ x + {name}", data, quantiles=[0.25, 0.75], seed=0)
        bqr.save(idata, folder / f"{name}.nc")
    NEW.rename(columns=str.upper).to_csv(folder / "new.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def inside(saved, monkeypatch):
    monkeypatch.chdir(saved)


def assert_gives(command, expected):
    assert main([*command.split(), "--out", "table.csv"]) == 0
    wanted = io.StringIO(expected.to_csv())
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), pd.read_csv(wanted))


def test_questions_of_a_fit(capsys):
    idata, original = bqr.load("group.nc"), {"scale": "original"}
    assert_gives("predict group.nc new.csv --scale original", bqr.predict(idata, NEW, **original))
    assert_gives(
        "predict group.nc new.csv --prediction-interval 0.5 --scale original",
        bqr.prediction_interval(idata, NEW, level=0.5, **original),
    )
    assert_gives(
        "effects group.nc x --by group --scale original --level 0.8",
        bqr.effects(idata, "x", by="group", level=0.8, **original),
    )
    assert_gives(
        "effects group.nc group --data new.csv --by limit",
        bqr.effects(idata, "group", by="limit", data=NEW),
    )
    assert_gives("hypothesis group.nc x --across", bqr.hypothesis(idata, "x", across=True))
    assert main(["effects", "group.nc", "x", "--by", "limit"]) == 2
    assert "with --data" in capsys.readouterr().err


def test_a_stack_is_made_and_predicts(capsys):
    assert main(["stack", "limit.nc", "group.nc", "--out", "stack.nc"]) == 0
    stack = bqr.stack({name: bqr.load(f"{name}.nc") for name in ("limit", "group")})
    assert capsys.readouterr().out.split()[-2:] == ["group", f"{stack.weights['group']:.5g}"]
    assert_gives("predict stack.nc new.csv", bqr.predict(stack, NEW))
    for command in (["report", "stack.nc", "stack.html"], ["effects", "stack.nc", "x"]):
        assert main(command) == 2
        assert "stack.nc is a stack" in capsys.readouterr().err


def test_a_batch_reports_and_predicts_each_row_from_its_own_group(data, capsys):
    sites = {"01": data, "1": data.assign(y=data.y + 9), "few": data[:2]}
    table = pd.concat(sites, names=["site"]).assign(z=lambda rows: rows.y + 50)
    table.to_csv("sites.csv")
    flags = ["--by", "site", "--responses", "y", "z", "--seed", "0", "--out", "fits"]
    assert main(["fit", "sites.csv", "~ x + group", *flags, "--report", "fits/all.html"]) == 0
    assert main(["report", "fits", "again.html"]) == 0
    page = Path("again.html").read_text(encoding="utf-8")
    assert page == Path("fits/all.html").read_text(encoding="utf-8")
    assert "2 groups: few, y; few, z." in page

    Path("rows.csv").write_text("site,x,group\n1,1,a\n01,2,b\nfew,1,a\n2,1,a\n,1,a\n1,3,b\n")
    capsys.readouterr()
    assert main(["predict", "fits", "rows.csv", "--out", "table.csv"]) == 0
    err, fits = capsys.readouterr().err, bqr.load("fits")
    for words in ("no group '2'", "('few', 'y') has no predictions", "Dropped 1 of 6", "95% cal"):
        assert words in err
    found, rows = (pd.read_csv(x, dtype={"site": str}) for x in ("table.csv", "rows.csv"))
    assert list(found)[:4] == ["row", "site", "response", "quantile"]
    assert found.row.tolist() == [2, 2, 3, 3, 7, 7]
    for each in found.itertuples():
        row = rows.iloc[[each.row - 2]]
        expected = bqr.predict(fits[row.site.item(), each.response], row)["mean"].item()
        assert each.mean == pytest.approx(expected)

    for content, message in (("site,x,group\n7,1,a", "Choose from"), ("x,group\n1,a", "'site'")):
        Path("rows.csv").write_text(content)
        assert main(["predict", "fits", "rows.csv"]) == 2
        assert message in capsys.readouterr().err
