"""How well fits and stacks predict new rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from bqr_jax.data import held_out
from bqr_jax.data.dependence import Dependence, are_few
from bqr_jax.data.design import Design
from bqr_jax.data.response import Limits, Response
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import DataWarning, InputError, collected, listing, warn
from bqr_jax.results import diagnostics, matching
from bqr_jax.results.frames import Results
from bqr_jax.results.prediction import predict
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack, used_fits
from bqr_jax.results.whole import Whole, has_distribution, shares_below

_DRAWS, _MOST_UNKNOWN = 400, 0.002
# 1 if more is better, and -1 if less is.
SCORES = {"check_loss": -1, "crps": -1, "log_score": 1}


def compare(
    sources: Mapping[str, Fit | Stack], data: Any, quantiles: Any, *, pointwise: bool
) -> pd.DataFrame:
    fits = {(x, place): y for x in sources for place, y in enumerate(used_fits(sources[x]))}
    # Any fit's clusters, time or weights describe the rows, whichever fit is scored on them.
    lead = max(
        fits.values(),
        key=lambda x: (len(x.design.unit_columns), are_few(x.design), np.ptp(x.design.weights) > 0),
    )
    chosen, design = matching.shared_quantiles(fits, quantiles), lead.design
    table = held_out.with_responses([fit.design for fit in fits.values()], data)
    response, limits = _shared_response(fits, table)
    scores, kinds, labels = dict[Any, pd.DataFrame](), {}, table.index.to_flat_index()
    for name, source in sources.items():
        with collected() as messages:
            shared, ranks = dict[str, np.ndarray](), None
            if has_distribution(source):
                kinds[name] = (whole := Whole(source, _DRAWS)).likelihood_kind
                shared, ranks = _of_distribution(whole, table, response, limits)
            own = _of_quantiles(source, table, chosen, response, limits, ranks)
        diagnostics.warn_of(f"In {name!r}: {each}" for each in dict.fromkeys(messages))
        scores |= {(name, at): pd.DataFrame(x | shared, labels) for at, x in own.items()}
    with collected():
        rows = lead.rows(table)
    sample = replace(
        held_out.as_sample(design, table, rows, _weights(design, table)), response=response
    )
    diagnostics.warn_of(_warnings(kinds, matching.share_censored(sample, np.array(limits))))
    if pointwise:
        return Results(pd.concat(scores, names=["model", "quantile", "row"]))
    found: dict[Any, dict[str, float]] = {}
    for (name, at), own in scores.items():
        found[name, at] = {}
        for score, values in own.items():
            rivals = [
                each[score].to_numpy()
                for (other, level), each in scores.items()
                if level == at
                and score in each
                and (score != "log_score" or kinds[other] == kinds[name])
            ]
            found[name, at] |= _summary(str(score), values.to_numpy(), rivals, sample)
    return Results(pd.DataFrame.from_dict(found, orient="index").rename_axis(["model", "quantile"]))


def _shared_response(fits: Mapping[Any, Fit], table: pd.DataFrame) -> tuple[Response, Limits]:
    """With the limits that any of the formulas states, so that all are scored alike."""
    found = {name: held_out.responses(fit.design, table) for (name, _), fit in fits.items()}
    first, (response, _) = next(iter(found.items()))
    for name, (own, _) in found.items():
        if not np.array_equal(own, response):
            raise InputError(
                f"{first!r} and {name!r} cannot be compared: they have different responses. Fit "
                "one response, in the same units."
            )
    left, right = np.array([limits for _, limits in found.values()]).swapaxes(0, 1)
    return response, Limits(left.max(axis=0), right.min(axis=0))


def _weights(design: Design, table: pd.DataFrame) -> Float[np.ndarray, " n"]:
    if (weights := held_out.weights_in(design, table)) is None and np.ptp(design.weights):
        named = design.weight_columns
        fix = f"Add {listing(named)} to it." if named else "Give the fit its weights as a column."
        warn(
            f"The fit is weighted, but `data` is not, so its rows count equally. {fix}", DataWarning
        )
    if weights is not None and not weights.any():
        raise InputError("Every weight is zero or missing, so there is nothing to score.")
    return np.ones(len(table)) if weights is None else weights


def _of_quantiles(
    source: Fit | Stack,
    table: pd.DataFrame,
    chosen: Sequence[float],
    response: Response,
    limits: Limits,
    ranks: np.ndarray | None,
) -> dict[float, dict[str, np.ndarray]]:
    """A row that may lie on either side is divided by its `ranks`, and without those is unknown."""
    means = predict(source, table, quantiles=chosen)["mean"].to_numpy().reshape(len(table), -1)
    found = {}
    for quantile, fitted in zip(chosen, limits.clip(means.T), strict=True):
        below, most = shares_below(used_fits(source), response, fitted)
        if ranks is not None:
            shares = np.clip((quantile - ranks[0]) / np.maximum(ranks[1] - ranks[0], 1e-12), 0, 1)
            below = np.where(most > below, shares, below)
        elif np.mean(most - below) > _MOST_UNKNOWN:
            below = below * np.nan
        residuals = limits.clip(np.clip(fitted, *response)) - fitted
        found[quantile] = {"check_loss": check_loss(residuals, quantile), "below": below}
    return found


def _of_distribution(
    whole: Whole, table: pd.DataFrame, response: Response, limits: Limits
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "2 n"]]:
    """The scores of the posterior predictive distribution, and each row's range of centiles."""
    # Each draw gives one of evenly spaced quantiles, which is far steadier than a random sample.
    levels = (np.random.default_rng(0).permutation(whole.count)[:, None] + 0.5) / whole.count

    def score(at: Any, part: slice) -> np.ndarray:
        lower, upper = (bound[part] for bound in response)
        values = np.sort(at.icdf(levels + np.zeros(len(lower))), axis=0)
        values = values.clip(*(limit[part] for limit in limits))
        # The CRPS is twice the check loss, averaged over all the quantiles.
        middle = Response(lower, upper)
        seen = np.where(middle.is_bounded, middle.value, values.clip(lower, upper))
        ranks = (np.arange(len(values))[:, None] + 0.5) / np.isfinite(values).sum(axis=0)
        crps = 2 * np.nanmean(check_loss(seen - values, ranks), axis=0)
        logs = at.log_likelihood(lower, upper)
        total = special.logsumexp(np.where(np.isnan(logs), -np.inf, logs), axis=0)
        centiles = np.nanmean(whole.ranks(at, lower, upper), axis=1)
        return np.stack([crps, total - np.log((~np.isnan(logs)).sum(axis=0)), *centiles])

    found = np.hstack(whole.map(score, whole.cases(table)))
    return {"crps": found[0], "log_score": found[1]}, found[2:]


