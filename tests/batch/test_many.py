"""A batch's fits are those of each group alone, whatever else is in it."""

import subprocess
import sys
import warnings
from concurrent.futures import Future

import numpy as np
import pandas as pd
import polars
import pytest

import bqr_jax as bqr
from bqr_jax.batch import chunk, job, planning
from bqr_jax.batch.workers import completed
from bqr_jax.data import splitting
from bqr_jax.data.design import Design, RowOptions, build_design
from bqr_jax.data.pooling import Pool
from bqr_jax.errors import collected
from bqr_jax.results.arviz_compat import to_groups
from bqr_jax.sampling import direct
from bqr_jax.sampling.samplers import composite
from bqr_jax.vectorised import fits as vectorised
from tests.agreement import assert_same_distribution, columns, sandwich_tolerance

pytestmark = pytest.mark.xdist_group("batches")
FORMULA, QUANTILES = "y ~ x + arm", [0.25, 0.6]


def sites(sizes=(70, 120, 90, 110, 200, 100, 80)):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(len(sizes)), sizes)
    x, arm = rng.uniform(0, 4, len(site)), rng.choice(["a", "b"], len(site))
    y = 2 + site * x + (arm == "b") + rng.normal(size=len(site))
    return pd.DataFrame({"y": y, "x": x, "arm": arm, "site": site}).sample(frac=1, random_state=0)


def many(data, formula=FORMULA, **options):
    defaults = {"by": "site", "quantiles": QUANTILES, "seed": 0}
    return bqr.fit_many(formula, data, **defaults | options)


def assert_identical(first, second):
    first, second = to_groups(first), to_groups(second)
    assert list(first) == list(second)
    for name, group in first.items():
        assert group.identical(second[name]), name


def assert_same_draws(first, second):
    for name in ("beta", "sigma"):
        np.testing.assert_array_equal(first["posterior"][name], second["posterior"][name])


@pytest.fixture(scope="module")
def fits():
    return many(sites())


@pytest.mark.parametrize("formula", [FORMULA, "np.exp(y) ~ x + I(x > 3.9)"])
def test_a_posterior_is_that_of_the_group_alone(formula):
    data = sites((240, 230))
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        found = many(data, formula)
        for site, rows in data.groupby("site"):
            alone = bqr.fit(formula, rows, quantiles=QUANTILES, seed=0)
            for name in ("beta", "sigma"):
                assert_same_distribution(columns(found[site], name), columns(alone, name))
            a, b = bqr.summary(found[site]), bqr.summary(alone)
            np.testing.assert_allclose(a["sd"], b["sd"], rtol=sandwich_tolerance(a, b))
            for group in ("observed_data", "constant_data"):
                ours, theirs = to_groups(found[site])[group], to_groups(alone)[group]
                assert ours.equals(theirs)


@pytest.mark.parametrize("trouble", ["leverage", "outlier"])
def test_skewed_and_blurred_posteriors_stay_in_lanes(trouble, monkeypatch):
    """A few far covariates skew a posterior, and an outlier blurs it."""
    rows = sites((240,))
    if trouble == "leverage":
        rows["x"] = np.exp(2 * np.random.default_rng(0).normal(size=len(rows)))
        rows["y"] *= 1 + rows.x / 10
    else:
        rows.loc[0, "y"] = 500
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        alone = bqr.fit(FORMULA, rows, quantiles=[0.1, 0.9], seed=0)
        monkeypatch.setattr(composite, "sample", lambda *_: pytest.fail("it left its lane"))
        found = many(rows, quantiles=[0.1, 0.9])[0]
    assert_same_distribution(columns(found), columns(alone))
    a, b = bqr.summary(found), bqr.summary(alone)
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=sandwich_tolerance(a, b))
    np.testing.assert_array_less(abs(a["mean"] - b["mean"]), sandwich_tolerance(a, b) * b["sd"])


def test_draws_depend_on_no_other_group_nor_on_the_chunks(fits):
    data = sites()
    strange = data[data.site == 3].assign(site=np.nan, arm="c")
    with pytest.warns(bqr.DataWarning, match="110 in 'site'"):
        others = many(pd.concat([data[data.site.isin([1, 4])], strange]))
    one_by_one = many(data, memory=1e-6)
    for site in (1, 4):
        assert_same_draws(others[site], fits[site])
        assert_identical(one_by_one[site], fits[site])
    assert_same_draws(many(polars.from_pandas(data[data.site == 2]))[2], fits[2])


