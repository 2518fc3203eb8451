"""The response's distribution at some rows, under every draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Array, Float

from bqr_jax.data.response import Response
from bqr_jax.models.distributional.errors import Errors, quantiles
from bqr_jax.models.distributional.support import Support
from bqr_jax.models.response import ErrorDraws, PerDrawAndRow


@dataclass(frozen=True)
class DistributionalResponse:
    """`heap` is the probability of the heap, and the others describe the latent response off it.

    On a grid, the distribution function and new responses are those of the recorded values. The
    density and the quantiles are those before rounding, which move smoothly with the covariates.
    """

    location: PerDrawAndRow
    scale: PerDrawAndRow
    skew: PerDrawAndRow
    shape: Float[np.ndarray, "sample k"]
    heap: PerDrawAndRow | float
    support: Support

    def unrounded(self) -> "DistributionalResponse":
        return replace(self, support=replace(self.support, origin=None))

    def density(self, values: np.ndarray) -> PerDrawAndRow:
        """Between the bounds. `cdf` shows any probability on them."""
        support, (least, most) = self.support, self.support.soft
        is_inside = (max(support.lower, least) < values) & (values < min(support.upper, most))
        with np.errstate(invalid="ignore"):
            return np.where(is_inside, np.exp(self._log_density(values)) * (1 - self.heap), 0)

    def cdf(self, values: np.ndarray) -> PerDrawAndRow:
        support = self.support
        edges = support.on_grid(values, np.floor) + (support.origin is not None) * support.step / 2
        levels = self.heap + (1 - self.heap) * self._errors("cdf", support.to_latent(edges))
        return np.where(values >= support.upper, 1, levels * (values >= support.lower))

    def icdf(self, levels: np.ndarray) -> PerDrawAndRow:
        if not self.support.has_heap:
            # Rows that share a level share most of the work.
            return self._off_heap(levels[..., :1] if np.ptp(levels) == 0 else levels)
        rest = np.maximum(levels - self.heap, 0) / np.maximum(1 - self.heap, 1e-300)
        return np.where(rest > 0, self._off_heap(np.maximum(rest, 1e-16)), self.support.lower)

    def sample(self, rng: np.random.Generator) -> PerDrawAndRow:
        values = self.icdf(rng.uniform(2.0**-53, size=self.location.shape))
        return self.support.on_grid(values).clip(self.support.lower, self.support.upper)

    def log_likelihood(
        self, lower: np.ndarray, upper: np.ndarray, log_strays: np.ndarray | float = -np.inf
    ) -> PerDrawAndRow:
        """A rounded row's is per unit of its step, as a density is, so that models compare."""
        support, response = self.support, Response(lower, upper)
        latent, is_on_heap = support.latent_bounds(response), support.is_on_heap(response)
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = self._log_density(lower) if latent.is_exact.any() else 0.0
            logs = np.where(np.isfinite(latent.lower), logs, -np.inf)
            if not latent.is_exact.all():
                between = self._errors("log_interval_prob", *latent)
                logs = np.where(latent.is_exact, logs, between)
            logs = np.logaddexp(logs, log_strays)
            if support.has_heap:
                logs = np.where(is_on_heap, np.log(self.heap), logs + np.log1p(-self.heap))
        return logs - response.is_exact * np.log(support.step or 1)

    def latent_quantiles(self, levels: np.ndarray) -> list[PerDrawAndRow]:
        """Of the rows off the heap, at each of a few levels that they all share."""
        return [self._at_angles(each[:, None]) for each in self._angles(levels).T]

    def _angles(self, levels: np.ndarray) -> np.ndarray:
        levels = np.broadcast_to(levels, (len(self.shape), count := levels.shape[-1]))
        errors = ErrorDraws(_errors, {"shape": self.shape}, (), 8 if count <= 8 else 64)
        return errors("angles", levels)

    def _at_angles(self, angles: np.ndarray) -> PerDrawAndRow:
        return self.location + self.scale * quantiles(angles, self.skew, np.exp(self.shape[:, :1]))

    def _errors(self, method: str, *latent: np.ndarray) -> PerDrawAndRow:
        errors = ((each - self.location) / self.scale for each in latent)
        return ErrorDraws(_errors, {"shape": self.shape}, ())(method, *errors, self.skew)

    def _log_density(self, values: np.ndarray) -> PerDrawAndRow:
        logs = self._errors("log_prob", self.support.to_latent(values))
        return logs - np.log(self.scale) + self.support.log_slope(values)

    def _off_heap(self, levels: np.ndarray) -> PerDrawAndRow:
        return self.support.from_latent(self._at_angles(self._angles(levels)))


def _errors(draw: Mapping[str, Array]) -> Errors:
    return Errors.of(draw["shape"])
