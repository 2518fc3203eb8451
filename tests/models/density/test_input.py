"""What `density` makes of a table, and what it refuses. Nothing here samples."""

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.models import Density, Gamma, registry
from bqr_jax.models.density import warnings
from bqr_jax.results.diagnostics import past_limits
from bqr_jax.results.record import Fit


def prepared(formula, data, weights=None, **options):
    return registry.prepare(Density(**options), formula, data, weights)


def test_kinds_follow_the_columns_unless_they_are_set(data):
    rng = np.random.default_rng(0)
    columns = {
        "flag": (data.x > 2, "bernoulli"),
        "dose": (rng.choice([10, 20], 240), "bernoulli"),
        "site": (rng.choice(list("pqr"), 240), "multinomial"),
        "children": (rng.poisson(1.5, 240), "poisson"),
        "age": (rng.integers(30, 60, 240), "normal"),
        "score": (rng.binomial(6, 0.6, 240) * (np.arange(240) > 0), "normal"),
    }
    table = data[["y"]].assign(**{name: values for name, (values, _) in columns.items()})
    assert prepared("y ~ .", table).kernel.kinds == {k: kind for k, (_, kind) in columns.items()}
    model = prepared("y ~ log(age) + C(children) + score", table, kinds={"score": "multinomial"})
    assert list(model.kernel.kinds.values()) == ["normal", "multinomial", "multinomial"]


@pytest.mark.parametrize("dtype", ["object", "nullable"])
def test_missing_covariates_of_every_type_keep_their_rows(data, dtype):
    whole = data.assign(flag=data.limit > 1.5, site=np.arange(240) % 3)
    table = whole.astype(object) if dtype == "object" else whole.convert_dtypes()
    names = ["x", "group", "flag", "site"]
    for row, name in enumerate(names):
        table.loc[table.index[row], name] = None
    formula = "y ~ log(x) + group + flag + C(site)"
    design, expected = prepared(formula, table).design, prepared(formula, whole).design.rows.matrix
    expected[range(4), range(4)] = np.nan
    np.testing.assert_array_equal(design.rows.matrix, expected)
    for rows in (slice(5), slice(1)):
        found = design.new_rows(table[rows], with_limits=False).matrix
        np.testing.assert_array_equal(found, expected[rows])


