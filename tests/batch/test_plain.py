"""The compiled route gives what a lone fit's own code would make of the same draws."""

import jax
import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.batch import plain
from bqr_jax.data.design import build_design
from bqr_jax.fitting import finish
from bqr_jax.models import registry
from bqr_jax.models.base import Settings
from bqr_jax.models.laplace import regression
from bqr_jax.models.laplace.posterior import logdensity
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import reductions
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.runtime import float64

pytestmark = pytest.mark.xdist_group("batches")
QUANTILES = [0.03, 0.5, 0.55]


def table(kind):
    rng = np.random.default_rng(0)
    x, z, errors = rng.normal(size=(3, 120))
    if kind == "series":
        errors = np.convolve(np.append(errors, errors[:7]), np.ones(8) / 3, "valid")
    if kind == "rare":
        z = 1.0 * (np.arange(120) < 1)
    y = np.round(errors) if kind == "tied" else 100 + x + 3 * errors
    return pd.DataFrame({"x": x, "z": z, "y": y, "w": rng.uniform(1, 9, 120)})


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("usual", {}, "too few rows"),
        ("series", {}, "come in runs"),
        ("offset", {}, "too few rows"),
        ("rare", {}, "rest on about one row"),
        ("tied", {}, "rows tied at"),
        ("usual", {"weights": "w"}, "counts copies"),
        ("usual", {"sampling_weights": "w"}, "too few rows"),
    ],
)
def test_the_density_draws_summary_and_warnings_are_a_lone_fits(
    kind, options, expected, monkeypatch
):
    formula = "y ~ x + z" + " + offset(w * x)" * (kind == "offset")
    model = registry.bind(bqr.models.Laplace(), build_design(formula, table(kind), **options))
    problem, settings = model.problem, Settings(4, 1000, 0, 0, progress=False)
    with float64():
        (sampled,) = plain.sample([(model, settings)], QUANTILES)
        lanes, given = model.lanes(QUANTILES, 0), {}
        for quantile, fit in zip(QUANTILES, sampled.fits, strict=True):
            sample = fit.walk.as_sample()
            sample = sample._replace(positions=problem.units.to_theta(sample.positions))
            plainly = jax.vmap(logdensity, (0, None))(sample.positions, problem.posterior(quantile))
            np.testing.assert_allclose(sample.logdensities, plainly, rtol=1e-9)
            given[quantile] = lanes[quantile], sample

        scales = iter(fit.sigma / problem.units.unit for fit in sampled.fits)
        monkeypatch.setattr(regression, "scales", lambda *_: next(scales))
        monkeypatch.setattr("bqr_jax.sampling.runtime.cores", lambda: 1)
        lone, said = finish(model, *model.from_lanes(given, QUANTILES, settings), settings)

    assert list(sampled.warnings()) == said
    assert expected in " ".join(said)
    ours = pd.DataFrame(sampled.summary())
    pd.testing.assert_frame_equal(ours, pd.DataFrame(summarise(lone)))
    for name, group in sampled.groups(said).items():
        assert group.attrs == lone.groups[name].attrs
        assert list(group.variables) == list(lone.groups[name].variables)
        for variable, values in group.items():
            np.testing.assert_allclose(values, lone.groups[name][variable], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (1, 1024), (3, 11)])
def test_compiled_diagnostics_are_numpys(chains, draws):
    """On independent draws, on repeated ones, on a chain that lies apart, and on a slow walk."""
    rng = np.random.default_rng(0)
    values = rng.standard_t(3, (4, chains, draws))
    values[1] = 1e6 + values[1][:, np.sort(rng.integers(draws, size=draws))]
    values[2, 0] *= 3
    values[3] = values[3].cumsum(axis=-1)
    with float64():
        reduced = jax.device_get(jax.jit(reductions.of_each)(None, values))
    found, is_cut = reduced.convergence(chains, draws)
    expected = convergence(np.moveaxis(values, 0, -1))
    assert is_cut[3]
    assert draws < 100 or not is_cut[:2].any()
    np.testing.assert_allclose(found.r_hat, expected.r_hat, rtol=1e-9)
    is_whole = ~is_cut | (draws < 100)
    np.testing.assert_allclose(np.array(found)[:, is_whole], np.array(expected)[:, is_whole], 1e-4)
