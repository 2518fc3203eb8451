"""`density` as a model: its variables, predictions and likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from scipy.stats import gamma

from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import Rows
from bqr_jax.errors import InputError
from bqr_jax.models import datasets, dirichlet
from bqr_jax.models.all_quantiles import AllQuantilesModel
from bqr_jax.models.base import Draws, Settings
from bqr_jax.models.datasets import Groups, values_of
from bqr_jax.models.density import consensus, model, sampler, warnings
from bqr_jax.models.density.evaluation import DensityResponse
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.model import DensityParameters
from bqr_jax.models.density.options import Density
from bqr_jax.models.density.posterior import MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.density.region import Neighbours, typical_points
from bqr_jax.models.dirichlet import truncated
from bqr_jax.models.protocols import Advice, ModelsCovariates, Reach
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.models.unconstrained import Unconstrained, Unknown, unconstrain
from bqr_jax.sampling import driver
from bqr_jax.sampling.chains import Chains
from bqr_jax.terms.base import Variables

_MOST_BYTES, _MOST_GROWN = 2e9, 256
_ROUGH_DRAWS = 20


class DensityRegression(AllQuantilesModel, ModelsCovariates):
    """Every quantile is read from the conditional distribution under each draw of the mixture."""

    description = (
        "The response and the covariates together are a mixture of simple distributions. Quantiles "
        "are read from it, so they can curve and never cross (Taddy and Kottas)."
    )
    design_kind = CovariateDesign
    by_quantile, probes = ("fitted", "point"), sampler.PROBES

    def __init__(self, options: Density, design: CovariateDesign) -> None:
        dirichlet.check_rows(design)
        self.kernel, rows = Kernel(design, options.kinds or {}), design.weights.sum()
        is_large = rows > 5000 or consensus.is_wide(self.kernel)
        self._may_grow = options.components is None
        components = options.components or (64 if is_large else 40 if rows <= 500 else 48)
        options = options.for_one_curve() if len(self.kernel.normal) == 2 else options
        super().__init__(replace(options, kinds=self.kernel.kinds, components=components), design)
        self.problem = DensityProblem(self.options, design, self.kernel)
        self.limits = design.formula.limits
        self.points = typical_points(design, self.kernel)

    @property
    def priors(self) -> str:
        return self.problem.prior_words()

    @property
    def has_proper_prior(self) -> bool:
        return True

    @property
    def coords(self) -> dict[str, Any]:
        return {
            "point": self.points.labels,
            "variable": self.kernel.normal,
            "other_variable": self.kernel.normal,
            "level": self.kernel.level_names,
            "count": self.kernel.counts,
            "component": range(self.options.components),
        }

    def advice(self) -> Advice:
        return Advice(
            region="the fit has seen data",
            outside="Stay nearer the fitted rows, or name fewer covariates in `given`.",
            tails="Here that is a mixture of normal ones.",
        )

    def log_density(self, quantile: float) -> Unconstrained:
        warnings.check_outliers(problem := self.problem)
        size, sets, rng = self.options.components, list(problem.rows()), np.random.default_rng(0)
        (_, alpha), atoms, base, _ = problem.start(problem.posterior(), size, rng).mixture
        chances = problem.prior.by_covariate(np.exp(atoms.log_probabilities))
        own = atoms.mean, atoms.precision, chances, np.exp(atoms.log_rates)
        start = DensityParameters(alpha, np.full(size - 1, 0.7), base, *own)

        def log_joint(at: DensityParameters) -> Array:
            totals = (model.log_likelihood(at, rows) @ weights for rows, weights in sets)
            return sum(totals, model.log_prior(at, problem.prior))

        def to_variables(at: DensityParameters) -> Variables:
            return self.with_quantile(self._variables(MixingDistribution.of(at)), quantile)

        return unconstrain(log_joint, jax.tree.map(Unknown, start, start.supports()), to_variables)

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        groups, found = super().sample(quantiles, settings)
        stats = groups["sample_stats"]
        if cut := truncated(stats["truncated_mass"].values):
            found.append(f"For these data, {cut}")
        return groups, [warnings.CONSENSUS] * ("consensus" in stats) + found

    def draw_posterior(self, chains: Chains) -> tuple[Variables, dict[str, np.ndarray]]:
        warnings.check_outliers(self.problem)
        size, room = self.options.components, self._check_size(chains.count * chains.draws)
        largest = max(min(room, _MOST_GROWN), size) if self._may_grow else size
        exact = sampler.DensitySampler(self.problem, self.points, size, largest, chains)
        if self._needs_consensus(exact, chains):
            chains.progress.advance(chains.count * chains.warmup)
            pooled = consensus.ConsensusSampler(exact)
            (mixtures, _), _ = driver.sample(pooled, replace(chains, warmup=0))
            # A short run starts with every component in use, so only the pilot shows what is cut.
            left_out = np.full(len(mixtures.occupied), exact.left_out)
            stats = {"consensus": np.ones(len(left_out), bool)}
        else:
            (mixtures, _), stats = driver.sample(exact, chains)
            left_out = mixtures.sticks.weights[:, -1]
        self.options = self.problem.options = replace(self.options, components=exact.size)
        return self._variables(mixtures), {"truncated_mass": left_out} | stats

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        self._check_size(count)
        drawn = model.draw_prior(rng, count, self.options.components, self.problem.prior)
        return self._variables(MixingDistribution.of(drawn))

    def log_priors(self, draws: Draws) -> dict[str, np.ndarray]:
        (shape, rate), alpha = self.problem.prior.concentration, draws.whole()["concentration"]
        return {"concentration": gamma.logpdf(alpha, shape, scale=1 / rate)}

    def whole(self, variables: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        return variables

    def at_quantiles(self, whole: Any, quantiles: Sequence[float]) -> np.ndarray:
        return sampler.at_levels(DensityResponse(self.kernel, whole, self.points), quantiles)

    def warnings(self, posterior: xr.Dataset) -> list[str]:
        return [*warnings.of_data(self.problem), *warnings.of_draws(self.problem, posterior)]

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        posterior, fitted = groups["posterior"], self.probed(groups)
        fitted = fitted.stack(at=["quantile", "point"])
        is_free = sampler.is_free(fitted.values, self.points.limits)
        labels = [f"{quantile:g}, {point}" for quantile, point in fitted["at"].values[is_free]]
        values = fitted.values[..., is_free]
        judged = xr.Dataset({"fitted": (("chain", "draw", "at"), values)}, {"at": labels})
        return judged.assign(censored=posterior["censored"]) if "censored" in posterior else judged

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        return dict(zip(self.points.labels, draws.variables["fitted"].T, strict=True))

    def parameters(self, posterior: xr.Dataset) -> dict[str, Float[np.ndarray, " sample"]]:
        flat, size = datasets.flat(posterior), len(self.kernel.normal)
        within = flat["base_scale"] / (self.problem.prior.degrees[0] - size - 1)
        arrays = {
            "censored": (self.points.labels, flat.get("censored")),
            "base_mean": (self.kernel.normal, flat["base_mean"]),
            "base_sd": (self.kernel.normal, np.diagonal(flat["base_covariance"], 0, 1, 2) ** 0.5),
            "component_sd": (self.kernel.normal, np.diagonal(within, 0, 1, 2) ** 0.5),
            "base_rate": (self.kernel.counts, flat.get("base_rate")),
        }
        # A prior's draws have no rows to occupy components.
        return {name: flat[name] for name in ("concentration", "components") if name in flat} | {
            f"{name}[{label}]": values[:, index]
            for name, (labels, values) in arrays.items()
            if values is not None
            for index, label in enumerate(labels)
        }

    def response(self, draws: Draws, rows: Rows) -> DensityResponse:
        return DensityResponse(self.kernel, draws.whole(), rows)

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.response(draws, rows).icdf(np.array(draws.quantile))

    def mean(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.response(draws, rows).evaluate("mean")

    def censored_share(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.response(draws, rows).evaluate("censored_share")

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        return Reach(self._neighbours.are_far(rows), np.zeros(len(rows.labels)))

    def weight_beyond(self, draws: Draws) -> float:
        """From a few draws, and as recorded: a quantile that sits on a limit is seen there."""
        design, whole = self.design, draws.whole()
        if not {"event", "lower"} & set(design.formula.response):
            return min(draws.quantile, 1 - draws.quantile) * design.weights.sum()
        few = {name: each[:: 1 + len(each) // _ROUGH_DRAWS] for name, each in whole.items()}
        fitted = self.quantiles(draws._replace(whole=lambda: few), design.rows)
        fitted, (lower, upper) = np.median(fitted, axis=0), design.response
        return min((upper <= fitted) @ design.weights, (lower >= fitted) @ design.weights)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.design, self.kernel)

    def _needs_consensus(self, exact: sampler.DensitySampler, chains: Chains) -> bool:
        """A consensus always starts from a pilot, even when the user has chosen it."""
        method = self.options.method
        if method == "exact" or (method == "auto" and not consensus.is_large(self.problem)):
            return False
        return not consensus.pilot_mixes(exact, chains) or method == "consensus"

    def _variables(self, mixtures: MixingDistribution) -> Variables:
        """The parameters and, if the typical points have a limit, the chance of reaching it."""
        variables = self.problem.variables(mixtures)
        if not np.isfinite(self.points.limits).any():
            return variables
        typical = DensityResponse(self.kernel, values_of(variables), self.points)
        return {"censored": (("point",), typical.evaluate("censored_share"))} | variables

    def _check_size(self, count: int) -> int:
        """Also gives the most components that there is room for."""
        size, kernel = len(self.kernel.normal), self.kernel
        each = 1 + size + size**2 + len(kernel.level_names) + len(kernel.counts)
        needed = 8 * each * self.options.components * count
        if needed > _MOST_BYTES:
            raise InputError(
                f"The draws would take {needed / 1e9:.1f} GB, above the limit of "
                f"{_MOST_BYTES / 1e9:.1f}. Use fewer `draws`, covariates, levels or `components`."
            )
        return int(_MOST_BYTES / (8 * each * count))
