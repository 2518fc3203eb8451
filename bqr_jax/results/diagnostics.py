"""The warnings that any model's fit can have."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from bqr_jax.data.dependence import are_few
from bqr_jax.data.design import Rows
from bqr_jax.errors import FitWarning, listing, warn
from bqr_jax.models.protocols import (
    HasAllQuantiles,
    HasCoefficients,
    HasWorkingLikelihood,
    Reach,
    has_assumed_shape,
)
from bqr_jax.results import disagreement, independence, support
from bqr_jax.results.record import Fit, ResponseKind, chunks, once_per_fit
from bqr_jax.sampling.convergence import Convergence, convergence

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400
_MOST_DIVERGENT = 0.01
_VARIANCE_DRAWS = 16


class Mixing(NamedTuple):
    """The worst R-hat, rounded up, and the least bulk or tail ESS, each with its parameter."""

    r_hat: float
    r_hat_of: str
    size: float
    size_of: str

    @classmethod
    def of(cls, variables: Mapping[str, tuple[Convergence, Any]]) -> "Mixing":
        """From each variable's diagnostics, and the labels along their dimensions."""
        r_hats, sizes = {}, dict[str, float]()
        for name, ((bulk, tail, r_hat), labels) in variables.items():
            # A chain that never moved has no diagnostics, which is as bad as they get.
            bulk, tail = np.nan_to_num(bulk), np.nan_to_num(tail)
            r_hat = np.nan_to_num(r_hat, nan=np.inf)
            for index in np.ndindex(bulk.shape):
                where = ", ".join(str(along[i]) for along, i in zip(labels, index, strict=True))
                r_hats[element := f"{name.strip()}[{where}]"] = r_hat[index]
                sizes |= {element: bulk[index], f"the tails of {element}": tail[index]}
        high, low = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
        return cls(np.ceil(1000 * r_hats[high]) / 1000, high, sizes[low], low)


def warnings(fit: Fit, *, was_stopped: bool = False) -> Iterator[str]:
    """Yield the warnings about a fit. `was_stopped` says that sampling reached its time limit."""
    yield from independence.weights(fit.design)
    yield from unmixed(mixing(fit.working), was_stopped=was_stopped)
    if fit.is_calibrated:
        yield from support.few_units(fit.design, fit.quantiles())
    yield from _divergences(fit)
    if isinstance(fit.model, HasAllQuantiles):
        yield from unseen_tails(fit, fit.quantiles())
    if not isinstance(fit.model, HasCoefficients):
        return
    fitted = np.array([fit.fitted_values(at) for at in fit.quantiles()])
    if not isinstance(fit.model, HasAllQuantiles):
        for at, values in zip(fit.quantiles(), fitted, strict=True):
            variances = _variances(fit.working, at)
            yield from support.near_quantile(fit.model, at, values, variances)
    if not isinstance(fit.model, HasWorkingLikelihood):
        yield from disagreement.warnings(fit)
    yield from independence.runs(fit.design, fit.quantiles(), fit.model.rows.limits.clip(fitted))


