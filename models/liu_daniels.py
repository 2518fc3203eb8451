"""Liu and Daniels' simulation study, and default fits of their model.

python -m models.liu_daniels [--only study smoothed defaults]
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bqr_jax as bqr
from models.report import heading, mixing, run_parts, show
from tests.classical import quantile_regression
from tests.designs import LIU_DANIELS
from tests.reference import DATA, IGG_FORMULA, LUNG_FORMULA

FORMULA, ROWS, DATASETS, QUANTILES = "y ~ x1 + x2", 200, 100, (0.5, 0.9)
SELECTING = bqr.models.PolyaTree(prior="spike_and_slab", scale_prior="spike_and_slab")
METHODS = ("Classical", "`laplace`", "Tree", "Tree, selecting", "Mean tree")
_SHORT = {"chains": 2, "draws": 150}


def simulate(design: str, index: int) -> pd.DataFrame:
    rng = np.random.default_rng([list(LIU_DANIELS).index(design), index])
    return LIU_DANIELS[design].simulate(rng, ROWS)


def _classical(data: pd.DataFrame) -> np.ndarray:
    """With normal intervals from 100 resamples of the rows."""
    matrix, y = np.column_stack([np.ones(ROWS), data["x1"], data["x2"]]), data["y"].to_numpy()
    samples = [np.arange(ROWS), *np.random.default_rng(0).integers(ROWS, size=(100, ROWS))]
    fits = np.array([[quantile_regression(matrix[s], y[s], q) for q in QUANTILES] for s in samples])
    margin = stats.norm.ppf(0.975) * fits[1:].std(axis=0, ddof=1)
    return np.array([fits[0], fits[0] - margin, fits[0] + margin])


def _with_drawn_tree(idata: Any) -> np.ndarray:
    """A fit by the mean tree holds drawn trees too, so one run serves both forms."""
    draws = idata["posterior"].stack(sample=["chain", "draw"]).transpose("sample", ...)
    totals = np.insert(draws["tree"].values.cumsum(axis=1), 0, 0, axis=1)
    levels = [np.interp(QUANTILES, each, [0, *draws["cell"].values]) for each in totals]
    errors = draws["sigma"].values[:, None] * stats.norm.ppf(levels)
    beta = draws["location"].values[:, None] + errors[..., None] * draws["gamma"].values[:, None]
    return np.array([beta.mean(axis=0), *np.quantile(beta, [0.025, 0.975], axis=0)])


def one_dataset(design: str, index: int) -> dict[str, np.ndarray]:
    """`estimates` has axes (method, mean or bound, quantile, term)."""
    data = simulate(design, index)
    fit = partial(bqr.fit, FORMULA, data, quantiles=QUANTILES, seed=index, progress=False)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        plain = fit(model=bqr.models.PolyaTree(tree="mean", smooth=False), **_SHORT)
        selected = fit(model=replace(SELECTING, smooth=False), **_SHORT)
        tables = list(map(bqr.summary, (fit(), selected, plain)))
    laplace, selecting, mean = (
        table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, 2, 3) for table in tables
    )
    estimates = _classical(data), laplace, _with_drawn_tree(plain), selecting, mean
    return {
        "estimates": np.array(estimates),
        "inclusion": tables[1][["p_location", "p_scale"]].to_numpy()[1:3].mean(axis=0),
        "sizes": np.array([table["ess_bulk"].min() for table in tables[1:]]),
    }


def study() -> None:
    heading("Design", "Quantile", *METHODS, "Tree / classical", "Inclusion", "Effective")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design, scenario in LIU_DANIELS.items():
            fits = list(pool.map(partial(one_dataset, design), range(DATASETS)))
            found = {key: np.array([each[key] for each in fits]) for key in fits[0]}
            for i, quantile in enumerate(QUANTILES):
                mean, lower, upper = np.moveaxis(found["estimates"][:, :, :, i], 2, 0)
                truth = scenario.truth(quantile)
                squares = 100 * ((mean - truth) ** 2).mean(axis=2)
                covered = 100 * ((lower <= truth) & (truth <= upper)).mean(axis=(0, 2))
                errors = squares.mean(axis=0)
                ratio = errors[2] / errors[0]
                spread = stats.sem(squares[:, 2] - ratio * squares[:, 0]) / errors[0]
                show(
                    *(design, quantile),
                    *(f"{e:.2f} ({c:.0f}%)" for e, c in zip(errors, covered, strict=True)),
                    f"{ratio:.2f} ± {spread:.2f}",
                    ", ".join(f"{each:.2f}" for each in found["inclusion"].mean(axis=0)),
                    f"{np.median(found['sizes']):.0f}",
                )


def _smoothed_fit(design: str, index: int) -> np.ndarray:
    fit = partial(bqr.fit, FORMULA, simulate(design, index), quantiles=QUANTILES, seed=index)
    with warnings.catch_warnings(action="ignore", category=bqr.FitWarning):
        table = bqr.summary(fit(model="polya_tree", progress=False, **_SHORT))
    return table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, 2, 3)


def smoothed() -> None:
    """The default tree, on the study's data sets."""
    heading("Design", *(f"Quantile {quantile}" for quantile in QUANTILES))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design, scenario in LIU_DANIELS.items():
            fits = list(pool.map(partial(_smoothed_fit, design), range(DATASETS)))
            (mean, lower, upper), truth = (
                np.swapaxes(fits, 0, 1),
                list(map(scenario.truth, QUANTILES)),
            )
            errors = 100 * ((mean - truth) ** 2).mean(axis=(0, 2))
            covered = 100 * ((lower <= truth) & (upper >= truth)).mean(axis=(0, 2))
            show(design, *(f"{e:.2f} ({c:.0f}%)" for e, c in zip(errors, covered, strict=True)))


def defaults() -> None:
    """Effective size, R-hat and warnings, on each design's first data set and on real data."""
    cases = {design: (FORMULA, simulate(design, 0)) for design in LIU_DANIELS}
    for name, file, formula in (
        ("IgG", "igg", IGG_FORMULA),
        ("Lung cancer", "smallcell", LUNG_FORMULA),
        ("Deterioration", "deterioration", "interval(lower, upper) ~ chemo"),
    ):
        cases[name] = formula, pd.read_csv(DATA / f"{file}.csv")
    heading("Data", "Default", "Selecting", "Warnings")
    for name, case in cases.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits = [bqr.fit(*case, model=m, seed=0) for m in ("polya_tree", SELECTING)]
        tables = [bqr.summary(idata, quantiles=[0.05, 0.5, 0.9, 0.95]) for idata in fits]
        show(name, *map(mixing, tables), "; ".join({str(each.message)[:60] for each in caught}))


if __name__ == "__main__":
    run_parts(__doc__, study, smoothed, defaults)
