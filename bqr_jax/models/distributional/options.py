"""The priors and settings of `distributional`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from bqr_jax.errors import InputError
from bqr_jax.priors import Normal, check_resolution, number, settle_scales


@dataclass(frozen=True, kw_only=True)
class Distributional:
    """Every quantile at once. The location, the log scale and the skew are each a sum of terms.

    The formula `y ~ a | b | c` gives the scale the terms `b` and the skew `c`. A part that is left
    out has the location's terms, shrunk. The errors' shape is learnt.

    Parameters
    ----------
    prior
        On the location's coefficients: "weak", "normal", or a `Normal` with your own values.
    smooth_sd, group_sd
        As for `Laplace`. They apply to the location's terms.
    bounds
        The least and the greatest possible response, with None where there is no bound. By default
        they are read from the responses, and the fit's priors say what was found.
    resolution
        The step to which responses were rounded, or 0 to take them as exact. By default it is that
        of any grid that they lie on, such as 1 for counts.
    heap
        Whether the lowest response, such as zero, has a probability of its own. By default it has,
        if it is far more common than the next.
    """

    prior: Literal["weak", "normal"] | Normal = "weak"
    smooth_sd: float | Mapping[str, float] | None = None
    group_sd: float | Mapping[str, float] | None = None
    bounds: tuple[float | None, float | None] | None = None
    resolution: float | None = None
    heap: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Normal) and self.prior not in ("weak", "normal"):
            raise InputError(
                f'`prior` must be "weak", "normal" or bqr.models.Normal(...), not {self.prior!r}.'
            )
        settle_scales(self, "smooth_sd", "group_sd")
        check_resolution(self)
        if not isinstance(self.heap, bool | None):
            raise InputError(f"`heap` must be True, False or None, not {self.heap!r}.")
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _bounds(self.bounds))


def _bounds(given: object) -> tuple[float | None, float | None]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"`bounds` must be a pair, such as (0, 1) or (0, None), not {given!r}.")
    lower, upper = (
        None if each in (None, end) else number(each, "Each of the `bounds`", is_positive=False)
        for each, end in zip(given, (float("-inf"), float("inf")), strict=True)
    )
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"`bounds` run backwards. Write {upper:g} first, and then {lower:g}.")
    return lower, upper
