"""What must not change the answer."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import bqr_jax as bqr
from bqr_jax.sampling.chains import run_chunk
from tests.agreement import Z, assert_same_distribution, columns, sandwich_tolerance

MODELS = [
    ("y ~ x + group", "laplace"),
    ("censored(y, left=limit) ~ x + group", "laplace"),
    ("censored(y, left=limit) ~ x + group", "tobit"),
]


def assert_same_fit(first, second):
    for name in ("beta", "sigma"):
        assert_same_distribution(columns(first, name), columns(second, name))
    a, b = bqr.summary(first), bqr.summary(second)
    widths = [table["upper"] - table["lower"] for table in (a, b)]
    np.testing.assert_allclose(*widths, rtol=sandwich_tolerance(a, b))
    (one, error), (other, other_error) = (bqr.evidence(fit).iloc[0] for fit in (first, second))
    assert abs(one - other) < Z * np.hypot(error, other_error)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "model"), MODELS)
def test_row_order(data, formula, model):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_fit(*(bqr.fit(formula, rows, model=model, seed=0) for rows in (data, shuffled)))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize(("formula", "model"), MODELS)
def test_a_weight_is_that_many_copies(data, formula, model, cluster):
    data = data.assign(copies=np.arange(240) % 4, site=np.arange(240) // 6)
    weighted = bqr.fit(formula, data, model=model, weights="copies", cluster=cluster, seed=0)
    repeated = data.loc[data.index.repeat(data["copies"])]
    assert_same_fit(weighted, bqr.fit(formula, repeated, model=model, cluster=cluster, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("formula", "model"), MODELS)
def test_units_and_origins(data, formula, model, unit):
    formula += " + I(x**2)"
    moved = data.assign(x=1981 + data.x, y=unit * (data.y + 500), limit=unit * (data.limit + 500))
    fits = [bqr.fit(formula, rows, model=model, seed=0) for rows in (data, moved)]
    draws = [
        bqr.predict(fit, rows[:4], draws=True, interval="posterior")
        .values[:, :, 0]
        .transpose(2, 0, 1)
        for fit, rows in zip(fits, (data.assign(limit=-9), moved.assign(limit=0)), strict=True)
    ]
    assert_same_distribution(draws[0], draws[1] / unit - 500)
    tables = [bqr.summary(fit) for fit in fits]
    curvature = [table.loc[(0.5, "I(x ** 2)")] for table in tables]
    half = [row["upper"] - row["mean"] for row in curvature]
    assert half[1] / unit == pytest.approx(half[0], rel=sandwich_tolerance(*tables))


@pytest.mark.slow
def test_censoring_from_above_mirrors_censoring_from_below(data):
    below = bqr.fit("censored(y, left=limit) ~ x", data, model="tobit", quantiles=0.7, seed=0)
    above = bqr.fit("censored(-y, right=-limit) ~ x", data, model="tobit", quantiles=0.3, seed=0)
    assert_same_distribution(columns(below), -columns(above))
    a, b = bqr.summary(below), bqr.summary(above)
    np.testing.assert_allclose(a.upper - a.lower, b.upper - b.lower, rtol=sandwich_tolerance(a, b))


def test_a_seed_fixes_the_draws_whatever_else_is_fitted(data, laplace):
    def draws(**options):
        return bqr.fit("y ~ x + group", data, **options)["posterior"]

    expected = laplace["posterior"]["beta"].sel(quantile=[0.5])
    np.testing.assert_array_equal(draws(seed=0)["beta"], expected)
    assert not np.array_equal(draws(seed=1)["beta"], expected)
    unseeded = draws()
    np.testing.assert_array_equal(draws(seed=int(unseeded.attrs["seed"]))["beta"], unseeded["beta"])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: {name: values.to_numpy() for name, values in frame.items()},
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"group": pd.CategoricalDtype(["a", "b", "unused"])}),
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame).cast({"group": polars.Enum(["a", "b"])}),
        pyarrow.Table.from_pandas,
    ],
)
def test_kind_of_table(data, laplace, convert):
    found = bqr.fit("y ~ x + group", convert(data), seed=0)["posterior"]["beta"]
    np.testing.assert_array_equal(found, laplace["posterior"]["beta"].sel(quantile=[0.5]))


def test_other_rows_quantiles_and_priors_do_not_compile_again(data, laplace):
    before = len(run_chunk._compiled)
    model = bqr.models.Laplace(prior="lasso")
    bqr.fit("y ~ x + group", data[:210], quantiles=[0.3, 0.6], model=model, draws=730, seed=0)
    assert len(run_chunk._compiled) == before
