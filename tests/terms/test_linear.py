"""A term saves what it learnt, and a predictor adds terms of any kind."""

import json

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS
from scipy import stats

import bqr_jax as bqr
from bqr_jax.data import encoding
from bqr_jax.data.design import Design, build_design
from bqr_jax.models import Lasso, Normal
from bqr_jax.terms.linear import LinearTerm
from tests.paths import FORMATS

TERMS = [
    "bs(x, df=5)",
    "cr(x, df=4, constraints='center')",
    "cc(x, df=4, constraints='center')",
    "poly(x, 3)",
    "scale(x) + center(limit)",
    "I(scale(log(x)) ** 2):group",
    "C(limit > 1.5) + C(np.floor(x), contr.poly)",
]


@pytest.mark.parametrize("terms", TERMS)
def test_the_saved_state_alone_builds_the_columns_again(data, terms):
    """From three rows, nothing could be learnt again as it was."""
    design = build_design(f"y ~ {terms}", data)
    learnt = json.loads(json.dumps(design.learnt))
    again = Design.assemble(design.formula, design.frame[:3], np.ones(3), None, learnt)
    assert again.terms == design.terms
    np.testing.assert_allclose(again.rows.matrix, design.rows.matrix[:3], rtol=1e-12, atol=1e-14)
    assert encoding.learnt(again.specs[0]) == learnt[0]


def changed_splines(monkeypatch, change):
    usual = TRANSFORMS["bs"]

    def other(x, _state, **options):
        return change(usual, x, _state, options)

    other.__is_stateful_transform__ = True
    monkeypatch.setitem(TRANSFORMS, "bs", other)


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_another_rule_for_knots_changes_a_version_1_fit_and_no_later_one(monkeypatch):
    def predictions(version):
        idata = bqr.load(FORMATS / f"version-{version}-bs-cluster.nc")
        return bqr.predict(idata, {"x": [1.0, 3.0], "z": [12, 15]})

    def evenly(usual, x, state, options):
        if not state:
            usual(pd.Series(np.linspace(x.min(), x.max(), 99)), **options, _state=state)
        return usual(x, **options, _state=state)

    old, new = predictions(1), predictions(6)
    changed_splines(monkeypatch, evenly)
    assert not np.allclose(predictions(1), old)
    pd.testing.assert_frame_equal(predictions(6), new)


def test_another_basis_on_the_same_knots_is_refused(monkeypatch):
    def slightly_off(usual, x, state, options):
        columns = usual(x, **options, _state=state)
        columns[2] = 1.0001 * columns[2]
        return columns

    changed_splines(monkeypatch, slightly_off)
    with pytest.raises(bqr.InputError, match="no longer take the values"):
        bqr.load(FORMATS / "version-6-bs-cluster.nc")


@pytest.mark.parametrize(("kind", "family"), [(Normal, stats.norm), (Lasso, stats.laplace)])
def test_the_prior_has_the_stated_density_and_draws(data, kind, family):
    term = LinearTerm(build_design("y ~ x", data), kind([1, -1], [2, 3]))
    ((dims, draws),) = term.draw_prior(np.random.default_rng(0), 2000).values()
    assert dims == tuple(term.coords)
    expected = family.logpdf(draws, [1, -1], [2, 3]).sum(axis=1)
    np.testing.assert_allclose(term.log_prior({term.name: draws}), expected)
    assert stats.kstest(((draws - [1, -1]) / [2, 3]).ravel(), family.cdf).pvalue > 1e-3
