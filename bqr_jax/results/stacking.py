"""Blend several fits' quantiles, with the weights that best predict rows that were left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize

from bqr_jax.data import names
from bqr_jax.data.design import Design, complete, gaps, select
from bqr_jax.data.table import as_frame
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import InputError
from bqr_jax.models.protocols import ModelsCovariates
from bqr_jax.results import diagnostics, left_out, matching
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.record import Fit

# A weight under this is taken as zero, which spares predicting from its fit.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True, repr=False)
class Stack:
    """A blend of fits, from `bqr.stack`. `weights` is a Series by name, and adds up to 1.

    The calls that predict or describe a distribution take it in place of a fit, as do `compare`
    with `data`, `plot.fan` and `save`.
    """

    members: Mapping[str, Fit]
    weights: pd.Series
    fitted_quantiles: Sequence[float]

    def __repr__(self) -> str:
        at = ", ".join(f"{each:g}" for each in self.fitted_quantiles)
        return (
            f"A stack at the quantiles {at}, with the weights\n{self.weights.round(3).to_string()}"
        )

    @property
    def fits(self) -> dict[str, InferenceData]:
        """The fits that were blended, by name."""
        return {name: from_groups(fit.groups) for name, fit in self.members.items()}

    @property
    def used(self) -> dict[str, Fit]:
        return {name: fit for name, fit in self.members.items() if self.weights[name] > 0}

    @property
    def lead(self) -> Fit:
        """The first fit, whose order of the rows the stack takes."""
        return next(iter(self.members.values()))

    @cached_property
    def orders(self) -> dict[str, np.ndarray]:
        return matching.row_orders(self.members)

    def quantiles(self, wanted: Any = None) -> list[float]:
        """Those that the weights were chosen at, or any that every fit has."""
        if wanted is None:
            return list(self.fitted_quantiles)
        return matching.shared_quantiles(self.members, wanted)

    def complete(self, data: Any) -> pd.DataFrame:
        """The rows that every fit can predict. Only `density` could do without a covariate."""
        table, fits = as_frame(data), self.members.values()
        strict = [fit for fit in fits if not isinstance(fit.model, ModelsCovariates)]
        needed = list(dict.fromkeys(name for fit in strict for name in fit.design.needs()))
        present = [name for name in needed if names.match(name, table.columns) in table]
        return table[complete(gaps(select(table, present), present), table)] if present else table

    def left_out(
        self, quantiles: Sequence[float], without: Collection[str]
    ) -> Float[np.ndarray, "quantile n"]:
        each = _left_out(self.used, self.orders, quantiles, self.lead.design, without)
        return np.sort(np.tensordot(self.weights[list(self.used)], each, 1), axis=0)


def used_fits(source: Fit | Stack) -> list[Fit]:
    """The fits that a prediction reads."""
    return list(source.used.values()) if isinstance(source, Stack) else [source]


def stack(fits: Mapping[str, InferenceData]) -> Stack:
    """Blend fits of the same rows and response, such as `{"linear": a, "curved": b}`.

    The blend's quantiles are a weighted mean of the fits', and are then sorted so that none cross.
    The weights have the least leave-one-out check loss, over the quantiles that every fit has.
    Where a row sways a fit too much to be left out by importance sampling, that fit is given the
    worst of all the fits' predictions of it. So it gains no weight from rows that it has memorised.
    """
    members = matching.opened(fits, "stack")
    if not all(isinstance(name, str) for name in members):
        raise InputError(
            "The fits' names must be text, as in bqr.stack({'linear': a, 'curved': b})."
        )
    orders, quantiles = matching.row_orders(members), matching.shared_quantiles(members, None)
    design = next(iter(members.values())).design
    limits = matching.shared_limits(members, orders)
    diagnostics.warn_of(_censoring_warning(design, limits))
    predictions = _left_out(members, orders, quantiles, design).clip(*limits)
    weights = _least_loss(predictions, design, np.array(quantiles))
    index = pd.Index(members, name="model")
    return Stack(members, pd.Series(weights, index, name="weight"), quantiles)


def _left_out(
    fits: Mapping[str, Fit],
    orders: Mapping[str, Any],
    quantiles: Sequence[float],
    design: Design,
    without: Collection[str] = (),
) -> Float[np.ndarray, "model quantile n"]:
    # A fit that had to predict a row from further off than its rivals would lose to them unfairly.
    each = (np.asarray(left_out.folds(fits[x], without).any(axis=0))[orders[x]] for x in fits)
    shared = np.logical_and.reduce(list(each))
    found = []
    for name, fit in fits.items():
        own = left_out.predictions(fit, quantiles, without, shared[orders[name].argsort()])
        found.append([x[:, orders[name]] for x in own])
    predictions, is_doubtful = (np.sort([x for x, _ in found], axis=1), [x for _, x in found])
    residuals = predictions.clip(*design.response) - predictions
    worst = check_loss(residuals, np.array(quantiles)[:, None]).argmax(axis=0)
    return np.where(is_doubtful, np.take_along_axis(predictions, worst[None], 0), predictions)


def _least_loss(predictions: np.ndarray, design: Design, quantiles: np.ndarray) -> np.ndarray:
    """Quantile regression on the simplex, by the dual of its linear program (Koenker 2005)."""
    # A censored row costs nothing on its open side.
    lower, upper = design.response
    errors = (design.response.value - predictions).reshape(len(predictions), -1)
    least = np.outer(quantiles - 1, design.weights * np.isfinite(upper)).ravel()
    most = np.outer(quantiles, design.weights * np.isfinite(lower)).ravel()
    errors /= max(abs(errors).mean(), 1e-300) * design.weights.sum()
    solved = optimize.linprog(
        np.append(np.zeros(len(least)), -1),
        np.column_stack([-errors, np.ones(len(errors))]),
        np.zeros(len(errors)),
        bounds=np.column_stack([np.append(least, -np.inf), np.append(most, np.inf)]),
        method="highs-ipm",
    )
    weights = -solved.ineqlin.marginals * (-solved.ineqlin.marginals > _LEAST_WEIGHT)
    return abs(weights / weights.sum())


def _censoring_warning(design: Design, limits: np.ndarray) -> list[str]:
    share = matching.share_censored(design, limits)
    message = (
        f"{share:.0%} of the rows are censored at points of their own, so the weights favour fits "
        "that predict short of those points. Check the fits with bqr.compare."
    )
    return [message] if share > matching.MOST_CENSORED else []
