"""What every model provides. What only some can do is in `protocols.py`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.data.jitter import Jitter
from bqr_jax.data.response import Limits, Response
from bqr_jax.errors import InputError
from bqr_jax.models.datasets import Groups
from bqr_jax.models.response import PerDrawAndRow, ResponseDistribution
from bqr_jax.models.unconstrained import Unconstrained
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress, Show
from bqr_jax.terms.base import Predictor, Term
from bqr_jax.terms.linear import COEFFICIENTS, LinearTerm


@dataclass(frozen=True)
class Settings:
    """How to run the chains. `deadline` is the reading of `time.monotonic` at which they stop."""

    chains: int
    draws: int
    warmup: int
    seed: int
    progress: Show
    deadline: float = math.inf

    def progress_bar(self, runs: int = 1) -> Progress:
        return Progress(runs * self.chains * (self.warmup + self.draws), self.progress)

    def chains_at(self, quantile: float, progress: Progress) -> Chains:
        rng = stream(self.seed, quantile)
        return Chains(self.chains, rng, progress, self.warmup, self.draws, self.deadline)


class Draws(NamedTuple):
    """Draws at one quantile, with the chains laid end to end along the first axis.

    In a model of all quantiles, `whole()` gives what its methods need of every other quantile.
    """

    quantile: float
    chains: int
    variables: Mapping[str, np.ndarray]
    whole: Callable[[], Any] = type(None)

    @property
    def coefficients(self) -> Float[np.ndarray, "sample p"]:
        return self.variables[COEFFICIENTS]


class Model(ABC):
    """A model's options, bound to the rows that it is fitted to.

    A new model starts from `AdditiveModel` or `AllQuantilesModel`, which fill most of this in.
    """

    # What it assumes, in a sentence or two for the reader of a report.
    description: ClassVar[str]
    # What to do if the fit disagrees with that of `laplace`.
    misfit_advice: ClassVar[str] = "Use that model instead."
    default_warmup: ClassVar[int] = 300
    # The most groups of a batch to fit between two saves, on a CPU.
    groups_per_chunk: ClassVar[int] = 4
    design_kind: ClassVar[type[Design]] = Design
    # Likelihoods can be compared only between models of the same kind.
    likelihood_kind: str = "density"
    # The censoring limits at which predictions are cut off: "left", "right", both or neither.
    limits: tuple[str, ...] = ()
    # Roughly how many numbers a draw holds for the shape of the response's distribution.
    shape_size: int = 1
    # How the responses are spread over their steps, if the quantiles are those of the result.
    jitter: Jitter | None = None
    # The value that a sum of terms is cut off at, if the responses have a heap at their lowest.
    heap: float | None = None

    def __init__(self, options: Any, design: Design, *terms: Term) -> None:
        self.options, self.design = options, design
        self.terms = Predictor(terms or [LinearTerm(design)])
        # What the likelihood takes each response to be.
        self.observed: Response = design.response

    @classmethod
    def design_for(cls, options: Any) -> type[Design]:
        return cls.design_kind

    @classmethod
    def bind(cls, options: Any, design: Design) -> "Model":
        if names := design.formula.special.names:
            raise InputError(
                f'Only model="laplace", "tobit" and "distributional" take {names[0]}. Use one of '
                "those, or write bs(x, df=5) for a curve, C(g) for groups and I(y - x) as the "
                'response for an offset. model="density" finds curves by itself, from y ~ x.'
            )
        return cls(options, design)

    @property
    @abstractmethod
    def priors(self) -> str:
        """The priors in words, in the user's units."""

    @property
    @abstractmethod
    def has_proper_prior(self) -> bool: ...

    @abstractmethod
    def log_density(self, quantile: float) -> Unconstrained:
        """The posterior of the family's `model.py`, as the density of one real vector."""

    @abstractmethod
    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        """The groups of a fit, and the model's own warnings about it."""

    @abstractmethod
    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset: ...

    @abstractmethod
    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        """A function from a quantile to the draws there, of a posterior or a prior."""

    @abstractmethod
    def response(self, draws: Draws, rows: Rows) -> ResponseDistribution:
        """The response's distribution under each draw, at each row."""

    @abstractmethod
    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The draws that convergence is judged on."""

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        """The conditional quantile."""
        return rows.limits.clip(self.terms(draws.variables, rows))

    def several_quantiles(self, draws: Sequence[Draws], rows: Rows) -> list[PerDrawAndRow]:
        return [self.quantiles(each, rows) for each in draws]

    def fitted_values(self, draws: Draws, rows: Rows) -> Float[np.ndarray, " n"]:
        """The quantile at the parameters' means, before any limit cuts it off."""
        return self.terms({x.name: draws.variables[x.name].mean(axis=0) for x in self.terms}, rows)

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        """The rows of `summary` at one quantile."""
        return dict(zip(self.design.terms, draws.coefficients.T, strict=True))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """The log likelihood of one copy of each fitted row in `part`."""
        lower, upper = (bound[part] for bound in self.observed)
        return self.response(draws, self.rows.take(part)).log_likelihood(lower, upper)

    def log_priors(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        """The log prior density of those variables whose prior depends on no other."""
        return {}

    @cached_property
    def rows(self) -> Rows:
        """The fitted rows, with their limits only if predictions are cut off at them."""
        return self.with_limits(self.design.rows, is_cut_off=bool(self.limits))

    @cached_property
    def floor(self) -> float | None:
        """The value that every row's quantile is cut off at: a heap, or one left limit for all."""
        left = self.rows.limits.left
        return float(left[0]) if np.isfinite(left[0]) and (left == left[0]).all() else None

    def with_limits(self, rows: Rows, *, is_cut_off: bool) -> Rows:
        """Keep or drop the rows' own limits. A heap is a left limit of every row."""
        limits = rows.limits if is_cut_off else Limits.none(len(rows.labels))
        left = limits.left if self.heap is None else np.maximum(limits.left, self.heap)
        return rows._replace(limits=limits._replace(left=left))


def stream(seed: int, quantile: float, purpose: int = 0) -> np.random.Generator:
    """Random numbers that do not depend on which other quantiles were asked for."""
    return np.random.default_rng([seed, int(np.float64(quantile).view(np.uint64)), purpose])
