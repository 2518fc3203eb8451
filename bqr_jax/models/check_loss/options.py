"""The priors and settings of `laplace` and `tobit`."""

from dataclasses import dataclass
from typing import Literal

from bqr_jax.errors import unknown
from bqr_jax.priors import InverseGamma, Lasso, Normal, number
from bqr_jax.terms import coefficient_prior

_PRECISIONS = ("float64", "float32")


@dataclass(frozen=True, kw_only=True)
class CheckLossOptions:
    prior: Literal["weak", "flat", "normal", "lasso"] | Normal | Lasso = "weak"
    scale: Literal["reference"] | float | InverseGamma | None = None

    def __post_init__(self) -> None:
        coefficient_prior.check(self.prior)
        if isinstance(self.scale, str):
            if self.scale != "reference":
                raise unknown("prior on the scale", self.scale, ["reference"])
        elif not isinstance(self.scale, InverseGamma | None):
            object.__setattr__(self, "scale", number(self.scale, "`scale`", is_positive=True))


@dataclass(frozen=True, kw_only=True)
class Laplace(CheckLossOptions):
    """Linear quantile regression with asymmetric Laplace errors (Kottas and Krnjajić's M0).

    Censored rows enter through the distribution function.

    Parameters
    ----------
    prior
        On the coefficients: "weak", "flat", "normal", "lasso", or a `Normal` or `Lasso` with
        your own values.
    scale
        A number fixes the errors' scale. Otherwise it is estimated, under an `InverseGamma` or the
        "reference" prior 1 / sigma. The default is a weak inverse gamma, or the reference prior
        when `prior` is "flat".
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

    The response is `censored(y, left=...)`, `censored(y, right=...)` or both. `prior` and `scale`
    are as for `Laplace`.
    """
