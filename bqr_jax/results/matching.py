"""What several fits have in common: their rows, their quantiles and their limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bqr_jax.data.design import Design
from bqr_jax.errors import InputError, listing
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData, to_groups
from bqr_jax.results.record import Fit

_FEWEST_DRAWS = 100
MOST_CENSORED = 0.1


def opened(fits: Mapping[str, InferenceData], function: str) -> dict[str, Fit]:
    if not isinstance(fits, Mapping) or to_groups(fits) or not fits:
        raise InputError(
            f"Give the fits by name, as in bqr.{function}({{'linear': a, 'curved': b}})."
        )
    members = {name: Fit.of(each) for name, each in fits.items()}
    for name, fit in members.items():
        if fit.num_draws < _FEWEST_DRAWS:
            raise InputError(f"{name!r} needs at least {_FEWEST_DRAWS} draws. Fit it with more.")
    return members


def row_orders(fits: Mapping[str, Fit]) -> dict[str, np.ndarray]:
    """For each fit, find the order that matches its rows to the first's, by label or position."""
    (first_name, first), orders = next(iter(fits.items())), {}
    labels, wanted = first.design.rows.labels, [*first.design.response, first.design.weights]
    for name, fit in fits.items():
        own, found = fit.design.rows.labels, np.stack([*fit.design.response, fit.design.weights])
        if len(own) != len(labels):
            raise InputError(
                f"{first_name!r} has {len(labels)} rows and {name!r} has {len(own)}, so they "
                "cannot be compared. Drop the rows that either leaves out, and fit both again."
            )
        by_label = own.get_indexer(labels) if own.is_unique and labels.is_unique else [-1]
        candidates = [by_label] * bool(min(by_label) >= 0) + [np.arange(len(own))]
        matches = [order for order in candidates if np.array_equal(found[:, order], wanted)]
        if not matches:
            raise InputError(
                f"{first_name!r} and {name!r} cannot be compared: they have different responses, "
                "rows or weights. Fit one response, in the same units, on the same rows."
            )
        orders[name] = np.asarray(matches[0])
    return orders


def shared_quantiles(
    fits: Mapping[Any, Fit], wanted: float | Sequence[float] | None
) -> list[float]:
    if wanted is not None:
        for fit in fits.values():
            fit.quantiles(wanted)
        return arguments.quantiles(wanted)
    fitted = {name: set(fit.quantiles()) for name, fit in fits.items()}
    fixed = [fitted[name] for name in fits if not isinstance(fits[name].model, HasAllQuantiles)]
    shared = set.intersection(*fixed) if fixed else set.union(*fitted.values())
    if not shared:
        found = "; ".join(f"{name!r} has {listing(sorted(each))}" for name, each in fitted.items())
        raise InputError(f"The fits share no quantile ({found}). Fit them at the same ones.")
    return sorted(shared)


def shared_limits(fits: Mapping[str, Fit], orders: dict[str, np.ndarray]) -> np.ndarray:
    """The left and right limits that any of the formulas states, so that all are scored alike."""
    each = np.array([np.array(fit.design.rows.limits)[:, orders[k]] for k, fit in fits.items()])
    return np.stack([each[:, 0].max(axis=0), each[:, 1].min(axis=0)])


def share_censored(design: Design, limits: np.ndarray) -> float:
    """Of the rows, those censored at their own points. At known limits, Powell's loss is sound."""
    is_own = ~design.response.is_bounded & (design.response.value != limits).all(axis=0)
    return np.average(is_own, weights=design.weights)
