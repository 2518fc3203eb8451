"""The pictures show the tables' numbers, under the user's names."""

import dataclasses
import io
import re
from html import unescape

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_rgb

import bqr_jax as bqr
from bqr_jax.plot import fitted, legends, style
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.results.record import Fit
from tests.conftest import simulate

pytestmark = pytest.mark.xdist_group("laplace")
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def planar():
    return bqr.fit("y ~ x + limit", simulate(), quantiles=[0.25, 0.75], seed=0)


@pytest.fixture(scope="module")
def logged():
    data = simulate().assign(pay=lambda rows: np.exp(rows.y))
    return bqr.fit("log(pay) ~ x + limit", data, quantiles=[0.25, 0.75], seed=0)


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return [line for line in ax.lines if line.get_linestyle() != "None"]


def marked(ax, marker):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def extent(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize("interval", ["calibrated", "posterior"])
def test_coefficients_are_the_summarys(laplace, interval):
    chosen = {"interval": "posterior"} if interval == "posterior" else {}
    axes = bqr.plot.coefficients(laplace, level=0.8, **chosen)
    table = bqr.summary(laplace, level=0.8, interval=interval)
    assert [ax.get_title() for ax in axes] == ["Intercept", "x", "group[T.b]"]
    for ax in axes:
        rows = table.xs(ax.get_title(), level="term")
        np.testing.assert_allclose(ax.lines[0].get_xydata().T, [rows.index, rows["mean"]])
        assert extent(ax.collections[0]) == (rows["lower"].min(), rows["upper"].max())
        assert f"80% {interval}" in " ".join(ax.get_ylabel().split())


def test_a_fan_is_the_predictions_over_the_selected_rows(laplace, data):
    _, given = plt.subplots()
    ax = bqr.plot.fan(laplace, at={"group": "b"}, ax=given)
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "y", "group = b")
    np.testing.assert_array_equal(marked(ax, "."), data.loc[data.group == "b", ["x", "y"]])
    for quantile, line, band in zip((0.25, 0.5, 0.75), curves(ax), ax.collections, strict=True):
        new = pd.DataFrame({"x": line.get_xdata(), "group": "b"})
        expected = bqr.predict(laplace, new, quantiles=quantile)
        np.testing.assert_allclose(line.get_ydata(), expected["mean"])
        assert extent(band) == pytest.approx((expected["lower"].min(), expected["upper"].max()))
        assert (new.x.min(), new.x.max()) == (data.x.min(), data.x.max())
    assert keys(ax) == ["Quantile 0.75", "Quantile 0.5", "Quantile 0.25"]


def test_censored_rows_are_marked_at_their_limits(tobit, data):
    ax = bqr.plot.fan(tobit, "x")
    below, above = data[data.y <= data.limit], data[data.y >= 5.5]
    np.testing.assert_array_equal(marked(ax, "v"), below[["x", "limit"]])
    np.testing.assert_array_equal(marked(ax, "^"), above[["x"]].assign(y=5.5))
    assert len(marked(ax, ".")) == len(data) - len(below) - len(above)
    assert {"Censored: at most this", "Censored: at least this"} <= set(keys(ax))


@pytest.mark.slow
def test_intervals_are_drawn_as_ranges(data):
    data = data.assign(lower=np.floor(data.y), upper=np.floor(data.y) + 1)
    with pytest.warns(bqr.FitWarning):
        idata = bqr.fit("interval(lower, upper) ~ x + group", data, draws=20, seed=0)
    segments = np.array(bqr.plot.fan(idata).collections[0].get_segments())
    np.testing.assert_array_equal(segments[..., 1], data[["lower", "upper"]])


@pytest.mark.parametrize("name", ["density", "survival"])
def test_distributions_are_the_tables(laplace, name):
    new = pd.DataFrame({"x": [1.0, 3.0], "group": "a"})
    ax = getattr(bqr.plot, name)(laplace, new, quantile=0.25)
    grid = ax.lines[0].get_xdata()
    expected = getattr(bqr, name)(laplace, new, grid, quantile=0.25)["mean"].unstack()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert (keys(ax), ax.get_title()) == (["x = 1", "x = 3"], "group = a")
    assert keys(getattr(bqr.plot, name)(laplace, new.set_axis(["u", "v"]), quantile=0.25)) == [
        "u",
        "v",
    ]


def test_a_density_names_the_share_on_each_limit(tobit):
    new = {"x": [0.5, 3.9], "group": ["a", "b"], "limit": [2.0, 2.0]}
    low, high = bqr.cdf(tobit, new, [2, 5.5 - 1e-9], quantile=0.4)["mean"].to_numpy()[[0, 3]]
    first, second = (
        " ".join(key.split()) for key in keys(bqr.plot.density(tobit, new, quantile=0.4))
    )
    assert f"{low:.0%} at 2" in first
    assert f"{1 - high:.0%} at 5.5" in second


