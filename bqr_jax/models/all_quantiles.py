"""Models in which one draw holds every quantile, so that any can be read from a fit."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from jaxtyping import Float

from bqr_jax.models.base import Draws, Model, Settings, stream
from bqr_jax.models.datasets import Groups, by_chain, flat, scalars, values_of
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import float64
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import COEFFICIENTS, TERM

PROBES = (0.05, 0.25, 0.5, 0.75, 0.95)
# A run goes on until it has mixed at these, whichever quantiles were asked for.
WATCHED = (0.1, 0.9, *PROBES)


class AllQuantilesModel(Model, HasAllQuantiles):
    """A fit holds the parameters, and what they give at the quantiles that were asked for."""

    # The variable that differs by quantile, and its dimension.
    by_quantile: ClassVar[tuple[str, str]] = (COEFFICIENTS, TERM)
    # Convergence is judged at these quantiles, and at any that were asked for.
    probes: ClassVar[tuple[float, ...]] = PROBES

    @property
    @abstractmethod
    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the variables."""

    @abstractmethod
    def draw_posterior(self, chains: Chains) -> tuple[Variables, dict[str, np.ndarray]]:
        """Draws of the parameters, and the sampler's statistics."""

    @abstractmethod
    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables: ...

    @abstractmethod
    def whole(self, variables: Mapping[str, np.ndarray]) -> Any:
        """Draws of the parameters, in the form from which the model predicts."""

    @abstractmethod
    def at_quantiles(
        self, whole: Any, quantiles: Sequence[float]
    ) -> Float[np.ndarray, "sample quantile k"]:
        """The values of the variable `by_quantile`."""

    @abstractmethod
    def warnings(self, posterior: xr.Dataset) -> Iterable[str]:
        """The model's own warnings, from a posterior that holds the `probes` too."""

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        with float64(), settings.progress_bar() as progress:
            variables, stats = self.draw_posterior(settings.chains_at(0.5, progress))
        posterior = self._dataset(variables, sorted({*quantiles, *self.probes}), settings.chains)
        probed = posterior[[self.by_quantile[0]]].sel(quantile=list(self.probes))
        sampler = by_chain(scalars(stats), {}, settings.chains)
        groups = {
            "posterior": posterior.sel(quantile=list(quantiles)),
            "sample_stats": probed.rename(quantile="probe").assign(sampler),
        }
        return groups, list(self.warnings(posterior))

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        variables = self.draw_prior(stream(settings.seed, 0.5), settings.chains * settings.draws)
        return self._dataset(variables, quantiles, settings.chains)

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        name, dim = self.by_quantile
        whole = cache(lambda: self.whole(flat(group.drop_vars(name))))
        is_complete = group[dim].values.tolist() == list(self.coords[dim])

        @lru_cache(maxsize=8)
        def draws(quantile: float) -> Draws:
            if is_complete and quantile in group["quantile"].values:
                values = flat(group[[name]].sel(quantile=quantile))[name]
            else:
                values = self.at_quantiles(whole(), [quantile])[:, 0]
            return Draws(quantile, group.sizes["chain"], {name: values}, whole)

        return draws

    def with_quantile(self, variables: Variables, quantile: float) -> Variables:
        """Add the variable `by_quantile` at this one quantile."""
        values = self.at_quantiles(self.whole(values_of(variables)), [quantile])[:, 0]
        return {self.by_quantile[0]: (self.by_quantile[1:], values)} | variables

    def probed(self, groups: Groups) -> xr.DataArray:
        """The variable `by_quantile`, at the fitted quantiles and at the probes."""
        name = self.by_quantile[0]
        both = [groups["posterior"][name], groups["sample_stats"][name].rename(probe="quantile")]
        return xr.concat(both, "quantile").drop_duplicates("quantile")

    def weight_beyond(self, draws: Draws) -> float:
        return np.min(self.design.weight_beyond(draws.coefficients.mean(axis=0, keepdims=True)))

    def _dataset(self, variables: Variables, quantiles: Sequence[float], chains: int) -> xr.Dataset:
        name, dim = self.by_quantile
        values = self.at_quantiles(self.whole(values_of(variables)), quantiles)
        variables = {name: (("quantile", dim), values)} | variables
        return by_chain(variables, self.coords | {"quantile": quantiles}, chains)
