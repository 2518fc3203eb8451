"""Whether the rows' z-scores are standard normal."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special, stats

from bqr_jax.data import held_out
from bqr_jax.data.design import Design
from bqr_jax.errors import collected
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
    some = _sample(whole.lead.design, data, len(cases.labels), rng)

    def ranges(at: Any, part: slice) -> np.ndarray:
        return np.nanmean(whole.ranks(at, *(bound[some[part]] for bound in response)), axis=1)

    least, most = np.hstack(whole.map(ranges, cases.take(some)))
    z, count = np.sort(to_z(least + rng.uniform(size=len(some)) * (most - least))), len(some)
    expected = special.ndtri(shares := (np.arange(count) + 0.5) / count)
    # The points are thinned evenly along the axis, so the tails keep all theirs.
    shown = np.unique(expected.searchsorted(np.linspace(expected[0], expected[-1], _MOST_POINTS)))
    expected, ranks = expected[shown], count * shares[shown]
    ends = special.ndtri(stats.beta.interval(level, ranks + 0.5, count - ranks + 0.5)) - expected

    ax = canvas.one(ax)
    chance = ax.fill_between(expected, *ends, color="0.87", linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    rows = ax.plot(expected, z[shown] - expected, "o", color=style.INK, markersize=2.5)[0]
    style.label(ax, x="Normal quantile", y=f"z-score of {style.response(whole.lead)}, less that")
    legends.add(ax, [(rows, "Rows"), (chance, f"{100 * level:g}% by chance")])
    return ax


def _sample(design: Design, data: Any, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their weights, and as many as those are worth."""
    weights: Any = design.weights
    if data is not None:
        with collected():
            weights = held_out.weights_in(design, held_out.with_responses([design], data))
    if weights is None or len(weights) != rows:
        weights = np.ones(rows)
    worth = weights.sum() if design.sampling is None else weights.sum() ** 2 / (weights @ weights)
    count, order = int(np.clip(round(worth), 1, _MOST_ROWS)), rng.permutation(rows)
    return order[
        weights[order].cumsum().searchsorted((np.arange(count) + 0.5) * weights.sum() / count)
    ]
