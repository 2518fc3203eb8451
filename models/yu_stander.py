"""Replicate the four tables of Yu and Stander (2007), as Markdown.

python -m models.yu_stander [--datasets 40]
"""

import argparse
import multiprocessing
import re
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import bqr_jax as bqr
from bqr_jax.models import Normal, Tobit
from tests import reference
from tests.designs import SCENARIOS, buchinsky_hahn

PAPER = Tobit(prior="flat", scale=1)
# The paper gives no sample size for Tables 1 and 2. Its sds suggest 100 or so, but with so few
# rows most chains leave the main mode under its flat prior.
ROWS = 500
# The posterior means that Tables 1 and 2 print, at 0.05, 0.5 and 0.95.
PRINTED = {
    "normal": (
        ("-0.61 0.99 1.08", "-0.80 1.14 1.02"),
        ("1.00 0.98 1.02", "0.90 1.27 0.94"),
        ("2.78 1.17 1.17", "2.78 1.17 1.17"),
    ),
    "heteroscedastic": (
        ("-0.66 1.05 -0.58", "-0.83 0.74 -0.77"),
        ("0.95 1.04 0.97", "0.95 0.97 1.11"),
        ("2.65 0.84 2.62", "3.00 0.89 2.09"),
    ),
    "mixture": (
        ("-1.00 1.09 0.98", "-1.05 1.19 0.81"),
        ("1.16 0.94 1.03", "1.01 0.86 0.82"),
        ("3.15 1.12 1.07", "3.09 0.87 0.95"),
    ),
}
# Table 3's Bayesian columns: bias, then root mean squared error, of the first two coefficients.
PRINTED_ERRORS = {
    100: ("-0.08 0.30", "1.41 1.42"),
    400: ("-0.18 -0.06", "0.39 0.22"),
    600: ("-0.17 -0.06", "0.39 0.35"),
}
# Table 4: means, then standard deviations.
PRINTED_MROZ = {
    0.5: ("-731.43 39.78 67.04", "8.57 0.59 0.34"),
    0.95: ("1331.94 30.46 34.72", "9.09 0.62 0.41"),
}


def fit(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bqr.FitWarning)
        return bqr.fit(formula, data, seed=0, progress=False, **options)


def estimate(formula: str, data: pd.DataFrame, tau: float, model: Tobit) -> np.ndarray:
    """The posterior means, then whether the data held the chains in the main mode."""
    idata = fit(formula, data, quantiles=tau, model=model, draws=500, warmup=300)
    is_adrift = re.search("left the main mode|undetermined", idata["posterior"].attrs["warnings"])
    return np.append(bqr.summary(idata, interval="posterior")["mean"], not is_adrift)


def simulated(name: str, tau: float, index: int) -> list[np.ndarray]:
    scenario = SCENARIOS[f"tobit-{name}"]
    data = scenario.simulate(np.random.default_rng(index), ROWS)
    # Section 3's normal prior is plugged in from an ordinary fit to the uncensored rows.
    pilot = bqr.summary(fit("y ~ x1 + x2", data[data.y > 0], quantiles=tau), interval="posterior")
    plugged_in = Tobit(prior=Normal(pilot["mean"].to_numpy(), pilot["sd"].to_numpy()), scale=1)
    return [estimate(scenario.formula, data, tau, model) for model in (PAPER, plugged_in, Tobit())]


def compared(rows: int, index: int) -> list[np.ndarray]:
    data = buchinsky_hahn(np.random.default_rng(index), rows)
    return [estimate("censored(y, left=-0.75) ~ x1 + x2", data, 0.5, m) for m in (PAPER, Tobit())]


def powell(rows: int, index: int) -> np.ndarray:
    """Powell's estimator, by Nelder-Mead from a dozen starts. It uses nothing from bqr_jax."""
    data = buchinsky_hahn(np.random.default_rng(index), rows)
    matrix, y = np.column_stack([np.ones(rows), data.x1, data.x2]), data.y.to_numpy()

    def loss(beta: np.ndarray) -> float:
        return np.abs(y - np.maximum(-0.75, matrix @ beta)).sum()

    starts = np.random.default_rng(0).normal(scale=3, size=(12, 3))
    return min((optimize.minimize(loss, at, method="Nelder-Mead").x for at in starts), key=loss)


