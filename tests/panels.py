"""Panels whose groups are short or crossed, with their true coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

_GAMMA = stats.gamma(2, -(2**0.5), 2**-0.5)


class Panel(NamedTuple):
    """`truth` gives some rows of the summary at a quantile."""

    formula: str
    simulate: Callable
    truth: Callable
    quantiles: tuple = (0.1, 0.5, 0.9)


def widening(term, groups, size, errors=stats.norm, limit=np.inf):
    """The spread grows with `x`, so its slope changes with the quantile."""

    def simulate(rng):
        g = np.repeat(np.arange(groups), size)
        x, e = rng.uniform(0, 2, len(g)), errors.rvs(size=len(g), random_state=rng)
        y, limits = (
            rng.normal(size=groups)[g] + x + (0.5 + x) * e,
            limit + 2 * rng.normal(size=len(g)),
        )
        return {"x": x, "g": g, "y": np.minimum(y, limits), "is_seen": y < limits}

    def truth(tau):
        return {"x": 1 + errors.ppf(tau)} | ({"sd(1 | g)": 1.0} if "|" in term else {})

    left = "y" if limit == np.inf else "censored(y, event=is_seen)"
    return Panel(f"{left} ~ x + {term}", simulate, truth)


def crossed(terms, rows, first, second, errors=stats.norm):
    def simulate(rng):
        g, h = (rng.permutation(rows) % each for each in (first, second))
        x, e = rng.normal(size=rows), errors.rvs(size=rows, random_state=rng)
        y = rng.normal(size=first)[g] + rng.normal(size=second)[h] + x + e
        return {"x": x, "g": g, "h": h, "y": y}

    sds = {"sd(1 | g)": 1.0, "sd(1 | h)": 1.0} if "|" in terms else {}
    return Panel(f"y ~ x + {terms}", simulate, lambda _: {"x": 1.0} | sds)


def level(groups, size, spread=0.0, errors=stats.norm):
    """The groups' intercepts have an sd of 0.5, and their log scales an sd of `spread`."""

    def simulate(rng):
        g = np.repeat(np.arange(groups), size)
        within, (between, u, v) = rng.normal(size=len(g)), rng.normal(size=(3, groups))[:, g]
        e = np.exp(spread * v) * errors.rvs(size=len(g), random_state=rng)
        return {"within": within, "between": between, "g": g, "y": within + between + u / 2 + e}

    def truth(tau):
        sd = np.hypot(0.5, errors.ppf(tau) * np.sqrt(np.expm1(spread**2) * np.exp(spread**2)))
        return {"within": 1.0, "between": 1.0, "sd(1 | g)": sd}

    return Panel("y ~ within + between + (1 | g)", simulate, truth)


PANELS = {
    "60 groups of 5": level(60, 5),
    "100 groups of 3, skewed": level(100, 3, errors=_GAMMA),
    "500 groups of 4, widening": widening("(1 | g)", 500, 4),
    "The same as fixed effects": widening("C(g)", 500, 4),
    "250 fixed effects of 3 rows, skewed and widening": widening("C(g)", 250, 3, _GAMMA),
    "100 groups of 4, widening, 30% censored": widening("(1 | g)", 100, 4, limit=2.5),
    "1,200 rows in 300 by 240 groups": crossed("(1 | g) + (1 | h)", 1200, 300, 240),
    "The same as fixed effects, with t errors": crossed("C(g) + C(h)", 1200, 300, 240, stats.t(4)),
    "80 groups of 10, whose spreads differ": level(80, 10, spread=0.3),
    "300 groups of 20, widening": widening("(1 | g)", 300, 20),
}