def test_groups_and_seeds_have_streams_of_their_own(fits):
    rows = sites().query("site == 1")
    twins = many(pd.concat([rows, rows.assign(site=9)]), seed=None)
    draws = [each["posterior"]["sigma"].values.ravel() for each in (fits[1], *twins.values())]
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < 0.9
    assert_same_draws(many(rows, seed=twins.seed)[1], twins[1])


@pytest.mark.parametrize("options", [{}, {"level": 0.8, "interval": "posterior", "quantiles": 0.6}])
def test_the_summary_joins_each_fits_own(fits, options):
    table = fits.summary(**options)
    assert table.index.names == ["site", "quantile", "term"]
    assert list(fits) == list(table.index.unique("site")) == list(range(7))
    for site, idata in fits.items():
        pd.testing.assert_frame_equal(table.loc[site], bqr.summary(idata, **options))


def test_a_member_is_a_whole_fit(fits, tmp_path):
    bqr.save(fits[4], tmp_path / "fit.nc")
    new = {"x": [1.0], "arm": ["b"]}
    loaded = bqr.predict(bqr.load(tmp_path / "fit.nc"), new)
    pd.testing.assert_frame_equal(loaded, bqr.predict(fits[4], new))
    with pytest.raises(bqr.InputError, match=r"fits\[group\]"):
        bqr.summary(fits)


def test_bad_groups_are_reported_and_stop_nothing(fits, monkeypatch):
    data, described = sites(), vectorised.Sampled.summary
    data.loc[data.site == 0, "y"] = 1.0
    data.loc[data.index[data.site == 2][0], "x"] = np.inf
    data.loc[data.index[data.site == 3][0], "x"] = np.nan

    def breaking(sampled, terms):
        if abs((summary := described(sampled, terms))["mean"][1] - 6) < 0.5:
            raise np.linalg.LinAlgError("Singular matrix")
        return summary

    monkeypatch.setattr(vectorised.Sampled, "summary", breaking)
    with pytest.warns(UserWarning) as caught:
        found = many(data)
    lost, failed = (str(each.message) for each in caught)
    assert lost.startswith("1 of 7 groups lost rows or terms")
    assert failed.startswith("3 of 7 groups could not be fitted")
    assert list(found) == [1, 3, 4, 5]
    reasons = {0: "is constant", 2: "'x' is inf", 6: "Singular matrix"}
    assert all(reasons[site] in reason for site, reason in found.failures.items())
    assert found.warnings == {3: ["Dropped 1 of 110 rows with missing values (1 in 'x')."]}
    assert_same_draws(found[4], fits[4])
    with pytest.raises(KeyError, match="is constant"):
        found[0]


def test_a_doubtful_group_gets_a_warning():
    with pytest.warns(bqr.FitWarning, match="1 of 2 groups have doubtful fits.*In 1: .*too few"):
        found = many(sites((120, 12)))
    assert found[1]["posterior"].attrs["warnings"].splitlines() == found.warnings[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "model"),
    [("censored(y, right=3.7) ~ x + arm", "laplace"), ("censored(y, left=0.7) ~ x + arm", "tobit")],
)
def test_censored_groups_stay_in_lanes(formula, model, monkeypatch):
    rows = sites((240,))
    alone = bqr.fit(formula, rows, model=model, quantiles=QUANTILES, seed=0)
    monkeypatch.setattr(composite, "sample", lambda *_: pytest.fail("it left its lane"))
    found = many(rows, formula, model=model)[0]
    for name in ("beta", "sigma"):
        assert_same_distribution(columns(found, name), columns(alone, name))
    a, b = bqr.summary(found), bqr.summary(alone)
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=sandwich_tolerance(a, b))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
@pytest.mark.parametrize("trouble", ["slow", "ridge", "plateau"])
def test_a_posterior_that_the_proposal_may_not_suit_is_fitted_as_if_alone(trouble, monkeypatch):
    """The ridge is an arm that is all censored, and the plateau one just above the limit."""
    rows, formula, model = sites((240,)), "censored(y, right=3.7) ~ x + arm", "laplace"
    if trouble == "slow":
        monkeypatch.setattr(direct, "_trusted", lambda _: None)
    elif trouble == "ridge":
        rows["y"] += 9 * (rows.arm == "b")
    else:
        formula, model = "censored(y, left=1.2) ~ x + arm", "tobit"
        rows["arm"] = np.where(np.arange(240) < 8, "b", "a")
        rows["y"] = np.where(rows.arm == "b", 1.6, rows.y)
    idata = many(rows, formula, model=model)[0]
    seed = int(idata["posterior"].attrs["seed"])
    assert_same_draws(idata, bqr.fit(formula, rows, model=model, quantiles=QUANTILES, seed=seed))


