"""What `joint` and `joint_planes` share as models: fitting, prediction and likelihoods."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from bqr_jax.data.design import Design, Rows
from bqr_jax.models import misfit, rounding
from bqr_jax.models.all_quantiles import WATCHED, AllQuantilesModel
from bqr_jax.models.base import Draws
from bqr_jax.models.datasets import Groups
from bqr_jax.models.joint.ensemble import Ensemble, JointResponse
from bqr_jax.models.joint.model import Curves, Geometry
from bqr_jax.models.joint.options import CurveOptions
from bqr_jax.models.joint.posterior import JointPosterior, log_likelihood
from bqr_jax.models.joint.problem import JointProblem
from bqr_jax.models.protocols import Advice, HasCoefficients, Reach
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.models.unconstrained import Unconstrained
from bqr_jax.priors import Gamma
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import map_draws
from bqr_jax.sampling.samplers.persistent import PersistentSampler, PersistentStep
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import COEFFICIENTS

# Rounding may put a row on the region's edge this far outside it, as a share of its width.
SLACK = 1e-9
_FEWEST_RESIDUALS = 10
_MOST_LOOSE_ROWS = 400
# The far quantiles have long tails, which a path explores sooner if it keeps its momentum longer.
_FRICTION = 0.15
_REMEDIES = misfit.Remedies(
    collapse="widen `domain`.",
    trend='Compare a fit by "joint_planes" or "laplace", or add terms if the quantiles may be '
    "curved.",
)


@dataclass(frozen=True)
class Family:
    """Maps from the sampler's position and from the paper's parameters, and the prior's draws."""

    unpack: Callable[[Array, JointPosterior], tuple[Any, Curves, Array]]
    build: Callable[[Any, Geometry], Curves]
    draw: Callable[..., Any]

    def logdensity(self, position: Array, target: JointPosterior) -> Array:
        _, curves, log_prior = self.unpack(position, target)
        return log_prior + log_likelihood(curves, target)

    def complete(self, _: Array, position: Array, target: JointPosterior) -> tuple[Any, Curves]:
        return self.unpack(position, target)[:2]


