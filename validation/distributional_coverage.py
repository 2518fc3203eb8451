"""How often the 95% bands of `distributional` hold the true quantile, along a curve.

    python -m validation.distributional_coverage [--datasets 100] [--first 0] [--designs WORD ...]

No design's errors are in the model's family. Each fit is one chain of 600 draws, on 600 rows.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, stats

import bqr_jax as bqr
from models.report import heading, show
from validation.pool import each_quietly

QUANTILES = np.array([0.03, 0.5, 0.97])
_GRID, _ROWS = np.linspace(0.02, 0.98, 25), 600


def _curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) + np.exp(-((8 * (x - 0.5)) ** 2))


def _gamma(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return _curve(x) + 0.58 * (0.15 + 0.7 * x) * (stats.gamma.ppf(levels, 3) - 3)


def _logistic(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return _curve(x) + stats.logistic.ppf(levels, 0, 0.2 + 0.2 * x)


def _turning(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return _curve(x) + stats.skewnorm.ppf(levels, 4 - 8 * x, 0, 0.4 + 0.8 * x)


def _two_peaks(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    grid = np.linspace(-4, 4, 2001)
    below = 0.65 * stats.norm.cdf(grid, -0.5, 0.35) + 0.35 * stats.norm.cdf(grid, 1, 0.35)
    return _curve(x) + np.interp(levels, below, grid)


def _claims(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    zeros = 0.95 - 0.5 * x
    return stats.lognorm.ppf(((levels - zeros) / (1 - zeros)).clip(0), 1, scale=np.exp(4 + x))


class Design(NamedTuple):
    """`quantile(x, levels)` is the truth, and `kind` says how the rows are drawn or seen."""

    quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]
    kind: str = "independent"


DESIGNS = {
    "Gamma errors, changing spread": Design(_gamma),
    "Two peaks": Design(_two_peaks),
    "Skew-normal errors, changing spread and skew": Design(_turning),
    "Gamma errors, 40% censored": Design(_gamma, "censored"),
    "70% zeros, and else lognormal": Design(_claims),
    "Logistic errors, groups of four": Design(_logistic, "groups"),
    "Logistic errors, 40 clusters": Design(_logistic, "cluster"),
    "Logistic errors, a series": Design(_logistic, "time"),
    "Logistic errors, survey weights": Design(_logistic, "sampling_weights"),
}


def _sample(design: Design, rng: np.random.Generator) -> tuple[str, dict, dict]:
    """A formula, a table and any further arguments of `fit`."""
    x, scores, places = rng.uniform(size=_ROWS), rng.normal(size=_ROWS), np.arange(_ROWS)
    options: dict[str, Any] = {}
    if design.kind == "cluster":
        options["cluster"] = clusters = places % 40
        x = (rng.uniform(size=40)[clusters] + 0.3 * x) % 1
        scores = np.sqrt(0.3) * rng.normal(size=40)[clusters] + np.sqrt(0.7) * scores
    elif design.kind == "time":
        options["time"], x = places, (0.1 * x).cumsum() % 1
        scores = signal.lfilter([0.8], [1, -0.6], scores)
    elif design.kind == "sampling_weights":
        # Rows above the median are sampled three times as often as the rest.
        is_above = rng.random(_ROWS) < 0.75
        options["sampling_weights"] = np.where(is_above, 1, 3)
        scores = np.where(is_above, 1, -1) * abs(scores)
    y = design.quantile(x, stats.norm.cdf(scores))
    if design.kind == "censored":
        limits = rng.normal(0.55, 1, _ROWS)
        data = {"x": x, "y": np.minimum(y, limits), "is_seen": y <= limits}
        return "censored(y, event=is_seen) ~ s(x)", data, options
    if design.kind == "groups":
        y = y + 0.5 * rng.normal(size=_ROWS)[places // 4]
        return "y ~ s(x) + (1 | g)", {"x": x, "y": y, "g": places // 4}, options
    return "y ~ s(x)", {"x": x, "y": y}, options


def one(name: str, index: int) -> np.ndarray:
    """By quantile: the share of the grid covered, the band's width, and the estimate's error."""
    design, rng = DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), index])
    formula, data, options = _sample(design, rng)
    settings = {"chains": 1, "draws": 600, "warmup": 200, "seed": index, "progress": False}
    idata = bqr.fit(formula, data, model="distributional", **settings, **options)
    bands = bqr.predict(idata, {"x": _GRID}, quantiles=QUANTILES, groups=False)
    mean, lower, upper = bands.to_numpy().T.reshape(3, len(_GRID), -1)
    truth = design.quantile(_GRID[:, None], QUANTILES)
    return np.mean([(lower <= truth) & (truth <= upper), upper - lower, mean - truth], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first data set")
    parser.add_argument("--designs", nargs="+", default=[""], help="words from their names")
    options = parser.parse_args()
    heading("Design", "Covered, %", "Its standard error", "Width", "Bias")
    for name in (x for x in DESIGNS if any(word in x for word in options.designs)):
        numbers = range(options.first, options.first + options.datasets)
        covered, widths, errors = np.swapaxes(each_quietly(partial(one, name), numbers), 0, 1)
        rows = 100 * covered.mean(0), 100 * stats.sem(covered), widths.mean(0), errors.mean(0)
        show(
            name,
            *(
                ", ".join(f"{x:.{n}f}" for x in row)
                for row, n in zip(rows, (1, 1, 2, 2), strict=True)
            ),
        )


if __name__ == "__main__":
    main()
