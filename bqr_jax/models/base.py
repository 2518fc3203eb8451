"""What every model provides. Nothing outside `models/` needs to know which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError
from bqr_jax.sampling.adaptive import Sample
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.direct import Lane
from bqr_jax.sampling.progress import Progress, Show
from bqr_jax.sampling.runtime import in_parallel

Groups: TypeAlias = dict[str, xr.Dataset]
# Per group and variable, its dimensions and its values at one quantile.
Arrays: TypeAlias = dict[str, dict[str, tuple[tuple[str, ...], Any]]]
# Per name, a variable's dimensions after the draws', and its values with one axis of draws.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]
Sampled: TypeAlias = Mapping[float, tuple[Lane, Sample]]
PerDrawAndRow: TypeAlias = Float[np.ndarray, "sample n"]

_DENSITY_ONLY = 'Only model="density" gives {}. Fit that, or work it out from bqr.{}.'


@dataclass(frozen=True)
class Settings:
    """How to run the chains."""

    chains: int
    draws: int
    warmup: int
    seed: int
    progress: Show


class Draws(NamedTuple):
    """Draws at one quantile, with the chains laid end to end along the first axis.

    In a joint model, `whole()` gives what its own methods need of every other quantile.
    """

    quantile: float
    chains: int
    variables: Mapping[str, np.ndarray]
    whole: Callable[[], Any] = type(None)


class Reach(NamedTuple):
    """Per row: whether it is beyond a joint model's region, and the share of draws that cross."""

    is_outside: np.ndarray
    crossing: np.ndarray


class Unconstrained(NamedTuple):
    """A posterior as the density of one real vector, for a sampler that is not ours.

    `guess` is roughly where it lies. `parameters` takes positions to the posterior's variables at
    the one quantile, in the user's units.
    """

    logdensity: Callable[[Float[Array, " d"]], Float[Array, ""]]
    guess: Gaussian
    parameters: Callable[[Float[np.ndarray, "sample d"]], dict[str, np.ndarray]]


