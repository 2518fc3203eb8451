"""Bad input gets one error that names its cause, before any sampling."""

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import InverseGamma, Laplace, Lasso, Normal
from bqr_jax.sampling import chains


@pytest.fixture(autouse=True)
def no_sampling(monkeypatch):
    monkeypatch.setattr(chains, "run_chunk", lambda *_: pytest.fail("sampling began"))


def with_value(name, value):
    return lambda data: data.assign(**{name: data[name].mask(data.index == "id7", value)})


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ grup", None, "no column 'grup'. Did you mean 'group'"),
        ("y ~ log(X)", None, "no column 'X'. Did you mean 'x'"),
        ("censored(y, left=limt) ~ x", None, "Did you mean 'limit'"),
        ("group ~ x", None, "response 'group' must be numeric.*'[ab]' in row 'id0'"),
        ("y ~ x", with_value("y", np.inf), "response 'y' is inf in row 'id7'"),
        ("y ~ x", with_value("x", -np.inf), "Column 'x' is -inf in row 'id7'"),
        ("y ~ log(x)", with_value("x", 0), r"term 'log\(x\)' is -inf in row 'id7'"),
        ("y ~ log(x)", with_value("x", -1), r"term 'log\(x\)' is nan in row 'id7'"),
        ("log(x) ~ y", with_value("x", -1), r"response 'log\(x\)' is nan in row 'id7'"),
        (
            "y ~ x + limit + I(2*x + 1)",
            None,
            r"'I\(2 \* x \+ 1\)' is collinear with 'Intercept', 'x',",
        ),
        ("y ~ x", lambda d: d.assign(x=0), "'x' is zero in every row"),
        ("y ~ x + limit", lambda d: d[:2], "2 rows for 3 terms"),
        ("y ~ x", lambda d: d[:0], "no rows"),
        ("y ~ x", lambda d: d.assign(y=3), r"'y' is constant \(3 in every row"),
        ("y ~ x", lambda d: d.assign(y=2 * d.x), "reproduce 'y' exactly"),
        ("censored(y, left=99) ~ x", None, r"Every row of censored\(y, left=99\) is censored"),
        ("censored(y, event=x < 0) ~ x", None, "Every row .* is censored"),
        ("censored(y, event=x) ~ x", None, "event 'x' is 2.5.* in row 'id0'"),
        ("censored(y, left=3, right=2) ~ x", None, "left limit 3 is not below the right limit 2"),
        ("interval(x, x + 1 - limit) ~ 1", None, "lower bound 2.5.* is above the upper.*'id0'"),
        ("censored(y) ~ x", None, "Cannot read the censoring"),
        ("censored(y, lower=0) ~ x", None, "Cannot read the censoring"),
        ("log(censored(y, left=1)) ~ x", None, "must be the whole left side"),
        ("y ~ x", lambda d: d.assign(x=np.nan), "Every row has a missing value.*240 in 'x'"),
        ("y ~ x", lambda d: pd.concat([d, d.x], axis=1), "several columns named 'x'"),
        ("y ~ x", lambda d: d.assign(x=1j), "'x' holds complex values"),
        (
            "y ~ x",
            lambda d: with_value("x", "?")(d.astype(str).assign(y=d.y)),
            r"'\?' in row 'id7'",
        ),
        ("y ~ log(group)", None, r"log\(group\)"),
        ("y ~ x", lambda d: "data.csv", "must be a pandas or Polars frame"),
        ("y ~ x", lambda d: {"y": [1, 2, 3], "x": [1, 2]}, "of one length"),
        ("x + y", None, "response ~ terms"),
        ("y + x ~ limit", None, "must be one response"),
        ("y - x ~ limit", None, "must be one response"),
        ("y ~ x + x^2", None, r"write I\(x\*\*2\)"),
        ("y ~ I(x^2)", None, r"write \*\* for a power"),
        ("y ~ factor(x)", None, r"Write C\(x\)"),
        ("y ~ cr(x, df=4)", None, "constraints='center'"),
        ("y ~ C(group, levels=['a'])", None, "List them all"),
        ("y ~ x + group", lambda d: d[d.group == "a"], "'group' is 'a' in every row"),
        ("y ~ k", lambda d: d.assign(k=["0", "1", "."] * 80), r"because of '\.' in row 'id2'"),
        ("y ~ (x", None, "Cannot read the formula"),
        ("y ~ 0", None, "has no terms"),
        ("y ~ sqrt(x)", None, "Write np.sqrt"),
    ],
)
def test_data_and_formula(data, formula, change, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, change(data) if change else data)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "np.save('made', x)",
        "I(x.to_csv('made'))",
        "I(np.abs.__class__)",
        "I([open('made', 'w') for _ in x])",
        "I((lambda: open('made', 'w'))())",
        "np.abs(x, out=limit)",
        "np.abs(x, limit)",
        "scale(x, _state={})",
        "scale(open('made', 'w'))",
        "I(open('made', 'w').close())",
    ],
)
def test_formulas_run_nothing_outside_the_allow_list(data, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in (f"y ~ {code}", f"{code} ~ x", f"censored(y, left={code}) ~ x"):
        with pytest.raises(bqr.InputError, match="not on the list"):
            bqr.fit(formula, data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": 50}, "between 0 and 1, not 50. For 50%, write 0.5"),
        ({"quantiles": [0.5, 1]}, "between 0 and 1, not 1"),
        ({"quantiles": []}, "`quantiles` must be a number or a list"),
        ({"quantiles": "median"}, "`quantiles` must be a number or a list"),
        ({"model": "tobitt"}, "Did you mean 'tobit'"),
        ({"model": Laplace}, "is a class. Call it"),
        ({"model": 3}, "must be a name, or options"),
        ({"model": "tobit"}, "tobit needs every row's censoring limit"),
        ({"weights": "y"}, "cannot be negative.*'y' is -"),
        ({"weights": np.zeros(240)}, "Every weight is zero"),
        ({"weights": [1, 2]}, "240 values, one per row"),
        ({"weights": pd.Series(np.ones(240))}, "other row labels"),
        ({"weights": "group"}, "weights 'group' must be numbers"),
        ({"cluster": "site"}, "no column 'site'"),
        ({"cluster": np.ones(240)}, "every row in one cluster"),
        ({"chains": 0}, "`chains` must be a whole number, at least 1"),
        ({"draws": 1.5}, "`draws` must be a whole number"),
        ({"seed": -1}, "`seed` must be a whole number"),
        ({"progress": "yes"}, "`progress` must be"),
        ({"model": Laplace(prior=Normal(sd={"z": 1}))}, "no term 'z'"),
        ({"model": Laplace(prior=Lasso(scale=[1, 2, 3]))}, "is for 3 terms, but the formula has 2"),
    ],
)
def test_arguments(data, options, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit("y ~ x", data, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Laplace(prior="laso"), "Did you mean 'lasso'"),
        (lambda: Laplace(scale=0), "`scale` must be a positive number"),
        (lambda: Normal(sd=[1, -1]), "sd must be a positive number, not -1"),
        (lambda: Normal(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: Normal(sd=1, covariance=[[1]]), "not both"),
        (lambda: InverseGamma(0, 1), "shape must be a positive number"),
    ],
)
def test_options(make, message):
    with pytest.raises(bqr.InputError, match=message):
        make()


