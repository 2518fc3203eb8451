"""`polya_tree` as a model: its variables, predictions and likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from bqr_jax import distributions
from bqr_jax.data.design import Design, Rows
from bqr_jax.models import misfit
from bqr_jax.models.all_quantiles import WATCHED, AllQuantilesModel
from bqr_jax.models.base import Draws
from bqr_jax.models.datasets import Groups, values_of
from bqr_jax.models.polya_tree import model, sampler, tree, warnings
from bqr_jax.models.polya_tree.model import TreeParameters, TreeUnknowns
from bqr_jax.models.polya_tree.options import PolyaTree
from bqr_jax.models.polya_tree.problem import TreeProblem
from bqr_jax.models.protocols import Advice, HasCoefficients, HasErrors, HasScaleTerms, Reach
from bqr_jax.models.response import ErrorDraws, LocationScale, PerDrawAndRow
from bqr_jax.models.unconstrained import POSITIVE, UNIT, Unconstrained, Unknown, unconstrain
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import pad
from bqr_jax.terms.base import Variables
from bqr_jax.terms.linear import COEFFICIENTS

_PARTS = ("location", "scale")
_ADVICE = misfit.Remedies(
    collapse="give the scale fewer terms.",
    trend='For the spread, see that the scale has that term, and anchor="average". Or compare a '
    'fit by "joint_planes", whose errors can change shape.',
)


class TreeDraws(NamedTuple):
    """Draws of the parameters. `location` and `gamma` are zero at any term that they lack."""

    location: Float[np.ndarray, "sample term"]
    gamma: Float[np.ndarray, "sample term"]
    sigma: Float[np.ndarray, " sample"]
    tree: Float[np.ndarray, "sample cell"]
    mean_tree: Float[np.ndarray, "sample cell"] | None

    @property
    def reported(self) -> Float[np.ndarray, "sample cell"]:
        """The tree that quantiles are read from."""
        return self.tree if self.mean_tree is None else self.mean_tree


class PolyaTreeRegression(AllQuantilesModel, HasCoefficients, HasErrors, HasScaleTerms):
    """Every quantile's coefficients are `location + gamma * Q(quantile)`, by equation 3."""

    misfit_advice = (
        "Check the units of `sigma` and any priors, and add terms if the quantiles may be curved. "
        'Otherwise use that model, or "joint_planes", whose errors can change shape.'
    )
    description = (
        "The terms move the response's location and its scale. The errors have any shape, learnt "
        "by a Pólya tree, and every quantile follows from them (Liu and Daniels)."
    )

    def __init__(self, options: PolyaTree, design: Design) -> None:
        self.problem = problem = TreeProblem(options, design)
        full = replace(options, depth=problem.depth, smooth=problem.is_smooth, sigma=problem.sigma)
        super().__init__(replace(full, precision=problem.precision), design)
        self.edges = tree.stored_edges(problem.depth)
        self.names = dict(zip(_PARTS, (problem.location.terms, problem.scale.terms), strict=True))
        self.shape_size = len(self.edges)

    @property
    def priors(self) -> str:
        problem, options, words = self.problem, self.options, list(self.problem.words)
        for i, terms in enumerate((self.names["location"], self.names["scale"][1:])):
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
            + gamma * bool(self.error_covariates())
            + f"sigma: Gamma({options.sigma.shape:.4g}, {options.sigma.rate:.4g}). precision: "
            f"Gamma({options.precision.shape:.4g}, {options.precision.rate:.4g}), at depth "
            f"{options.depth}."
        )

    @property
    def has_proper_prior(self) -> bool:
        return all(prior.is_proper for prior in self.problem.priors)

    @property
    def coords(self) -> dict[str, Any]:
        own = {f"{part}_term": names for part, names in self.names.items()}
        return self.terms.coords | own | {"cell": self.edges[1:]}

    def error_covariates(self) -> list[str]:
        return self.names["scale"][1:]

    def advice(self) -> Advice:
        return Advice(
            region="the scale is positive in every draw",
            outside="Stay nearer the fitted rows, or give the scale fewer terms after a |.",
            tails="Here that is a normal one, which may be far too light.",
        )

    def log_density(self, quantile: float) -> Unconstrained:
        problem, guess, weights = self.problem, self.problem.guess(), self.design.weights
        widths, start = np.linalg.norm(guess.factor, axis=1), np.exp(guess.mean[-2:])
        factor = problem.jacobian @ guess.first(len(guess.mean) - 2).factor
        hidden = int(weights @ ~self.observed.is_exact)
        unknowns = TreeUnknowns(
            Unknown(problem.to_coefficients(guess.mean), spread=factor),
            Unknown(problem.units.unit * start[0], POSITIVE, widths[-2]),
            Unknown(start[1], POSITIVE, widths[-1]),
            Unknown(np.full(hidden, 0.5), UNIT, 1.8),
        )

        def log_joint(at: TreeUnknowns) -> Array:
            rows = problem.location.rows.matrix, problem.slopes, self.observed, weights
            likelihood = model.log_likelihood(at, *rows, problem.depth, problem.is_smooth)
            return model.log_prior(at, problem.prior) + likelihood

        def to_variables(at: TreeUnknowns) -> Variables:
            drawn = sampler.given_unknowns(problem, at._replace(places=pad(at.places, 0.5)))
            return self.with_quantile(self._variables(drawn), quantile)

        return unconstrain(log_joint, unknowns, to_variables)

    def draw_posterior(self, chains: Chains) -> tuple[Variables, dict[str, np.ndarray]]:
        def watch(parameters: TreeParameters) -> np.ndarray:
            """A term that only the scale has is zero at the median, and is left out there."""
            whole = self.whole(values_of(self._variables(parameters)))
            coefficients = self.at_quantiles(whole, WATCHED)
            return coefficients[:, coefficients.any(axis=0)]

        parameters, stats = sampler.from_posterior(self.problem, chains, watch)
        return self._variables(parameters) | self._indicators(parameters), stats

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        parameters = sampler.from_prior(self.problem, rng, count)
        return self._variables(parameters) | self._indicators(parameters)

    def whole(self, variables: Mapping[str, np.ndarray]) -> TreeDraws:
        location, gamma = (
            variables[name] @ np.equal.outer(self.names[part], self.design.terms)
            for name, part in zip(("location", "gamma"), _PARTS, strict=True)
        )
        trees = variables["tree"], variables.get("mean_tree")
        return TreeDraws(location, gamma, variables["sigma"], *trees)

    def at_quantiles(self, whole: TreeDraws, quantiles: Sequence[float]) -> np.ndarray:
        levels = np.tile(quantiles, (len(whole.sigma), 1))
        errors = ErrorDraws(_errors, {"tree": whole.reported}, (self.edges,), 8)("icdf", levels)
        errors = np.where(levels == 0.5, 0, whole.sigma[:, None] * errors)
        return whole.location[:, None] + errors[..., None] * whole.gamma[:, None]

    def response(self, draws: Draws, rows: Rows) -> LocationScale:
        whole = draws.whole()
        errors = ErrorDraws(_errors, {"tree": whole.reported}, (self.edges,))
        scales = whole.sigma[:, None] * whole.gamma @ rows.matrix.T
        scales[scales <= 0] = np.nan
        return LocationScale(whole.location @ rows.matrix.T, errors, rows.limits, scales)

    def log_likelihood(self, draws: Draws, part: slice) -> PerDrawAndRow:
        """Given the drawn tree. The mean tree has seen each row, and cannot leave one out."""
        drawn = draws.whole()._replace(mean_tree=None)
        return super().log_likelihood(draws._replace(whole=lambda: drawn), part)

    def reach(self, draws: Draws, rows: Rows) -> Reach:
        crossing = (draws.whole().gamma @ rows.matrix.T <= 0).mean(axis=0)
        return Reach(crossing > 0, crossing)

    def inclusion_probabilities(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        return {
            f"p_{part}": posterior[f"in_{part}"]
            .mean(["chain", "draw"])
            .reindex({f"{part}_term": self.design.terms}, fill_value=0)
            .values
            for part in _PARTS
            if f"in_{part}" in posterior
        }

    def warnings(self, posterior: xr.Dataset) -> list[str]:
        spikes = list(warnings.copies(self.problem, posterior["precision"].values))
        general = misfit.warnings(self.design, posterior[COEFFICIENTS], _ADVICE)
        return [*(spikes or warnings.ties(self.problem)), *general]

    def diagnosed(self, groups: Groups) -> xr.Dataset:
        """The coefficients. At the median they are `location`, and zero for the other terms."""
        judged = self.probed(groups).drop_sel(quantile=0.5).to_dataset()
        return judged.assign(location=groups["posterior"]["location"])

    def _variables(self, parameters: TreeParameters) -> Variables:
        location, slopes = np.split(parameters.coefficients, [self.problem.size], axis=1)
        variables: Variables = {
            "location": (("location_term",), location),
            "gamma": (("scale_term",), np.column_stack([1 - slopes @ self.problem.anchor, slopes])),
            "sigma": ((), parameters.sigma),
            "precision": ((), parameters.precision),
            "tree": (("cell",), parameters.tree),
        }
        if parameters.mean_tree is not None:
            variables["mean_tree"] = ("cell",), parameters.mean_tree
        return variables

    def _indicators(self, parameters: TreeParameters) -> Variables:
        indicators = np.insert(parameters.is_included, self.problem.size, True, axis=1)
        by_part = np.split(indicators.astype(np.int8), [self.problem.size], axis=1)
        return {
            f"in_{part}": ((f"{part}_term",), values)
            for part, values, chances in zip(_PARTS, by_part, self.problem.inclusions, strict=True)
            if (chances < 1).any()
        }


def _errors(draw: Mapping[str, Array], edges: Array) -> distributions.PolyaTree:
    """One draw's tree, about a standard normal."""
    return distributions.PolyaTree(draw["tree"], edges=edges, validate_args=False)
