"""The compiled route gives what a lone fit's own code would make of the same draws."""

import jax
import numpy as np
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.calibration.bootstrap import Multipliers
from bqr_jax.data.design import build_design
from bqr_jax.fitting import finish
from bqr_jax.models import registry
from bqr_jax.models.base import Settings
from bqr_jax.models.datasets import WORKING
from bqr_jax.models.laplace.posterior import logdensity
from bqr_jax.results.summary import summarise
from bqr_jax.sampling import reductions
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.runtime import as_keys, float64
from bqr_jax.vectorised import fits

pytestmark = pytest.mark.xdist_group("batches")


def table(kind):
    rng = np.random.default_rng(0)
    x, z, errors = rng.normal(size=(3, 120))
    if kind == "series":
        errors = np.convolve(np.append(errors, errors[:7]), np.ones(8) / 3, "valid")
    if kind == "rare":
        z = 1.0 * (np.arange(120) < 3)
    y = 100 + x + 3 * errors
    y = {"tied": np.maximum(errors - 1, 0), "whole": np.round(errors)}.get(kind, y)
    return pd.DataFrame(
        {"x": x, "z": z, "y": y, "w": rng.uniform(1, 9, 120), "g": np.arange(120) % 25}
    )


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("usual", {}, "too few rows"),
        ("series", {}, "come in runs"),
        ("offset", {}, "too few rows"),
        ("rare", {}, "rest on about one row"),
        ("tied", {}, "rows tied at"),
        ("whole", {}, "too few rows"),
        ("usual", {"weights": "w"}, "counts copies"),
        ("usual", {"sampling_weights": "w"}, "too few rows"),
        ("usual", {"cluster": "g"}, "too few rows"),
    ],
)
def test_the_density_draws_summary_and_warnings_are_a_lone_fits(
    kind, options, expected, monkeypatch
):
    formula = "y ~ x + z" + " + offset(w * x)" * (kind == "offset")
    model = registry.bind(bqr.models.Laplace(), build_design(formula, table(kind), **options))
    problem, settings = model.problem, Settings(4, 1000, 0, 0, progress=False)
    # Further out, these two posteriors are too skewed for a lane.
    quantiles = [0.1 if kind in ("rare", "tied") else 0.03, 0.5, 0.55]
    task = fits.Task(quantiles, settings, is_survey="sampling_weights" in options)
    with float64():
        (sampled,) = fits.sample(task, [fits.Table.of(model.design, model.jitter)], [0])
        groups = sampled.groups(model, 0, ours := list(sampled.warnings(model)))
        for quantile in quantiles:
            beta, lp = (
                groups[group][name].sel(quantile=quantile).values.reshape(4000, -1)
                for group, name in ((WORKING, "beta"), ("sample_stats", "lp"))
            )
            thetas, target = problem.units.to_theta(beta), problem.posterior(quantile)
            plainly = jax.vmap(logdensity, (0, None))(thetas, target)
            np.testing.assert_allclose(lp[:, 0], plainly, rtol=1e-9)

        multipliers = jax.device_get(Multipliers.from_key(as_keys(np.zeros(2, "u4")), 4000, 128))
        monkeypatch.setattr(Multipliers, "of", lambda *_: multipliers)
        chains = {"posterior": groups[WORKING].copy(), "sample_stats": groups["sample_stats"]}
        lone, said = finish(model, chains, [], settings)

    assert ours == said
    assert expected in " ".join(said)
    summary = pd.DataFrame(sampled.summary(model.design.terms))
    pd.testing.assert_frame_equal(summary, pd.DataFrame(summarise(lone)))
    for name, group in groups.items():
        assert group.attrs == lone.groups[name].attrs
        assert list(group.variables) == list(lone.groups[name].variables)
        for variable, values in group.items():
            np.testing.assert_allclose(values, lone.groups[name][variable], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "quantile", "expected"),
    [
        ("usual", 0.04, "too few rows"),
        ("whole", 5 / 120 + 0.002, "too few rows"),
        ("faint series", 0.5, "come in runs"),
        ("rare", 0.12, "rest on about one row"),
        ("tied", 0.5, "rows tied at"),
        ("clustered", 0.5, "clusters"),
    ],
)
def test_screening_flags_the_fits_that_warn_and_few_others(kind, quantile, expected):
    """Each kind of table lies near the edge of one warning."""
    tables = (borderline(kind, seed) for seed in range(24))
    designs = (build_design("y ~ x + z", each, cluster=each.get("g")) for each in tables)
    models = [registry.bind(bqr.models.Laplace(), each) for each in designs]
    task = fits.Task([quantile], Settings(4, 1000, 0, 0, progress=False), keeps_draws=False)
    with float64():
        found = fits.sample(task, [fits.Table.of(x.design, x.jitter) for x in models], range(24))
    pairs = [(x.is_quiet, " ".join(x.warnings(y))) for x, y in zip(found, models, strict=True) if x]
    assert 0 < sum(expected in said for _, said in pairs) < len(pairs)
    assert not any(said for is_quiet, said in pairs if is_quiet)
    assert sum(not (is_quiet or said) for is_quiet, said in pairs) <= len(pairs) / 4


def borderline(kind, seed):
    rng = np.random.default_rng(seed)
    x, z, y = rng.normal(size=(3, 120))
    if kind == "faint series":
        y = y + 0.9 * np.roll(y, 1)
    if kind == "whole":
        y = y.round()
    if kind == "rare":
        z = 1.0 * (np.arange(120) < 2 + seed % 4)
    if kind == "tied":
        y = np.where(rng.uniform(size=120) < 0.1, 0 * y, y)
    rows = pd.DataFrame({"x": x, "z": z, "y": y})
    if kind == "clustered":
        rows["g"] = np.arange(120) % (18 + seed % 4)
    # The last rows are copies of those before them.
    return rows.iloc[np.minimum(np.arange(120), 116)]


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (1, 1024), (3, 11)])
def test_compiled_diagnostics_are_numpys(chains, draws):
    """On independent draws, on repeated ones, on a chain that lies apart, and on a slow walk."""
    rng = np.random.default_rng(0)
    values = rng.standard_t(3, (4, chains, draws))
    values[1] = 1e6 + values[1][:, np.sort(rng.integers(draws, size=draws))]
    values[2, 0] *= 3
    values[3] = values[3].cumsum(axis=-1)
    with float64():
        found, is_cut = jax.device_get(
            jax.jit(reductions.of_each, static_argnums=0)(chains, values.reshape(4, -1))
        )
    expected = convergence(np.moveaxis(values, 0, -1))
    assert is_cut[3] == (draws > 100) and not is_cut[:2].any()
    np.testing.assert_allclose(found.r_hat, expected.r_hat, rtol=1e-9)
    is_whole = ~is_cut
    np.testing.assert_allclose(np.array(found)[:, is_whole], np.array(expected)[:, is_whole], 1e-4)
