import json

import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.data.design import Design, build_design
from bqr_jax.terms.base import Context
from tests.agreement import Z


def surface(rows):
    return np.sin(4 * rows["a"]) * np.where(rows["kind"] == "p", 1, -1)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["a", "b"])
    table["kind"], table["site"] = rng.choice(list("pqr"), 200), rng.choice(list("uvw"), 200)
    return table.assign(y=surface(table) + 0.2 * rng.normal(size=200))


def bound(design):
    return Context(bqr.models.Laplace(), 1.0, design.rows.matrix).bind(design, design.encoders)[-1]


def test_a_covariate_that_does_nothing_gets_a_long_length_scale(rows):
    a, b, *levels = build_design("y ~ gp(a, b, kind, site)", rows).encoders[0].knots[0]
    assert len(levels) == 6
    assert b > 5 * a
    assert levels[3] > 5 * levels[0]


def test_a_process_for_the_scale_learns_from_the_errors_sizes(rows):
    errors = np.exp(1.5 * np.sin(9 * rows["b"])) * np.random.default_rng(1).normal(size=200)
    a, b = build_design("y ~ a | gp(a, b)", rows.assign(y=errors)).encoders[0].knots[0]
    assert a > 3 * b


def test_with_every_row_a_landmark_the_prior_is_the_centred_matern_process(rows):
    term = bound(build_design("y ~ gp(a, b)", few := rows[:15]))
    points = few[["a", "b"]].to_numpy() / term.encoder.knots[0]
    distances = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=-1)
    centring = np.eye(15) - 1 / 15
    wanted = centring @ ((1 + distances) * np.exp(-distances)) @ centring
    np.testing.assert_allclose(term.matrix @ term.matrix.T, 15 * wanted / wanted.trace(), atol=1e-6)


def test_row_order_units_offsets_and_saving_do_not_change_it(rows):
    design = build_design("y ~ gp(a, b, kind, k=30)", rows)
    columns = bound(design).columns(design.rows)
    assert columns.shape == (200, 30)
    shift = 10 * np.sin(30 * rows["b"])
    moved = rows.assign(a=1000 * rows["a"], y=rows["y"] + shift, shift=shift)[::-1]
    other = build_design("y ~ offset(shift) + gp(a, b, kind, k=30)", moved)
    np.testing.assert_allclose(bound(other).columns(other.rows)[::-1], columns, atol=1e-5)
    learnt = json.loads(json.dumps(design.learnt))
    again = Design.assemble(design.formula, design.frame, design.weights, None, learnt)
    np.testing.assert_array_equal(bound(again).columns(again.rows), columns)
    with pytest.raises(bqr.InputError, match="'z'"):
        design.new_rows(rows.assign(kind="z"), with_limits=False)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("gp()", "Name each covariate once"),
        ("gp(a, a)", "Name each covariate once"),
        ("gp(a, by=kind)", "Name each covariate once"),
        ("gp(a, k=2)", "from 4 to 1000"),
        ("gp(a, I(0 * b))", "the same in every row"),
        ("log(gp(a))", "whole term"),
    ],
)
def test_bad_processes_are_refused(rows, term, words):
    with pytest.raises(bqr.InputError, match=words):
        build_design(f"y ~ {term}", rows)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["laplace", "distributional"])
def test_it_finds_an_interaction(rows, model):
    idata = bqr.fit("y ~ gp(a, b, kind, k=40)", rows, model=model, seed=0)
    draws = bqr.predict(idata, rows[:20], draws=True).values.reshape(-1, 20)
    assert (abs(draws.mean(axis=0) - surface(rows[:20])) < Z * draws.std(axis=0)).all()
    assert draws.std(axis=0).mean() < 0.2
    assert "estimated and held" in idata["posterior"].attrs["priors"]
