"""Bad input to the mixtures gets one error that names its cause, before any sampling."""

import pytest

import bqr_jax as bqr
from bqr_jax.data.design import build_design
from bqr_jax.models import (
    DependentMixture,
    Gamma,
    InverseGamma,
    LaplaceMixture,
    Normal,
    UniformMixture,
    registry,
)
from tests.test_fitting import no_sampling  # noqa: F401


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LaplaceMixture(prior="wide"), "'wide'"),
        (lambda: LaplaceMixture(components=1), "`components` must be a whole number from 2"),
        (lambda: LaplaceMixture(concentration=1), r"must be bqr.models.Gamma\(...\), not 1"),
        (lambda: LaplaceMixture(base_scale=(Gamma(1, 1),) * 2), r"Gamma\(...\), not \("),
        (lambda: LaplaceMixture(tobit="yes"), "True or False"),
        (lambda: UniformMixture(base_scale=InverseGamma(1, 1)), "or a pair of them"),
        (lambda: UniformMixture(base_shape=0), "base_shape"),
        (lambda: UniformMixture(sharpness=2), "`sharpness` must be a whole number from 4"),
        (lambda: UniformMixture(sharpness=8, resolution=0), "need rounded responses"),
        (lambda: DependentMixture(covariate=["x"]), "a column's name"),
        (lambda: DependentMixture(knots=2.5), "`knots` must be a whole number"),
        (lambda: DependentMixture(knots=[1, 1]), "different knots, not 1"),
        (lambda: DependentMixture(base_mean=Normal()), "needs two numbers"),
        (lambda: DependentMixture(decay=-1), "decay"),
    ],
)
def test_options(build, message):
    with pytest.raises(bqr.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {"model": "uniform_mixture", "cluster": "group"}, "cannot allow for `cluster`"),
        ("y ~ x", {"model": "uniform_mixture", "weights": "limit"}, "must be whole numbers"),
        ("y ~ x", {"model": "uniform_mixture", "weights": [9999] * 240}, "up to 500,000"),
        ("y ~ x", {"model": LaplaceMixture(tobit=True)}, r"Write censored\(y, left=0\)"),
        ("y ~ 1", {"model": "dependent_mixture"}, "needs a covariate"),
        ("y ~ x + limit", {"model": "dependent_mixture"}, r"DependentMixture\(covariate="),
        ("y ~ x", {"model": DependentMixture(covariate="X")}, "Did you mean 'x'"),
    ],
)
def test_options_that_do_not_suit_the_data(data, formula, arguments, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, data, **arguments)


@pytest.mark.parametrize(
    ("x", "knots", "expected"),
    [
        ([0] * 7 + [5] * 2 + [20], 10, (0, 5, 20)),
        (range(10), 3, (0, 4, 9)),
        (range(10), [2, 30], (0, 2, 30)),
    ],
)
def test_knots_are_the_replicated_values_or_span_the_rows(x, knots, expected):
    design = build_design("y ~ x + I(x**2)", {"x": list(x), "y": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3]})
    assert registry.bind(DependentMixture(knots=knots), design).options.knots == expected