def _variances(fit: Fit, quantile: float) -> Float[np.ndarray, " n"]:
    """Roughly those of the fitted values."""
    variables, step = fit.draws(quantile).variables, -(-fit.num_draws // _VARIANCE_DRAWS)
    some = {name: values[::step] for name, values in variables.items()}
    return fit.model.terms(some, fit.design.rows).var(axis=0)


def warn_of(warnings: Iterable[str]) -> None:
    for message in warnings:
        warn(message, FitWarning)


def reach(fit: Fit, rows: Rows) -> Reach:
    """Find the rows outside a joint model's non-crossing region, and how many draws cross."""
    draws, model = fit.draws(fit.quantile()), cast(HasAllQuantiles, fit.model)
    parts = [model.reach(draws, rows.take(p)) for p in chunks(len(rows.labels), fit.posterior)]
    return Reach(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def extrapolation(fit: Fit, rows: Rows, *, are_left_out: bool = False) -> Iterator[str]:
    """Warn of rows beyond the region where a joint model keeps its quantiles in order.

    Or, in any model, beyond the ends of a smooth term.
    """
    for term in fit.model.terms:
        yield from term.warnings(rows)
    if not isinstance(fit.model, HasAllQuantiles):
        return
    (is_outside, shares), advice = reach(fit, rows), fit.model.advice()
    if not is_outside.any():
        return
    outcome = "No draw's quantiles cross there, but no data support them either."
    if shares.any():
        outcome = (
            f"Quantiles cross at {(shares > 0).sum()} of them, in up to {100 * shares.max():.3g}% "
            "of the draws."
        )
        if are_left_out:
            outcome += " Those are left out, so a result may rest on few draws, or be NaN."
    yield (
        f"{is_outside.sum()} of these {len(is_outside)} rows (labelled "
        f"{listing(rows.labels[is_outside], most=4)}) are outside the region where "
        f"{advice.region}. {outcome} {advice.outside}"
    )


def unseen(fit: Fit, quantiles: Sequence[float]) -> list[float]:
    """List a joint model's quantiles that lie beyond every row, or are hidden by censoring."""
    design, model, levels = fit.design, cast(HasAllQuantiles, fit.model), np.unique(quantiles)
    if design.response.is_exact.all():
        beyond = np.minimum(levels, 1 - levels) * design.weights.sum()
    else:
        beyond = np.array([model.weight_beyond(fit.draws(level)) for level in levels.tolist()])
    return levels[beyond < 0.5].tolist()


def unseen_tails(fit: Fit, quantiles: Sequence[float]) -> Iterator[str]:
    if levels := unseen(fit, quantiles):
        yield (
            f"The data do not reach the quantile {listing(levels)}: there the fit rests on the "
            f"tail that the model assumes. {cast(HasAllQuantiles, fit.model).advice().tails}"
        )


def later_quantiles(fit: Fit, quantiles: Sequence[float]) -> Iterator[str]:
    """Warn of quantiles beyond the data, except the fitted ones, which the fit has warned of."""
    return unseen_tails(fit, sorted(set(quantiles) - set(fit.quantiles())))


def past_limits(
    fit: Fit, values: np.ndarray, what: str, response: ResponseKind | None, scale: str = "model"
) -> Iterator[str]:
    """Warn of values beyond every row, on a side where some are censored."""
    if fit.is_cut_off(response):
        return
    (lower, upper), seen = fit.design.response, fit.design.response.value
    is_below = (values < seen.min()) & np.isinf(lower).any()
    is_above = (values > seen.max()) & np.isinf(upper).any()
    if count := (is_below | is_above).sum():
        side, end = ("above", seen.max()) if is_above.any() else ("below", seen.min())
        end = fit.transform(scale).to_original(end)
        yield (
            f"{count} of these {values.size} {what} lie past a censoring limit or the end of "
            f"follow-up: no row was seen {side} {end:.4g}. The data say how much of the response "
            "is there, but not where, so they rest on the model's assumptions."
        )


def assumed_shape(fit: Fit) -> Iterator[str]:
    """Warn that a working likelihood is being read as the response's distribution."""
    if has_assumed_shape(fit.model) and "posterior" in fit.groups:
        yield (
            "This shows the asymmetric Laplace shape that the model only works with, not the "
            "response's distribution, and it can be far off. For a whole distribution, fit 19 or "
            'more quantiles, or model="distributional".'
        )
    elif isinstance(fit.model, HasWorkingLikelihood) and are_few(fit.design):
        yield (
            "These intervals are the sampler's, which do not allow for clusters, time or survey "
            'weights. Fit 19 or more quantiles, or model="distributional".'
        )
    elif isinstance(fit.model, HasWorkingLikelihood) and any(disagreement.warnings(fit.working)):
        yield (
            "This shows errors that peak at the fitted quantile, which these data's do not. Fit 19 "
            'or more quantiles, or model="uniform_mixture".'
        )


@once_per_fit
def of_variable(fit: Fit, name: str) -> Convergence:
    """Compute ESS and R-hat of a variable at each quantile. The summary reuses the result."""
    variable = fit.posterior.variables[name]
    return convergence(variable.transpose("chain", "draw", "quantile", ...).values)


def mixing(fit: Fit) -> Mixing:
    found, judged = {}, fit.model.diagnosed(fit.groups)
    for name, variable in ((str(each), judged.variables[each]) for each in judged):
        is_stored = variable is fit.posterior.variables.get(name) and "quantile" in variable.dims
        own = of_variable(fit, name) if is_stored else convergence(variable.values)
        found[name] = own, [judged.variables[dim].values for dim in variable.dims[2:]]
    return Mixing.of(found)


def has_mixed(found: Convergence) -> np.ndarray:
    least = np.minimum(found.bulk, found.tail)
    return (found.r_hat <= MOST_R_HAT) & (least >= LEAST_EFFECTIVE_SIZE)


def unmixed(worst: Mixing, *, was_stopped: bool = False) -> Iterator[str]:
    remedy = "`max_seconds`, which stopped it" if was_stopped else "`draws` and `warmup`"
    advice = f"Do not rely on this fit: raise {remedy}, or simplify the model."
    if worst.r_hat > MOST_R_HAT:
        yield (
            f"The chains disagree: R-hat is {worst.r_hat:.4g} for {worst.r_hat_of}, above "
            f"{MOST_R_HAT}. {advice}"
        )
    if worst.size < LEAST_EFFECTIVE_SIZE:
        yield (
            f"The effective sample size is {worst.size:.0f} for {worst.size_of}, under "
            f"{LEAST_EFFECTIVE_SIZE}. {advice}"
        )


def _divergences(fit: Fit) -> Iterator[str]:
    stats = fit.groups["sample_stats"]
    if "diverging" in stats and (share := stats["diverging"].values.mean()) > _MOST_DIVERGENT:
        yield (
            f"{share:.1%} of the sampler's paths diverged, so it may have missed part of the "
            "posterior. Raise `warmup`, or try another base or a transformed response."
        )
