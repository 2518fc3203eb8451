"""A treatment that is confounded with a covariate, and the populations' true quantiles."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

QUANTILES = [0.2, 0.5, 0.9]
GRID = np.arange(1, 20) / 20
_ERRORS = stats.skewnorm(3)


def _response(x, treated, errors):
    return 0.5 + x + treated * (1 + x / 2) + (1 + treated / 2) * errors


class Treatment(NamedTuple):
    """In clusters of `size` rows, both `x` and the errors are correlated. `floor` is a heap."""

    size: int = 1
    floor: float = -np.inf

    @property
    def arguments(self):
        if np.isfinite(self.floor):
            return {"formula": f"censored(y, left={self.floor}) ~ treated * x", "model": "tobit"}
        return {"formula": "y ~ treated * x"} | ({"cluster": "unit"} if self.size > 1 else {})

    def latent(self, rng, rows):
        unit = np.arange(rows) // self.size
        x, e = (rng.normal(size=(2, rows))[:, unit] + rng.normal(size=(2, rows))) / 2**0.5
        grid = np.linspace(-5, 5, 201)
        errors = np.interp(e, grid, _ERRORS.ppf(special.ndtr(grid)))
        return unit, x, 1 * (rng.uniform(size=rows) < special.expit(x)), errors

    def simulate(self, rng, rows=600):
        unit, x, treated, errors = self.latent(rng, rows)
        y = np.maximum(_response(x, treated, errors), self.floor)
        return pd.DataFrame({"y": y, "x": x, "treated": treated, "unit": unit})

    def tail_mean(self, x, treated, quantile):
        cut = _ERRORS.ppf(quantile)
        return _response(x, treated, _ERRORS.expect(lb=cut, conditional=True))


@cache
def truth(design):
    """By quantile, from two million rows."""
    _, x, treated, errors = design.latent(np.random.default_rng(1), 2_000_000)

    def at(arm, among=slice(None), shift=0.0):
        y = _response(x + shift, arm, errors)[among]
        return np.quantile(np.maximum(y, design.floor), QUANTILES)

    return {
        "effect": at(1) - at(0),
        "on the treated": at(1, treated == 1) - at(0, treated == 1),
        "slope": (at(treated, shift=0.05) - at(treated, shift=-0.05)) / 0.1,
        "composition": at(0, treated == 1) - at(0, treated == 0),
        "structure": at(1, treated == 1) - at(0, treated == 1),
    }


TREATMENTS = {
    "Confounded": Treatment(),
    "In 60 clusters": Treatment(size=10),
    "With a heap at zero": Treatment(floor=0.0),
}