class Model(ABC):
    """A model's options, bound to the rows that it is fitted to."""

    # What it assumes, in a sentence or two for the reader of a report.
    description: ClassVar[str]
    default_draws: ClassVar[int] = 1000
    default_warmup: ClassVar[int] = 500
    # The most groups of a batch to fit between two saves, on a CPU.
    groups_per_chunk: ClassVar[int] = 4
    design_kind: ClassVar[type[Design]] = Design
    # Whether each quantile is a plane, with the coefficients `beta`.
    is_linear: ClassVar[bool] = True
    # Whether one draw holds every quantile, and so one distribution of the response.
    is_joint: ClassVar[bool] = False
    # Whether a fit holds what calibrated intervals need.
    is_calibrated: ClassVar[bool] = False
    # Whether the posterior can be given as `unconstrained`.
    has_log_density: ClassVar[bool] = False
    # Whether predictions need the censoring limits of new rows.
    uses_limits: bool = False
    # Likelihoods can be compared only between models of the same kind.
    likelihood_kind: str = "density"
    # Whether the response is a plane plus an error, and whether its distribution differs by row.
    has_errors: ClassVar[bool] = False
    errors_vary: bool = False
    # The one covariate that the errors' shape changes with, if the model has such a thing.
    shape_covariate: str | None = None
    # Whether covariates move only the response's place and its scale, which has terms of its own.
    is_location_scale: ClassVar[bool] = False
    # For a joint model's warnings: what holds within its `reach`, and what to do about rows beyond
    # that, and about quantiles beyond the data.
    region: ClassVar[str]
    region_advice: ClassVar[str]
    tail_advice: ClassVar[str]

    def __init__(self, options: Any, design: Design) -> None:
        self.options, self.design = options, design

    @property
    @abstractmethod
    def priors(self) -> str:
        """The priors in words, in the user's units."""

    @property
    @abstractmethod
    def has_proper_prior(self) -> bool: ...

    @property
    def shape_size(self) -> int:
        """Roughly how many numbers a draw holds for the shape of the response's distribution."""
        return 1

    @abstractmethod
    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        """The groups of a fit, and the model's own reasons to doubt it."""

    def lanes(self, quantiles: Sequence[float], seed: int) -> dict[float, Lane]:
        """By quantile, the posteriors that a batch may sample directly, beside other groups'."""
        return {}

    def from_lanes(
        self, sampled: Sampled, quantiles: Sequence[float], settings: Settings
    ) -> tuple[Groups, list[str]]:
        """As `sample`, given the draws of those lanes that mixed well."""
        return self.sample(quantiles, settings)

    @abstractmethod
    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset: ...

    @abstractmethod
    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The conditional quantile."""

    @abstractmethod
    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        """The response's density, at one value per row."""

    @abstractmethod
    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        """The response's distribution function, at one value per row."""

    @abstractmethod
    def icdf(self, draws: Draws, rows: Rows, levels: np.ndarray) -> PerDrawAndRow:
        """The inverse of `cdf`, at one probability per row."""

    @abstractmethod
    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        """New responses."""

    @abstractmethod
    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """The log likelihood of one copy of each fitted row in `part`."""

    def error_density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        """The density of the response less its fitted quantile, at one value per row."""
        raise InputError("This model has no error term. Use bqr.density for the response's.")

    def mean(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The response's mean."""
        raise InputError(_DENSITY_ONLY.format("the conditional mean", "sample_predictive"))

    def censored_share(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The probability that the response is at or past one of its limits."""
        raise InputError(_DENSITY_ONLY.format("the probability of being censored", "cdf"))

    def log_evidence(self, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        """The log marginal likelihood, and its Monte Carlo standard error."""
        raise InputError(
            "There is no estimate of this model's evidence. Compare fits by cross-validation, "
            "with bqr.compare."
        )

    def unconstrained(self, quantile: float) -> Unconstrained:
        """For a model that `has_log_density`."""
        raise NotImplementedError

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        """From a quantile to a posterior's or a prior's draws there."""
        index = group.indexes["quantile"]
        return lambda at: Draws(at, group.sizes["chain"], flat(group, index.get_loc(at)))

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The draws that convergence is judged on."""
        return groups["posterior"]

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        """The rows of `summary` at one quantile."""
        return dict(zip(self.design.terms, draws.variables["beta"].T, strict=True))

    def parameters(self, posterior: xr.Dataset) -> dict[str, Float[np.ndarray, " sample"]]:
        """Rows for `summary` that belong to no quantile."""
        return {}

    def weight_beyond(self, draws: Draws) -> float:
        """The weight of the rows known to be under the fitted quantile, or over it if less."""
        plane = draws.variables["beta"].mean(axis=0, keepdims=True)
        return np.min(self.design.weight_beyond(plane))

    def by_term(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Columns for `summary` that are the same at every quantile."""
        return {}

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        """For a joint model. By default its quantiles cross nowhere."""
        return Reach(np.zeros(len(rows.labels), bool), np.zeros(len(rows.labels)))

    def within_limits(self, values: np.ndarray, rows: Rows) -> np.ndarray:
        """Take values of the linear predictor to the scale of the predictions."""
        return np.clip(values, *rows.limits) if self.uses_limits else values


def flat(group: xr.Dataset, position: int | None = None) -> dict[str, np.ndarray]:
    """Each variable, with its chains laid end to end, at any one position along `quantile`."""
    found = {}
    for name in group:
        variable = group.variables[name]
        if variable.dims[:2] != ("chain", "draw"):
            variable = variable.transpose("chain", "draw", ...)
        values = variable.values
        if position is not None and "quantile" in variable.dims:
            values = values.take(position, axis=variable.dims.index("quantile"))
        found[str(name)] = values.reshape(-1, *values.shape[2:])
    return found


def by_chain(variables: Variables, coords: Mapping[str, Any], settings: Settings) -> xr.Dataset:
    """The inverse of `flat`. `coords` labels every other dimension."""
    shape = (settings.chains, settings.draws)
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        }
    )
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws), **coords}
    return dataset.assign_coords({dim: coords[str(dim)] for dim in dataset.dims})


def stream(seed: int, quantile: float, purpose: int = 0) -> np.random.Generator:
    """Random numbers that do not depend on which other quantiles were asked for."""
    return np.random.default_rng([seed, int(np.float64(quantile).view(np.uint64)), purpose])


def sample_each(
    sample_one: Callable[[float, Chains], tuple[Arrays, list[str]]],
    quantiles: Sequence[float],
    settings: Settings,
    terms: Sequence[str],
) -> tuple[Groups, list[str]]:
    """Fit each quantile by itself, several at a time, and stack the results."""
    total = settings.chains * len(quantiles) * (settings.warmup + settings.draws)
    with Progress(total, settings.progress) as progress:

        def run(quantile: float) -> tuple[Arrays, list[str]]:
            chains = Chains(settings.chains, stream(settings.seed, quantile), progress)
            return sample_one(quantile, chains)

        parts, warnings = zip(*in_parallel(run, quantiles, progress), strict=True)
    return stack(parts, quantiles, terms), [each for some in warnings for each in some]


def stack(parts: Sequence[Arrays], quantiles: Sequence[float], terms: Sequence[str]) -> Groups:
    """Join per-quantile arrays along a `quantile` dimension, placed after `chain` and `draw`."""
    groups = {}
    for group, first in parts[0].items():
        variables = {}
        for name, (dims, _) in first.items():
            axis = 2 if "draw" in dims else 0
            values = np.stack([part[group][name][1] for part in parts], axis=axis)
            variables[name] = ((*dims[:axis], "quantile", *dims[axis:]), values)
        sizes = {d: n for dims, x in variables.values() for d, n in zip(dims, x.shape, strict=True)}
        labels: dict = {dim: range(sizes.get(dim, 0)) for dim in ("chain", "draw")}
        labels |= {"quantile": tuple(quantiles), "term": tuple(terms)}
        coords = _coordinates(*((dim, each) for dim, each in labels.items() if dim in sizes))
        groups[group] = xr.Dataset(variables, coords)
    return groups


@lru_cache(maxsize=16)
def _coordinates(*labels: tuple[str, Sequence]) -> xr.Coordinates:
    """The groups of a batch share these, and indexing them costs as much as a small fit's draws."""
    return xr.Coordinates(
        {dim: np.array(x, object if dim == "term" else None) for dim, x in labels}
    )