def test_an_error_density_lies_over_the_residuals(laplace):
    ax = bqr.plot.error_density(laplace, np.linspace(-9, 9, 50))
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), bqr.error_density(laplace, np.linspace(-9, 9, 50))["mean"]
    )
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_a_surfaces_contours_have_their_heights(planar):
    ax = bqr.plot.surface(planar, "limit", "x", quantile=0.75)
    contours, sd = ax.collections[-1], bqr.summary(planar, interval="posterior")["sd"].max()
    found = [(h, p.vertices) for h, p in zip(contours.levels, contours.get_paths(), strict=True)]
    assert sum(len(points) > 0 for _, points in found) > 4
    for height, points in found:
        if len(points):
            new = pd.DataFrame(points, columns=["limit", "x"])
            # The picture's mean is of 400 draws, with a standard error of a twentieth of an sd.
            means = bqr.predict(planar, new, quantiles=0.75)["mean"]
            np.testing.assert_allclose(means, height, atol=4.5 * sd / 20)


def test_calibration_counts_the_rows_below_and_finds_a_missed_curve(data):
    data = data.assign(y=data.y + 2 * (data.x - 2) ** 2)
    idata = bqr.fit("y ~ x + group", data, seed=0)
    ax = bqr.plot.calibration(idata, "x")
    # The picture's plane is the median of 400 draws, which lies in this central part of them all.
    planes = bqr.predict(idata, level=2 * 4.5 * 0.5 / 400**0.5, interval="posterior")
    is_below = planes[["lower", "upper"]].gt(data.y.to_numpy(), axis=0)
    expected = is_below.groupby(pd.qcut(data.x.to_numpy(), 5), observed=True).mean()
    shares = marked(ax, "o")[:5, 1]
    assert ((expected["lower"] <= shares) & (shares <= expected["upper"])).all()
    ends = np.array([(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches])
    np.testing.assert_allclose(ends, [[17 / 48, 31 / 48]] * 5)
    assert shares[0] < ends[0, 0] < ends[2, 1] < shares[2]


def test_calibration_spans_what_censoring_hides(tobit):
    ax = bqr.plot.calibration(tobit, "x", quantiles=0.4)
    least, most = marked(ax, "o")[:, 1].reshape(2, -1)
    assert least[0] + 0.1 < most[0]
    assert least[2] == most[2]


def test_traces_are_the_chains(laplace):
    axes = bqr.plot.trace(laplace, ["x", "sigma"], quantile=0.75)
    posterior = to_groups(laplace)["working_posterior"].sel(quantile=0.75, term="x")
    for ax, name in zip(axes, ("beta", "sigma"), strict=True):
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], posterior[name])


def test_prior_against_posterior_shows_the_prior_that_was_set(data):
    model = bqr.models.Laplace(prior=bqr.models.Normal({"x": 1}, {"x": 0.1}))
    (ax,) = bqr.plot.prior_posterior(bqr.fit("y ~ x + group", data, model=model, seed=0), "x")
    grid, heights = ax.lines[0].get_xydata().T
    mean = np.trapezoid(grid * heights, grid)
    # There are 2,000 draws, and smoothing adds 4% to their variance.
    assert mean == pytest.approx(1, abs=4.5 * 0.1 / 2000**0.5)
    variance = np.trapezoid((grid - mean) ** 2 * heights, grid)
    assert variance == pytest.approx(0.0104, rel=4.5 * (2 / 2000) ** 0.5)


def test_a_comparison_puts_the_best_first(laplace, planar):
    table = bqr.compare({"without": planar, "with group": laplace}, quantiles=0.75)
    ax = bqr.plot.comparison(table)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["with group", "without"]
    worse = table.loc["without", 0.75]
    assert marked(ax, "o")[:, 0].tolist() == [0, worse.elpd_diff]
    bar = ax.collections[0].get_segments()[1][:, 0]
    np.testing.assert_allclose(bar, worse.elpd_diff + worse.diff_se * np.array([-2, 2]))
    losses = marked(bqr.plot.comparison(table, score="check_loss"), "o")[:, 0]
    assert losses.tolist() == sorted(table.check_loss)


def test_a_fan_on_the_original_scale(logged, data):
    model, original = (bqr.plot.fan(logged, scale=scale) for scale in ("model", "original"))
    assert (model.get_ylabel(), original.get_ylabel()) == ("log(pay)", "pay")
    np.testing.assert_allclose(marked(original, ".")[:, 1], np.exp(data.y))
    for before, after in zip(curves(model), curves(original), strict=True):
        np.testing.assert_allclose(after.get_ydata(), np.exp(before.get_ydata()))
    assert original.get_ylim()[1] > np.exp(data.y.max())


