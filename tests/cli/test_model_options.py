"""`--option` builds what Python would, and runs nothing."""

import math

import pytest

import bqr_jax as bqr
from bqr_jax import models
from bqr_jax.cli.model_options import build


@pytest.mark.parametrize(
    ("model", "settings", "expected"),
    [
        ("laplace", ["prior=lasso", "group-sd = 2"], models.Laplace(prior="lasso", group_sd=2)),
        (
            "laplace",
            ["prior=Normal(mean={x: -1, 'g[T.b]': 2}, sd=1/4)"],
            models.Laplace(prior=models.Normal({"x": -1, "g[T.b]": 2}, 0.25)),
        ),
        (
            "density",
            ["concentration=Gamma(3, 1)", "loose=false", "components=20"],
            models.Density(concentration=models.Gamma(3, 1), loose=False, components=20),
        ),
        (
            "dependent_mixture",
            ["covariate=net income", "knots=[1, 2.5, 4]", "sharpness=inf"],
            models.DependentMixture(covariate="net income", knots=[1, 2.5, 4], sharpness=math.inf),
        ),
        ("joint", ["base=StudentT(skew=None)"], models.Joint(base=models.StudentT(skew=None))),
    ],
)
def test_options_are_pythons(model, settings, expected):
    assert build(model, settings) == expected


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("lasso", "NAME=VALUE"),
        ("priors=lasso", "Did you mean 'prior'"),
        ("prior=Norml(0, 1)", "Did you mean 'Normal'"),
        ("prior=Normal(0, 1", "Cannot read --option prior="),
        ("prior=Normal(width=1)", "Its arguments are 'mean', 'sd'"),
        ("scale=InverseGamma(-1, 1)", "must be a positive number"),
        ("scale=1/0", "Write a number"),
        ("scale=9**9", "Write a number"),
        ("prior=open('made', 'w')", "no prior or base 'open'"),
        ("prior=Normal().mean", "Write a number"),
    ],
)
def test_a_bad_option_is_refused(setting, message):
    with pytest.raises(bqr.InputError, match=message):
        build("laplace", [setting])
