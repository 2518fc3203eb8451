"""The priors and settings of the three mixture models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bqr_jax.errors import InputError
from bqr_jax.priors import (
    Gamma,
    InverseGamma,
    Lasso,
    Normal,
    check_resolution,
    number,
    settle_count,
    settle_numbers,
)
from bqr_jax.terms import coefficient_prior

_COMPONENTS, _SHARPNESS = range(2, 257), range(4, 17)
MOST_KNOTS = 64


@dataclass(frozen=True, kw_only=True)
class MixtureOptions:
    prior: Literal["weak", "flat", "normal", "lasso"] | Normal | Lasso = "weak"
    concentration: Gamma | tuple[Gamma, Gamma] = Gamma(2, 1)
    components: int | None = None

    def __post_init__(self) -> None:
        coefficient_prior.check(self.prior)
        if self.components is not None:
            settle_count(self, "components", _COMPONENTS)
        self._settle_prior("concentration", Gamma)

    def _settle_prior(self, field: str, kind: type, *, optional: bool = False) -> None:
        """Accept one prior or, where each side has a process of its own, a pair of them."""
        given, has_sides = getattr(self, field), not isinstance(self, LaplaceMixture)
        is_pair = has_sides and isinstance(given, Sequence) and len(given) == 2
        if is_pair and all(isinstance(each, kind) for each in given):
            object.__setattr__(self, field, tuple(given))
        elif not isinstance(given, kind) and not (optional and given is None):
            pair = ", or a pair of them for the left and right sides" if has_sides else ""
            raise InputError(
                f"`{field}` must be bqr.models.{kind.__name__}(...){pair}, not {given!r}."
            )


@dataclass(frozen=True, kw_only=True)
class ScaleMixtureOptions(MixtureOptions):
    base_shape: float = 2.0
    base_scale: Gamma | tuple[Gamma, Gamma] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_numbers(self, "base_shape", is_positive=True)
        self._settle_prior("base_scale", Gamma, optional=True)


@dataclass(frozen=True, kw_only=True)
class RoundingOptions(MixtureOptions):
    resolution: float | None = None
    sharpness: float | None = None
    peak: float | Literal["quantile"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_resolution(self)
        if self.peak not in (None, "quantile") and not (
            isinstance(self.peak, float) and 0 < self.peak < 1
        ):
            raise InputError(
                f'`peak` must be "quantile" or lie between 0 and 1, not {self.peak!r}.'
            )
        if self.sharpness not in (None, math.inf):
            settle_count(self, "sharpness", _SHARPNESS)
            if self.resolution == 0:
                raise InputError(
                    "Tapered uniforms need rounded responses. Give a `resolution` above 0, or "
                    "leave `sharpness` out."
                )


@dataclass(frozen=True, kw_only=True)
class LaplaceMixture(ScaleMixtureOptions):
    """Errors that are a scale mixture of asymmetric Laplace densities (Kottas and Krnjajić's M1).

    The data choose the weight of the tails. Skewed errors would bias it, so the draws are
    calibrated about the plane of least check loss, as in `Laplace`. `working_posterior` has the
    paper's own.

    Parameters
    ----------
    prior
        On the coefficients, as for `Laplace`.
    concentration
        The prior of the Dirichlet process's alpha. Larger values give more components.
    components
        Where the process is truncated. A warning says when that is too soon. By default it is
        from 24 to 64, by the model and the number of rows.
    base_shape, base_scale
        The components' scales come from an inverse gamma with shape c and a random scale d.
        `base_scale` is d's prior, in the response's units, and by default follows the residuals.
    tobit
        Centre the errors on `max(limit, x'beta)`, as `Tobit` does.
    skew
        The prior of a factor that multiplies the errors below zero and divides those above (Yu and
        Stander, section 6), such as `Gamma(2, 2)`. By default the factor is 1.
    """

    tobit: bool = False
    skew: Gamma | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_prior("skew", Gamma, optional=True)
        if not isinstance(self.tobit, bool):
            raise InputError(f"`tobit` must be True or False, not {self.tobit!r}.")


@dataclass(frozen=True, kw_only=True)
class UniformMixture(ScaleMixtureOptions, RoundingOptions):
    """Errors that are a scale mixture of uniforms on each side of zero (Kottas and Krnjajić's M2).

    That is any density with one peak. Every row has the same errors, so the quantiles differ only
    in their intercepts.

    Parameters
    ----------
    prior, concentration, components, base_shape, base_scale
        As for `LaplaceMixture`. `concentration` and `base_scale` may be pairs, left and right.
    resolution
        Each response is taken to lie in an interval this wide about its recorded value, in the
        response's units. That is far quicker to sample, and no component can collapse on ties. By
        default it is half the typical residual, less if that would blur a sharp edge, or the step
        of a coarser grid that the responses lie on. 0 is the paper's model.
    sharpness
        How abruptly each uniform ends: a whole number from 4 to 16, or `math.inf` for the paper's
        sheer edge, which is far slower to sample. The default is 16, and in `DependentMixture` 8,
        unless `resolution` is 0.
    peak
        The share of the errors that lie below their peak. By default it is read from the residuals,
        and one run serves every quantile. With "quantile", each quantile is fitted by itself and
        is taken to be the peak, as in the paper, which biases a tail. That is the default if
        `resolution` is 0, or if there is no intercept.
    """


@dataclass(frozen=True, kw_only=True)
class DependentMixture(RoundingOptions):
    """`UniformMixture` whose log widths are Gaussian processes in one covariate (section 4).

    Parameters
    ----------
    prior, concentration, components, resolution, sharpness, peak
        As for `UniformMixture`.
    covariate
        A numeric column that the formula reads, or one of its terms. By default, the only one.
    knots
        Where the processes are sampled; they are linear in between. A list, or the most to use:
        the covariate's own values if it has no more than that, and else its quantiles. Unless
        `resolution` is 0, a row is fitted as if it lay at its nearest knot.
    base_mean, base_variance
        The priors of the processes' mean mu and variance tau**2, for the log of a width in the
        response's units. By default the mean follows the residuals. Each may be a pair.
    decay
        The correlation at a distance h is exp(-phi h), and phi is uniform from 0 to `decay`. By
        default that is 30 over the covariate's range.
    """

    covariate: str | None = None
    knots: int | Sequence[float] = 10
    base_mean: Normal | tuple[Normal, Normal] | None = None
    base_variance: InverseGamma | tuple[InverseGamma, InverseGamma] = InverseGamma(2, 1)
    decay: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.covariate, str | None):
            raise InputError(f"`covariate` must be a column's name, not {self.covariate!r}.")
        settle_numbers(self, "decay", is_positive=True, optional=True)
        self._settle_prior("base_variance", InverseGamma)
        self._settle_prior("base_mean", Normal, optional=True)
        for mean in filter(None, by_side(self.base_mean)):
            if not isinstance(mean.mean, float) or not isinstance(mean.sd, float):
                raise InputError("`base_mean` needs two numbers, as in Normal(mean=0, sd=1).")
        if np.ndim(self.knots) == 0:
            settle_count(self, "knots", range(2, MOST_KNOTS + 1))
            return
        given = np.asarray(self.knots).tolist()
        knots = sorted({number(knot, "A knot", is_positive=False) for knot in given})
        if not 2 <= len(knots) <= MOST_KNOTS:
            raise InputError(f"Give from 2 to {MOST_KNOTS} different knots, not {len(knots)}.")
        object.__setattr__(self, "knots", tuple(knots))


def by_side(prior: Any, sides: int = 2) -> tuple[Any, ...]:
    return prior if isinstance(prior, tuple) else (prior,) * sides
