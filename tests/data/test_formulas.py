"""Names, dates and stray words in a formula's columns, and the limits on its size."""

import tracemalloc
import unicodedata

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import bqr_jax as bqr
from bqr_jax.data import limits
from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import build_design
from bqr_jax.results import columns

DAYS = np.arange(240) * 3


def nfd(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize(
    "terms",
    [
        "(x + limit + group)**3",
        "group/x + limit:group",
        "0 + 2:x + {limit + 1}",
        "bs(x, knots=(1, 2), degree=2):group + poly(scale(limit), 2)",
        "C(group, contr.treatment('b')) + I((x > 2) & (limit < 1.5)) + I(-x % 2 / np.pi)",
        "C(group, contr.custom({'p': [1, -1]})) + np.where(x > 3, 1, Q('limit'))",
    ],
)
def test_terms_are_formulaics(data, terms):
    design, expected = build_design(f"y ~ {terms}", data), formulaic.model_matrix(terms, data)
    assert design.terms == list(expected.columns)
    np.testing.assert_allclose(design.rows.matrix, expected)
    np.testing.assert_allclose(design.new_rows(data[:9], with_limits=False).matrix, expected[:9])


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("Sepal.Length", "Sepal.Length"),
        ("body mass (g)", "`body mass (g)`"),
        ("mother's age", "`mother's age`"),
        ("yield", "yield"),
        ("scale", "scale"),
        ("e", "`e`"),
        ("\xb5g", "\xb5g"),
        ("m²", "m²"),
        ("आयु", "आयु"),
        ("âge", nfd("âge")),
        (nfd("âge"), "âge"),
        (nfd("âge réel"), "`âge réel`"),
    ],
)
def test_names(data, column, written):
    table = data.rename(columns={"x": column})
    design = build_design(f"y ~ {written} + scale(exp({written}) * {written})", table)
    product = np.exp(data.x) * data.x
    expected = np.column_stack([data.x, (product - product.mean()) / product.std()])
    np.testing.assert_allclose(design.rows.matrix[:, 1:], expected)
    new = table[:3].rename(columns=nfd)
    np.testing.assert_allclose(design.new_rows(new, with_limits=False).matrix[:, 1:], expected[:3])

    design = build_design(f"censored(log({written}), left=0) ~ .", table)
    assert design.terms == ["Intercept", "y", "group[T.b]", "limit"]
    np.testing.assert_allclose(design.response.value, np.log(data.x).clip(0))


def test_similar_names_stay_apart(data):
    table = data.rename(columns={"x": "a b", "limit": "a_b"})
    design = build_design("y ~ I(`a b` - a_b)", table)
    assert design.terms[1] == "I(`a b` - a_b)"
    np.testing.assert_allclose(design.rows.matrix[:, 1], data.x - data.limit)


def test_a_column_does_not_let_a_method_through(data):
    with pytest.raises(bqr.InputError, match="not on the list"):
        build_design("y ~ I(x.cumsum())", data.assign(**{"x.cumsum": 1.0}))


@pytest.mark.parametrize(("name", "terms"), [("Intercept", "."), ("x:y", "x:y + `x:y`")])
def test_a_column_cannot_take_the_name_of_another_term(data, name, terms):
    with pytest.raises(bqr.InputError, match=f"Two terms are named '{name}'"):
        build_design(f"limit ~ {terms}", data.assign(**{name: data.x**2}))


def test_bytes_that_are_not_text_are_refused(data):
    with pytest.raises(bqr.InputError, match="'k' holds bytes"):
        build_design("y ~ k", data.assign(k=[b"a", b"\xff"] * 120))


def test_new_categories_match_however_their_accents_and_spaces_are_stored(data):
    design = build_design("y ~ group", data.replace({"b": nfd("é\xa0b")}))
    new = design.new_rows({"group": ["é b", "a"]}, with_limits=False)
    assert new.matrix[:, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ k", {}),
        ("y ~ log(k)", {}),
        ("y ~ C(k > 2)", {}),
        ("k ~ x", {}),
        ("log(k) ~ x", {}),
        ("censored(y, right=k + 1) ~ x", {}),
        ("interval(y, k) ~ x", {}),
        ("y ~ x", {"weights": "k"}),
        ("y ~ k", {"kind": CovariateDesign}),
    ],
)
@pytest.mark.parametrize("distinct", [3, 240])
def test_a_stray_word_is_named(data, formula, options, distinct):
    data["k"] = pd.Series(1 + np.arange(240) % distinct, data.index, dtype=object)
    data.loc["id7", "k"] = "seven"
    with pytest.raises(bqr.InputError, match="'seven' in row 'id7'"):
        build_design(formula, data, **options)


def test_a_stray_word_in_new_rows_is_named(data):
    with pytest.raises(bqr.InputError, match="'two' in row 1"):
        build_design("y ~ x", data).new_rows({"x": ["1", "two"]}, with_limits=False)


@pytest.mark.parametrize(
    "levels", [["0", "1", "2", "3+"], ["5 mg", "10 mg"], [f"site {i}" for i in range(30)]]
)
def test_categories_with_digits_are_still_categories(data, levels):
    assert len(build_design("y ~ k", data.assign(k=np.resize(levels, 240))).terms) == len(levels)


