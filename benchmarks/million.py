"""`laplace` on a million rows, beside quantreg.

    python -m benchmarks.million

Needs R with quantreg (Debian: r-cran-quantreg). Run it while nothing else does.
"""

import tempfile
from typing import Any

import jax
import numpy as np
import pandas as pd

import bqr_jax as bqr
from benchmarks.processes import apart, peak_megabytes, rscript, seconds_of
from models.report import heading, mixing, show

_MILLION = 1_000_000


def ten_terms(rows: int) -> pd.DataFrame:
    """Three binary covariates and six continuous, with heavy tails that one of them widens."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 9))
    x[:, :3], x[:, 3] = x[:, :3] > 0.5, rng.uniform(0, 4, rows)
    y = x @ np.linspace(-1, 1, 9) + (1 + x[:, 3] / 4) * rng.standard_t(5, rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def on_a_million() -> list[Any]:
    data = ten_terms(_MILLION)

    def fit() -> pd.DataFrame:
        return bqr.summary(bqr.fit("y ~ .", data, seed=0, progress=False))

    times, (table, *_) = zip(*(seconds_of(fit) for _ in range(4)), strict=True)
    estimates = table["mean"].tolist(), table["sd"].tolist()
    return [times[0], np.median(times[1:]), peak_megabytes(), mixing(table), *estimates]


def main() -> None:
    first, seconds, peak, mixed, means, sds = apart(on_a_million)
    with tempfile.NamedTemporaryFile() as file:
        ten_terms(_MILLION).to_numpy().T.tofile(file.name)
        theirs, *estimates = np.median([rscript("rq.R", file.name, _MILLION) for _ in range(3)], 0)
    gap = np.abs(np.subtract(means, estimates) / sds).max()
    print(f"On {jax.devices()}. The estimates differ by at most {gap:.2f} standard errors.")
    heading("Call", "Seconds", "Times `rq`'s", "Effective, R-hat", "Peak MB")
    show('`rq(method = "fn")`', f"{theirs:.1f}", 1, "", "")
    for name, ours in (("`fit` and `summary`", seconds), ("The first call", first)):
        show(name, f"{ours:.1f}", f"{ours / theirs:.1f}", mixed, f"{peak:,.0f}")


if __name__ == "__main__":
    main()