class JointRegression(AllQuantilesModel, HasCoefficients):
    """A model whose parameters give every quantile's plane, and so the response's density."""

    misfit_advice = (
        "Add terms if the quantiles may be curved, and check the units of any numbers given for "
        "the base. Otherwise try more `knots`, a transformed response, or that model."
    )
    family: ClassVar[Family]
    is_scale_central: ClassVar[bool]

    def __init__(self, options: CurveOptions, design: Design) -> None:
        self.problem = JointProblem(options, design, is_scale_central=self.is_scale_central)
        # A saved fit then holds the base's numbers, and does not depend on how they were chosen.
        settled = {name: getattr(self.problem, name) for name in ("base", "resolution", "tail_sd")}
        super().__init__(replace(options, **settled), design)
        self.observed = self.problem.observed

    @property
    @abstractmethod
    def process_priors(self) -> str: ...

    @abstractmethod
    def posterior(self) -> JointPosterior: ...

    @abstractmethod
    def guess(self, target: JointPosterior) -> Gaussian:
        """Roughly where the posterior lies."""

    @abstractmethod
    def to_variables(self, parameters: Any) -> Variables:
        """Parameters under the paper's names, in the user's units."""

    @abstractmethod
    def to_parameters(self, variables: Mapping[str, np.ndarray]) -> Any: ...

    @abstractmethod
    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """The rows that are plainly outside the region where no draw can cross."""

    @property
    def looseness(self) -> float:
        """How far to widen the processes' priors, from 0 to 1.

        Many rows need less of it. A heap gets none, since loose curves follow it and sample slowly.
        """
        is_loose = self.options.loose and not self.options.resolution
        return is_loose * min(_MOST_LOOSE_ROWS / self.design.weights.sum(), 1) ** 2

    @property
    def priors(self) -> str:
        problem, variance = self.problem, self.options.variance
        parts = [f"base: {in_words(problem.base)}"]
        if problem.tail_sd:
            parts.append(f"log delta: Normal(0, {problem.tail_sd:g})")
        if not problem.is_pinned:
            parts.append(f"gamma: {problem.location_words}")
        if problem.has_scales:
            words = in_words(variance) if isinstance(variance, Gamma) else "the reference prior"
            parts.append(f"sigma squared: {words}")
        parts.append(self.process_priors)
        return ". ".join(parts) + "." + rounding.in_words(problem.resolution)

    @property
    def has_proper_prior(self) -> bool:
        is_flat = self.options.location == "flat" and not self.problem.is_pinned
        return not (is_flat or (self.options.variance == "reference" and self.problem.has_scales))

    @property
    def coords(self) -> dict[str, Any]:
        knots = self.problem.geometry.grid.knots.round(12)
        own = {"covariate": self.design.terms[1:], "end": ["low", "high"], "knot": knots}
        return self.terms.coords | own

    def advice(self) -> Advice:
        return Advice(
            region="quantiles are sure not to cross",
            outside="To widen it, fit in Python with the model's `domain`.",
            tails="Try other bases to see how much that matters.",
        )

    def log_density(self, quantile: float) -> Unconstrained:
        guess = self.guess(target := self.posterior())
        # The guess's own centre may be singular: there, the slopes of joint_planes are 0 / 0.
        nearby = guess.colour(np.random.default_rng(0).uniform(-0.1, 0.1, len(guess.mean)))

        def variables(positions: np.ndarray) -> Variables:
            parameters = map_draws(self.family.unpack, positions, target)[0]
            return self.with_quantile(self.to_variables(parameters), quantile)

        # A traced index cannot subscript NumPy's arrays.
        logdensity = partial(self.family.logdensity, target=jax.device_put(target))
        return Unconstrained(logdensity, guess._replace(mean=nearby), variables)

    def draw_posterior(self, chains: Chains) -> tuple[Variables, dict[str, np.ndarray]]:
        def watch(draws: tuple[Any, Curves]) -> np.ndarray:
            return Ensemble(self.problem, draws[1]).coefficients(WATCHED)

        target = self.posterior()
        step = PersistentStep(self.family.logdensity, self.family.complete)
        sampler = PersistentSampler(
            step, target, self.guess(target), watch, chains, friction=_FRICTION
        )
        (_, stats, (parameters, _)), thinning = driver.sample(sampler, chains)
        return self.to_variables(parameters), stats | {"n_steps": thinning["thinning"]} | thinning

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        knots, prior = self.problem.geometry.grid.knots, self.posterior().prior
        return self.to_variables(self.family.draw(rng, count, len(self.design.terms), knots, prior))

    def whole(self, variables: Mapping[str, np.ndarray]) -> Ensemble:
        parameters, geometry = self.to_parameters(variables), self.problem.geometry
        return Ensemble(self.problem, map_draws(self.family.build, parameters, geometry))

    def at_quantiles(self, whole: Ensemble, quantiles: Sequence[float]) -> np.ndarray:
        return whole.coefficients(quantiles)

    def response(self, draws: Draws, rows: Rows) -> JointResponse:
        return JointResponse(draws.whole(), rows.matrix)

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        widths = rounding.log_widths(self.design.response, self.options.resolution)
        return super().log_likelihood(draws, part) - widths[part]

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        crossing = draws.whole().crosses(rows.matrix).mean(axis=0)
        return Reach(self.is_outside(draws.whole(), rows) | (crossing > 0), crossing)

    def warnings(self, posterior: xr.Dataset) -> Iterator[str]:
        rows, terms = self.design.rows.matrix.shape
        if self.problem.is_base_fitted and rows < terms + _FEWEST_RESIDUALS:
            yield (
                f"{rows} rows for {terms} terms are too few to choose a base from, so the "
                "intervals may be far too narrow. Give the base's numbers, as in "
                "bqr.models.Joint(base=bqr.models.StudentT(df=5, scale=...))."
            )
        yield from misfit.warnings(self.design, posterior[COEFFICIENTS], _REMEDIES)

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients alone. The rest trade off against each other without changing them."""
        return self.probed(groups).to_dataset()


def tail_variables(tail_weight: Any) -> Variables:
    return {} if tail_weight is None else {"delta": ((), np.asarray(tail_weight))}


def in_words(options: Any) -> str:
    values = ", ".join(f"{name}={value:.4g}" for name, value in vars(options).items())
    return f"{type(options).__name__}({values})"
