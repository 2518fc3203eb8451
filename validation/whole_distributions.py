"""Population effects, decompositions, the means of tails and centiles, against what is known.

    python -m validation.whole_distributions [--only coverage surveys growth]

The last two read the public tables in the folder that BQR_DATA names.
"""

from functools import partial

import numpy as np
import pandas as pd

import bqr_jax as bqr
from models.report import heading, run_parts, show
from tests.reference import DATA
from tests.treatments import GRID, QUANTILES, TREATMENTS, truth
from validation.pool import each_quietly

_DATASETS = 100
_ROWS = {"x": [0.0, 0.5], "treated": [0, 1]}
_ASKED = ("effect", "slope", "composition", "structure")


def one_treatment(name: str, index: int) -> np.ndarray:
    """For each question, the share of its intervals that cover."""
    design = TREATMENTS[name]
    data, true = design.simulate(np.random.default_rng([index, 8])), truth(design)
    settings = {"chains": 1, "draws": 400, "warmup": 200, "seed": index, "progress": False}
    idata = bqr.fit(data=data, quantiles=GRID, **design.arguments, **settings)
    parts = bqr.decompose(idata, "treated", quantiles=QUANTILES)
    tables = [
        *(bqr.effects(idata, x, kind="population", quantiles=QUANTILES) for x in ("treated", "x")),
        *(parts.xs(part, level="part") for part in _ASKED[2:]),
        bqr.tail_mean(idata, _ROWS, quantiles=0.95),
    ]
    values = [*map(true.get, _ASKED), design.tail_mean(*map(np.array, _ROWS.values()), 0.95)]
    pairs = zip(tables, values, strict=True)
    return np.array([np.mean((x["lower"] <= y) & (y <= x["upper"])) for x, y in pairs])


def coverage() -> None:
    heading("Design", "Treatment effect", "Partial effect", "Composition", "Structure", "Tail mean")
    for name in TREATMENTS:
        covered = np.mean(each_quietly(partial(one_treatment, name), range(_DATASETS)), axis=0)
        show(name, *(f"{100 * each:.1f}" for each in covered))


def surveys() -> None:
    heading("Question", "0.1", "0.5", "0.9")
    settings = {"chains": 2, "draws": 200, "warmup": 100, "seed": 0}
    wages, quantiles = pd.read_csv(DATA / "nlsy00.csv"), [0.1, 0.5, 0.9]
    formula = f"log(wage) ~ female * ({' + '.join(wages.columns[2:])})"
    idata = bqr.fit(formula, wages, quantiles=np.arange(1, 100) / 100, **settings)
    for part, rows in bqr.decompose(idata, "female", quantiles=quantiles).groupby("part"):
        show(f"Wages: {part}", *(f"{x.mean:.3f} ({x.sd:.3f})" for x in rows.itertuples()))
    pension = pd.read_csv(DATA / "pension.csv")
    formula = f"np.arcsinh(net_tfa / 1000) ~ e401 * ({' + '.join(pension.columns[3:])})"
    idata = bqr.fit(formula, pension, quantiles=np.arange(1, 50) / 50, **settings)
    rows = bqr.effects(idata, "e401", kind="population", quantiles=quantiles, scale="original")
    show("401(k)", *(f"{x.mean:,.0f} ({x.sd:,.0f})" for x in rows.itertuples()))


def growth() -> None:
    """Each half of the boys is scored by a fit to the other."""
    heading("Fit", "Below the 3rd centile, %", "Above the 97th, %")
    boys = pd.read_csv(DATA / "dbbmi.csv")
    halves = [rows for _, rows in boys.groupby(boys["fold"] % 2)]
    for name, options in (
        ("`distributional`", {"model": "distributional"}),
        ("49 smooth quantiles", {"quantiles": np.arange(1, 50) / 50, "chains": 1, "draws": 400}),
    ):
        fits = (bqr.fit("bmi ~ s(age)", rows, seed=0, **options) for rows in halves)
        centiles = pd.concat(map(bqr.zscores, fits, halves[::-1]))["centile"]
        show(name, *(f"{100 * np.mean(x):.2f}" for x in (centiles < 0.03, centiles > 0.97)))


if __name__ == "__main__":
    run_parts(__doc__, coverage, surveys, growth)
