"""Tokdar and Kadane's cyclone and birthweight analyses.

python -m models.tokdar_kadane [--only cyclones births]
"""

import warnings
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.models import Cauchy, Joint, JointPlanes, StudentT
from models.report import heading, mixing, run_parts, show
from tests.classical import check_loss, quantile_regression
from tests.models.joint.cyclones import PERCENTILES, POWER_PARETO
from tests.reference import DATA

CYCLONES = {
    "power-Pareto": POWER_PARETO,
    "power-Pareto, 1968 to 2019": replace(POWER_PARETO, domain={"year": (1968, 2019)}),
    "power-Pareto, 1929 to 2058": replace(POWER_PARETO, domain={"year": (1929, 2058)}),
    "t1(100, 8)": Joint(base=StudentT(df=1, loc=100, scale=8), location=Cauchy(1), loose=False),
    "`joint`, `loose=False`": Joint(loose=False),
    "`joint_planes`, `loose=False`": JointPlanes(loose=False),
}
BIRTHS_FORMULA = (
    "weight ~ boy + momage + cigsper + mwtgain + married + black + smoke + C(ed) + C(visit)"
)
BIRTHS = {
    "`joint`, `loose=False`": Joint(loose=False),
    "`joint_planes`, `loose=False`": JointPlanes(loose=False),
    "`joint`, t1(4000, 320)": Joint(
        base=StudentT(df=1, loc=4000, scale=320), location=Cauchy(320 / 3), loose=False
    ),
}


def turning(idata: Any, resolution: float) -> float:
    return bqr.heteroscedasticity(idata, resolution=resolution)["probability"]["(any)"]


def cyclones() -> None:
    data = pd.read_csv(DATA / "cyclones.csv")
    heading(
        "Settings",
        "Slope at 0.1, 0.5, 0.9",
        "Least P(slope > 0)",
        "P(> 0 throughout)",
        "Heteroscedasticity",
        "Rounded to 0.01",
        "Effective size, R-hat",
    )
    for name, options in CYCLONES.items():
        # The Cauchy base suits these data badly, and its posterior is slow to explore.
        lengths = {"draws": 3000, "warmup": 1000} if options.location != "weak" else {}
        idata = bqr.fit("wind ~ year", data, model=options, seed=0, **lengths)
        slopes = bqr.summary(idata, quantiles=PERCENTILES).xs("year", level="term")
        show(
            name,
            ", ".join(f"{slopes['mean'][q]:.2f}" for q in (0.1, 0.5, 0.9)),
            f"{slopes['p_positive'].min():.3f} at {slopes['p_positive'].idxmin():g}",
            f"{bqr.sign_probability(idata, 0.01, 0.99)['p_positive']['year']:.3f}",
            *(f"{turning(idata, resolution):.3f}" for resolution in (0.1, 0.01)),
            mixing(slopes),
        )


def births() -> None:
    data = pd.read_csv(DATA / "birthweight.csv").sample(10_000, random_state=0)
    train, test = data[:5000], data[5000:]
    y, matrix = (part.to_numpy(float) for part in formulaic.model_matrix(BIRTHS_FORMULA, data))
    levels = PERCENTILES[2:-2]
    planes = np.transpose([quantile_regression(matrix[:5000], y[:5000, 0], q) for q in levels])
    classical = check_loss(y[5000:] - matrix[5000:] @ planes, levels)
    heading(
        "Fit",
        "Loss / classical: mean",
        "Worst",
        "Test rows that cross",
        "Heteroscedasticity",
        "Effective size, R-hat",
    )
    show("Classical", 1, 1, (np.diff(matrix[5000:] @ planes) < 0).any(axis=1).sum(), "", "")
    for name, options in BIRTHS.items():
        idata = bqr.fit(BIRTHS_FORMULA, train, model=options, seed=0)
        summary = bqr.summary(idata, quantiles=levels)
        fitted = matrix[5000:] @ summary["mean"].to_numpy().reshape(len(levels), -1).T
        ratios = check_loss(test[["weight"]].to_numpy() - fitted, levels) / classical
        show(
            name,
            f"{ratios.mean():.4f}",
            f"{ratios.max():.4f} at {levels[ratios.argmax()]:g}",
            (np.diff(fitted) < 0).any(axis=1).sum(),
            f"{turning(idata, 0.1):.3f}",
            mixing(summary),
        )


if __name__ == "__main__":
    warnings.simplefilter("always", bqr.FitWarning)
    run_parts(__doc__, cyclones, births)