def test_missing_rows_are_counted_and_dropped_before_any_transform(data):
    data.loc[["id1", "id2"], "x"] = np.nan
    data.loc[["id2", "id3"], "group"] = None
    data.loc["id4", "limit"] = np.nan
    with pytest.warns(bqr.DataWarning, match=r"Dropped 3 of 240 rows .*2 in 'x', 2 in 'group'"):
        design = build_design("y ~ I(x > 2) + center(x) + group", data)
    assert list(design.rows.labels[:3]) == ["id0", "id4", "id5"]
    assert design.rows.matrix[:, 2].mean() == pytest.approx(0, abs=1e-12)


def test_a_missing_bound_is_an_open_end():
    data = {"lo": [np.nan, 0, 1, 4, np.nan], "hi": [2, 8, 2, np.nan, np.nan]}
    with pytest.warns(bqr.DataWarning, match="Dropped 1 of 5"):
        lower, upper = build_design("interval(log2(lo), log2(hi)) ~ 1", data).response
    np.testing.assert_array_equal([lower, upper], [[-np.inf, -np.inf, 0, 2], [1, 3, 1, np.inf]])


def test_small_integers_do_not_overflow_and_still_name_levels():
    data = {
        "y": [1, 3, 2, 7, 5],
        "x": np.array([100, 110, 120, 90, 20], np.int8),
        "k": [1, 2, 1, 2, 1],
    }
    design = build_design("y ~ I(x**2) + C(k)", data)
    assert design.terms == ["Intercept", "I(x ** 2)", "C(k)[T.2]"]
    assert design.rows.matrix[0, 1] == 10_000
