"""`density`'s consensus beside its exact posterior, on tables where the exact chains converge.

python -m benchmarks.consensus [--tables cars houses births]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks.real_tables import QUANTILES, TABLES, held_out_loss, split
from models.report import heading, show
from tests.reference import DATA


def rows_of(name: str) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    if name != "births":
        return TABLES[name].formula, *split(name)
    data = pd.read_csv(DATA / "birthweight.csv", nrows=2250).rename(columns={"weight": "y"})
    return "y ~ momage + mwtgain + smoke", data[:2000], data[2000:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=["cars", "houses"])
    warnings.simplefilter("ignore", bqr.FitWarning)
    heading("Table", "Gap", "Ratio of sds", "Held-out loss, exact", "Consensus")
    for name in parser.parse_args().tables:
        formula, rows, held = rows_of(name)
        means, sds = [], []
        for method in ("exact", "consensus"):
            model = bqr.models.Density(method=method)
            idata = bqr.fit(formula, rows, quantiles=QUANTILES, model=model, draws=400, seed=0)
            draws = bqr.predict(idata, held, draws=True)
            means.append(draws.mean(["chain", "draw"]).values)
            sds.append(draws.std(["chain", "draw"]).values)
        gap = np.sqrt(np.mean(((means[1] - means[0]) / sds[0]) ** 2))
        losses = (f"{held_out_loss(held, each.T):.4g}" for each in means)
        show(name, f"{gap:.2f}", f"{np.median(sds[1] / sds[0]):.2f}", *losses)


if __name__ == "__main__":
    main()
