"""One distribution for each row and draw, and the answers that rest on it."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.data.response import Limits
from bqr_jax.plot.canvas import Sheets
from bqr_jax.results import population
from bqr_jax.results.joined import Joined
from bqr_jax.results.tails import Tail
from tests.treatments import GRID, QUANTILES, TREATMENTS, Treatment, truth

pytestmark = [
    pytest.mark.xdist_group("whole"),
    pytest.mark.filterwarnings("ignore:The (chains|effective sample):bqr_jax.errors.FitWarning"),
]
DESIGN, ROW = Treatment(), {"x": [0.0], "treated": [0]}


def fitted(formula, data, **options):
    return bqr.fit(
        formula, data, **{"quantiles": GRID, "chains": 1, "draws": 400, "seed": 0} | options
    )


def simulate(seed, rows=1000, design=DESIGN):
    return design.simulate(np.random.default_rng(seed), rows)


@pytest.fixture(scope="module")
def grid():
    return fitted("y ~ treated * x", simulate(0))


@pytest.fixture(scope="module")
def flat():
    return fitted("y ~ treated + x:treated + I(x**2)", simulate(0))


def assert_near(table, values):
    """Four standard errors, which about one in 15,000 sound estimates would pass."""
    sds = (table["upper"] - table["lower"]) / 3.92
    assert (abs(table.iloc[:, 0] - values) <= 4 * sds + 1e-6).all(), (table, values)


def test_joined_normal_quantiles_are_normal_and_every_method_agrees():
    tail = Tail(np.full((1, 1), 0.4), np.full((1, 1), 0.2))
    at = Joined(special.ndtri(GRID)[None, None], GRID, (tail, tail), Limits.none(1), None)
    for value in np.array([[-1.5], [0.13], [1.6]]):
        assert at.cdf(value) == pytest.approx(stats.norm.cdf(value[0]))
        assert at.density(value) == pytest.approx(stats.norm.pdf(value[0]))
    for level in np.array([[1e-4], [0.02], [0.33], [0.99]]):
        (value,) = at.icdf(level)
        assert at.cdf(value) == pytest.approx(level[0])
        slope = (at.cdf(value + 1e-6) - at.cdf(value - 1e-6)) / 2e-6
        assert np.exp(at.log_likelihood(value, value)) == pytest.approx(slope, rel=1e-4)
        assert np.exp(at.log_likelihood(value, value + np.inf)) == pytest.approx(1 - level[0])


def test_a_grid_of_quantiles_gives_the_true_distribution(grid):
    errors, values = stats.skewnorm(3, 0.5), [0.4, 1, 2, 3]
    assert_near(bqr.cdf(grid, ROW, values), errors.cdf(values))
    assert_near(bqr.percentiles(grid, ROW, [0.01, 0.33, 0.99]), errors.ppf([0.01, 0.33, 0.99]))
    points = np.linspace(-2, 7, 300)
    heights = bqr.density(grid, ROW, points)["mean"]
    assert integrate.trapezoid(heights, points) == pytest.approx(1, abs=0.01)
    drawn = bqr.sample_predictive(grid, ROW, seed=0)["predictions"]["y"]
    assert drawn.dims == ("chain", "draw", "row")
    assert stats.kstest(drawn.values.ravel(), errors.cdf).pvalue > 1e-4


@pytest.mark.parametrize("call", [bqr.cdf, bqr.density, bqr.survival, bqr.percentiles])
def test_few_quantiles_are_refused_unless_their_assumed_shape_is_asked_for(call):
    idata = fitted("y ~ treated * x", simulate(0), quantiles=[0.25, 0.5])
    with pytest.raises(bqr.InputError, match=r"has 2, from 0.25 to 0.5.*np.arange\(1, 50\) / 50"):
        call(idata, ROW, [0.5])
    with pytest.warns(bqr.FitWarning, match="asymmetric Laplace shape"):
        assert call(idata, ROW, [0.5], quantile=0.5).attrs["quantile"] == 0.5


def test_zscores_of_new_rows_are_the_true_ones(grid):
    new = simulate(1, 300)
    errors = (new.y - 0.5 - new.x - new.treated * (1 + new.x / 2)) / (1 + new.treated / 2)
    found = bqr.zscores(grid, new)
    assert_near(found.drop(columns="centile"), special.ndtri(stats.skewnorm.cdf(errors, 3)))
    np.testing.assert_allclose(special.ndtr(found["z"]), found["centile"])
    np.testing.assert_allclose(bqr.zscores(grid, new[:2]), found[:2])
    np.testing.assert_allclose(bqr.zscores(grid)[:5], bqr.zscores(grid, simulate(0)[:5]))
    with pytest.warns(bqr.DataWarning, match="1 in 'y'"):
        assert list(bqr.zscores(grid, new[:3].assign(y=[1, None, 2])).index) == [0, 2]


def test_whole_numbers_get_the_middle_of_their_range():
    rng, counts = np.random.default_rng(0), stats.poisson(2)
    idata = fitted("y ~ treated * x", simulate(0).assign(y=rng.poisson(2, 1000)))
    values = np.array([0, 1, 1.7, 3])
    below = bqr.cdf(idata, ROW, values)
    assert_near(below, counts.cdf(values))
    found = bqr.zscores(idata, {"x": [0], "treated": [0], "y": [1]})["centile"]
    assert found.item() == pytest.approx(below["mean"].iloc[:2].mean())
    drawn = bqr.sample_predictive(idata, ROW, seed=0)["predictions"]["y"]
    np.testing.assert_allclose(drawn, drawn.round())


def test_the_mean_of_a_tail(grid):
    table = bqr.tail_mean(grid, ROW, quantiles=[0.1, 0.95])
    errors = stats.skewnorm(3, 0.5)
    lower = errors.expect(ub=errors.ppf(0.1), conditional=True)
    assert_near(table, [lower, DESIGN.tail_mean(0, 0, 0.95)])


def test_a_tail_with_no_mean_says_so():
    rng = np.random.default_rng(0)
    idata = fitted("y ~ treated * x", simulate(0).assign(y=rng.pareto(0.4, 1000)))
    with pytest.warns(bqr.FitWarning, match="beyond 0.9 is too heavy to have a mean"):
        table = bqr.tail_mean(idata, ROW, quantiles=[0.1, 0.9])
    assert np.isfinite(table["mean"]).tolist() == [True, False]


def test_population_effects_and_the_parts_of_a_gap(grid):
    true, options = truth(DESIGN), {"kind": "population", "quantiles": QUANTILES}
    assert_near(bqr.effects(grid, "treated", **options), true["effect"])
    assert_near(bqr.effects(grid, "x", **options), true["slope"])
    treated = bqr.effects(grid, "treated", by="treated", **options).xs(1, level="treated")
    assert_near(treated, true["on the treated"])
    parts = bqr.decompose(grid, "treated", quantiles=QUANTILES)
    assert_near(parts.xs("composition", level="part"), true["composition"])
    means = parts["mean"].unstack()
    np.testing.assert_allclose(means["structure"], treated["mean"])
    np.testing.assert_allclose(means["gap"], means["composition"] + means["structure"])


def test_intervals_take_the_rows_as_a_sample(grid):
    """The same rows ten times over are, for this purpose, ten times as many."""
    few = simulate(1, 60)
    sds = [
        bqr.decompose(grid, "treated", data=rows, quantiles=0.5)["sd"].iloc[1]
        for rows in (few, pd.concat([few] * 10))
    ]
    assert 2 < sds[0] / sds[1] < 10**0.5 * 1.2


def test_a_share_of_the_rows_gives_nearly_the_same_effect(grid, monkeypatch):
    exact = bqr.effects(grid, "treated", kind="population", quantiles=0.5)
    monkeypatch.setattr(population, "_FEW_ROWS", 300)
    found = bqr.effects(grid, "treated", kind="population", quantiles=0.5)
    # The subsample's error is that of one row's quantile over the root of its size.
    np.testing.assert_allclose(found.iloc[0, :2], exact.iloc[0, :2], atol=exact["sd"].item() / 4)


def test_groups_that_hardly_overlap_warn():
    data = simulate(0).assign(x=lambda rows: rows.x + 6 * rows.treated)
    with pytest.warns(bqr.FitWarning, match="hardly overlap.*treated = 0"):
        bqr.decompose(fitted("y ~ treated * x", data), "treated", quantiles=0.5)


def test_bad_questions_name_their_fix(grid):
    with pytest.raises(bqr.InputError, match="'x' has 1000 values"):
        bqr.decompose(grid, "x")
    with pytest.raises(bqr.InputError, match="Give rows of both groups"):
        bqr.decompose(grid, "treated", data=ROW)
    with pytest.raises(bqr.InputError, match="population"):
        bqr.effects(grid, "x", kind="unconditional")


def test_scores_on_new_rows_are_near_the_truths_own(grid, flat):
    new, fits = simulate(1), {"right": grid, "wrong": flat}
    table = bqr.compare(fits | {"both": bqr.stack(fits)}, data=new, quantiles=0.9).droplevel(1)
    scales = 1 + new.treated / 2
    errors = (new.y - 0.5 - new.x - new.treated * (1 + new.x / 2)) / scales
    levels = (np.arange(400)[:, None] + 0.5) / 400
    gaps = errors.to_numpy() - stats.skewnorm.ppf(levels, 3)
    right = table.loc["right"]
    for name, true in (
        ("log_score", np.mean(stats.skewnorm.logpdf(errors, 3) - np.log(scales))),
        ("crps", 2 * np.mean(scales.to_numpy() * gaps * (levels - (gaps < 0)))),
        ("below", 0.9),
    ):
        assert abs(right[name] - true) < 4 * right[f"{name}_se"]
    assert table.loc["wrong", "crps_diff"] > 4 * table.loc["wrong", "crps_diff_se"]
    assert table.loc["both", "crps"] == pytest.approx(right["crps"], rel=0.01)
    residuals = new.y - bqr.predict(grid, new, quantiles=0.9)["mean"].to_numpy()
    assert right["check_loss"] == pytest.approx(np.mean(residuals * (0.9 - (residuals < 0))))


def test_errors_of_scores_respect_the_new_rows_clusters():
    idata = fitted(
        "y ~ treated * x", simulate(0, design=Treatment(10)), cluster="unit", quantiles=0.5
    )
    once = simulate(1, 200)
    errors = [
        bqr.compare(idata, data=x)["check_loss_se"].item() for x in (once, pd.concat([once] * 4))
    ]
    assert errors[0] == pytest.approx(errors[1])
    with pytest.warns(bqr.DataWarning, match="Add 'unit'"):
        assert "crps" not in bqr.compare(idata, data=once.drop(columns="unit"))


def test_pictures(grid, flat):
    new = simulate(1)
    for idata, fits in ((grid, True), (grid, False)):
        data = new if fits else new.assign(y=new.y + 1)
        (points,) = bqr.plot.worm(idata, data, ax=Sheets()).lines[1:]
        assert (abs(np.median(points.get_ydata())) < 0.2) == fits
    ax = bqr.plot.calibration(grid, "x", data=new, ax=Sheets())
    assert {"0.03", "0.97"} < {each.get_text() for each in ax.get_legend().get_texts()}
    ax = bqr.plot.decompose(grid, "treated", quantiles=[0.5], ax=Sheets())
    means = bqr.decompose(grid, "treated", quantiles=[0.5])["mean"]
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines[:3]], means)
    table = bqr.compare({"a": grid, "b": flat}, data=new[:100], quantiles=0.5)
    assert "CRPS" in bqr.plot.comparison(table, score="crps", ax=Sheets()).get_xlabel()


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("zscores fit.nc new.csv", bqr.zscores),
        ("tail-mean fit.nc new.csv --quantiles 0.9", lambda *x: bqr.tail_mean(*x, quantiles=0.9)),
        ("compare fit.nc --data new.csv", lambda x, y: bqr.compare(x, data=y)),
        (
            "decompose fit.nc treated --data new.csv",
            lambda x, y: bqr.decompose(x, "treated", data=y),
        ),
        (
            "effects fit.nc x --kind population --data new.csv",
            lambda x, y: bqr.effects(x, "x", kind="population", data=y),
        ),
    ],
)
def test_commands_give_pythons_answers(grid, command, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bqr.save(grid, "fit.nc")
    (new := simulate(1, 30)).to_csv("new.csv", index=False)
    assert main([*command.split(), "--out", "table.csv"]) == 0
    expected = call(grid, new)
    np.testing.assert_allclose(pd.read_csv("table.csv")[list(expected)], expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tobit", "distributional"])
def test_a_heap_at_zero(model):
    design = TREATMENTS["With a heap at zero"]
    data = simulate(0, design=design)
    idata = fitted(
        design.arguments["formula"] if model == "tobit" else "y ~ treated * x", data, model=model
    )
    table = bqr.effects(idata, "treated", kind="population", quantiles=QUANTILES)
    assert_near(table, truth(design)["effect"])
    assert bqr.effects(idata, "x", kind="population", quantiles=0.02)["upper"].item() == 0
    zeros = data[data.y == 0][:3]
    halves = bqr.cdf(idata, zeros, [0])["mean"].to_numpy() / 2
    np.testing.assert_allclose(bqr.zscores(idata, zeros)["centile"], halves, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:At quantile:bqr_jax.errors.FitWarning")
def test_linear_quantiles_on_a_heap_give_it_its_probability():
    rng = np.random.default_rng(1)
    data = simulate(0).assign(y=rng.lognormal(size=1000) * (rng.uniform(size=1000) > 0.62))
    idata = fitted("y ~ treated * x", data)
    # The grid places it only to within one of its steps.
    assert bqr.cdf(idata, ROW, [-0.01, 0])["mean"].tolist() == pytest.approx([0, 0.62], abs=0.1)
    assert bqr.sample_predictive(idata, ROW, seed=0)["predictions"]["y"].min() == 0
    table = bqr.compare(idata, data=data, quantiles=0.25).iloc[0]
    assert table["log_score"] < 0
    assert abs(table["below"] - 0.25) < 0.05


def test_a_stray_response_leaves_the_effects():
    data = simulate(0)
    data.loc[0, "y"] = 99_999_999
    table = bqr.effects(
        fitted("y ~ treated * x", data), "x", kind="population", quantiles=QUANTILES
    )
    assert_near(table, truth(DESIGN)["slope"])


def test_a_tail_of_logarithms_has_a_mean_on_the_original_scale():
    idata = fitted(
        "log(y) ~ treated * x",
        simulate(0).assign(y=np.random.default_rng(1).lognormal(0, 0.5, 1000)),
    )
    table = bqr.tail_mean(idata, ROW, quantiles=0.95, scale="original")
    assert np.isfinite(table["upper"]).all()
    assert_near(table, np.exp(0.125) * stats.norm.sf(special.ndtri(0.95) - 0.5) / 0.05)
