"""The table for a paper, in each format, and fits as ArviZ takes them."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax.results.arviz_compat import _arviz
from bqr_jax.results.frames import Results
from bqr_jax.results.side_by_side import readable

pytestmark = pytest.mark.xdist_group("laplace questions")
HOSTILE = ["=1+1", "a|b *c*", "<b>50% & $x_1$</b>", "[007]", "007"]


def test_terms_run_down_in_order_with_even_decimals(laplace, tobit):
    table, summary = bqr.table(laplace), bqr.summary(laplace)
    assert table.index.tolist() == ["Intercept", "x", "group: b"]
    assert table.columns.tolist() == [0.25, 0.5, 0.75]
    assert table.loc["x", 0.5] == "{:.2f} [{:.2f}, {:.2f}]".format(
        *summary.loc[(0.5, "x"), ["mean", "lower", "upper"]]
    )
    assert {len(x) for x in re.findall(r"\.(\d+)", " ".join(table.to_numpy().flat))} == {2}
    both = bqr.table({"plain": laplace, "cut": tobit})
    assert both.columns.tolist()[2:] == [("plain", 0.75), ("cut", 0.4), ("cut", 0.7)]
    assert "plain, 0.25" in both.to_markdown()


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (
            "C(site, contr.treatment('a'))[T.b: c]:np.log1p(x)",
            "site: b: c \N{MULTIPLICATION SIGN} log1p(x)",
        ),
        ("I(age ** 2)", "age^2"),
        ("`rent: net`", "rent: net"),
        ("band[T.(1, 2]]", "band: (1, 2]"),
        ("sd(1 | a:b)", "sd(1 | a:b)"),
    ],
)
def test_names_are_readable(term, name):
    assert readable(term) == name


def test_names_stay_text_in_every_format(laplace):
    table = Results({"95% x": ["-1.50 [-2.00, 1.00]"] * 5}, HOSTILE)
    latex, markdown = table.to_latex(), table.to_markdown()
    assert r"\textless{}b\textgreater{}50\% \& \$x\_1\$" in latex
    assert "\n{}[007] &" in latex
    assert not re.search(r"(?<!\\)%", latex + bqr.summary(laplace).to_latex())
    assert r"a\|b \*c\*" in markdown
    assert "| 007 " in markdown
    assert "<b>" not in table.to_html()
    table.to_excel(book := io.BytesIO())
    cells = list(openpyxl.load_workbook(book).active["A"])[1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(x, "s") for x in HOSTILE]


def test_a_narrow_screen_loses_no_column(laplace, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pd.option_context("display.max_columns", 0):
        for table in (bqr.summary(laplace), bqr.compare({"a": laplace, "b": laplace})):
            assert set(table.columns) <= set(repr(table).split())
            assert max(map(len, repr(table).splitlines())) <= 80


def test_a_single_quantile_serves_arviz_and_xarray(laplace):
    one = bqr.single_quantile(bqr.sample_predictive(laplace, seed=0), 0.75)
    assert _arviz().loo(one).n_data_points == 240
    assert one["posterior_predictive"]["y"].dims == ("chain", "draw", "row")
    ends = one["posterior"]["beta"].quantile([0.025, 0.975], ["chain", "draw"])
    np.testing.assert_allclose(ends.T, bqr.summary(laplace).loc[0.75, ["lower", "upper"]])
    # Sensitivity checks reweight the posterior by the chains' densities, so the two go together.
    ours, theirs = (
        one[x]["beta"].values.reshape(-1, 3) for x in ("posterior", "working_posterior")
    )
    assert (stats.pearsonr(ours, theirs).statistic > 0.9).all()


def test_the_log_prior_is_that_of_each_draw(data):
    prior, scale = bqr.models.Normal([1] * 3, [2] * 3), bqr.models.InverseGamma(3, 2)
    model = bqr.models.Laplace(prior=prior, scale=scale)
    idata = bqr.log_likelihood(
        bqr.fit("y ~ x + group", data, quantiles=[0.4, 0.6], model=model, seed=0)
    )
    drawn, found = idata["working_posterior"], idata["log_prior"]
    np.testing.assert_allclose(found["beta"], stats.norm(1, 2).logpdf(drawn["beta"]).sum(axis=-1))
    np.testing.assert_allclose(found["sigma"], stats.invgamma(3, scale=2).logpdf(drawn["sigma"]))
