"""Smooth terms, group terms, offsets and R's spellings in a formula."""

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import Laplace, registry


@pytest.fixture
def rows(data):
    places = np.arange(len(data))
    return data.assign(a=places % 4, b=places % 3, heap=np.maximum(data.x - 2.4, 0), id=places)


@pytest.mark.parametrize(
    ("terms", "names", "linear"),
    [
        ("x + (1|a)", ["1 | a"], ["Intercept", "x"]),
        ("(x | a) + (0 + limit | b)", ["1 + x | a", "0 + limit | b"], ["Intercept"]),
        ("(1 | a/b)", ["1 | a", "1 | a:b"], ["Intercept"]),
        ("(1 + x || a)", ["1 | a", "0 + x | a"], ["Intercept"]),
        (
            "s(log(x + 1), by=group) + te(x, limit) - te(x, limit)",
            ["s(log(x + 1), by=group)"],
            ["Intercept"],
        ),
        ("(x + limit) + offset(x)", [], ["Intercept", "x", "limit"]),
    ],
)
def test_terms_are_read_as_in_lme4_and_mgcv(rows, terms, names, linear):
    design = build_design(f"y ~ {terms}", rows)
    assert (list(design.rows.blocks), design.terms) == (names, linear)


def test_a_group_keeps_its_code_whatever_the_type_of_its_label(rows):
    design = build_design("y ~ (1 | a:group)", rows)
    assert design.encoders[0].levels[:3] == ["0:a", "0:b", "1:a"]
    new = {"a": [1.0, 7.0, 7.0, 0.0], "group": ["a", "a", "a", "z"]}
    first, second, third, fourth = (
        design.new_rows(new, with_limits=False).blocks["1 | a:group"].codes
    )
    assert first == 2
    assert fourth != second == third < 0
    with pytest.warns(bqr.DataWarning, match="'01:a' will be taken for new groups"):
        design.new_rows({"a": ["01"], "group": ["a"]}, with_limits=False)


def test_clusters_are_refused_where_only_a_given_scale_could_allow_for_them(rows):
    with pytest.raises(bqr.InputError, match="Leave `scale` out"):
        bqr.fit("y ~ x + (1 | a)", rows, cluster="b", model=Laplace(scale="reference"))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):group", r"s\(x, by=g\)"),
        ("log(s(x))", "must be a whole term"),
        ("s(x, limit)", r"te\(x, z\)"),
        ("s(x, bs='cr')", r"option of s\(\) called 'bs'"),
        ("s(x, k=2)", "from 4 to 200"),
        ("s(x, k=limit)", "must be written out"),
        ("s(x, period=1, monotone=True)", "both periodic and monotone"),
        ("s(x, monotone='up')", '"increasing" or "decreasing"'),
        ("x + s(x, monotone=True)", "holds its own slope"),
        ("s(group)", "one number in each row"),
        ("s(I(x > 1))", "only 2 distinct values"),
        ("s(__import__('os'))", "not on the list"),
        ("(1 | __import__('os'))", "not on the list"),
        ("0 + s(x)", "needs an intercept"),
        ("(1 | id)", "240 categories in 240 rows"),
        ("(1 | a | b)", "Cannot read a group term"),
        ("(1 | a) + (1 + x | a)", r"both have sd\(1 \| a\)"),
        ("x - offset(limit)", "cannot be subtracted"),
        ("s(x) + (s(x) | a)", "cannot be inside a group term"),
        ("s(x, by=scale(limit) > 0)", "would change with the rows"),
        ("offset(group)", "plain number"),
        ("x | a", r"\+ C\(g\) for fixed effects"),
        ("as.factor(a)", r"Write C\(x\)"),
        ("poly(x, 2, raw=TRUE)", "write True in place of TRUE"),
        ("bs(heap, df=6)", r"knots are tied.*s\(x\)"),
        ("ns(heap, df=4)", r"knots are tied.*s\(x\)"),
    ],
)
def test_a_mistake_is_named_with_its_fix(rows, terms, message):
    with pytest.raises(bqr.InputError, match=message):
        registry.prepare(Laplace(), f"y ~ {terms}", rows)


@pytest.mark.parametrize("model", ["laplace_mixture", "polya_tree", "joint", "density"])
@pytest.mark.parametrize("term", ["s(x)", "(1 | a)", "offset(x)"])
def test_other_models_say_what_to_use(rows, model, term):
    with pytest.raises(bqr.InputError, match='Only model="laplace", "tobit" and "dist'):
        bqr.fit(f"y ~ limit + {term}", rows, model=model)


def test_tied_covariates_get_a_smooth_whose_straight_part_is_not_repeated(rows):
    alone, beside = (
        registry.prepare(Laplace(), f"y ~ {x}s(heap)", rows).terms[1] for x in ("", "heap + ")
    )
    assert alone.transform.shape == (20, 19)
    assert beside.transform.shape == (20, 18)
    np.testing.assert_allclose(alone.matrix.mean(axis=0), 0, atol=1e-12)
    assert np.corrcoef(alone.matrix[:, 0], rows.heap)[0, 1] == pytest.approx(1)


def test_fixed_effects_refuse_a_term_that_they_hold_and_are_listed_under_a_users_prior():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(250), 2)
    data = pd.DataFrame(
        {"g": group, "y": rng.normal(size=500), "size": rng.normal(size=250)[group]}
    )
    with pytest.raises(
        bqr.InputError, match=r"'size' is collinear with the fixed effects of C\(g\)"
    ):
        bqr.fit("y ~ size + C(g)", data)
    named = registry.prepare(Laplace(), "y ~ beta", data.assign(beta=[f"g{k}" for k in group]))
    assert [term.name for term in named.terms] == ["beta", "C(beta)"]
    assert len(registry.prepare(Laplace(prior="lasso"), "y ~ C(g)", data).design.terms) == 250


def test_the_natural_spline_is_rs():
    """From R 4's `predict(splines::ns(c(1, 2, 4, 7, 11, 16), df = 3), c(0, 5, 20))`."""
    design = build_design(
        "y ~ 0 + ns(x, df=3)", {"x": [1, 2, 4, 7, 11, 16], "y": [1, 0, 2, 5, 3, 1]}
    )
    expected = [
        [0.09195315, -0.24387575, 0.1519226],
        [-0.0067801, 0.58668044, -0.36187801],
        [-0.77941693, 0.50193186, 1.27748507],
    ]
    found = design.new_rows({"x": [0, 5, 20]}, with_limits=False).matrix
    np.testing.assert_allclose(found, expected, atol=1e-7)
