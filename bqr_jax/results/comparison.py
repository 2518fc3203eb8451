"""How well fits of the same rows predict each row from the others, or new rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bqr_jax.data.dependence import Dependence
from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import FitWarning, listing, warn
from bqr_jax.models.base import stream
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.results import diagnostics, held_out
from bqr_jax.results.arviz_compat import InferenceData, to_groups
from bqr_jax.results.frames import Results
from bqr_jax.results.left_out import MOST_PARETO_K, reweighted
from bqr_jax.results.matching import (
    MOST_CENSORED,
    opened,
    row_orders,
    share_censored,
    shared_limits,
    shared_quantiles,
)
from bqr_jax.results.record import Fit, chunks
from bqr_jax.results.stacking import Stack

_TRUE_KIND = "density"


def compare(
    fits: Mapping[str, InferenceData | Stack] | InferenceData | Stack,
    *,
    data: Any = None,
    quantiles: float | Sequence[float] | None = None,
    pointwise: bool = False,
) -> pd.DataFrame:
    """Compare fits of the same rows and response, such as `{"laplace": a, "mixture": b}`.

    A censored row counts by its probability. A Tobit working likelihood is not ranked against a
    true density, though its check loss can still be compared.

    Parameters
    ----------
    data
        New rows with their responses, to score in place of the fitted ones. Then the fits need
        share only their response, and a stack or a single fit is taken too.
    quantiles
        By default, those that every fit has. A joint model has them all.
    pointwise
        Give each row's scores in place of their totals.

    Returns
    -------
    A frame indexed by `model` and `quantile`. `elpd_loo` is the PSIS leave-one-out log predictive
    density, with its `se`; higher is better. `rank`, `elpd_diff` and `diff_se` set it against the
    best fit's. `p_loo` is the effective number of parameters, and a `pareto_k` above 0.7 puts the
    estimate in doubt. `mean_log_cpo` is the mean log conditional predictive ordinate. The
    Gelfand-Ghosh loss `gelfand_ghosh` is the sum of `P` and `G`, and `check_loss` is the mean
    leave-one-out loss of the predicted quantile; lower is better.

    With `data`, the columns are means over its rows: the `check_loss`, the share `below` the
    quantile and, for a fit that has a whole distribution, the `crps` and the `log_score`. Each has
    its standard error in a column that ends in `_se`. Those that end in `_diff` and `_diff_se` set
    a score against the best fit's, row by row.
    """
    if data is not None:
        named = (
            fits if isinstance(fits, Mapping) and fits and not to_groups(fits) else {"fit": fits}
        )
        sources = {x: y if isinstance(y, Stack) else Fit.of(y) for x, y in named.items()}
        return held_out.compare(sources, data, quantiles, pointwise=pointwise)
    members = opened(cast(Mapping, fits), "compare")
    orders, chosen = row_orders(members), shared_quantiles(members, quantiles)
    first = next(iter(members.values())).design
    limits = shared_limits(members, orders)
    scores, labels = {}, first.rows.labels.to_flat_index()
    for name, fit in members.items():
        found = _scores(fit.working, chosen, limits[:, np.argsort(orders[name])])
        for quantile, each in zip(chosen, found, strict=True):
            scores[name, quantile] = each.iloc[orders[name]].set_axis(labels)
    diagnostics.warn_of([*_pareto_k_warning(scores), *_censoring_warning(first, limits)])
    if pointwise:
        return Results(pd.concat(scores, names=["model", "quantile", "row"]))

    kinds = {name: fit.model.likelihood_kind for name, fit in members.items()}
    ranked_kind = _TRUE_KIND if _TRUE_KIND in kinds.values() else next(iter(kinds.values()))
    ranked = [name for name, kind in kinds.items() if kind == ranked_kind]
    if unranked := [name for name in kinds if name not in ranked]:
        warn(
            f"Not ranked: {listing(unranked)}. A {kinds[unranked[0]]} and a {ranked_kind} are on "
            "different scales, so their `elpd_loo` and `mean_log_cpo` cannot be compared. Compare "
            "them by `check_loss`.",
            FitWarning,
        )

    rows = {}
    for (name, quantile), each in scores.items():
        rivals = [scores[other, quantile]["elpd_loo"].to_numpy() for other in ranked]
        rows[name, quantile] = _ranking(each["elpd_loo"].to_numpy(), rivals, first)
        if name in unranked:
            rows[name, quantile] |= dict.fromkeys(("rank", "elpd_diff", "diff_se"), np.nan)
        rows[name, quantile] |= _totals(each, first.weights) | {"likelihood": kinds[name]}
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "quantile"])
    return Results(frame.astype({"rank": "Int64"}))


def _scores(fit: Fit, quantiles: list[float], limits: np.ndarray) -> Iterator[pd.DataFrame]:
    """Yield a frame of unweighted row scores per quantile. A joint model's share one density."""
    is_joint = isinstance(fit.model, HasAllQuantiles)
    for group in map(fit.quantiles, [quantiles] if is_joint else [[each] for each in quantiles]):
        rng = stream(0, group[0], purpose=1)
        parts = chunks(len(fit.design.weights), fit.posterior)
        by_part = [_score(fit, group, part, limits[:, part], rng) for part in parts]
        yield from map(pd.concat, zip(*by_part, strict=True))


