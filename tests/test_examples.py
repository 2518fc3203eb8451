"""The examples, in the manual and in `examples/`, and the log density that one of them samples."""

import re
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bqr_jax as bqr
from bqr_jax import cli
from bqr_jax.models import Gaussian, InverseGamma, Joint, JointPlanes, Laplace, Lasso, Tobit
from examples import blackjax_sampler, numpyro_model
from tests.agreement import Z, assert_same_distribution, columns
from tests.conftest import simulate
from tests.models.joint import oracle as joint_oracle
from tests.models.laplace.test_log_density import DATA, LIKELIHOODS, TAU, matrix, w
from tests.paths import ROOT

pytestmark = pytest.mark.xdist_group(__name__)

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A comment on the line before a block says why it is not run.
BLOCK = re.compile(r"(?<!-->\n)^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands(script):
    """The arguments of each `bqr-jax` command in a shell script, and any file piped into it."""
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if "bqr-jax" in words:
            arguments = words[words.index("bqr-jax") + 1 :]
            yield [words[words.index("|") - 1] if word == "-" else word for word in arguments]


def readers_own_table():
    """Stands in for the table of a page that starts from the reader's own, as files too."""
    data = simulate()
    site = data["group"].map({"a": "Leeds", "b": "York"})
    data = data.assign(site=site, town=site, spend=data["y"], **{"net income": data["x"]})
    for name in ("data.csv", "survey.csv"):
        data.to_csv(name, index=False)
    data.to_csv("survey.csv.gz", index=False, sep=";", decimal=",")
    data.to_excel("survey.xlsx", sheet_name="2024", index=False)
    return data


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.stem, marks=pytest.mark.xdist_group(x.stem)) for x in PAGES if blocks(x)],
)
def test_a_pages_examples_run_in_any_folder_without_a_warning(page, tmp_path, monkeypatch, capsys):
    """pytest makes the package's warnings errors, and the command line prints its own."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    if page.stem in ("batches", "files"):
        names |= {"bqr": bqr, "data": readers_own_table()}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for arguments in commands(code):
                assert cli.main(arguments) == 0
    plt.close("all")
    assert "warning:" not in capsys.readouterr().err


def test_the_interface_page_lists_every_public_name():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    names = [name for name in bqr.__all__ if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`(bqr\.)?{name}[`.]", page)] == []


@pytest.mark.slow
def test_the_numpyro_model_finds_the_truth():
    draws = numpyro_model.sample(jax.random.key(0), numpyro_model.simulate())
    for name, truth in numpyro_model.TRUTH.items():
        assert abs(draws[name].mean() - truth) < Z * draws[name].std()
        # The priors alone would pass that, and the narrowest of them has an sd of 1.2.
        assert draws[name].std() < 0.5


@pytest.mark.slow
def test_a_blackjax_sampler_agrees_with_fit():
    data = blackjax_sampler.engel()
    draws, idata = blackjax_sampler.sample(data), bqr.fit(blackjax_sampler.FORMULA, data, seed=0)
    assert not jax.config.jax_enable_x64
    assert_same_distribution(np.moveaxis(draws["beta"], -1, 0), columns(idata))
    assert_same_distribution([draws["sigma"]], columns(idata, "sigma"))


@pytest.mark.parametrize(
    ("kind", "left_side", "scale"),
    [
        (Laplace, "y", 0.7),
        (Laplace, "interval(lo, hi)", "reference"),
        (Tobit, "censored(y, left=a, right=b)", InverseGamma(2, 3)),
    ],
    ids=["fixed scale", "censored", "tobit"],
)
def test_the_log_density_is_the_oracles_up_to_a_constant(kind, left_side, scale):
    """A position is linear in beta and log(sigma), so its Jacobian is sigma times a constant."""
    model = kind(prior=Lasso([0, 1], [2, 3]), scale=scale)
    target = bqr.log_density(f"{left_side} ~ x", DATA, quantile=TAU, model=model, weights="w")
    positions = np.random.default_rng(0).normal(size=(8, len(target.initial_position)))
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(jax.vmap(target.logdensity_fn))(positions))

    drawn = target.to_parameters(positions)
    assert ("sigma" in drawn) == (scale != 0.7)
    beta, sigma = drawn["beta"], drawn.get("sigma", np.full(8, 0.7))
    expected = np.log(LIKELIHOODS[kind, left_side](beta @ matrix.T, sigma[:, None])) @ w
    expected += stats.laplace.logpdf(beta, [0, 1], [2, 3]).sum(axis=1)
    if isinstance(scale, InverseGamma):
        expected += stats.invgamma.logpdf(sigma, 2, scale=3) + np.log(sigma)
    assert np.ptp(ours - expected) < 1e-9 < np.ptp(ours)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Joint, JointPlanes])
def test_a_joint_models_log_density_and_coefficients_are_the_oracles(kind):
    """Under its flat prior, moving only the plane changes the density by the likelihood."""
    model, x = kind(base=Gaussian(0, 1), location="flat", grid=400), DATA[["x"]].to_numpy()
    levels = joint_oracle.levels(0.002, last=18)
    at = np.searchsorted(levels, TAU)
    target = bqr.log_density("y ~ x", DATA, quantile=levels[at], model=model)
    rng = np.random.default_rng(0)
    positions = np.tile(0.5 * rng.normal(size=len(target.initial_position)), (4, 1))
    positions[:, :2] = rng.normal(size=(4, 2))
    with jax.enable_x64(True):
        function = jax.jit(target.logdensity_fn)
        ours = np.array([function(position) for position in positions])
        assert np.isfinite(function(target.initial_position))

    drawn, y = target.to_parameters(positions), DATA.y.to_numpy()
    table = joint_oracle.table(model, drawn, x, levels)
    expected = np.log(joint_oracle.row_likelihoods(table, x, y, y)).sum(axis=1)
    # At this grid, test_joint_sampler holds each row to 1e-4.
    assert np.ptp(ours - expected) < 2e-4 * len(y) < np.ptp(ours)
    np.testing.assert_allclose(drawn["beta"], table.beta[:, at], atol=1e-4)


def test_misuse_is_refused():
    function, start, to_parameters = bqr.log_density("y ~ x", DATA, model=Laplace(scale=0.7))
    compiled = jax.jit(function)
    with jax.enable_x64(True):
        assert compiled(start).dtype == np.float64
        with pytest.raises(bqr.InputError, match="a vector of 2 numbers"):
            function(np.zeros(3))
    with pytest.raises(bqr.InputError, match="needs double precision"):
        compiled(start)
    assert to_parameters(start)["beta"].shape == (2,)
    with pytest.raises(bqr.InputError, match="2 numbers along the last axis"):
        to_parameters(np.zeros((2, 4)))
    with pytest.raises(bqr.InputError, match="on the whole array of draws"):
        jax.vmap(to_parameters)(np.zeros((4, 2)))
