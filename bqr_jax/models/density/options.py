"""The kernel, priors and settings of `density`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from bqr_jax.errors import InputError, unknown
from bqr_jax.priors import Gamma, check_choice, check_flags, number, settle_count, settle_numbers

Kind: TypeAlias = Literal["normal", "bernoulli", "multinomial", "poisson"]
Method: TypeAlias = Literal["auto", "exact", "consensus"]
DEGREES = ("component_degrees", "base_degrees", "scale_degrees")

_COMPONENTS = range(2, 257)
# Below this, all of a Dirichlet's gamma variates can underflow together.
_LEAST_SHAPE = 0.1


@dataclass(frozen=True, kw_only=True)
class Density:
    """A Dirichlet-process mixture for the response and covariates together (Taddy and Kottas).

    Quantiles are read from the response's conditional distribution, so they can take any shape and
    never cross. A mapping goes by the names of the covariates and the response, and whatever it
    leaves out follows the data.

    Parameters
    ----------
    kinds
        Each covariate's factor in the kernel. By default, one of two values is "bernoulli", other
        categories are "multinomial", whole numbers from 0 to at most 20 that vary about as much as
        a Poisson's are "poisson", and the rest are "normal", jointly with the response.
    concentration
        The prior of the process's alpha. Larger values give more components.
    components
        Where the process is truncated: a warning says when that is too soon. By default it starts
        at 40, 48 or 64, as the rows and covariates grow, and warm-up adds more if it needs them.
    centre, sd, component_sd
        For each normal variable, section 2.3's h, the root of H's diagonal, and that of a
        component's expected covariance. By default: the mean, a quarter of the range, and `sd`.
    component_degrees, base_degrees, scale_degrees
        The degrees of freedom nu, a_V and a_S. With d normal variables they are 2 (d + 1),
        2 (d + 1) and d by default, and must exceed d + 1, d + 1 and d - 1. Smaller is vaguer.
    dirichlet
        For a Bernoulli or multinomial covariate, a shape per level for its probabilities' base. By
        default they are in proportion to the levels' shares, and average 1.
    count_shape, count_rate
        The Poisson means come from a gamma of shape `count_shape`, whose rate has the prior
        `count_rate`. By default that expects each count's own mean.
    spread_ties
        Take a tied value of a normal variable as rounded, so that no component collapses on it.
    loose
        With exactly one normal covariate, the usual `concentration` becomes Gamma(6, 1.5) and the
        default `component_degrees` 3.5. More and less alike components then widen the bands.
    method
        "exact" samples the posterior. "consensus" approximates it by pooling many short runs, and
        says so in a warning. "auto" is exact, unless there are at least six normal covariates or
        over 10,000 rows and a pilot run shows that the chains would not converge.
    """

    kinds: Mapping[str, Kind] | None = None
    concentration: Gamma = Gamma(2, 1)
    components: int | None = None
    centre: Mapping[str, float] | None = None
    sd: Mapping[str, float] | None = None
    component_sd: Mapping[str, float] | None = None
    component_degrees: float | None = None
    base_degrees: float | None = None
    scale_degrees: float | None = None
    dirichlet: Mapping[str, Sequence[float]] | None = None
    count_shape: float = 1.0
    count_rate: Gamma | None = None
    spread_ties: bool = True
    loose: bool = True
    method: Method = "auto"

    def __post_init__(self) -> None:
        self._settle_mapping("kinds", _kind)
        self._settle_mapping("centre", partial(number, is_positive=False))
        self._settle_mapping("sd", partial(number, is_positive=True))
        self._settle_mapping("component_sd", partial(number, is_positive=True))
        self._settle_mapping("dirichlet", _shapes)
        settle_numbers(self, *DEGREES, is_positive=True, optional=True)
        settle_numbers(self, "count_shape", is_positive=True)
        if self.components is not None:
            settle_count(self, "components", _COMPONENTS)
        check_choice(self, "concentration", Gamma)
        check_choice(self, "count_rate", Gamma, optional=True)
        if self.method not in get_args(Method):
            raise unknown("method", self.method, get_args(Method))
        check_flags(self, "spread_ties", "loose")

    def for_one_curve(self) -> "Density":
        """With one normal covariate, few components are fitted, and they round a curve off."""
        if not self.loose:
            return self
        is_usual = self.concentration == Density.concentration
        concentration = Gamma(6, 1.5) if is_usual else self.concentration
        degrees = self.component_degrees or 3.5
        return replace(self, concentration=concentration, component_degrees=degrees)

    def _settle_mapping(self, field: str, settle: Callable[[Any, str], Any]) -> None:
        if (given := getattr(self, field)) is None:
            return
        if not hasattr(given, "items"):
            raise InputError(f'`{field}` must go by name, as in {{"x": ...}}, not be {given!r}.')
        settled = {str(k): settle(v, f"Density's {field}[{k!r}]") for k, v in given.items()}
        object.__setattr__(self, field, settled)


def _kind(given: Any, _: str) -> str:
    if given not in get_args(Kind):
        raise unknown("kind of covariate", given, get_args(Kind))
    return given


def _shapes(given: Any, name: str) -> list[float]:
    if np.ndim(given) != 1:
        raise InputError(f"{name} must be a list with one shape per level, not {given!r}.")
    shapes = [number(each, name, is_positive=True) for each in np.asarray(given).tolist()]
    if min(shapes, default=0) < _LEAST_SHAPE:
        raise InputError(f"{name} must hold shapes of at least {_LEAST_SHAPE}, not {shapes}.")
    return shapes
