"""Marginal likelihoods and Bayes factors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bqr_jax.errors import FitWarning, InputError, listing, warn
from bqr_jax.models import registry
from bqr_jax.models.base import stream
from bqr_jax.models.protocols import HasEvidence
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData, to_groups
from bqr_jax.results.record import Fit

_LEAST_DRAWS_PER_TERM = 20
_MOST_ERROR = 0.25


def evidence(
    idata: InferenceData | Mapping[str, InferenceData], *, seed: int | None = 0
) -> pd.DataFrame:
    """Estimate log marginal likelihoods by Chib and Jeliazkov's method.

    Give one fit, or a mapping from names to fits of the same rows to get Bayes factors too.

    Returns
    -------
    A frame indexed by `model` and `quantile`, with `log_evidence` and its Monte Carlo standard
    error `mcse`. For a mapping, also `log_bayes_factor` against the first model, and its
    `log_bayes_factor_mcse`. Those are NaN, with a warning, where a prior is improper.
    """
    is_several = isinstance(idata, Mapping) and not to_groups(idata)
    if is_several:
        fits = {name: Fit.of(each) for name, each in idata.items()}
        _check_comparable(fits)
    else:
        fit = Fit.of(idata)
        fits = {registry.name_of(fit.model.options): fit}

    seed, estimates = arguments.seed(seed), {}
    for position, (name, fit) in enumerate(fits.items()):
        needed = _LEAST_DRAWS_PER_TERM * (len(fit.design.terms) + 1)
        if fit.num_draws < needed:
            raise InputError(
                f"The evidence of {name!r} needs at least {needed} draws in all. "
                "Fit again with more."
            )
        if not isinstance(fit.model, HasEvidence):
            raise InputError(
                "There is no estimate of this model's evidence. Compare fits by cross-validation, "
                "with bqr.compare."
            )
        for quantile in fit.quantiles():
            rng = stream(seed, quantile, purpose=2 + position)
            estimates[name, quantile] = fit.model.log_evidence(fit.working.draws(quantile), rng)
    index = pd.MultiIndex.from_tuples(estimates, names=["model", "quantile"])
    frame = pd.DataFrame(estimates.values(), index, columns=["log_evidence", "mcse"])
    if not (frame["mcse"] <= _MOST_ERROR).all():
        message = f"A log evidence has a Monte Carlo error of {frame['mcse'].max():.2g}."
        warn(f"{message} Fit again with more draws.", FitWarning)
    return _with_bayes_factors(frame, fits) if is_several else frame


def _with_bayes_factors(frame: pd.DataFrame, fits: dict[str, Fit]) -> pd.DataFrame:
    first = next(iter(fits))
    names, quantiles = (frame.index.get_level_values(level) for level in (0, 1))
    baseline = frame.xs(first).loc[quantiles].set_axis(frame.index)
    frame["log_bayes_factor"] = frame["log_evidence"] - baseline["log_evidence"]
    frame["log_bayes_factor_mcse"] = np.hypot(frame["mcse"], baseline["mcse"]) * (names != first)
    if improper := [name for name, fit in fits.items() if not fit.model.has_proper_prior]:
        is_undefined = names.isin(improper) | (first in improper)
        frame.loc[is_undefined, ["log_bayes_factor", "log_bayes_factor_mcse"]] = np.nan
        warn(
            f"The prior of {listing(improper)} is improper, so its evidence holds an arbitrary "
            "constant and gives no Bayes factor. Fit with the default prior or another proper one.",
            FitWarning,
        )
    return frame


def _check_comparable(fits: dict[str, Fit]) -> None:
    if not fits:
        raise InputError("The mapping holds no fits. Give one such as {'linear': idata}.")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if not np.array_equal(_sorted_rows(first), _sorted_rows(fit)):
            reason = "different responses, rows or weights. Fit one response on the same rows"
        elif first.model.likelihood_kind != fit.model.likelihood_kind:
            kinds = f"a {first.model.likelihood_kind} and a {fit.model.likelihood_kind}"
            reason = f"likelihoods of different kinds, {kinds}. Compare fits of one kind"
        elif first.quantiles() != fit.quantiles():
            reason = "different quantiles. Fit both at the same ones"
        else:
            continue
        raise InputError(f"{first_name!r} and {name!r} cannot be compared: they have {reason}.")


def _sorted_rows(fit: Fit) -> np.ndarray:
    rows = np.stack([*fit.design.response, fit.design.weights])
    return rows[:, np.lexsort(rows)]
