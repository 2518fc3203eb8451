"""Formulas mean what they mean in R, or are refused with the spelling to use."""

import json

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data import encoding
from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import Design, RowOptions, WideDesign, build_design
from bqr_jax.data.pooling import Pool
from bqr_jax.data.splitting import split
from bqr_jax.data.transform import Transform
from tests.data.from_r import FORMULAS, FROZEN, rows

EXPECTED, ROWS = json.loads(FROZEN.read_text()), rows()
quiet = pytest.mark.filterwarnings("ignore:Left out")


def matrix_at(design, new):
    return design.new_rows(new, with_limits=False).matrix


def reopened(design):
    states = json.loads(json.dumps([encoding.learnt(spec) for spec in design.specs]))
    return design.assemble(design.formula, design.frame, design.weights, None, states)


@quiet
@pytest.mark.parametrize("terms", FORMULAS)
def test_the_columns_are_rs(terms):
    design = build_design(f"y ~ {terms}", ROWS)
    matrix = design.rows.matrix
    columns = np.column_stack([matrix, *[design.rows.offset] * len(design.formula.special.offsets)])
    found = np.sort(np.cos(1 + np.arange(len(ROWS))) @ columns)
    np.testing.assert_allclose(found, EXPECTED[terms], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(matrix_at(reopened(design), ROWS[3:4]), matrix[3:4], atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x > 0 & p)", "each comparison in brackets"),
        ("I(~x > 2)", "each comparison in brackets"),
        ("I(!p)", r"Write ~\("),
        ("I(p && q)", r"\) & \("),
        ("I(p or q)", r"\) \| \("),
        ("I(k %% 2)", "Write % for"),
        ("I(k %/% 2)", "Write // for"),
        ("I(k %in% c(1, 2))", r"\(x == 1\) \|"),
        ("I(x^2)", r"write \*\*"),
        ("I(x + (k == '3'))", "text with a number"),
        ("I(x + (a == 1))", "text with a number"),
        ("I(log(z) > 0)", "nan in row 1 "),
        ("I(p | (log(z) > 0))", "nan in row"),
        ("np.where(log(z) > 0, 'a', 'b')", "nan in row 1 "),
        ("C(np.floor(log(z)))", "nan in row 1 "),
        ("(1 | np.floor(log(z)))", "nan in row 1 "),
        ("I(x * (-8)**(1 / 3))", "nan in row 0 "),
        ("C(k):x + I(k // 0)", "inf in row 0 "),
        ("log2(x, k)", r"write log\(x, base\)"),
        ("np.log(x, 2)", r"write log\(x, base\)"),
        ("exp(x, z)", "it takes 1"),
        ("np.sqrt(x, where=p)", "it takes 1"),
        ("np.minimum(x, z, k)", "nest calls"),
        ("np.round(x, digits=1)", r"np.round\(x, 2\)"),
        ("scale(x, z)", "z reads a column where a constant"),
        ("poly(x, z, degree=2)", r"te\(x, z\)"),
        ("bs(x, knots=c(1, 2))", r"\[1, 2\]"),
        ("bs(x, 5, intercept=True)", "include_intercept"),
        ("bs(x, 5, Boundary.knots=[0, 5])", "lower_bound"),
        ("C(k, contr.treatment(4))", r"Treatment\(level\)"),
        ("C(a, contr.treatment, base=2)", r"Treatment\(level\)"),
        ("relevel(a, 'v')", r"Treatment\(level\)"),
        ("ceiling(x)", "np.ceil"),
        ("I(x - mean(x))", r"center\(x\)"),
        ("k %/% x", "%in% is the only"),
        ("x * (z > 0)", r"I\(x > 2\)"),
        ("a * (x - 1)", r"y ~ 0 \+ x"),
        ("((x + z) + 0)", r"y ~ 0 \+ x"),
        ("a:(1 + x)", r"y ~ 0 \+ x"),
        ("1/x", r"I\(1 / x\)"),
        ("x - -z", "follows a minus"),
    ],
)
def test_what_differs_is_refused_with_its_spelling(terms, message):
    with pytest.raises(bqr.InputError, match=message):
        build_design(f"y ~ {terms}", ROWS)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x * p", ["x", "p", "x:p"]),
        ("x:p", ["x:p[False]", "x:p[True]"]),
        ("C(p + q)", ["C(p + q)[T.1]", "C(p + q)[T.2]"]),
        ("C(2 * (k // 3))", ["C(2 * (k // 3))[T.2]"]),
        (".^2", ["x", "p", "q", "k", "x:p", "x:q", "x:k", "p:q", "p:k", "q:k"]),
    ],
)
def test_names_of_terms(terms, names):
    assert build_design(f"y ~ {terms}", ROWS[["y", "x", "p", "q", "k"]]).terms[1:] == names


def test_new_rows_may_swap_booleans_and_numbers():
    design = build_design("y ~ x:p + z:d + I(~q)", ROWS)
    new = ROWS.astype({"p": int, "q": float, "d": bool})
    np.testing.assert_array_equal(matrix_at(design, new), design.rows.matrix)


