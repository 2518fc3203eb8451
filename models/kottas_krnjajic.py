"""Kottas and Krnjajić's simulations and data analyses, and a fit to interval-censored data.

python -m models.kottas_krnjajic [--only shapes igg lung deterioration dependent repeats]
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bqr_jax as bqr
from models.report import heading, mixing, run_parts, show
from tests.reference import DATA, IGG_FORMULA, LUNG_FORMULA

M2 = bqr.models.UniformMixture(resolution=0)
MODELS = {"M0": "laplace", "M1": "laplace_mixture", "M2": M2}
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Their Table 1, by quantile.
PAPER_P = {
    "M0": (113802, 5185, 2866, 5592, 114240),
    "M1": (22926, 2351, 1811, 2338, 58460),
    "M2": (1514, 1361, 1555, 1898, 1220),
}
PAPER_G = {
    "M0": (74330, 1541, 1151, 1811, 71518),
    "M1": (1515, 1181, 1147, 1261, 2373),
    "M2": (1164, 1157, 1152, 1165, 1149),
}
SLOPE, OBSERVED, UNOBSERVED = 0.45, (0, 5, 20, 50, 100), (10, 95)
SPLIT = {"M2": M2, "Dependent": bqr.models.DependentMixture(decay=1.5, resolution=0)}
REPEATS = 40


def fit(formula: str, data: Any, model: Any, quantiles: Any = 0.5) -> Any:
    """A fit of the default length. Its warnings go to standard error."""
    return bqr.fit(formula, data, model=model, quantiles=quantiles, seed=0)


def interval(row: pd.Series, digits: int) -> str:
    return "{:.{n}f} ({:.{n}f}, {:.{n}f})".format(row.iloc[0], row["lower"], row["upper"], n=digits)


def variation(found: pd.Series, true: np.ndarray, grid: np.ndarray) -> float:
    """The total variation distance between two densities."""
    return np.trapezoid(np.abs(found.to_numpy() - true), grid) / 2


def _laplace(quantile: float) -> tuple[float, Any]:
    kappa, scale = (quantile / (1 - quantile)) ** 0.5, (quantile * (1 - quantile)) ** -0.5
    return quantile, stats.make_distribution(stats.laplace_asymmetric)(kappa=kappa) * scale


def _normals(quantile: float, weights: list[float], means: list[float], sds: list[float]) -> Any:
    def shifted(by: float) -> Any:
        parts = [stats.Normal(mu=m - by, sigma=s) for m, s in zip(means, sds, strict=True)]
        return stats.Mixture(parts, weights=weights)

    return quantile, shifted(optimize.brentq(lambda by: shifted(by).cdf(0) - quantile, -9, 9))


def shapes() -> None:
    """Section 3.1. The paper does not give its mixtures' components, only their character."""
    truths = {f"Laplace, {quantile}": _laplace(quantile) for quantile in (0.5, 0.9, 0.1)} | {
        "Normal": (0.5, stats.Normal()),
        "Skewed mixture, 0.6": _normals(0.6, [0.7, 0.2, 0.1], [0, 1, 5], [0.8, 1.5, 2.5]),
        "Skewed mixture, 0.5": _normals(0.5, [0.6, 0.25, 0.15], [0, 1.5, 5], [0.7, 1.5, 2.0]),
    }
    columns = [f"{what} {name}" for what in ("Distance:", "`elpd_diff`:") for name in MODELS]
    heading("Errors, quantile", *columns, "Worst effective size, R-hat")
    for index, (name, (quantile, truth)) in enumerate(truths.items()):
        data = {"y": truth.sample(250, rng=np.random.default_rng(index))}
        grid = np.linspace(*truth.icdf([1e-3, 1 - 1e-3]), 600)
        fits = {key: fit("y ~ 1", data, model, quantile) for key, model in MODELS.items()}
        densities = (
            bqr.density(each, {"y": [0]}, grid, quantile=quantile)["mean"] for each in fits.values()
        )
        distances = [f"{variation(each, truth.pdf(grid), grid):.3f}" for each in densities]
        gaps = [f"{gap:.1f}" for gap in bqr.compare(fits)["elpd_diff"]]
        show(name, *distances, *gaps, mixing(pd.concat(map(bqr.summary, fits.values()))))


def igg() -> None:
    """Section 3.2."""
    data = pd.read_csv(DATA / "igg.csv")
    fits = {name: fit(IGG_FORMULA, data, model, QUANTILES) for name, model in MODELS.items()}
    table = bqr.compare(fits)
    heading(
        *("Quantile", "Model", "P", "Paper", "G", "Paper", "`elpd_loo`", "Check loss"),
        *("Rows below, %", "Effective size, R-hat"),
    )
    for index, quantile in enumerate(QUANTILES):
        for name, idata in fits.items():
            row = table.loc[name, quantile]
            losses = row["P"], PAPER_P[name][index], row["G"], PAPER_G[name][index]
            fitted = bqr.predict(idata, quantiles=quantile, interval="posterior", rearrange=False)
            below = data["igg"].to_numpy() < fitted["mean"]
            show(
                *(quantile, name, *(f"{each:,.0f}" for each in losses)),
                *(f"{row['elpd_loo']:.1f}", f"{row['check_loss']:.3f}"),
                *(f"{100 * below.mean():.0f}", mixing(bqr.summary(idata, quantiles=quantile))),
            )


