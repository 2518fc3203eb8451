"""Checks on the arguments that the public functions share."""

import secrets
from numbers import Integral, Real
from typing import Any

import numpy as np

from bqr_jax.data import limits
from bqr_jax.errors import InputError
from bqr_jax.results import sizes


def numbers(given: Any, name: str) -> np.ndarray:
    """Convert one number or several to a vector, and refuse anything else."""
    try:
        ordered = sorted(given) if isinstance(given, set) else given
        values = np.atleast_1d(np.asarray(ordered, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or np.isnan(values).any():
        raise InputError(f"`{name}` must be a number or a list of numbers, not {given!r}.")
    return values


def quantiles(given: Any) -> list[float]:
    """Distinct quantiles in rising order, rounded so that 0.1 + 0.2 is found again as 0.3."""
    values = numbers(given, "quantiles")
    limits.check(len(values), sizes.QUANTILES, "There are {} quantiles", "Ask for fewer.")
    return sorted({probability(round(value, 12), "A quantile") for value in values.tolist()})


def probability(given: Any, name: str) -> float:
    if isinstance(given, Real) and 0 < float(given) < 1:
        return float(given)
    shown = f"{given:g}" if isinstance(given, float) else repr(given)
    is_percentage = isinstance(given, Real) and 1 < float(given) < 100
    hint = f" For {shown}%, write {given / 100:g}." if is_percentage else ""
    raise InputError(f"{name} must lie strictly between 0 and 1, not {shown}.{hint}")


def count(given: Any, name: str, least: int) -> int:
    if not isinstance(given, Integral) or isinstance(given, bool) or int(given) < least:
        raise InputError(f"`{name}` must be a whole number, at least {least}, not {given!r}.")
    return int(given)


def seed(given: Any) -> int:
    return secrets.randbits(32) if given is None else count(given, "seed", 0)
