"""The response's distribution at some rows, under every draw at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from bqr_jax.data.response import Limits
from bqr_jax.sampling.runtime import map_draws, pad

PerDrawAndRow: TypeAlias = Float[np.ndarray, "sample n"]


class ResponseDistribution(Protocol):
    """Each argument has one value per row."""

    def density(self, values: np.ndarray) -> PerDrawAndRow: ...

    def cdf(self, values: np.ndarray) -> PerDrawAndRow: ...

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow: ...

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow: ...

    def log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> PerDrawAndRow:
        """The log density where the bounds are equal, and else the log probability between them."""


@dataclass(frozen=True)
class MethodOf:
    """For `map_draws`: call a method of `build(draw, *shared)`. Equal ones share compiled code."""

    build: Callable
    method: str

    def __call__(self, draw: tuple[Mapping[str, Array], list[Array]], *shared: Any) -> Array:
        variables, arguments = draw
        return getattr(self.build(variables, *shared), self.method)(*arguments)


@dataclass(frozen=True)
class ErrorDraws:
    """`build(draw, *shared)` gives one draw's errors, with a NumPyro distribution's methods."""

    build: Callable
    variables: Mapping[str, np.ndarray]
    shared: tuple
    # Rows are padded to a multiple of at least this, so that compiled code is reused.
    step: int = 64

    def __call__(self, method: str, *values: PerDrawAndRow) -> PerDrawAndRow:
        draws = dict(self.variables), [pad(each, 0.5, self.step) for each in values]
        found = map_draws(MethodOf(self.build, method), draws, *self.shared)
        return np.where(np.isnan(values[0]), np.nan, found[:, : values[0].shape[1]])

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> PerDrawAndRow:
        return self("icdf", rng.uniform(2.0**-53, size=shape))


@dataclass(frozen=True)
class LocationScale:
    """`location + scale * error`, cut off at the limits. The scale is NaN where there is none.

    A Tobit likelihood centres the errors on the location once that is cut off. It is used to fit,
    and never to predict.
    """

    location: PerDrawAndRow
    errors: ErrorDraws
    limits: Limits
    scale: PerDrawAndRow | float = 1.0

    def density(self, values: np.ndarray) -> PerDrawAndRow:
        heights = np.exp(self.errors("log_prob", (values - self.location) / self.scale))
        return heights / self.scale * (self.limits.clip(values) == values)

    def cdf(self, values: np.ndarray) -> PerDrawAndRow:
        levels = self.errors("cdf", (values - self.location) / self.scale)
        return np.where(values >= self.limits.right, 1, levels * (values >= self.limits.left))

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow:
        return self._place(self.errors("icdf", np.broadcast_to(levels, self.location.shape)))

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow:
        return self._place(self.errors.sample(rng, self.location.shape))

    def log_likelihood(self, lower: np.ndarray, upper: np.ndarray) -> PerDrawAndRow:
        ends = [(bound - self.limits.clip(self.location)) / self.scale for bound in (lower, upper)]
        exact = self.errors("log_prob", ends[0]) - np.log(self.scale)
        if (lower == upper).all():
            return exact
        return np.where(lower == upper, exact, self.errors("log_interval_prob", *ends))

    def _place(self, errors: PerDrawAndRow) -> PerDrawAndRow:
        return self.limits.clip(self.location + self.scale * errors)