def test_booleans_are_counted_on_the_left_in_curves_and_in_densities():
    count = ROWS[["p", "q", "s"]].sum(axis=1)
    design = build_design("I(p + q + s) ~ s(I(p + q + s + (z > 0)), k=4)", ROWS)
    np.testing.assert_array_equal(design.response.value, count)
    (block,) = design.rows.blocks.values()
    np.testing.assert_array_equal(block.values[:, 0], count + (ROWS.z > 0))
    design = build_design("y ~ I(p + q + s) + I(z > 0)", ROWS, kind=CovariateDesign)
    np.testing.assert_array_equal(design.rows.matrix.T, [count, ROWS.z > 0])


@pytest.mark.parametrize("left", ["log(x, 2)", "log(x + 1, base=10)"])
def test_a_logarithm_to_a_base_is_undone(left):
    design = build_design(f"{left} ~ z", ROWS)
    transform = Transform.of(design.formula, design.frame, "original")
    np.testing.assert_allclose(transform.to_original(design.response.value), ROWS.x)


def test_a_logarithm_that_falls_is_not_undone():
    design = build_design("log(x, 0.5) ~ z", ROWS)
    with pytest.raises(bqr.InputError, match="reverses the order"):
        Transform.of(design.formula, design.frame, "original")


@pytest.mark.parametrize(
    ("term", "name", "count"),
    [("(1 | b %in% a)", "1 | b:a", 6), ("(x | p %in% b %in% a)", "1 + x | p:b:a", 12)],
)
def test_nested_groups_are_one_term_as_in_lme4(term, name, count):
    (encoder,) = build_design(f"y ~ {term}", ROWS).encoders
    assert (encoder.term.name, len(encoder.levels)) == (name, count)


@pytest.mark.parametrize(
    ("terms", "empty", "words"),
    [
        ("a * gap", {"a": "w", "gap": "n"}, "a is 'w' and gap is 'n'"),
        ("a * corner", {"a": "u", "corner": "m"}, "a is 'u' and corner is 'm'"),
        ("C(a, contr.sum) * gap * x", {"a": "w", "gap": "n"}, "a is 'w' and gap is 'n'"),
        ("a/nest", {"a": "u", "nest": "wm"}, "a is 'u' and nest is 'wm'"),
        ("a * dose", {"a": "u", "dose": 0.5}, "a is 'u' and dose is 0.5"),
        ("x | a * gap", {"a": "w", "gap": "n"}, "a is 'w' and gap is 'n'"),
    ],
)
def test_an_empty_cell_cannot_be_predicted(terms, empty, words):
    with pytest.warns(bqr.DataWarning, match="Left out .* empty cell"):
        design = build_design(f"y ~ {terms}", ROWS)
    for each in (design, reopened(design)):
        np.testing.assert_array_equal(matrix_at(each, ROWS), design.rows.matrix)
        with pytest.raises(bqr.InputError, match=f"{words}, as in row 7: .* was empty"):
            matrix_at(each, pd.concat([ROWS[:7], ROWS[7:8].assign(**empty)]))


def test_factors_that_only_repeat_each_other_are_still_refused():
    with pytest.raises(bqr.InputError, match=r"'nest\[T.\w+\]' is collinear"):
        build_design("y ~ a * nest", ROWS)


@quiet
def test_with_more_terms_than_rows_only_empty_columns_are_left_out():
    more = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 70))).add_prefix("x")
    design = build_design("y ~ . + a:gap", ROWS[["y", "a", "gap"]].join(more), kind=WideDesign)
    assert design.terms[-2:] == ["x69", "a[T.v]:gap[T.n]"]


@quiet
@pytest.mark.parametrize(("filled", "counts"), [("b", [5, 6]), ("gap", [5, 5])])
def test_each_member_of_a_batch_has_its_own_empty_cells(filled, counts):
    table = ROWS.assign(half=ROWS.index >= 30, c=np.r_[ROWS.gap[:30], ROWS[filled][30:]])
    _, batch = split("y ~ a * c", table, "half", None, RowOptions())
    designs = list(map(Pool(batch, Design).design, batch.members))
    assert [len(design.terms) for design in designs] == counts


@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_the_other_cells_are_fitted_and_saved(tmp_path):
    """The empty cell is the base levels', so no coefficient is a cell's own value."""
    table = pd.concat([ROWS] * 4, ignore_index=True)
    levels = {"un": 1.0, "vm": 2.0, "vn": 7.0, "wm": -3.0, "wn": 4.0}
    table["y"] = (table.a + table.corner).map(levels) + 0.1 * table.y
    with pytest.warns(bqr.DataWarning, match="Left out"):
        idata = bqr.fit("y ~ a * corner", table, quantiles=0.5, chains=2, draws=100, seed=0)
    bqr.save(idata, tmp_path / "fit.nc")
    idata = bqr.load(tmp_path / "fit.nc")
    found = bqr.predict(idata, {"a": list("uvvww"), "corner": list("nmnmn")})
    np.testing.assert_allclose(found["mean"], list(levels.values()), atol=0.15)
    assert bqr.hypothesis(idata, "a:corner")["df"].tolist() == [1]
    effect = bqr.effects(idata, "corner", by="a", data=table[table.a != "u"])
    np.testing.assert_allclose(effect["mean"], [5, 7], atol=0.2)
    with pytest.raises(bqr.InputError, match="was empty in the fit"):
        bqr.effects(idata, "corner")
