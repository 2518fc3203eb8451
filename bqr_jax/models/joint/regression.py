"""What `joint` and `joint_planes` share as models: fitting, prediction and likelihoods."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array
from scipy import special

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError
from bqr_jax.models import base
from bqr_jax.models.base import Draws, Groups, Model, PerDrawAndRow, Reach, Settings, Variables
from bqr_jax.models.joint.ensemble import Ensemble
from bqr_jax.models.joint.options import CurveOptions
from bqr_jax.models.joint.posterior import Curves, Geometry, JointPosterior, log_likelihood
from bqr_jax.models.joint.problem import JointProblem
from bqr_jax.models.joint.warnings import of_fit
from bqr_jax.models.misfit import PROBES, with_probes
from bqr_jax.priors import Gamma
from bqr_jax.sampling import hamiltonian
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import float64, map_draws


@dataclass(frozen=True)
class Family:
    """The two pure functions that make a joint model. `unpack` is as in `index` and `planes`."""

    unpack: Callable[[Array, JointPosterior], tuple[Any, Curves, Array]]
    build: Callable[[Any, Geometry], Curves]

    def logdensity(self, position: Array, posterior: JointPosterior) -> Array:
        _, curves, log_prior = self.unpack(position, posterior)
        return log_prior + log_likelihood(curves, posterior)


class JointRegression(Model):
    """A model whose parameters give every quantile's plane, and so the response's density."""

    is_joint = True
    has_log_density = True
    default_warmup = 300
    region = "quantiles are sure not to cross"
    region_advice = "To widen it, fit in Python with the model's `domain`."
    tail_advice = "Try other bases to see how much that matters."
    family: ClassVar[Family]
    is_scale_central: ClassVar[bool]
    # The share of draws that take short steps.
    caution: ClassVar[float] = 0

    def __init__(self, options: CurveOptions, design: Design) -> None:
        if design.clusters is not None:
            raise InputError(
                "A joint model takes its rows to be independent, and cannot allow for `cluster`. "
                'Leave it out, or use model="laplace".'
            )
        self.problem = JointProblem(options, design, is_scale_central=self.is_scale_central)
        # A saved fit then holds the base's numbers, and does not depend on how they were chosen.
        super().__init__(replace(options, base=self.problem.base), design)

    @property
    @abstractmethod
    def process_priors(self) -> str: ...

    @abstractmethod
    def posterior(self) -> JointPosterior: ...

    @abstractmethod
    def guess(self, posterior: JointPosterior) -> Gaussian:
        """Roughly where the posterior lies."""

    @abstractmethod
    def draw_parameters(self, rng: np.random.Generator, count: int) -> Any:
        """Draws from the prior."""

    @abstractmethod
    def to_variables(self, parameters: Any) -> Variables:
        """Parameters under the paper's names, in the user's units."""

    @abstractmethod
    def to_parameters(self, variables: dict[str, np.ndarray]) -> Any: ...

    @abstractmethod
    def is_outside(self, ensemble: Ensemble, rows: Rows) -> np.ndarray:
        """The rows that are plainly outside the region where no draw can cross."""

    @property
    def priors(self) -> str:
        problem, variance = self.problem, self.options.variance
        parts = [f"base: {in_words(problem.base)}"]
        if not problem.is_pinned:
            parts.append(f"gamma: {problem.location_words}")
        if problem.has_scales:
            words = in_words(variance) if isinstance(variance, Gamma) else "the reference prior"
            parts.append(f"sigma squared: {words}")
        return ". ".join([*parts, self.process_priors]) + "."

    @property
    def has_proper_prior(self) -> bool:
        is_flat = self.options.location == "flat" and not self.problem.is_pinned
        return not (is_flat or (self.options.variance == "reference" and self.problem.has_scales))

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        posterior, total = self.posterior(), settings.chains * (settings.warmup + settings.draws)
        with float64(), Progress(total, settings.progress) as progress:
            chains = Chains(settings.chains, base.stream(settings.seed, 0.5), progress)
            positions, stats = hamiltonian.sample(
                self.family.logdensity,
                posterior,
                self.guess(posterior),
                chains,
                settings.warmup,
                settings.draws,
                self.caution,
            )
        parameters, curves, _ = map_draws(self.family.unpack, np.concatenate(positions), posterior)
        ensemble = Ensemble(self.problem, curves)
        probed = self._dataset({}, ensemble, PROBES, settings)
        groups = {
            "posterior": self._dataset(
                self.to_variables(parameters), ensemble, quantiles, settings
            ),
            "sample_stats": probed.rename(quantile="probe").assign(
                {name: (("chain", "draw"), values) for name, values in stats.items()}
            ),
        }
        return groups, list(of_fit(self.problem, with_probes(groups)))

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        count = settings.chains * settings.draws
        parameters = self.draw_parameters(base.stream(settings.seed, 0.5), count)
        variables = self.to_variables(parameters)
        return self._dataset(variables, self._ensemble(parameters), quantiles, settings)

    def unconstrained(self, quantile: float) -> base.Unconstrained:
        with float64():
            posterior = self.posterior()
            guess = self.guess(posterior)
            # A traced index cannot subscript NumPy's arrays.
            posterior = jax.device_put(posterior)

        def parameters(positions: np.ndarray) -> dict[str, np.ndarray]:
            drawn, curves, _ = map_draws(self.family.unpack, positions, posterior)
            beta = Ensemble(self.problem, curves).coefficients([quantile])[:, 0]
            return {"beta": beta} | {name: v for name, (_, v) in self.to_variables(drawn).items()}

        return base.Unconstrained(
            partial(self.family.logdensity, posterior=posterior), guess, parameters
        )

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients alone. The rest trade off against each other without changing them."""
        return with_probes(groups).to_dataset()

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        @cache
        def ensemble() -> Ensemble:
            return self._ensemble(self.to_parameters(base.flat(group.drop_vars("beta"))))

        def draws(quantile: float) -> Draws:
            if quantile in group["quantile"].values:
                beta = base.flat(group[["beta"]].sel(quantile=quantile))["beta"]
            else:
                beta = ensemble().coefficients([quantile])[:, 0]
            return Draws(quantile, group.sizes["chain"], {"beta": beta}, ensemble)

        return draws

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return draws.variables["beta"] @ rows.matrix.T

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        densities = np.exp(draws.whole().log_density(rows.matrix, values))
        return np.where(draws.whole().crosses(rows.matrix), np.nan, densities)

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        probabilities = draws.whole().cdf(rows.matrix, values)
        return np.where(draws.whole().crosses(rows.matrix), np.nan, probabilities)

    def icdf(self, draws: Draws, rows: Rows, levels: np.ndarray) -> PerDrawAndRow:
        shape = len(draws.variables["beta"]), len(rows.matrix)
        values = draws.whole().quantiles(rows.matrix, np.broadcast_to(special.logit(levels), shape))
        return np.where(draws.whole().crosses(rows.matrix), np.nan, values)

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        logits = rng.logistic(size=(len(draws.variables["beta"]), len(rows.matrix)))
        return draws.whole().quantiles(rows.matrix, logits)

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        matrix, response = self.design.rows.matrix[part], self.problem.response
        lower, upper, is_exact = response.lower[part], response.upper[part], response.is_exact[part]
        values, ensemble = np.empty((len(draws.variables["beta"]), len(matrix))), draws.whole()
        if is_exact.any():
            values[:, is_exact] = ensemble.log_density(matrix[is_exact], lower[is_exact])
        if (hidden := ~is_exact).any():
            values[:, hidden] = ensemble.log_probability(
                matrix[hidden], lower[hidden], upper[hidden]
            )
        return values

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        crossing = draws.whole().crosses(rows.matrix).mean(axis=0)
        return Reach(self.is_outside(draws.whole(), rows) | (crossing > 0), crossing)

    def _ensemble(self, parameters: Any) -> Ensemble:
        return Ensemble(
            self.problem, map_draws(self.family.build, parameters, self.problem.geometry)
        )

    def _dataset(
        self,
        variables: Variables,
        ensemble: Ensemble,
        quantiles: Sequence[float],
        settings: Settings,
    ) -> xr.Dataset:
        variables = {"beta": (("quantile", "term"), ensemble.coefficients(quantiles)), **variables}
        coords = {
            "quantile": np.array(quantiles),
            "term": np.array(self.design.terms, dtype=object),
            "covariate": np.array(self.design.terms[1:], dtype=object),
            "end": np.array(["low", "high"], dtype=object),
            "knot": self.problem.geometry.grid.knots.round(12),
        }
        return base.by_chain(variables, coords, settings)


def in_words(options: Any) -> str:
    values = ", ".join(f"{name}={value:.4g}" for name, value in vars(options).items())
    return f"{type(options).__name__}({values})"