def test_a_surface_on_the_original_scale(logged):
    ax = bqr.plot.surface(logged, scale="original")
    contours = ax.collections[-1]
    new = pd.DataFrame(contours.get_paths()[3].vertices, columns=["x", "limit"])
    # On the picture's own draws, the only error is that of interpolating its grid.
    drawn = Fit.of(logged).thinned(fitted.FEW_DRAWS)
    means = bqr.predict(drawn, new, quantiles=0.25, scale="original")["mean"]
    np.testing.assert_allclose(means, contours.levels[3], rtol=0.003)
    assert ax.get_title() == "Quantile 0.25 of pay"


def test_distributions_on_the_original_scale(logged):
    new = {"x": [1.0], "limit": [1.5]}
    ax = bqr.plot.survival(logged, new, quantile=0.25, scale="original")
    pay, above = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(above, bqr.survival(logged, new, np.log(pay), quantile=0.25)["mean"])
    ax = bqr.plot.density(logged, new, quantile=0.25, scale="original")
    pay, heights = ax.lines[0].get_xydata().T
    assert np.trapezoid(heights, pay) == pytest.approx(above[0] - above[-1], abs=0.01)
    assert ax.get_xlabel() == "pay"


def test_effects_have_a_line_for_each_value_of_by(logged, data):
    options = {"by": "group", "data": data, "level": 0.8, "scale": "original"}
    (ax,) = bqr.plot.effects(logged, "x", **options)
    table = bqr.effects(logged, "x", **options)
    for group, line, band in zip("ab", ax.lines, ax.collections, strict=False):
        rows = table.xs(group, level="group")
        np.testing.assert_allclose(line.get_xydata().T, [[0.25, 0.75], rows["mean"]])
        assert extent(band) == pytest.approx((rows["lower"].min(), rows["upper"].max()))
    assert keys(ax) == ["group = a", "group = b"]
    assert "effect on pay, with 80% calibrated" in " ".join(ax.get_ylabel().split())


def test_a_factor_stands_for_its_levels(data):
    idata = bqr.fit("y ~ C(band)", data.assign(band=np.digitize(data.x, [1, 3])), seed=0)
    for draw, name in ((bqr.plot.coefficients, "band"), (bqr.plot.trace, "C(band)")):
        assert [ax.get_title() for ax in draw(idata, name)] == ["C(band)[T.1]", "C(band)[T.2]"]
    heights = [marked(ax, "o")[0, 1] for ax in bqr.plot.effects(idata, "band")]
    np.testing.assert_allclose(heights, bqr.summary(idata)["mean"][1:], atol=0.01)


def test_a_stacks_fan_holds_the_columns_of_all_its_fits(laplace, data):
    other = bqr.fit("y ~ x + limit", data[::-1], quantiles=[0.25, 0.75], seed=0)
    stack = bqr.stack({"limit": other, "group": laplace})
    stack = dataclasses.replace(stack, weights=stack.weights * 0 + 0.5)
    ax = bqr.plot.fan(stack, "x", at={"group": "b"})
    np.testing.assert_array_equal(marked(ax, "."), data.loc[data.group == "b", ["x", "y"]][::-1])
    limit = data.limit.quantile(0.5, "lower")
    assert ax.get_title() == f"group = b, limit = {limit:.4g}"
    new = {"x": curves(ax)[0].get_xdata(), "group": "b", "limit": limit}
    expected = bqr.predict(stack, new)["mean"].unstack("row")
    np.testing.assert_allclose([line.get_ydata() for line in curves(ax)], expected)
    np.testing.assert_array_equal(marked(bqr.plot.fan(stack, "group"), ".")[:, 1], data.y[::-1])


def test_a_fans_curves_cross_only_as_fitted(laplace):
    for options, is_in_order in (({}, True), ({"rearrange": False}, False)):
        ax = bqr.plot.fan(laplace.sel(quantile=[0.25, 0.75]), "group", at={"x": -50}, **options)
        low, high = (line.get_ydata() for line in ax.lines[-2:])
        assert (low < high).all() == is_in_order


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("count", [3, 19])
def test_a_legend_covers_no_data(layout, count):
    _, ax = plt.subplots(figsize=(5, 4), layout=layout)
    points = np.random.default_rng(0).uniform(size=(2000, 2))
    (dots,) = ax.plot(*points.T, ".")
    legends.add(ax, [(dots, "Quantile 0.5")] * count, "95% calibrated intervals")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.count_contains(ax.transData.transform(points)) == 0
    assert (box.x1 < ax.bbox.x1) == (count == 3)