def _summary(name: str, values: np.ndarray, rivals: list[np.ndarray], sample: Design) -> dict:
    def mean(each: np.ndarray) -> tuple[float, float]:
        if not np.isfinite(average := np.average(each, weights=sample.weights)):
            return average, np.nan
        centred = (each - average) / sample.weights.sum()
        return average, Dependence.of(sample, centred).variance(centred[:, None]).item() ** 0.5

    found = dict(zip((name, f"{name}_se"), mean(values), strict=True))
    if name in SCORES:
        best = max(rivals, key=lambda each: SCORES[name] * mean(each)[0])
        with np.errstate(invalid="ignore"):
            found |= zip((f"{name}_diff", f"{name}_diff_se"), mean(values - best), strict=True)
    return found


def _warnings(kinds: Mapping[str, str], censored: float) -> Iterator[str]:
    if len(set(kinds.values())) > 1:
        found = "; ".join(f"{name!r} has a {kind}" for name, kind in kinds.items())
        yield f"Only log scores of one kind are set against each other ({found}). Go by `crps`."
    if censored > matching.MOST_CENSORED:
        yield (
            f"{censored:.0%} of the rows are censored at points of their own, so `check_loss` and "
            "`crps` favour fits that predict short of those points. Go by `log_score`."
        )
