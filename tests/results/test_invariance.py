"""What must not matter to any result: orders, the table that is passed, and a save and a load."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bqr_jax as bqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bqr_jax.FitWarning")]
QUANTILES = [0.25, 0.75]
TERMS = {
    "linear": ["x", "a", "x:z", "log(w)", "offset(z)"],
    "curves": ["a", "s(x, k=6)", "s(z, k=5, monotone=True)"],
    "surface": ["te(x, z, k=4)", "s(w, k=5, by=a)"],
    "groups": ["x", "a", "(1 + x | g)", "(1 | h)"],
}
KINDS = [pytest.param(name, marks=pytest.mark.xdist_group(f"invariance {name}")) for name in TERMS]


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0.5, 2, (300, 3)), columns=["x", "z", "w"])
    data = data.assign(a=rng.choice(list("pqr"), 300), g=rng.integers(12, size=300))
    data["y"] = data.x**2 + data.z + (data.a == "q") + np.sin(data.g) + rng.normal(0, 0.5, 300)
    return data.assign(h=rng.integers(8, size=300))


def fit(terms, data):
    formula = f"y ~ {' + '.join(terms)}"
    return bqr.fit(formula, data, quantiles=QUANTILES, sampling_weights="w", draws=500, seed=0)


@cache
def first(kind):
    return fit(TERMS[kind], table())


def answers(idata, data):
    """Every table that a fit gives, with `data` for the rows."""
    return {
        "summary": bqr.summary(idata),
        "contrast": bqr.contrast(idata, *QUANTILES),
        "hypothesis": bqr.hypothesis(idata),
        "across": bqr.hypothesis(idata, across=True),
        "predict": bqr.predict(idata, data),
        "slope": bqr.effects(idata, "x", data=data),
        "factor": bqr.effects(idata, "a", data=data),
        "interval": bqr.prediction_interval(idata, data, level=0.5),
        "compare": bqr.compare({"one": idata, "two": idata}),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_and_the_fitted_table_change_no_answer(kind, tmp_path):
    bqr.save(first(kind), tmp_path / "fit.nc")
    found = answers(bqr.load(tmp_path / "fit.nc"), table())
    for name, expected in answers(first(kind), None).items():
        pd.testing.assert_frame_equal(found[name], expected, rtol=1e-6, obj=name)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_order_of_rows_terms_and_levels_is_within_monte_carlo_error(kind, seed):
    rng, data = np.random.default_rng(seed), table()
    shuffled = data.sample(frac=1, random_state=rng)
    shuffled["a"] = pd.Categorical(shuffled.a, rng.permutation(list("pqr")))
    fits = first(kind), fit(rng.permutation(TERMS[kind]), shuffled)
    # The error of a difference of two means, in sds. An interval's end has 2.7 times as much.
    error = 4.5 * np.sqrt(sum(1 / bqr.summary(each)["ess_bulk"].min() for each in fits))
    for ask in (lambda x: bqr.predict(x, data[:5]), lambda x: bqr.effects(x, "x")):
        one, other = (ask(each)[["mean", "lower", "upper"]] for each in fits)
        gaps = (one - other).div((one["upper"] - one["lower"]) / 4, axis=0)
        assert (abs(gaps) < error * np.array([1, 2.7, 2.7])).all(axis=None)


@pytest.mark.xdist_group("invariance groups")
@settings(max_examples=3)
@given(order=st.permutations(["linear", "curves", "groups"]))
def test_the_order_of_a_stacks_fits_changes_no_answer(order):
    stacks = [bqr.stack({x: first(x) for x in each}) for each in (order, sorted(order)[::-1])]
    rows = table()[:4].assign(g=[0, 1, 99, 99], h=[0, 99, 0, 99])
    for ask in (bqr.predict, lambda *given: bqr.prediction_interval(*given, level=0.5)):
        pd.testing.assert_frame_equal(*(ask(each, rows) for each in stacks), rtol=1e-4)
