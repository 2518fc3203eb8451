"""Models of `y = terms + error` that fit each quantile alone. The errors' own is then zero."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError
from bqr_jax.models import datasets
from bqr_jax.models.base import Draws, Model, Settings, stream
from bqr_jax.models.datasets import Groups, by_chain, by_quantile
from bqr_jax.models.protocols import HasCoefficients, HasErrors
from bqr_jax.models.response import ErrorDraws, LocationScale
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import in_parallel
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import LinearTerm

# Under a deadline this many quantiles advance at once, so that none is left without draws.
_MOST_AT_ONCE = 32


class QuantileFit(NamedTuple):
    """The draws at one quantile, the sampler's statistics, any warnings, and any rows' scales."""

    posterior: Variables
    stats: Variables
    warnings: Sequence[str] = ()
    scales: np.ndarray | None = None


class AdditiveModel(Model, HasCoefficients, HasErrors):
    """A subclass gives its `priors`, `log_density`, `draw_prior` and `errors`."""

    @staticmethod
    @abstractmethod
    def errors(draw: Mapping[str, Array], quantile: Array, *shared: Any) -> Any:
        """The errors' distribution under one draw, as NumPyro's or with its methods."""

    @abstractmethod
    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables: ...

    def sample_at(self, quantile: float, chains: Chains) -> QuantileFit:
        """NUTS on the log density, for a model that has no faster sampler of its own."""
        from bqr_jax.sampling.samplers import nuts  # BlackJAX is slow to import.

        posterior = self.log_density(quantile)
        step = nuts.NutsStep(_WithoutData(posterior.logdensity))
        positions, stats = nuts.sample(step, None, posterior.guess, chains)
        return QuantileFit(posterior.variables(positions), datasets.scalars(stats))

    @property
    def has_proper_prior(self) -> bool:
        return self.terms.has_proper_prior

    @property
    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the variables."""
        return self.terms.coords

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        return self.sample_each(self.sample_at, quantiles, settings)

    def sample_each(
        self, sample_at: Callable[..., QuantileFit], quantiles: Sequence[float], settings: Settings
    ) -> tuple[Groups, list[str]]:
        """Fit the quantiles, several at a time, and stack the results."""
        with settings.progress_bar(len(quantiles)) as progress:
            fits = in_parallel(
                lambda quantile: sample_at(quantile, settings.chains_at(quantile, progress)),
                quantiles,
                progress,
                threads=_MOST_AT_ONCE if settings.deadline < math.inf else None,
            )
        warnings = [message for each in fits for message in each.warnings]
        return self.as_groups(fits, quantiles, settings.chains), warnings

    def as_groups(
        self, fits: Sequence[QuantileFit], quantiles: Sequence[float], chains: int
    ) -> Groups:
        posteriors, stats, _, scales = zip(*fits, strict=True)
        coords = self.coords | {"quantile": quantiles}
        groups = {
            "posterior": by_chain(by_quantile(posteriors, chains), coords, chains),
            "sample_stats": by_chain(by_quantile(stats, chains), coords, chains),
        }
        if scales[0] is not None:
            by_row: Variables = {"scale": (("quantile", "row"), np.stack(scales))}
            groups[datasets.SCALES] = datasets.labelled(by_row, coords)
        return groups

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        chains, count = settings.chains, settings.chains * settings.draws
        parts = [self.draw_prior(at, stream(settings.seed, at), count) for at in quantiles]
        return by_chain(by_quantile(parts, chains), self.coords | {"quantile": quantiles}, chains)

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        index, chains = group.indexes["quantile"], group.sizes["chain"]
        return lambda at: Draws(at, chains, datasets.flat(group, index.get_loc(at)))

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        linear = (term for term in self.terms if isinstance(term, LinearTerm))
        return {term.name: term.log_prior(draws.variables) for term in linear}

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        return groups["posterior"]

    def response(self, draws: Draws, rows: Rows) -> LocationScale:
        location = self.terms(draws.variables, rows)
        return LocationScale(location, self.error_draws(draws, rows), rows.limits)

    def error_draws(self, draws: Draws, rows: Rows) -> ErrorDraws:
        return ErrorDraws(self.errors, draws.variables, (draws.quantile,))


@dataclass(frozen=True)
class _WithoutData:
    """A log density that holds its own data, in the form of one that is given them."""

    logdensity: Callable[[Array], Array]

    def __call__(self, position: Array, _: None) -> Array:
        return self.logdensity(position)


def tobit_limits(design: Design, name: str, instead: str) -> tuple[str, ...]:
    """The roles of the formula's limits, which a Tobit likelihood needs for every row."""
    if not design.formula.limits or "event" in design.formula.response:
        raise InputError(
            f"{name} needs every row's censoring limit, which {design.formula.left_side} does "
            f"not give. Write censored(y, left=0) or censored(y, right=limit), or {instead}."
        )
    return design.formula.limits