def test_dates_lie_along_a_time_axis(data):
    data = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(400 * data.x, "D"))
    ax = bqr.plot.fan(bqr.fit("y ~ day + group", data, seed=0))
    ax.figure.draw_without_rendering()
    assert {"2021", "2022"} <= {tick.get_text() for tick in ax.get_xticklabels()}


@pytest.mark.parametrize("count", range(2, 7))
def test_lines_differ_without_colour(count):
    looks = style.lines(count)
    lightness = [np.dot(to_rgb(look["color"]), (0.299, 0.587, 0.114)) for look in looks]
    assert (np.diff(lightness) > 0.05).all()
    assert lightness[-1] < 0.7
    assert len({look["dashes"] for look in looks}) == count


def test_names_stay_text(data):
    names = {"y": r"$y^$ \$", "x": r"$\frac{x$", "group": "_g"}
    data = data.replace({"a": "$5 to $9", "b": "_b\0"}).rename(columns=names)
    idata = bqr.fit(r"`$y^$ \$` ~ `$\frac{x$` + _g", data, seed=0)

    def words(axes):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            np.ravel(axes)[0].figure.savefig(svg := io.StringIO(), format="svg")
        return {unescape(each) for each in re.findall(r">([^<]+)</text>", svg.getvalue())}

    assert {r"$y^$ \$", r"$\frac{x$"} <= words(bqr.plot.fan(idata))
    assert {"$5 to $9", "_b", "_g"} <= words(bqr.plot.fan(idata, "_g"))
    assert r"$\frac{x$" in words(bqr.plot.coefficients(idata))
    new = data[:2].assign(**{names["x"]: 1.0, "_g": ["$5 to $9", "_b\0"]}).reset_index(drop=True)
    assert {"_g = $5 to $9", "_g = _b"} <= words(bqr.plot.density(idata, new, quantile=0.5))
    assert "$a^$" in words(bqr.plot.comparison({"$a^$": idata}))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fan", {"x": "X"}, "Did you mean 'x'"),
        ("fan", {"at": {"group": ["a", "b"]}}, "one value per column"),
        ("fan", {"at": {"group": "c"}}, "'c'"),
        ("fan", {"x": "x", "at": {"x": 1}}, "is on an axis"),
        ("fan", {"quantiles": 0.9}, "was not fitted"),
        ("fan", {"ax": "left"}, "must be Matplotlib axes"),
        ("surface", {}, "two numeric covariates"),
        ("coefficients", {"terms": "grup"}, "Did you mean 'group'"),
        ("fan", {"scale": "raw"}, "no scale 'raw'"),
        ("effects", {"variable": "group", "by": "x"}, "240 values to draw a line for"),
        ("density", {"data": simulate()}, "240 rows to draw"),
        ("comparison", {}, "fits by name"),
    ],
)
def test_misuse_is_refused_and_leaves_no_figure(laplace, name, options, message):
    with pytest.raises(bqr.InputError, match=message):
        getattr(bqr.plot, name)(laplace, **options)
    assert not plt.get_fignums()


def test_panels_go_on_the_axes_given(laplace):
    _, given = plt.subplots(2, 2)
    assert bqr.plot.coefficients(laplace, ax=given).tolist() == given.ravel()[:3].tolist()
    with pytest.raises(bqr.InputError, match="3 panels, and `ax` holds 2"):
        bqr.plot.coefficients(laplace, ax=given[0])


@pytest.mark.parametrize("x", ["x", "group"])
def test_many_quantiles_are_nested_bands_with_a_short_legend(data, x):
    idata = bqr.fit("y ~ x + group", data, quantiles=np.arange(1, 20) / 20, seed=0)
    labels = [each.get_text() for each in bqr.plot.fan(idata, x).get_legend().get_texts()]
    assert (labels[0], labels[-1], len(labels)) == ("Quantile 0.5", "Quantiles 0.05 to 0.95", 5)
    assert len(bqr.plot.calibration(idata, x).get_legend().get_texts()) == 8


def test_a_fan_leaves_a_gap_at_an_empty_cell(data):
    data["band"] = np.resize(list("pqr"), len(data))
    rows = data[(data["group"] == "b") | (data["band"] != "r")]
    with pytest.warns(bqr.DataWarning, match="Left out"):
        idata = bqr.fit("y ~ group * band", rows, quantiles=0.5, seed=0)
    line = bqr.plot.fan(idata, "band", at={"group": "a"}).lines[-1]
    assert np.isnan(line.get_ydata()).tolist() == [False, False, True]
