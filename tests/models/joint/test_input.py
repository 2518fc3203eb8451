"""Bad input to the joint models gets one error that names its cause, before any sampling."""

import pytest

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.models import (
    Beta,
    Bounded,
    Cauchy,
    Gamma,
    Joint,
    JointPlanes,
    Normal,
    PowerPareto,
    StudentT,
)
from tests.test_fitting import no_sampling  # noqa: F401


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Joint(base="student"), "no choice of `base` called 'student'"),
        (lambda: Joint(base="bounded"), r"Bounded\(lower, upper\)"),
        (lambda: Joint(base=Normal()), r"bqr.models.Gaussian\(...\)"),
        (lambda: Joint(location=Gamma(1, 1)), r"bqr.models.Cauchy\(...\)"),
        (lambda: Joint(precision="auto"), r"`precision` must be bqr.models.Gamma"),
        (lambda: Joint(variance="reference"), "posterior of `joint` is improper"),
        (lambda: Joint(grid=3), "`grid` must be a whole number from 10"),
        (lambda: JointPlanes(knots=5.5), "`knots` must be a whole number"),
        (lambda: Joint(domain={"x": (4, 0)}), "from low to high"),
        (lambda: Joint(domain=(0, 1)), "a range per term"),
        (lambda: Joint(domain={"x": 3}), "a range per term"),
        (lambda: Joint(domain={"x": (0, float("inf"))}), "The domain of 'x'"),
        (lambda: JointPlanes(base=Bounded(0, 1)), "no Bounded base"),
        (lambda: Bounded(1, 0), "lower bound must be below"),
        (lambda: Bounded(0, 1, width=1), "all of centre, width"),
        (lambda: PowerPareto(a=1), "all of a, k, scale"),
        (lambda: StudentT(df=0.1), "df must be from 0.5"),
        (lambda: StudentT(scale=-1), "scale"),
        (lambda: Cauchy(0), "scale"),
        (lambda: Beta(1, -1), "Beta's b"),
    ],
)
def test_options(build, message):
    with pytest.raises(bqr.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {"model": Joint}, r"Call it: bqr.models.Joint\(\)"),
        ("y ~ 0 + x", {"model": "joint"}, "needs an intercept"),
        ("y ~ x", {"model": "joint_planes", "cluster": "group"}, "cannot allow for `cluster`"),
        ("y ~ x", {"model": Joint(domain={"X": (0, 4)})}, "Did you mean 'x'"),
        ("y ~ x", {"model": Joint(domain={"x": (1, 4)})}, "is 1 to 4, but the rows run from"),
        ("I(y - 3) ~ x", {"model": Joint(base="power_pareto")}, "between 0 and inf.*row 'id"),
        ("y ~ x", {"model": Joint(base=Bounded(-5, 5))}, "between -5 and 5.*row 'id"),
    ],
)
def test_options_that_do_not_suit_the_data(data, formula, arguments, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, data, **arguments)


@pytest.mark.parametrize("model", [Joint(location="flat"), JointPlanes(variance="reference")])
def test_an_improper_prior_has_no_draws(data, model):
    with pytest.raises(bqr.InputError, match="improper prior"):
        bqr.sample_prior("y ~ x", data, model=model)


def test_the_command_line_refuses_calibration_before_it_fits(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "data.csv")
    assert main(["fit", str(path), "y ~ x", "--model", "joint", "--interval", "calibrated"]) == 2
    assert "Leave out --interval" in capsys.readouterr().err
