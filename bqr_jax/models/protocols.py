"""What only some models can do. Code elsewhere asks with `isinstance`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import xarray as xr
from jaxtyping import Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.models.base import Draws, Model, Settings
from bqr_jax.models.datasets import Groups
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.sampling.direct import Lane
from bqr_jax.sampling.samplers.composite import Sample


class Reach(NamedTuple):
    """Per row: whether it is outside the model's region, and the share of draws that cross."""

    is_outside: np.ndarray
    crossing: np.ndarray


class Advice(NamedTuple):
    """For warnings: what holds in the region, and what to do beyond it and beyond the data."""

    region: str
    outside: str
    tails: str


@runtime_checkable
class HasCoefficients(Protocol):
    """Every quantile is linear in the terms."""

    def coefficients(self, draws: Draws) -> Float[np.ndarray, "sample p"]:
        return draws.coefficients


@runtime_checkable
class HasAllQuantiles(Protocol):
    """One draw holds every quantile, and so one distribution of the response."""

    def reach(self, draws: Draws, rows: Rows) -> Reach: ...

    def weight_beyond(self, draws: Draws) -> float:
        """The weight of the rows known to be under the fitted quantile, or over it if less."""

    def advice(self) -> Advice: ...


@runtime_checkable
class HasErrors(Protocol):
    """The response is its fitted quantile plus an error."""

    def error_covariates(self) -> list[str]:
        """The columns or terms that the errors' distribution changes with."""
        return []


@runtime_checkable
class HasScaleTerms(Protocol):
    """Covariates move only the response's location and its scale, which has terms of its own."""

    def inclusion_probabilities(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Columns for `summary`, if a prior selects terms for the location or the scale."""


@runtime_checkable
class HasParameters(Protocol):
    def parameters(self, posterior: xr.Dataset) -> dict[str, Float[np.ndarray, " sample"]]:
        """Rows for `summary` that belong to no quantile."""


@runtime_checkable
class HasParts(HasParameters, Protocol):
    """The response's location, scale and so on are each a sum of terms.

    Its likelihood takes the rows to be independent, and calibration can make up for that.
    """

    def coefficients_of_parts(self, draws: Draws) -> dict[str, np.ndarray]:
        """Those of every term and of the errors' shape, each free to take any real value."""

    def with_coefficients(
        self, posterior: xr.Dataset, coefficients: Mapping[str, np.ndarray]
    ) -> xr.Dataset:
        """The posterior with other draws of those, and with all that follows from them."""


@runtime_checkable
class ModelsCovariates(HasParameters, Protocol):
    """The covariates are random too, so they can be missing or integrated out."""

    def mean(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The response's conditional mean."""

    def censored_share(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The probability that the response is at or past one of its limits."""


@runtime_checkable
class HasWorkingLikelihood(Protocol):
    """The posterior finds the quantile but has the wrong width, so `fit` calibrates its draws."""

    def has_assumed_shape(self) -> bool:
        """Whether the errors' shape is fixed beforehand, and so says nothing of the response's."""

    def estimates_by_chains(self, chains: Draws) -> bool:
        """Whether the estimate is the chains' mean, and not the plane of least check loss."""

    def row_scales(self, chains: Draws) -> Float[np.ndarray, " n"]:
        """A row's score is the slope of its check loss, divided by this."""

    def has_short_groups(self, quantile: float) -> bool:
        return False

    def independent_units(self) -> Design | None:
        """The design with clusters that hold whole groups, if there are enough of those."""
        return cast(Model, self).design


def has_assumed_shape(model: object) -> bool:
    return isinstance(model, HasWorkingLikelihood) and model.has_assumed_shape()


@runtime_checkable
class HasEvidence(Protocol):
    def log_evidence(self, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        """The log marginal likelihood, and its Monte Carlo standard error."""


@runtime_checkable
class HasLanes(Protocol):
    """A batch can sample the posteriors of many groups in one vectorised call."""

    def lanes(self, quantiles: Sequence[float], seed: int) -> dict[float, Lane]:
        """By quantile, the posteriors that suit it."""

    def from_lanes(
        self,
        sampled: Mapping[float, tuple[Lane, Sample]],
        quantiles: Sequence[float],
        settings: Settings,
    ) -> tuple[Groups, list[str]]:
        """As `Model.sample`, given the draws of those lanes that mixed well."""