def _score(
    fit: Fit, quantiles: list[float], part: slice, limits: np.ndarray, rng: np.random.Generator
) -> list[pd.DataFrame]:
    draws, rows = fit.draws(quantiles[0]), fit.model.rows.take(part)
    logs, own, log_weights, pareto_k = reweighted(fit, quantiles[0], part)
    elpd, log_count = logsumexp(logs + log_weights, axis=0), np.log(len(logs))
    lower, upper = (bound[part] for bound in fit.design.response)

    def residual(predicted: np.ndarray) -> np.ndarray:
        """The residual from a prediction to the response, or to its nearest possible value."""
        return np.clip(predicted, lower, upper).clip(*limits) - predicted

    # Every model is scored on the response as it is recorded, which is within its limits.
    # A mixture's predictive variance is infinite, so without clipping one draw could decide P.
    replicates = fit.model.response(draws, rows).sample(rng).clip(*fit.design.response.reach)
    replicates = replicates.clip(*limits)
    shared = {
        "elpd_loo": elpd,
        "p_loo": logsumexp(logs, axis=0) - log_count - elpd,
        "pareto_k": pareto_k,
        "log_cpo": logsumexp(logs - own, axis=0) - logsumexp(-own, axis=0),
        "P": replicates.var(axis=0, ddof=1),
        "G": residual(replicates.mean(axis=0)) ** 2,
    }
    frames = []
    for quantile in quantiles:
        fitted = fit.model.quantiles(fit.draws(quantile), rows).clip(*limits)
        loss = check_loss(residual((np.exp(log_weights) * fitted).sum(axis=0)), quantile)
        frames.append(pd.DataFrame(shared | {"check_loss": loss}))
    return frames


def _ranking(elpd: np.ndarray, rivals: list[np.ndarray], design: Design) -> dict[str, Any]:
    weights = design.weights

    def error(values: np.ndarray) -> float:
        centred = values - np.average(values, weights=weights)
        return np.sqrt(Dependence.of(design, centred).variance(centred[:, None]).item())

    gaps = elpd - max(rivals, key=lambda each: weights @ each)
    return {
        "rank": 1 + sum(weights @ each > weights @ elpd for each in rivals),
        "elpd_loo": weights @ elpd,
        "se": error(elpd),
        "elpd_diff": weights @ gaps,
        "diff_se": error(gaps),
    }


def _totals(scores: pd.DataFrame, weights: np.ndarray) -> dict[str, float]:
    sums = dict(zip(scores, weights @ scores.to_numpy(), strict=True))
    return {
        "p_loo": sums["p_loo"],
        "pareto_k": scores["pareto_k"].max(),
        "mean_log_cpo": sums["log_cpo"] / weights.sum(),
        "gelfand_ghosh": sums["P"] + sums["G"],
        "P": sums["P"],
        "G": sums["G"],
        "check_loss": sums["check_loss"] / weights.sum(),
    }


def _pareto_k_warning(scores: dict[tuple[str, float], pd.DataFrame]) -> Iterator[str]:
    counts = {key: (each["pareto_k"] > MOST_PARETO_K).sum() for key, each in scores.items()}
    if found := [f"{n} in {name!r} at {q:g}" for (name, q), n in counts.items() if n]:
        yield (
            f"Some rows sway their fit too much to be left out by reweighting ({', '.join(found)}"
            f": Pareto k above {MOST_PARETO_K}), so their scores are likely too good. "
            "`pointwise=True` shows the rows. If the ranking is close, refit without each."
        )


def _censoring_warning(design: Design, limits: np.ndarray) -> Iterator[str]:
    if (share := share_censored(design, limits)) > MOST_CENSORED:
        yield (
            f"{share:.0%} of the rows are censored at points of their own, so `check_loss` and `G` "
            "favour fits that predict short of those points. Go by `elpd_loo` or `mean_log_cpo`."
        )
