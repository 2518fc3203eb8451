"""Small fits whose formulas learn something from the rows: knots, centres, scales and contrasts.

To freeze them, run this at a release's commit. It leaves alone any file that is there already.

    python -m tests.release.transforms
"""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bqr_jax as bqr
from bqr_jax.results.record import FORMAT_VERSION
from tests.paths import FORMATS

FITS = {
    "bs-cluster": {"formula": "y ~ bs(x, df=5) + scale(z)", "cluster": "site"},
    "cr-cc": {
        "formula": "y ~ cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center')"
    },
    "poly-contrasts": {
        "formula": "censored(y, left=1.5) ~ poly(x, 2) + center(z) + C(group, contr.sum)"
        " + C(band, contr.treatment('low'))",
        "model": "tobit",
        "cluster": "site",
    },
    "density-scale": {"formula": "y ~ scale(x)", "model": bqr.models.Density(components=6)},
    "polya_tree-scale": {
        "formula": "y ~ poly(x, 2) + C(group, contr.helmert) | scale(z) + bs(x, df=3, degree=2)",
        "model": bqr.models.PolyaTree(depth=4),
    },
    "rounded": {"formula": "y ~ scale(x)", "model": bqr.models.DependentMixture(components=4)},
    "smoothed": {"formula": "y ~ scale(x)", "model": "polya_tree"},
    "terms": {"formula": "y ~ ns(z, df=2) + s(x, by=band, k=5) + (1 + x | site) + offset(z / 10)"},
    "loose": {"formula": "y ~ x", "model": "joint"},
    "series": {"formula": "censored(y, right=z / 3) ~ x", "time": "z"},
    "survey": {"formula": "y ~ x", "model": "laplace_mixture", "sampling_weights": "z"},
    "shrunken": {
        "formula": "y ~ z + band + s(x, k=5, monotone='increasing')",
        "model": bqr.models.Laplace(prior="horseshoe"),
    },
}
# The first version that has each fit, where that is not 1.
SINCE = dict.fromkeys(("rounded", "smoothed", "terms", "loose", "series", "survey", "shrunken"), 6)
# None was fitted, and their means, spreads and quantiles are not those of the fitted rows.
NEW = {
    "x": [0.4, 1.1, 1.7, 2.6, 3.5],
    "z": [12.5, 17.0, 11.0, 18.5, 14.0],
    "group": ["c", "a", "b", "c", "c"],
    "band": ["low", "high", "high", "low", "high"],
    "site": [0, 3, 3, 7, 12],
}


def central(idata: Any) -> float:
    return min(idata["posterior"]["quantile"].values.tolist(), key=lambda each: abs(each - 0.5))


def results(idata: Any) -> dict[str, dict[str, list]]:
    """The chains' tables by their columns, with the labels of their rows."""
    summary = bqr.summary(idata, interval="posterior")
    tables = {
        "summary, posterior": summary[["mean", "sd", "lower", "upper", "p_positive"]],
        "predict, posterior": bqr.predict(idata, NEW, interval="posterior", rearrange=False),
        "cdf": bqr.cdf(idata, NEW, [3.0], quantile=central(idata)),
    }
    return {name: table.reset_index().to_dict("list") for name, table in tables.items()}


def _rows(count: int = 61) -> pd.DataFrame:
    rng, site = np.random.default_rng(0), np.arange(count) // 3
    x, z = rng.uniform(0, 4, count), rng.uniform(10, 20, count)
    group, band = rng.choice(["a", "b", "c"], count), rng.choice(["low", "high"], count)
    errors = 0.4 * (rng.normal(size=count) + rng.normal(size=count)[site])
    y = x + np.sin(2 * x) + 0.1 * z + 0.5 * (group == "b") + errors
    return pd.DataFrame({"y": y, "x": x, "z": z, "group": group, "band": band, "site": site})


def main() -> None:
    warnings.simplefilter("ignore", bqr.FitWarning)
    settings = {"quantiles": [0.3, 0.6], "chains": 2, "draws": 30, "warmup": 200, "seed": 0}
    for name, arguments in FITS.items():
        path = FORMATS / f"version-{FORMAT_VERSION}-{name}.nc"
        if not path.exists():
            idata = bqr.fit(data=_rows(), **settings, **arguments)
            path.with_suffix(".json").write_text(json.dumps(results(idata)) + "\n")
            bqr.save(idata, path)


if __name__ == "__main__":
    main()