@pytest.fixture
def dated(data):
    return data.assign(day=pd.Timestamp("1970-01-01") + pd.to_timedelta(DAYS, "D"))


@pytest.mark.parametrize(
    "change",
    [
        lambda day: day.dt.as_unit("s"),
        lambda day: day.dt.date,
        lambda day: day.dt.to_period("D"),
        lambda day: day.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"),
        lambda day: day - day.min(),
    ],
)
def test_dates_count_days_and_survive_storage(dated, change):
    dated["day"] = change(dated.day)
    design = build_design("y ~ day", dated)
    np.testing.assert_array_equal(design.rows.matrix[:, 1], DAYS)
    variables, description = columns.encode(design.frame)
    frame = columns.decode(xr.Dataset(variables), description)
    again = design.assemble(design.formula, frame, design.weights, None)
    assert again.new_rows(dated[5:7], with_limits=False).matrix[:, 1].tolist() == [15, 18]


def test_dates_in_expressions_and_new_rows(dated):
    design = build_design("y ~ I(day / 7) + I(day >= '1970-02-01')", dated)
    for new in (
        {"day": ["1970-01-15", "1970-02-05"]},
        pl.DataFrame({"day": [14, 35]}).cast(pl.Date),
    ):
        assert design.new_rows(new, with_limits=False).matrix[:, 1:].tolist() == [[2, 0], [5, 1]]
    for value, message in ((45000, "held dates .* holds numbers"), ("1/2/70", "'1/2/70' in row 0")):
        with pytest.raises(bqr.InputError, match=message):
            design.new_rows({"day": [value]}, with_limits=False)
    waves = build_design("y ~ C(day)", dated.assign(day=np.resize(dated.day[:2], 240)))
    assert waves.terms == ["Intercept", "C(day)[T.1970-01-04]"]
    assert waves.new_rows(dated[1:2], with_limits=False).matrix.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%b-%y", "%Y-%m", "%H:%M", "%c"]
)
def test_dates_as_text_never_become_a_factor(dated, form):
    text = (dated.day + pd.to_timedelta(DAYS, "min")).dt.strftime(form)
    with pytest.raises(bqr.InputError, match=r"as text.*row 'id0'.*pandas.to_datetime.*C\(day\)"):
        build_design("y ~ day", dated.assign(day=text))


@pytest.fixture(scope="module")
def wide():
    rng, rows = np.random.default_rng(0), np.arange(2500)
    numbers = {name: rng.normal(size=2500) for name in ("y", *(f"x{i}" for i in range(20)))}
    return pd.DataFrame(numbers | {"id": rows, "a": rows % 50, "b": rows // 50})


def joined(count, operator="+"):
    return operator.join(f"x{i}" for i in range(count))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x0" + " " * 50_000, "50,006 characters"),
        ("(" * 200 + "x0" + ")" * 200, "200 levels of brackets"),
        ("I(" * 300 + "x0" + ")" * 300, "nested too deeply"),
        ("I(" + "-" * 20_000 + "x0)", "nested too deeply"),
        (f"({joined(20)})**20", "6,195 terms"),
        (joined(20, "*"), "joins 9 covariates"),
        ("+".join("." * 10_000), "products of terms"),
        ("C(id)", "2,500 categories"),
        ("C(a):C(b)", "2,500 terms"),
        ("C(a):bs(x0, df=50)", "2,501 terms"),
        ("poly(x0, 10**6)", "degree 1,000,000"),
        ("bs(x0, df=10**9)", "1,000,000,000 terms"),
        ("cr(x0, 10**9)", "1,000,000,000 terms"),
        ("bs(bs(x0, df=9), df=9)", "must be one column"),
        ("I(x0 * 9**9**9)", "whole number past the limit"),
        ("I(x0 * I(9)**I(9**9))", "whole number past the limit"),
        ("I(x0 * (1 << 10**10))", "not on the list"),
        ("I([0] * 10**10)", "arithmetic on a list"),
        ("I(I('a') * 10**10)", "arithmetic on a list or on text"),
        ("np.maximum(poly(x0, 1), x1)", "shapes .* differ"),
    ],
    ids=lambda value: value[:24],
)
def test_past_a_limit_nothing_large_is_built(wide, terms, message):
    tracemalloc.start()
    try:
        with pytest.raises(bqr.InputError, match=message):
            build_design(f"y ~ {terms}", wide)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_count_of_terms_is_exact(data, monkeypatch):
    formula = "y ~ group * C(limit > 1.5) * poly(x, 2)"
    monkeypatch.setattr(limits, "CELLS", 12 * 240)
    assert len(build_design(formula, data).terms) == 12
    monkeypatch.setattr(limits, "CELLS", 12 * 240 - 1)
    with pytest.raises(bqr.InputError, match="240 rows of 12 terms"):
        build_design(formula, data)


def test_a_high_power_of_few_terms_is_cheap(wide):
    assert len(build_design(f"y ~ ({joined(4)})**1000000", wide).terms) == 16
