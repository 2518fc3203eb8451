"""Whether the rows' z-scores are standard normal."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special, stats

from bqr_jax.plot import canvas, legends, style
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.stacking import Stack
from bqr_jax.results.whole import Whole
from bqr_jax.results.zscores import observed, to_z

_DRAWS, _MOST_ROWS, _MOST_POINTS = 200, 20_000, 400


def worm(
    idata: InferenceData | Stack, data: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The sorted z-scores less a normal's own, which is van Buuren and Fredriks's (2001) worm plot.

    A worm that stays in the grey band fits. One that is high or low has the wrong centre, one that
    slopes has the wrong spread, a U has the wrong skew, and an S has the wrong tails. A row that
    covers a range of centiles, as a censored one does, is put at a random point of that range. It
    uses up to 20,000 rows of `data`, or of the fitted rows, and its band takes them as independent.
    """
    whole, level = Whole(idata, _DRAWS), arguments.probability(level, "`level`")
    (cases, response), rng = observed(whole, data), np.random.default_rng(0)
    some = rng.permutation(len(cases.labels))[:_MOST_ROWS]

    def ranges(at: Any, part: slice) -> np.ndarray:
        return np.nanmean(whole.ranks(at, *(bound[some[part]] for bound in response)), axis=1)

    least, most = np.hstack(whole.map(ranges, cases.take(some)))
    weights = whole.lead.design.weights[some] if data is None else np.ones(len(some))
    order = np.argsort(z := to_z(least + rng.uniform(size=len(some)) * (most - least)))
    shares = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    expected, count = special.ndtri(shares), weights.sum() ** 2 / (weights @ weights)
    # The points are thinned evenly along the axis, so the tails keep all theirs.
    shown = np.unique(expected.searchsorted(np.linspace(expected[0], expected[-1], _MOST_POINTS)))
    expected, ranks = expected[shown], count * shares[shown]
    ends = special.ndtri(stats.beta.interval(level, ranks + 0.5, count - ranks + 0.5)) - expected

    ax = canvas.one(ax)
    chance = ax.fill_between(expected, *ends, color="0.87", linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    rows = ax.plot(expected, z[order][shown] - expected, "o", color=style.INK, markersize=2.5)[0]
    style.label(ax, x="Normal quantile", y=f"z-score of {style.response(whole.lead)}, less that")
    legends.add(ax, [(rows, "Rows"), (chance, f"{100 * level:g}% by chance")])
    return ax