def test_responses_with_and_without_groups():
    data = sites((100, 120)).assign(**{"other one": lambda d: 2 * d.y + 1})
    responses = ["other one", "y"]
    both = many(data, "~ .", responses=responses)
    assert list(both) == [(site, name) for site in (0, 1) for name in responses]
    assert both.summary().index.names == ["site", "response", "quantile", "term"]
    assert both[1, "y"]["posterior"]["term"].values.tolist() == ["Intercept", "x", "arm[T.b]"]

    rows = data[data.site == 1]
    undone = many(rows, "I(({} - 1) / 2) ~ x + arm", by=None, responses="other one")
    assert_same_distribution(columns(undone["other one"]), columns(both[1, "y"]))


@pytest.mark.filterwarnings("ignore:Dropped 1 of")
@pytest.mark.parametrize(
    ("keys", "convert"),
    [
        ([2**60 + 1, 2**60 + 2], lambda columns: polars.DataFrame(columns)),
        ([(1, 2), (1, 3)], dict),
        ([False, True], dict),
        ([7, "seven"], dict),
    ],
)
def test_kinds_of_key(keys, convert):
    columns = sites((100, 110)).to_dict("list")
    columns["site"] = [None, *(keys[site] for site in columns["site"][1:])]
    found = many(convert(columns))
    assert list(found) == keys
    assert len(found.summary()) == 12


def test_text_is_judged_in_each_group_as_if_alone():
    data = sites((100, 110, 100, 110))
    data["arm"] = np.resize(["1", "2", "other"], len(data))
    data.loc[data.index[(data.site == 0) & (data.arm == "other")][1:], "arm"] = "1"
    with pytest.warns(bqr.FitWarning, match="1 of 4 groups could not .* stored as text"):
        many(data, quantiles=0.5)


