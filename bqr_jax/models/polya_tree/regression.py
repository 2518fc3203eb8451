"""`polya_tree` as a model: its variables, predictions and likelihoods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from bqr_jax import distributions
from bqr_jax.data.design import Design, Rows
from bqr_jax.models import base, misfit
from bqr_jax.models.base import Draws, Groups, Model, PerDrawAndRow, Reach, Settings
from bqr_jax.models.polya_tree import sampler, tree, warnings
from bqr_jax.models.polya_tree.options import PolyaTree
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import map_draws, pad

_PARTS = ("location", "scale")
_ADVICE = misfit.Advice(
    collapse="give the scale fewer terms.",
    misfit="Check that `sigma` and any priors are in the response's units. Then try a deeper "
    'tree, a transformed response or model="laplace".',
    trend='For the spread, see that the scale has that term, and anchor="average". Or compare a '
    'fit by "joint_planes", whose errors can change shape.',
)


class TreeDraws(NamedTuple):
    """Draws of the model. `location` and `gamma` are zero at the terms that they do not have."""

    location: Float[np.ndarray, "sample term"]
    gamma: Float[np.ndarray, "sample term"]
    sigma: Float[np.ndarray, " sample"]
    tree: Float[np.ndarray, "sample cell"]
    mean_tree: Float[np.ndarray, "sample cell"] | None

    @property
    def reported(self) -> Float[np.ndarray, "sample cell"]:
        return self.tree if self.mean_tree is None else self.mean_tree


class PolyaTreeRegression(Model):
    """Every quantile's coefficients are `location + gamma * Q(quantile)`, by equation 3."""

    description = (
        "The terms move the response's location and its scale. The errors have any shape, learnt "
        "by a Pólya tree, and every quantile follows from them (Liu and Daniels)."
    )
    has_errors = True
    is_joint = True
    is_location_scale = True
    default_warmup = 300
    region = "the scale is positive in every draw"
    region_advice = "Stay nearer the fitted rows, or give the scale fewer terms after a |."
    tail_advice = "Here that is a normal one, which may be far too light."

    def __init__(self, options: PolyaTree, design: Design) -> None:
        self.problem = problem = TreeProblem(options, design)
        super().__init__(replace(options, depth=problem.depth, sigma=problem.sigma), design)
        self.edges = tree.stored_edges(problem.depth)
        self.terms = dict(zip(_PARTS, (problem.location.terms, problem.scale.terms), strict=True))
        self.errors_vary = len(problem.scale.terms) > 1

    @property
    def priors(self) -> str:
        problem, options, words = self.problem, self.options, list(self.problem.words)
        for i, terms in enumerate((self.terms["location"], self.terms["scale"][1:])):
            chances = zip(terms, problem.inclusions[i], strict=True)
            if selected := [f"{term} {chance:.3g}" for term, chance in chances if chance < 1]:
                words[i] += (
                    f", as slabs with the probabilities {', '.join(selected)}, or else spikes at "
                    f"zero of {problem.ratios[i]:.3g} times the sd"
                )
        where = "the average row" if options.anchor == "average" else "zero"
        gamma = f"gamma: 1 at {where}, and {words[1]}; all cut to where the scale is positive. "
        return (
            f"location: {words[0]}. "
            + gamma * self.errors_vary
            + f"sigma: Gamma({options.sigma.shape:.4g}, {options.sigma.rate:.4g}). precision: "
            f"Gamma({options.precision.shape:.4g}, {options.precision.rate:.4g}), at depth "
            f"{options.depth}."
        )

    @property
    def shape_size(self) -> int:
        return len(self.edges)

    @property
    def has_proper_prior(self) -> bool:
        return all(prior.is_proper for prior in self.problem.priors)

    def sample(self, quantiles: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
        warmups = 1 + self.problem.is_selected.any()
        total = int(settings.chains * (warmups * settings.warmup + settings.draws))
        with Progress(total, settings.progress) as progress:
            chains = Chains(settings.chains, base.stream(settings.seed, 0.5), progress)
            parameters, stats = sampler.from_posterior(
                self.problem, chains, settings.warmup, settings.draws
            )
        levels = sorted({*quantiles, *misfit.PROBES})
        draws = self._dataset(parameters, levels, settings)
        probed = draws[["beta"]].sel(quantile=list(misfit.PROBES)).rename(quantile="probe")
        groups = {
            "posterior": draws.sel(quantile=list(quantiles)),
            "sample_stats": probed.assign({k: (("chain", "draw"), v) for k, v in stats.items()}),
        }
        spikes = [*warnings.copies(self.problem, parameters.precision)] or warnings.ties(
            self.problem
        )
        return groups, [*spikes, *misfit.warnings(self.design, draws["beta"], _ADVICE)]

    def sample_prior(self, quantiles: Sequence[float], settings: Settings) -> xr.Dataset:
        rng, count = base.stream(settings.seed, 0.5), settings.chains * settings.draws
        return self._dataset(sampler.from_prior(self.problem, rng, count), quantiles, settings)

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients. At the median they are `location`, and zero for the other terms."""
        beta = misfit.with_probes(groups).drop_sel(quantile=0.5)
        return xr.Dataset({"beta": beta, "location": groups["posterior"]["location"]})

    def by_term(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        return {
            f"p_{part}": posterior[f"in_{part}"]
            .mean(["chain", "draw"])
            .reindex({f"{part}_term": self.design.terms}, fill_value=0)
            .values
            for part in _PARTS
            if f"in_{part}" in posterior
        }

    def reader(self, group: xr.Dataset) -> Callable[[float], Draws]:
        @cache
        def whole() -> TreeDraws:
            return self._whole(base.flat(group.drop_vars("beta")))

        def draws(quantile: float) -> Draws:
            if quantile in group["quantile"].values:
                beta = base.flat(group[["beta"]].sel(quantile=quantile))["beta"]
            else:
                beta = self._coefficients(whole(), [quantile])[:, 0]
            return Draws(quantile, group.sizes["chain"], {"beta": beta}, whole)

        return draws

    def quantiles(self, draws: Draws, rows: Rows) -> PerDrawAndRow:
        return draws.variables["beta"] @ rows.matrix.T

    def density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        centres, scales = _place(draws, rows)
        logs = self._errors("log_prob", draws.whole().reported, (values - centres) / scales)
        return np.exp(logs) / scales

    def error_density(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        return self.density(draws, rows, values + self.quantiles(draws, rows))

    def cdf(self, draws: Draws, rows: Rows, values: np.ndarray) -> PerDrawAndRow:
        centres, scales = _place(draws, rows)
        return self._errors("cdf", draws.whole().reported, (values - centres) / scales)

    def icdf(self, draws: Draws, rows: Rows, levels: np.ndarray) -> PerDrawAndRow:
        centres, scales = _place(draws, rows)
        levels = np.broadcast_to(levels, scales.shape)
        return centres + scales * self._errors("icdf", draws.whole().reported, levels)

    def responses(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> PerDrawAndRow:
        shape = len(draws.variables["beta"]), len(rows.matrix)
        return self.icdf(draws, rows, rng.uniform(2.0**-53, size=shape))

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """Given the drawn tree. The mean tree has seen each row, and cannot leave one out."""
        centres, scales = _place(draws, self.design.rows.take(part))
        lower, upper = ((bound[part] - centres) / scales for bound in self.design.response)
        trees = draws.whole().tree
        values = self._errors("log_prob", trees, lower) - np.log(scales)
        if (hidden := ~self.design.response.is_exact[part]).any():
            ends = lower[:, hidden], upper[:, hidden]
            values[:, hidden] = self._errors("log_interval_prob", trees, *ends)
        return values

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        crossing = (draws.whole().gamma @ rows.matrix.T <= 0).mean(axis=0)
        return Reach(crossing > 0, crossing)

    def _errors(self, method: str, trees: np.ndarray, *values: np.ndarray) -> PerDrawAndRow:
        """One method of each draw's tree, about a standard normal."""
        padded = [pad(each, 0.5) for each in values]
        found = map_draws(_Call(method), (trees, padded), self.edges)
        return np.where(np.isnan(values[0]), np.nan, found[:, : values[0].shape[1]])

    def _coefficients(self, whole: TreeDraws, quantiles: Sequence[float]) -> np.ndarray:
        # Lengths are multiples of eight, so that compiled code is reused.
        levels = np.tile(np.resize(quantiles, -(-len(quantiles) // 8) * 8), (len(whole.sigma), 1))
        errors = map_draws(_Call("icdf"), (whole.reported, [levels]), self.edges)
        errors = np.where(levels == 0.5, 0, whole.sigma[:, None] * errors)[:, : len(quantiles)]
        return whole.location[:, None] + errors[..., None] * whole.gamma[:, None]

    def _whole(self, variables: dict[str, np.ndarray]) -> TreeDraws:
        location, gamma = (
            variables[name] @ np.equal.outer(self.terms[part], self.design.terms)
            for name, part in zip(("location", "gamma"), _PARTS, strict=True)
        )
        trees = variables["tree"], variables.get("mean_tree")
        return TreeDraws(location, gamma, variables["sigma"], *trees)

    def _dataset(
        self, parameters: sampler.TreeParameters, quantiles: Sequence[float], settings: Settings
    ) -> xr.Dataset:
        location, slopes = np.split(parameters.coefficients, [self.problem.size], axis=1)
        variables: base.Variables = {
            "location": (("location_term",), location),
            "gamma": (("scale_term",), np.column_stack([1 - slopes @ self.problem.anchor, slopes])),
            "sigma": ((), parameters.sigma),
            "precision": ((), parameters.precision),
            "tree": (("cell",), parameters.tree),
        }
        if parameters.mean_tree is not None:
            variables["mean_tree"] = ("cell",), parameters.mean_tree
        indicators = np.insert(parameters.is_included, self.problem.size, True, axis=1)
        by_part = np.split(indicators.astype(np.int8), [self.problem.size], axis=1)
        for part, values, chances in zip(_PARTS, by_part, self.problem.inclusions, strict=True):
            if (chances < 1).any():
                variables[f"in_{part}"] = (f"{part}_term",), values
        whole = self._whole({name: values for name, (_, values) in variables.items()})
        beta = self._coefficients(whole, quantiles)
        coords = {
            "quantile": np.array(quantiles),
            "term": np.array(self.design.terms, dtype=object),
            "cell": self.edges[1:],
            **{f"{part}_term": np.array(terms, dtype=object) for part, terms in self.terms.items()},
        }
        return base.by_chain({"beta": (("quantile", "term"), beta), **variables}, coords, settings)


@dataclass(frozen=True)
class _Call:
    """One method of one draw's tree, which is hashed to find its compiled form."""

    method: str

    def __call__(self, draw: tuple[Array, list[Array]], edges: Array) -> Array:
        probs, values = draw
        errors = distributions.PolyaTree(probs, edges=edges, validate_args=False)
        return getattr(errors, self.method)(*values)


def _place(draws: Draws, rows: Rows) -> tuple[PerDrawAndRow, PerDrawAndRow]:
    """The baseline's centre and standard deviation, which is NaN where it is not positive."""
    whole = draws.whole()
    scales = whole.sigma[:, None] * whole.gamma @ rows.matrix.T
    return whole.location @ rows.matrix.T, np.where(scales > 0, scales, np.nan)