def text(cell: Any) -> str:
    if not isinstance(cell, np.ndarray):
        return str(cell)
    return " ".join(f"{value:.2f}" if abs(value) < 1e4 else f"{value:.0e}" for value in cell)


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(text, cells))} |", flush=True)


def heading(title: str, columns: str) -> None:
    print(f"\n## {title}\n\n| {columns} |\n|{' --- |' * (columns.count('|') + 1)}")


def tables_1_and_2(pool: Executor, datasets: int) -> None:
    heading(
        "Tables 1 and 2", "Errors | Quantile | True | Table 1 | Flat | Table 2 | Normal | Default"
    )
    for name, printed in PRINTED.items():
        for tau, (table_1, table_2) in zip((0.05, 0.5, 0.95), printed, strict=True):
            fits = np.array(list(pool.map(partial(simulated, name, tau), range(datasets))))
            flat, normal, default = (
                f"{text(np.median(each[:, :3], axis=0))} ({each[:, 3].mean():.0%})"
                for each in fits.swapaxes(0, 1)
            )
            truth = SCENARIOS[f"tobit-{name}"].truth(tau)
            show(name, tau, truth, table_1, flat, table_2, normal, default)


def table_3(pool: Executor, datasets: int) -> None:
    heading("Table 3", "Rows | Fit | Bias | RMSE | Held | Bias if held | RMSE if held")
    for rows, printed in PRINTED_ERRORS.items():
        fits = np.array(list(pool.map(partial(compared, rows), range(datasets))))
        show(rows, "paper", *printed, "", "", "")
        classical = np.array(list(pool.map(partial(powell, rows), range(datasets))))
        show(rows, "Powell", *accuracy(classical[:, :2] - 1), "", "", "")
        for label, each in zip(("flat, scale 1", "default"), fits.swapaxes(0, 1), strict=True):
            errors, held = each[:, :2] - 1, each[:, 3] == 1
            show(rows, label, *accuracy(errors), f"{held.mean():.0%}", *accuracy(errors[held]))


def accuracy(errors: np.ndarray) -> tuple[Any, Any]:
    return (errors.mean(axis=0), np.sqrt((errors**2).mean(axis=0))) if len(errors) else ("", "")


def table_4() -> None:
    heading(
        "Table 4",
        "Quantile | Fit | Mean | Posterior sd | Calibrated sd | Log evidence | With exper**2",
    )
    data = pd.read_csv(reference.DATA / "mroz.csv")
    formulas = reference.MROZ_FORMULA, f"{reference.MROZ_FORMULA} + I(exper**2)"
    models = {"flat, scale 1": PAPER, "flat": Tobit(prior="flat"), "default": Tobit()}
    for tau, printed in PRINTED_MROZ.items():
        show(tau, "paper", *printed, "", *(("-225.3684", "-283.1418") if tau == 0.5 else ("", "")))
        for label, model in models.items():
            fits = [fit(each, data, quantiles=tau, model=model, draws=10_000) for each in formulas]
            raw, calibrated = (
                bqr.summary(fits[0], interval=kind) for kind in ("posterior", "auto")
            )
            evidences = ["{:.2f} ± {:.3f}".format(*bqr.evidence(each).iloc[0]) for each in fits]
            show(
                tau,
                label,
                raw["mean"].values,
                raw["sd"].values,
                calibrated["sd"].values,
                *evidences,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=40)
    datasets = parser.parse_args().datasets
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        tables_1_and_2(pool, datasets)
        table_3(pool, datasets)
    if (reference.DATA / "mroz.csv").exists():
        table_4()
    else:
        print(f"\nTable 4 needs mroz.csv, which is not in {reference.DATA}. Set BQR_DATA.")


if __name__ == "__main__":
    main()