def test_weights_and_clusters_follow_their_rows():
    data = sites((100, 120)).assign(w=lambda d: 1 + (d.x > 2), ward=lambda d: d.index // 4)
    named = many(data, weights="w", cluster="ward")
    given = many(data, weights=data.w, cluster=data.ward.tolist())
    pd.testing.assert_frame_equal(named.summary(), given.summary())
    stored, rows = named[1]["constant_data"], data[data.site == 1]
    np.testing.assert_array_equal(stored["weight"], rows.w)
    np.testing.assert_array_equal(stored["cluster"], pd.factorize(rows.ward)[0])


@pytest.mark.parametrize(
    "formula",
    [
        "log(y + 9) ~ x * arm + I(x**2)",
        "y ~ bs(x, df=4)",
        "center(y) ~ x",
        "y ~ C(np.floor(x + site / 3))",
        "interval(np.floor(y), np.ceil(y)) ~ x | arm",
    ],
)
@pytest.mark.parametrize("gap", [np.inf, 3.95])
def test_a_design_cut_from_the_pool_is_the_one_built_alone(formula, gap):
    data = sites().assign(by=lambda d: d.site, y=lambda d: d.y.mask(d.x > gap))
    _, split = splitting.split(formula, data, "by", None, RowOptions())
    pool = Pool(split, Design)
    for member in split.members:
        with collected() as notes:
            cut = pool.design(member)
        with collected() as expected:
            built = build_design(formula, data[data.by == member.key])
        assert (cut.terms, notes) == (built.terms, expected)
        assert cut.rows.matrix.strides == built.rows.matrix.strides
        np.testing.assert_array_equal(cut.rows.matrix, built.rows.matrix)
        np.testing.assert_array_equal(cut.response, built.response)
        pd.testing.assert_frame_equal(cut.frame, built.frame)


def test_only_members_that_their_own_checks_would_pass_skip_them():
    data = sites((60,) * 8).assign(z=lambda d: np.sin(9 * d.x))
    data.loc[data.site == 1, "y"] = 3.0
    data.loc[data.site == 2, "z"] = 2 * data.x
    data.loc[data.site == 3, "y"] = data.x - data.z
    data.loc[data.site == 4, "arm"] = "b"
    data.loc[data.index[data.site == 5][0], "x"] = np.nan
    data = data.drop(data.index[data.site == 6][4:])

    def routine(rows):
        _, split = splitting.split("y ~ x + z + arm", rows, "site", None, RowOptions())
        return list(Pool(split, Design).routine())

    assert routine(data) == [0, 7]
    assert routine(data.replace({"arm": {"a": "Left", "b": "left"}})) == []
    assert routine(data.replace({"arm": {"a": "1"}})) == []


def test_a_sound_group_gets_no_design_until_it_is_asked_for(monkeypatch):
    bound, bind = [], job.bind
    monkeypatch.setattr(job, "bind", lambda *given: bound.append(given[-1].key) or bind(*given))
    found = many(sites())
    assert (len(found.summary()), bound) == (42, [])
    assert len(found[2]["observed_data"]["y"]) == 90 and bound == [2]


@pytest.mark.parametrize(
    "formula", ["~ bs(x, df=4) + arm", "censored({}, left=x) ~ .", "log({} + 9) ~ x + I({} > 3)"]
)
def test_responses_share_their_terms_and_get_the_design_built_alone(formula):
    data = sites((100,)).drop(columns="site")
    data = data.assign(gaps=data.y.mask(data.x > 3), whole=data.y.round().astype(int), z=data.y + 1)
    _, split = splitting.split(formula, data, None, ["gaps", "y", "whole", "z"], RowOptions())
    pool, designs = Pool(split.only(split.members), Design), []
    for member in split.members:
        with collected() as notes:
            designs.append(cut := pool.design(member))
        with collected() as expected:
            built = build_design(cut.formula.text, data[["x", "arm", member.key]])
        assert (cut.terms, notes) == (built.terms, expected)
        np.testing.assert_array_equal(cut.rows.matrix, built.rows.matrix)
        np.testing.assert_array_equal(cut.response, built.response)
        np.testing.assert_array_equal(cut.rows.limits, built.rows.limits)
        pd.testing.assert_frame_equal(cut.frame, built.frame)
    assert (designs[1].rows.matrix is designs[3].rows.matrix) == ("> 3" not in formula)
    assert split.only(split.members[:1]).shared is split.shared


def test_only_a_few_chunks_exist_at_a_time():
    submitted = []

    def submit(chunk):
        submitted.append(future := Future())
        future.set_result(chunk)
        return future

    ahead = [
        len(submitted) - done for done, _ in enumerate(completed(submit, range(20), lambda: 3))
    ]
    assert (len(ahead), max(ahead)) == (20, 3)


def test_chunks_hold_every_member_once_within_the_budget():
    _, split = splitting.split(FORMULA, sites(range(20, 320, 3)), "site", None, RowOptions())
    size = planning.Size(of_draws=1000, per_row=10)
    chunks = planning.chunks(split.members, size, 400_000, most=8)
    assert sorted(member.key for some in chunks for member in some) == list(range(100))
    assert max(sum(map(size.working_bytes, some)) for some in chunks) <= 400_000
    assert min(map(len, chunks[:-1])) < max(map(len, chunks)) == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": None}, "Give `by`"),
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"by": np.arange(770)}, "must be a column's name"),
        ({"formula": "y ~ xx"}, "Did you mean 'x'"),
        ({"formula": "y ~ x + site"}, "No group can be fitted. In 4: .*collinear"),
        ({"responses": ["y", "x"]}, "must leave room"),
        ({"weights": [1, 2]}, "770 values"),
        ({"memory": "2GB"}, "number of gigabytes"),
        ({"summary_only": "yes"}, "True or False"),
        ({"client": "tcp://scheduler"}, "dask.distributed.Client"),
        ({"device": "gpus"}, "Did you mean 'gpu'"),
        ({"draws": 2_000_000}, "Give `out`"),
    ],
)
def test_what_is_wrong_with_the_whole_batch_is_refused_at_once(options, message, monkeypatch):
    monkeypatch.setattr(chunk, "Pool", lambda *_: pytest.fail("fitting began"))
    with pytest.raises(bqr.InputError, match=message):
        many(sites(), **options)


@pytest.mark.slow
def test_a_batch_of_many_terms_and_rows_does_not_hang():
    """Two threads that each factorise a batch of such rows would wait for each other for ever."""
    code = """
import numpy as np, pandas as pd, bqr_jax as bqr
data = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 9))).add_prefix("x")
data["g"] = np.arange(120).repeat(500)
print(len(bqr.fit_many("x8 ~ .", data, by="g", quantiles=[0.1, 0.5, 0.9], summary_only=True)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], timeout=600).split() == [b"120"]
