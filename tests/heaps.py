"""Simulated responses with a heap at zero, whose quantiles are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class Heaped(NamedTuple):
    """`quantile(x, levels)` is the truth. The 30 groups `g` are identical."""

    formula: str
    quantile: Callable
    draw_x: Callable
    grid: np.ndarray
    quantiles: tuple[float, ...]

    def simulate(self, rng, rows=1200):
        x = self.draw_x(rng, rows)
        y = self.quantile(x, rng.uniform(size=rows))
        return pd.DataFrame({"x": x, "y": y, "g": np.arange(rows) % 30})

    def truth(self):
        return self.quantile(self.grid[:, None], np.array(self.quantiles))


def _off_heap(levels, zeros):
    return np.maximum((levels - zeros) / (1 - zeros), 0)


def _claims(x, levels):
    return stats.lognorm.ppf(_off_heap(levels, 0.95 - 0.5 * x), 1, scale=np.exp(4 + x))


def _treated(x, levels):
    return stats.lognorm.ppf(_off_heap(levels, 0.7), 1, scale=np.exp(4 + 0.7 * x))


def _solar(x, levels):
    return 500 * np.maximum(np.sin(np.pi * (24 * x - 6) / 12), 0) * stats.beta.ppf(levels, 4, 2)


def _rain(x, levels):
    wet = np.sin(2 * np.pi * x)
    return stats.gamma.ppf(_off_heap(levels, 0.6 - 0.25 * wet), 0.8, scale=6 * np.exp(wet / 2))


def _uniform(rng, rows):
    return rng.uniform(size=rows)


_GRID = np.linspace(0.02, 0.98, 25)
HEAPS = {
    "Claims": Heaped("y ~ s(x)", _claims, _uniform, _GRID, (0.75, 0.95)),
    "Rainfall": Heaped("y ~ s(x)", _rain, _uniform, _GRID, (0.5, 0.9)),
    "Solar output": Heaped("y ~ s(x)", _solar, _uniform, _GRID, (0.1, 0.5, 0.9)),
    "Claims in groups": Heaped(
        "y ~ x + (1 | g)", _treated, lambda rng, n: rng.integers(2, size=n), np.arange(2), (0.9,)
    ),
}
