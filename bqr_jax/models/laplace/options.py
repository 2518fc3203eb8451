"""The priors and settings of `laplace` and `tobit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from bqr_jax.errors import unknown
from bqr_jax.priors import (
    Horseshoe,
    InverseGamma,
    Lasso,
    Normal,
    check_resolution,
    number,
    settle_scales,
)
from bqr_jax.terms import coefficient_prior

_PRECISIONS = ("float64", "float32")


@dataclass(frozen=True, kw_only=True)
class CheckLossOptions:
    prior: Literal["weak", "flat", "normal", "lasso", "horseshoe"] | Normal | Lasso | Horseshoe = (
        "weak"
    )
    scale: Literal["reference"] | float | InverseGamma | None = None
    smooth_sd: float | Mapping[str, float] | None = None
    group_sd: float | Mapping[str, float] | None = None
    resolution: float | None = None

    def __post_init__(self) -> None:
        coefficient_prior.check(self.prior, can_learn=True)
        settle_scales(self, "smooth_sd", "group_sd")
        check_resolution(self)
        if isinstance(self.scale, str):
            if self.scale != "reference":
                raise unknown("prior on the scale", self.scale, ["reference"])
        elif not isinstance(self.scale, InverseGamma | None):
            object.__setattr__(self, "scale", number(self.scale, "`scale`", is_positive=True))


@dataclass(frozen=True, kw_only=True)
class Laplace(CheckLossOptions):
    """Quantile regression with asymmetric Laplace errors (Kottas and Krnjajić's M0).

    Censored rows enter through the distribution function.

    Parameters
    ----------
    prior
        On the coefficients: "weak", "flat", "normal", "lasso", "horseshoe", or a `Normal`, `Lasso`
        or `Horseshoe` with your own values. With all but the first two, terms may outnumber rows.
    scale
        A number fixes the errors' scale. Otherwise it is estimated, under an `InverseGamma` or the
        "reference" prior 1 / sigma. The default is a weak inverse gamma, or the reference prior
        when `prior` is "flat". With smooth, group or shrunken terms, the default is instead a scale
        for each row, at which the posterior is about as wide as it should be.
    smooth_sd, group_sd
        The scale of the half-t prior on how far a smooth term bends, and on how far groups differ,
        in the response's units. Give one number, or a mapping from terms such as "1 | school". The
        default is the response's standard deviation.
    resolution
        The step over which each response is spread evenly, as whole numbers must be to have smooth
        quantiles. By default it is read from the ties, where those matter. With 0, responses are
        taken as they are, and so is a heap at the lowest value.
    precision
        "float32" scores the uncensored rows in single precision, which most GPUs do far faster.
        The fit measures the rounding error, and warns if it matters.
    """

    precision: Literal["float64", "float32"] = "float64"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precision not in _PRECISIONS:
            raise unknown("precision", self.precision, _PRECISIONS)


@dataclass(frozen=True, kw_only=True)
class Tobit(CheckLossOptions):
    """Tobit quantile regression: the check loss of `y - max(limit, x'beta)` (Yu and Stander).

    The response is `censored(y, left=...)`, `censored(y, right=...)` or both. The options are as
    for `Laplace`.
    """
