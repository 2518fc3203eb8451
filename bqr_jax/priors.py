"""Priors that the user can set, as frozen values in the user's units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from bqr_jax.errors import InputError, unknown

# One number for every term but the intercept, one number per term, or numbers by term name.
PerTerm: TypeAlias = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True)
class Normal:
    """Normal coefficients: independent with standard deviations `sd`, or with a `covariance`.

    `mean` and `sd` are each one number (for every term but the intercept), a sequence (for every
    term, in order) or a mapping (for the terms named). Terms left out get a weak prior.
    """

    mean: PerTerm = 0.0
    sd: PerTerm | None = None
    covariance: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        _settle(self, "mean", is_positive=False)
        _settle(self, "sd", is_positive=True)
        if self.covariance is not None:
            if self.sd is not None:
                raise InputError("Give Normal either `sd` or `covariance`, not both.")
            object.__setattr__(self, "covariance", _covariance(self.covariance))


@dataclass(frozen=True)
class Lasso:
    """Independent Laplace coefficients, with density `exp(-|beta - mean| / scale) / (2 scale)`.

    `mean` and `scale` are given as for `Normal`. By default each slope's scale is the response's
    spread over its term's, which is a scale of 1 on standardised data.

    With `learn`, in `laplace` and `tobit`, every scale is multiplied by one half-Cauchy factor that
    the data choose, and the default scales are divided by the root of the number of terms. That is
    the default where no `scale` is given and there are as many terms as rows.
    """

    mean: PerTerm = 0.0
    scale: PerTerm | None = None
    learn: bool | None = None

    def __post_init__(self) -> None:
        _settle(self, "mean", is_positive=False)
        _settle(self, "scale", is_positive=True)
        if not isinstance(self.learn, bool | None):
            raise InputError(f"Lasso's learn must be True, False or None, not {self.learn!r}.")


@dataclass(frozen=True)
class Horseshoe:
    """Most coefficients near zero, and a few of any size (Carvalho, Polson and Scott 2010).

    Each is normal about zero. Its sd is `scale` times two half-Cauchy factors: one of its own, and
    one that all share. `scale` is given as for a learnt `Lasso`, and has the same default.
    """

    scale: PerTerm | None = None

    def __post_init__(self) -> None:
        _settle(self, "scale", is_positive=True)


@dataclass(frozen=True)
class SpikeAndSlab:
    """Each coefficient is in its slab, Normal(`mean`, `sd`), or in a narrow spike at zero.

    `mean`, `sd` and `inclusion` are given as for `Normal`. By default each slab's `sd` is that of
    `Lasso`'s scale. The spike is a normal of `ratio` times that (George and McCulloch 1993).

    `inclusion` is the prior probability of the slab: 0.5 for a term that is left out, and 1 for the
    intercept. A `Beta` is a prior on each term's own probability, which comes to using its mean.
    """

    mean: PerTerm = 0.0
    sd: PerTerm | None = None
    ratio: float = 0.001
    inclusion: "PerTerm | Beta" = 0.5

    def __post_init__(self) -> None:
        _settle(self, "mean", is_positive=False)
        _settle(self, "sd", is_positive=True)
        settle_numbers(self, "ratio", is_positive=True)
        if not 1e-6 <= self.ratio < 1:
            raise InputError(f"SpikeAndSlab's ratio must be in [1e-6, 1), not {self.ratio}.")
        if isinstance(self.inclusion, Beta):
            object.__setattr__(self, "inclusion", 1 / (1 + self.inclusion.b / self.inclusion.a))
        _settle(self, "inclusion", is_positive=True)
        given: Any = self.inclusion
        if given is None or np.max([*given.values(), 0] if isinstance(given, dict) else given) > 1:
            raise InputError(f"SpikeAndSlab's inclusion is a probability, and cannot be {given}.")


@dataclass(frozen=True)
class InverseGamma:
    """A prior on a scale, with density proportional to `sigma**-(shape + 1) exp(-rate / sigma)`."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        settle_numbers(self, "shape", "rate", is_positive=True)


