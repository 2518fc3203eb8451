"""`density` as a model: its variables, predictions and likelihoods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float

from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import Rows
from bqr_jax.errors import InputError
from bqr_jax.models import base, dirichlet
from bqr_jax.models.base import Draws, Groups, Model, PerDrawAndRow, Reach, Settings
from bqr_jax.models.density import prior, sampler, warnings
from bqr_jax.models.density.evaluation import ATOMS, evaluate
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.options import Density
from bqr_jax.models.density.posterior import MixingDistribution
from bqr_jax.models.density.problem import DensityProblem
from bqr_jax.models.density.region import Neighbours, typical_points

_MOST_BYTES = 2e9
_ROUGH_DRAWS = 20


class DensityRegression(Model):
    """Every quantile is read from the conditional distribution under each draw of the mixture."""

    description = (
        "The response and the covariates together are a mixture of simple distributions. Quantiles "
        "are read from it, so they can curve and never cross (Taddy and Kottas)."
    )
    design_kind = CovariateDesign
    is_linear = False
    is_joint = True
    default_warmup = 300
    region = "the fit has seen data"
    region_advice = "Stay nearer the fitted rows, or name fewer covariates in `given`."
    tail_advice = "Here that is a mixture of normal ones."

    def __init__(self, options: Density, design: CovariateDesign) -> None:
        dirichlet.check_rows(design)
        self.kernel, rows = Kernel(design, options.kinds or {}), design.weights.sum()
        components = options.components or (40 if rows <= 500 else 48 if rows <= 5000 else 64)
        super().__init__(replace(options, kinds=self.kernel.kinds, components=components), design)
        self.problem = DensityProblem(self.options, design, self.kernel)
        self.uses_limits = bool({"left", "right"} & set(design.formula.response))
        self.points = typical_points(design, self.kernel)

    @property
    def priors(self) -> str:
        return prior.in_words(self.problem)

    @property
    def has_proper_prior(self) -> bool:
        return True

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        warnings.check_outliers(self.problem)
        self._check_size(settings)
        size = self.options.components
        mixtures, thinning = sampler.sample(self.problem, self.points, size, settings)
        posterior = self._dataset(mixtures, sorted({*quantiles, *sampler.PROBES}), settings)
        left_out = posterior["stick_weights"].values[..., -1]
        stats = posterior[["fitted"]].sel(quantile=list(sampler.PROBES)).rename(quantile="probe")
        stats["truncated_mass"] = ("chain", "draw"), left_out
        stats["thinning"] = ("chain", "draw"), np.full(left_out.shape, thinning)
        found = [*warnings.of_data(self.problem), *warnings.of_draws(self.problem, posterior)]
        return {"posterior": posterior.sel(quantile=list(quantiles)), "sample_stats": stats}, found

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        self._check_size(settings)
        rng, count = base.stream(settings.seed, 0.5), settings.chains * settings.draws
        mixtures = prior.draw(self.problem.prior, self.options.components, count, rng)
        return self._dataset(mixtures, quantiles, settings)

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        posterior, probed = groups["posterior"], groups["sample_stats"]["fitted"]
        fitted = xr.concat([posterior["fitted"], probed.rename(probe="quantile")], "quantile")
        fitted = fitted.drop_duplicates("quantile").stack(at=["quantile", "point"])
        is_free = sampler.is_free(fitted.values, self.points.limits)
        labels = [f"{quantile:g}, {point}" for quantile, point in fitted["at"].values[is_free]]
        judged = xr.Dataset(
            {"fitted": (("chain", "draw", "at"), fitted.values[..., is_free])}, {"at": labels}
        )
        return judged.assign(censored=posterior["censored"]) if "censored" in posterior else judged

    def summarised(self, draws: Draws) -> dict[str, Float[np.ndarray, " sample"]]:
        fitted = draws.variables.get("fitted")
        fitted = self.quantiles(draws, self.points) if fitted is None else fitted
        return dict(zip(self.points.labels, fitted.T, strict=True))

    def parameters(self, posterior: xr.Dataset) -> dict[str, Float[np.ndarray, " sample"]]:
        flat, size = base.flat(posterior), len(self.kernel.normal)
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

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        @cache
        def whole() -> Mapping[str, np.ndarray]:
            return base.flat(group[[name for name in ATOMS if name in group]])

        def draws(quantile: float) -> Draws:
            is_held = quantile in group["quantile"].values
            is_held &= group["point"].values.tolist() == self.points.labels.tolist()
            variables = base.flat(group[["fitted"]].sel(quantile=quantile)) if is_held else {}
            return Draws(quantile, group.sizes["chain"], variables, whole)

        return draws

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return self.icdf(draws, rows, np.array(draws.quantile))

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return evaluate("density", self.kernel, draws.whole(), rows, values)

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return evaluate("cdf", self.kernel, draws.whole(), rows, values)

    def icdf(self, draws: Draws, rows: Rows, levels: np.ndarray) -> PerDrawAndRow:
        return evaluate("icdf", self.kernel, draws.whole(), rows, levels)

    def mean(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return evaluate("mean", self.kernel, draws.whole(), rows)

    def censored_share(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return evaluate("censored_share", self.kernel, draws.whole(), rows)

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        shape = len(draws.whole()["means"]), len(rows.labels)
        noise = 1 - rng.uniform(size=shape), rng.normal(size=shape)
        return evaluate("sample", self.kernel, draws.whole(), rows, *noise)

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """Of the response given its row's covariates, so that it compares with other models'."""
        rows, bounds = self.design.rows.take(part), (end[part] for end in self.design.response)
        return evaluate("log_likelihood", self.kernel, draws.whole(), rows, *bounds)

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

    def _dataset(
        self, mixtures: MixingDistribution, levels: Sequence[float], settings: Settings
    ) -> xr.Dataset:
        variables, kernel = self.problem.variables(mixtures), self.kernel
        names = {
            "point": self.points.labels,
            "variable": kernel.normal,
            "other_variable": kernel.normal,
            "level": kernel.level_names,
            "count": kernel.counts,
        }
        coords = {dim: np.array(labels, dtype=object) for dim, labels in names.items()}
        coords |= {"quantile": np.array(levels), "component": np.arange(self.options.components)}
        fitted = sampler.predictions(kernel, variables, self.points, levels)
        return base.by_chain(fitted | variables, coords, settings)

    def _check_size(self, settings: Settings) -> None:
        size, kernel = len(self.kernel.normal), self.kernel
        each = 1 + size + size**2 + len(kernel.level_names) + len(kernel.counts)
        needed = 8 * each * self.options.components * settings.chains * settings.draws
        if needed > _MOST_BYTES:
            raise InputError(
                f"The draws would take {needed / 1e9:.1f} GB, above the limit of "
                f"{_MOST_BYTES / 1e9:.1f}. Use fewer `draws`, covariates, levels or `components`."
            )