def test_section_2_3_scales_the_prior(data):
    problem = prepared("y ~ x", data, centre={"y": 7}, loose=False).problem
    np.testing.assert_allclose(problem.centre, [data.x.mean(), 7])
    np.testing.assert_allclose(problem.sd, np.ptp(data[["x", "y"]].values, axis=0) / 4)
    assert problem.prior.degrees.tolist() == [6, 6, 2]
    assert prepared("y ~ x", data).problem.prior.degrees.tolist() == [3.5, 6, 2]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x * group", {}, "is an interaction"),
        ("y ~ x + I(x**2)", {}, "read the same column"),
        ("y ~ bs(x, df=4)", {}, "makes 4 columns"),
        ("y ~ x | group", {}, "the scale's terms"),
        ("y ~ x + twice", {}, "collinear with 'x'"),
        ("y ~ x + same", {}, "'same' is 3 in every row"),
        ("y ~ x + blank", {}, "'blank' is missing in every row"),
        ("y ~ x + y", {}, "on both sides"),
        ("y ~ coded", {}, "'coded' is 1e.09 in row 'id0'.*make it NaN"),
        ("y ~ x", {"kinds": {"xx": "normal"}}, "Did you mean 'x'"),
        ("y ~ x", {"kinds": {"x": "poisson"}}, "allows whole numbers"),
        ("y ~ x", {"kinds": {"x": "bernoulli"}}, "240 values, not two"),
        ("y ~ group", {"kinds": {"group": "normal"}}, "holds categories"),
        ("y ~ x", {"sd": {"z": 1}}, "no normal variable"),
        ("y ~ x", {"base_degrees": 3}, "`base_degrees` must exceed 3"),
        ("y ~ group", {"dirichlet": {"group": [1]}}, "'group=a', 'group=b', in that order"),
        ("y ~ x", {"dirichlet": {"x": [1, 1]}}, "no Bernoulli or multinomial"),
    ],
)
def test_bad_formulas_and_options_are_refused(data, formula, options, message):
    data = data.assign(twice=2 * data.x, same=3, blank=np.nan, coded=np.r_[1e9, data.x[1:]])
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, data, model=Density(**options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"x": "gaussian"}}, "no kind of covariate 'gaussian'"),
        ({"kinds": ["normal"]}, "must go by name"),
        ({"sd": {"x": 0}}, "must be a positive number"),
        ({"dirichlet": {"g": [1, 0.001]}}, "at least 0.1"),
        ({"concentration": 2}, "must be bqr.models.Gamma"),
        ({"components": 1}, "from 2 to 256"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(bqr.InputError, match=message):
        Density(**options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cluster": "group"}, "cannot allow for `cluster`"),
        ({"weights": "limit"}, "must be whole"),
        ({"draws": 10**7}, "GB, above the limit"),
    ],
)
def test_bad_settings_are_refused(data, settings, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit("y ~ x", data, model="density", **settings)


def test_doubtful_data_are_named(data):
    def found(table, weights=None, formula="y ~ x"):
        return " ".join(warnings.of_data(prepared(formula, table, weights).problem))

    assert found(data) == ""
    assert "'x' is 9999 in row 'id0'" in found(data.assign(x=np.r_[9999, data.x[1:]]))
    assert "'x' is 999 in row 'id0'" in found(data.assign(x=np.r_[999, np.ceil(data.x[1:])]))
    assert found(data.assign(x=data.x * (np.arange(240) < 15))) == ""
    assert "of the responses are 3." in found(piled := data.assign(y=data.y.clip(3)))
    assert found(piled, formula="censored(y, left=3) ~ x") == ""
    assert "counts as 20 copies" in found(data, np.full(240, 20))


def test_rows_in_holes_are_far_and_those_between_rounded_values_are_not():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 200), rng.uniform(3, 4, 200)]
    table = pd.DataFrame({"x": x, "z": rng.integers(1, 5, 400), "y": rng.normal(size=400)})
    model = prepared("y ~ x + z + side", table.assign(side=np.where(x < 2, "low", "high")))

    def are_far(**columns):
        rows = model.design.new_rows(columns, with_limits=False, given=list(columns))
        return model.reach(None, rows).is_outside.tolist()

    assert are_far(x=[0, 0.5, 2, 4.01, 6]) == [False, False, True, False, True]
    assert are_far(x=[0.5, 0.5], side=["low", "high"]) == [False, True]
    assert are_far(z=[2.5, 9]) == [False, True]
    model = prepared("y ~ x", table.assign(x=np.where(table.index < 10, -20, x)))
    assert are_far(x=[-20, -10, 10]) == [False, True, True]


def test_typical_points_are_told_apart_however_large(data):
    points = prepared("y ~ x", data.assign(x=20240101 + np.arange(240) % 31)).points
    assert points.labels.tolist() == ["typical", "x=20240103", "x=20240128"]
    assert points.matrix[0].tolist() == [20240115]


def test_options_survive_storage():
    options = Density(kinds={"g": "multinomial"}, dirichlet={"g": (1, 2)}, count_rate=Gamma(3, 3))
    assert registry.decode(registry.encode(options)) == options


def test_a_limit_that_differs_by_row_is_named_and_asked_for(data):
    fit = Fit({}, prepared("censored(y, right=limit) ~ x", data.assign(limit=4 + (data.x > 1))))
    assert fit.model.points.labels[0] == "typical, right=5"
    with pytest.raises(bqr.InputError, match=r"no column 'limit'.*censoring limit"):
        fit.rows({"x": 1})
    assert np.isinf(fit.rows({"x": 1}, response="latent").limits).all()


def test_with_events_alone_results_are_latent_and_warn_past_the_data(data):
    fit = Fit({}, prepared("censored(y, event=seen) ~ x", data.assign(seen=data.x < 3)))
    with pytest.raises(bqr.InputError, match="needs a limit that every row has"):
        fit.rows({"x": 1}, response="observed")
    (message,) = past_limits(fit, np.array([-50, 3, 50]), "values", None)
    assert message.startswith("1 of these 3 values")