@dataclass(frozen=True)
class Gamma:
    """A prior with density proportional to `x**(shape - 1) exp(-rate x)`."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        settle_numbers(self, "shape", "rate", is_positive=True)


@dataclass(frozen=True)
class Beta:
    """A prior on (0, 1), with density proportional to `x**(a - 1) (1 - x)**(b - 1)`."""

    a: float
    b: float

    def __post_init__(self) -> None:
        settle_numbers(self, "a", "b", is_positive=True)


@dataclass(frozen=True)
class Cauchy:
    """Independent Cauchy priors about zero."""

    scale: float

    def __post_init__(self) -> None:
        settle_numbers(self, "scale", is_positive=True)


def settle_numbers(options: Any, *fields: str, is_positive: bool, optional: bool = False) -> None:
    """Check some fields of a frozen dataclass, and make each a plain float."""
    for field in fields:
        given, name = getattr(options, field), f"{type(options).__name__}'s {field}"
        if given is not None or not optional:
            object.__setattr__(options, field, number(given, name, is_positive=is_positive))


def settle_scales(options: Any, *fields: str) -> None:
    """Each is None, a positive number, or a mapping from names to such numbers."""
    for field in fields:
        given, checked = (
            getattr(options, field),
            partial(number, name=f"`{field}`", is_positive=True),
        )
        if isinstance(given, Mapping):
            object.__setattr__(options, field, {str(k): checked(v) for k, v in given.items()})
        elif given is not None:
            object.__setattr__(options, field, checked(given))


def settle_count(options: Any, field: str, allowed: range) -> None:
    given = getattr(options, field)
    if not isinstance(given, Integral) or int(given) not in allowed:
        raise InputError(
            f"`{field}` must be a whole number from {allowed[0]} to {allowed[-1]}, not {given!r}."
        )
    object.__setattr__(options, field, int(given))


def check_flags(options: Any, *fields: str) -> None:
    for field in fields:
        if not isinstance(given := getattr(options, field), bool):
            raise InputError(f"`{field}` must be True or False, not {given!r}.")


def check_choice(
    options: Any, field: str, *kinds: type, names: Sequence[str] = (), optional: bool = False
) -> None:
    """Refuse a field that is neither of one of these classes nor one of the `names`."""
    if isinstance(given := getattr(options, field), str) and names:
        if given not in names:
            raise unknown(f"choice of `{field}` called", given, names)
    elif not isinstance(given, kinds) and not (optional and given is None):
        choices = [*map(repr, names), *(f"bqr.models.{kind.__name__}(...)" for kind in kinds)]
        raise InputError(f"`{field}` must be {' or '.join(choices)}, not {given!r}.")


def number(value: Any, name: str, *, is_positive: bool) -> float:
    """`value` as a finite float, or an error about `name`."""
    is_real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_real or (is_positive and value <= 0):
        kind = "positive" if is_positive else "finite"
        raise InputError(f"{name} must be a {kind} number, not {value!r}.")
    return float(value)


def _settle(prior: Any, field: str, *, is_positive: bool) -> None:
    """Check a per-term setting and copy it into plain Python values, which a fit can store."""
    given, name = getattr(prior, field), f"{type(prior).__name__}'s {field}"
    value: PerTerm
    if given is None and field != "mean":
        return
    if hasattr(given, "items"):
        value = {str(k): number(v, name, is_positive=is_positive) for k, v in given.items()}
    elif np.ndim(given) == 1:
        value = tuple(number(v, name, is_positive=is_positive) for v in np.asarray(given).tolist())
    else:
        value = number(given, name, is_positive=is_positive)
    object.__setattr__(prior, field, value)


def _covariance(given: Any) -> tuple[tuple[float, ...], ...]:
    problem = InputError("Normal's covariance must be a symmetric, positive definite matrix.")
    try:
        matrix = np.asarray(given, dtype=float)
        np.linalg.cholesky(matrix)
    except (ValueError, TypeError) as error:
        raise problem from error
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise problem
    if (np.abs(matrix - matrix.T) > 1e-8 * np.sqrt(np.outer(*[np.diag(matrix)] * 2))).any():
        raise problem
    return tuple(map(tuple, matrix.tolist()))


def check_resolution(options: Any) -> None:
    settle_numbers(options, "resolution", is_positive=False, optional=True)
    if (options.resolution or 0) < 0:
        raise InputError(f"`resolution` must be 0 or more, not {options.resolution:g}.")
