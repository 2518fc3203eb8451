"""The report, as a browser shows it."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.plot.canvas import Sheets
from bqr_jax.plot.report import splines
from bqr_jax.results.record import Fit
from bqr_jax.results.summary import summarise
from bqr_jax.storage.fits import Fits
from bqr_jax.storage.outcome import Outcome
from tests.conftest import simulate

pytestmark = pytest.mark.xdist_group("laplace")

RESPONSE = "</title><script>document.title='ran'</script>"
COVARIATE = "x" * 70 + '" onerror="$1$ & 年齢'
CATEGORY = "<img src=x>{{ 7 * 7 }}"
# The report allows no script, so a page around it does the measuring. A frame can also be narrower
# than Chromium lets a window be.
PROBE = """<!DOCTYPE html><iframe src="fit.html" width="%d" height="800"></iframe><pre></pre>
<script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  document.querySelector("pre").textContent = JSON.stringify({
    room: page.documentElement.clientWidth,
    width: page.documentElement.scrollWidth,
    title: page.title,
    text: page.body.innerText,
    foreign: all("script, link, iframe, a, [onerror], [src]:not([src^='data:'])").length,
    pictures: all("img").map(each => ({
      ...each.getBoundingClientRect().toJSON(), natural: each.naturalWidth, alt: each.alt
    })),
  });
};
</script>"""
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--allow-file-access-from-files",
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    data = simulate().replace({"a": "0a", "b": CATEGORY})
    data = data.rename(columns={"y": RESPONSE, "x": COVARIATE})
    idata = bqr.fit(f"`{RESPONSE}` ~ `{COVARIATE}` + group", data, quantiles=[0.25, 0.75], seed=0)
    bqr.report(idata, (folder := tmp_path_factory.mktemp("report")) / "fit.html")
    return folder


def seen(folder, width):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    (probe := folder / f"{width}.html").write_text(PROBE % width)
    own = [f"--user-data-dir={folder / str(width)}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [chromium, *FLAGS, *own, "--dump-dom", probe.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(unescape(re.search("<pre>(.*?)</pre>", page, re.S)[1]))


@pytest.mark.slow
@pytest.mark.parametrize(("width", "abreast"), [(360, 1), (1400, 3)], ids=["narrow", "wide"])
def test_in_chromium(folder, width, abreast):
    page = seen(folder, width)
    assert width - 20 < page["width"] == page["room"]
    assert len(page["pictures"]) == 13
    for picture in page["pictures"]:
        assert picture["natural"] > 0
        assert picture["width"] > 300
        assert 0 <= picture["left"] < picture["right"] <= page["room"]
    tops = [picture["top"] for picture in page["pictures"]]
    assert max(map(tops.count, tops)) == abreast

    assert tops[0] < (1200 if abreast == 1 else 600)
    assert page["foreign"] == 0
    assert page["title"].startswith(f"`{RESPONSE}`")
    for words in (RESPONSE, COVARIATE, f"group: {CATEGORY}", "95% calibrated", "weak normal"):
        assert words in page["text"]
    assert "The sampler converged, and the fit raised no warning." in page["text"]
    assert '" onerror="$1$ & 年齢' in page["pictures"][0]["alt"]


def test_it_holds_the_table_and_the_fits_doubts(data, tmp_path):
    with pytest.warns(bqr.FitWarning) as caught:
        idata = bqr.fit("y ~ x + group", data, quantiles=0.995, seed=0)
    bqr.report(idata, tmp_path / "fit.html", level=0.8, interval="posterior")
    page = unescape((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert all(str(each.message) in page for each in caught)
    assert "raised no warning" not in page
    assert "These are the raw intervals" in page
    assert set(re.findall(r"below quantile (0\.\d+)", page)) == {"0.995"}
    cells = [float(cell) for cell in re.findall("<td>(.*?)</td>", page.split("<details>")[1])]
    table = bqr.summary(idata, level=0.8, interval="posterior")
    for shown, (_, row) in zip(zip(*[iter(cells)] * 7, strict=True), table.iterrows(), strict=True):
        assert shown[:4] == pytest.approx(row.iloc[:4].tolist(), abs=row["sd"] / 100)


def test_it_leads_with_pictures_and_draws_a_spline_in_place_of_its_coefficients(data, tmp_path):
    idata = bqr.fit("log(pay) ~ poly(x, 2)", data.assign(pay=np.exp(data.y)), seed=0)
    bqr.report(idata, tmp_path / "fit.html", scale="original")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    pictures, rest = page.split("<h2>Estimates</h2>")
    brief, full, later = re.split("</?details>", rest)
    assert re.findall('alt="(.*?)"', pictures) == [
        *("pay against x.", "Added to log(pay) against x. poly(x, 2)")
    ]
    assert re.findall("<td>(.*?)</td>", brief) == bqr.table(idata).loc["Intercept"].tolist()
    assert "poly(x, 2)[1]" in full
    assert "poly" not in " ".join(re.findall('alt="(.*?)"', later.split("<h2>Traces")[0]))

    fit, sheets = Fit.of(idata), Sheets()
    splines.draw(
        fit, *splines.drawable(fit), quantiles=[0.5], level=0.9, interval="auto", ax=sheets
    )
    x, added = sheets.figures[0].axes[0].lines[0].get_xydata().T
    expected = bqr.predict(idata, {"x": x})["mean"] - bqr.predict(idata)["mean"].mean()
    np.testing.assert_allclose(added, expected, atol=1e-6)


@pytest.mark.parametrize("count", [10, 5000])
def test_a_batchs_report_is_bounded(laplace, tmp_path, count):
    fit = Fit.of(laplace)
    usual = summarise(fit)

    def outcome(place):
        if place % 10 == 0:
            return Outcome(place, f"There are only {place} <rows>.")
        moved = usual | {name: usual[name] - place for name in ("mean", "lower", "upper")}
        warnings = [f"R-hat is {place}.5 for beta[x{place}]."] * (place % 2)
        return Outcome(place, None, (), warnings, moved, fit.groups)

    keys = pd.Index([f"<site {place}>" for place in range(count)], name="site")
    fits, path = Fits(keys, map(outcome, range(count)), 0), tmp_path / "fits.html"
    bqr.report(fits, path)
    page = path.read_text(encoding="utf-8")
    assert len(page) < 1e6
    assert "<site" not in page
    assert page.count("<img") == 3
    assert f"Fitted: {count * 9 // 10:,} groups, {count // 2:,} with warnings." in page
    assert f"<strong>{count // 2:,} groups: &lt;site 1&gt;; &lt;site 3&gt;" in page
    assert page.count("R-hat is") == page.count("&lt;rows&gt;") == 1
    rows = fits.summary().xs((0.25, "Intercept"), level=["quantile", "term"])
    first = [float(x.replace(",", "")) for x in re.findall("<td>(.*?)</td>", page)[:6]]
    signs = [(rows["upper"] < 0).sum(), (rows["lower"] > 0).sum()]
    expected = [len(rows), *rows["mean"].quantile([0.1, 0.5, 0.9]), *signs]
    assert first == pytest.approx(expected, abs=0.01)
    with pytest.raises(bqr.InputError, match="only the model's scale"):
        bqr.report(fits, path, scale="original")


@pytest.mark.parametrize(
    ("name", "start"), [("fan.pdf", b"%PDF"), ("fan.PNG", b"\x89PNG"), ("fan.svg", b"<?xml")]
)
def test_from_a_file_to_a_picture(data, tmp_path, monkeypatch, name, start):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv")
    assert main(["fit", "data.csv", "y ~ x + group", "--plot", name]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_fit_with_no_covariate_or_proper_prior_gets_the_pictures_that_it_can(data, tmp_path):
    idata = bqr.fit("y ~ 1", data, model=bqr.models.Laplace(prior="flat"), seed=0)
    bqr.report(idata, tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("Estimates", "Coefficients", "Does the model follow the data?", "Traces"),
        *("Convergence", "Priors"),
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot", "fan.doc"], "End it in .pdf"),
        (["--table", "table.doc"], "End it in .md"),
        (["--report", "data.csv"], "would be overwritten"),
        (["--report", "nowhere/fit.html"], "does not exist"),
    ],
)
def test_a_bad_destination_is_refused_before_the_fit(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["fit", "data.csv", "y ~ x", *flags]) == 2
    assert message in capsys.readouterr().err