def _two_groups(fits: dict[str, Any], digits: int, log_jacobian: float = 0) -> None:
    table = bqr.compare(fits).droplevel("quantile")
    heading(
        *("Model", "Difference in medians", "P(< 0)", "Mean log CPO", "`elpd_diff`"),
        "Effective size, R-hat",
    )
    for name, idata in fits.items():
        summary, row = bqr.summary(idata, interval="posterior"), table.loc[name]
        show(
            *(name, interval(summary.iloc[1], digits), f"{1 - summary['p_positive'].iloc[1]:.3f}"),
            f"{row['mean_log_cpo'] - log_jacobian:.3f}",
            *(f"{row['elpd_diff']:.1f} ± {row['diff_se']:.1f}", mixing(summary)),
        )


def lung() -> None:
    """Section 3.3. The mean log CPO is carried to the scale of days."""
    data = pd.read_csv(DATA / "smallcell.csv")
    fits = {name: fit(LUNG_FORMULA, data, model) for name, model in MODELS.items()}
    _two_groups(fits, 3, (data["died"] * np.log(data["days"] * np.log(10))).mean())

    arms, levels = data.drop_duplicates("arm").set_index("arm", drop=False), [0.25, 0.5, 0.75, 0.9]
    days = 10 ** bqr.percentiles(fits["M2"], arms, levels)
    alive = 100 * bqr.survival(fits["M2"], arms, [np.log10(730)])
    heading("Arm", *(f"Days, {level}" for level in levels), "Alive at two years, %")
    for arm in arms.index:
        cells = [interval(row, 0) for each in (days, alive) for _, row in each.loc[arm].iterrows()]
        show(arm, *cells)


def deterioration() -> None:
    data = pd.read_csv(DATA / "deterioration.csv")
    formula = "interval(lower, upper) ~ chemo"
    _two_groups({name: fit(formula, data, model) for name, model in MODELS.items()}, 1)


def _split_sds(x: Any) -> tuple[Any, Any]:
    skew, variance = np.exp(-(x - 50) / 80), np.exp(0.0012 * (x - 55) ** 2)
    return np.sqrt(variance * skew), np.sqrt(variance / skew)


def split_normal_data(seed: int) -> pd.DataFrame:
    rng, x = np.random.default_rng(seed), np.repeat(OBSERVED, 100)
    z = rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": SLOPE * x + z * np.where(z < 0, *_split_sds(x))})


def dependent() -> None:
    """Section 4.2."""
    fits = {name: fit("y ~ x", split_normal_data(0), model) for name, model in SPLIT.items()}
    table, places = bqr.compare(fits).droplevel("quantile"), sorted(OBSERVED + UNOBSERVED)
    distances = f"Distance at x = {', '.join(map(str, places))}"
    heading("Model", "Intercept", "Slope", "`elpd_loo`", distances, "Effective size, R-hat")
    for name, idata in fits.items():
        summary, distances = bqr.summary(idata, interval="posterior"), []
        for x in places:
            grid = 6 * max(_split_sds(x)) * np.linspace(-1, 1, 400)
            true = stats.norm.pdf(grid, scale=np.where(grid < 0, *_split_sds(x)))
            found = bqr.density(idata, {"x": [x]}, SLOPE * x + grid)["mean"]
            distances.append(f"{variation(found, true, grid):.2f}")
        show(
            *(name, interval(summary.iloc[0], 3), interval(summary.iloc[1], 4)),
            *(f"{table['elpd_loo'][name]:.0f}", ", ".join(distances), mixing(summary)),
        )


def _slope(model: Any, seed: int) -> np.ndarray:
    lengths = {"chains": 1, "draws": 250, "warmup": 100}
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        idata = bqr.fit("y ~ x", split_normal_data(seed), model=model, seed=seed, **lengths)
    table = bqr.summary(idata, interval="posterior")
    return table[["mean", "lower", "upper"]].iloc[1].to_numpy() - SLOPE


def repeats() -> None:
    """Section 4.2 on many data sets, beside the median regression that knows each x's density."""
    heading("Fit", "The slope's error", "Its interval's width", "Covered", "Narrower than M2's")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = {
            name: np.transpose(list(pool.map(partial(_slope, model), range(REPEATS))))
            for name, model in SPLIT.items()
        }
    for name, (error, lower, upper) in found.items():
        counts = (lower < 0) & (upper > 0), upper - lower < found["M2"][2] - found["M2"][1]
        sizes = np.sqrt(np.mean(error**2)), np.mean(upper - lower)
        show(name, *(f"{each:.4f}" for each in sizes), *(f"{c.sum()} of {REPEATS}" for c in counts))
    x = np.repeat(OBSERVED, 100)
    # The density jumps at zero. Taking its higher side flatters this estimator.
    precision = (2 * stats.norm.pdf(0, scale=np.minimum(*_split_sds(x)))) ** 2
    sd = (precision @ (x - np.average(x, weights=precision)) ** 2) ** -0.5
    show("Ideally weighted median regression", f"{sd:.4f}", f"{3.92 * sd:.4f}", "", "")


if __name__ == "__main__":
    warnings.simplefilter("always", bqr.FitWarning)
    run_parts(__doc__, shapes, igg, lung, deterioration, dependent, repeats)
