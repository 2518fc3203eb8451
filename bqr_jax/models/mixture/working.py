"""`laplace_mixture` as a model: its skew, its scores, and sampling weights."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist
from scipy import linalg, special

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import InputError
from bqr_jax.models.additive import tobit_limits
from bqr_jax.models.base import Draws
from bqr_jax.models.datasets import scalars
from bqr_jax.models.mixture import laplace, model, weighted
from bqr_jax.models.mixture.errors import Errors
from bqr_jax.models.mixture.families import ScaleMixture
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.options import LaplaceMixture
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior
from bqr_jax.models.mixture.regression import in_words
from bqr_jax.models.protocols import HasWorkingLikelihood
from bqr_jax.models.unconstrained import POSITIVE, Unknown
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.terms.base import Variables
from bqr_jax.terms.standardise import typical_size

_SHAPE, _SCALE_DRAWS = ("stick_weights", "atoms"), 32


class LaplaceMixtureRegression(ScaleMixture, HasWorkingLikelihood):
    """M1. In its Tobit form, a row at its limit counts by its probability.

    By its density, as in `tobit`, every such row under the limit would be an error of exactly zero,
    and a component of vanishing scale would make the likelihood infinite.
    """

    description = (
        "Each quantile is a linear function of the terms, fitted by itself. The errors mix "
        "asymmetric Laplace densities, so the data choose their tails (Kottas and Krnjajić). The "
        "likelihood is only a working one, so the draws are calibrated."
    )
    sides = 1
    update = laplace.update

    def __init__(self, options: LaplaceMixture, design: Design) -> None:
        if options.tobit:
            self.limits = tobit_limits(design, "The Tobit form", "leave `tobit` out")
            self.likelihood_kind = "Tobit mixture's working likelihood"
        if options.skew and design.sampling is not None:
            raise InputError(
                "With a `skew` the errors' density jumps at zero, and cannot be sampled under "
                "`sampling_weights`. Leave one of them out."
            )
        super().__init__(options, design)

    def has_assumed_shape(self) -> bool:
        return False

    def estimates_by_chains(self, chains: Draws) -> bool:
        """The chains lean towards the errors' peak, wherever the quantile lies."""
        return bool(self.limits) and self.problem.is_near_plateau(
            chains.coefficients, chains.quantile
        )

    def row_scales(self, chains: Draws) -> np.ndarray:
        """The harmonic mean of the components' scales, weighted by their density at the row."""
        fitted = self.terms({self.linear.name: chains.coefficients.mean(axis=0)}, self.rows)
        losses = check_loss(self.observed.value - fitted, chains.quantile)[:, None]
        some = np.linspace(0, len(chains.coefficients) - 1, _SCALE_DRAWS, dtype=int)
        total = np.zeros(len(fitted))
        for weights, atoms in zip(*(chains.variables[x][some] for x in _SHAPE), strict=True):
            total += (
                special.softmax(np.log(weights / atoms + 1e-300) - losses / atoms, 1) @ atoms**-1
            )
        return len(some) / total

    @property
    def base_words(self) -> str:
        rule = " at the median, and smaller by 4 q (1 - q) at the quantile q"
        skew = f". skew: {in_words([self.options.skew])}" if self.options.skew else ""
        return super().base_words + rule * (self.options.base_scale is None) + skew

    def default_components(self, options: Any, rows: float) -> int:
        return 24

    def typical_atom(self, quantile: float) -> float:
        return 2 * quantile * (1 - quantile) * self.unit

    def first_atoms(self, quantile: float, residuals: np.ndarray, rng: np.random.Generator) -> Any:
        losses = check_loss(residuals, quantile) + 1e-6
        typical = typical_size(losses)
        atoms = typical * rng.lognormal(0, 0.3, self.options.components)
        atoms[-1] += losses.max() / 10
        return atoms[None], np.array([self.options.base_shape * typical])

    @staticmethod
    def errors(draw: Mapping[str, Array], quantile: Array, *_: Any) -> Errors:
        return laplace.errors(quantile, *_components(draw), draw.get("skew", 1.0))

    def log_rows(self, lower: Array, upper: Array, quantile: float, at: MixtureParameters) -> Array:
        components, skew = (at.weights, at.atoms[..., None]), 1.0 if at.skew is None else at.skew
        return model.laplace_log_likelihood(lower, upper, quantile, *components, skew)

    def unknowns(self, quantile: float, rng: np.random.Generator, theta: np.ndarray) -> Any:
        skew = self.options.skew and Unknown(np.float64(1), POSITIVE, self._error)
        return super().unknowns(quantile, rng, theta)._replace(skew=skew)

    def log_prior(self, at: MixtureParameters, quantile: float) -> Array:
        own = 0 if at.skew is None else dist.Gamma(*astuple(self.options.skew)).log_prob(at.skew)
        return super().log_prior(at, quantile) + own

    def draw_prior(self, quantile: float, rng: np.random.Generator, count: int) -> Variables:
        variables = super().draw_prior(quantile, rng, count)
        if skew := self.options.skew:
            variables["skew"] = (), rng.gamma(skew.shape, 1 / skew.rate, count)
        return variables

    def posterior(self, quantile: float) -> MixturePosterior:
        skew = self.options.skew and np.array(astuple(self.options.skew))
        return super().posterior(quantile)._replace(skew=skew)

    def first_guess(self, quantile: float, rng: np.random.Generator) -> Gaussian:
        mean, factor = guess = super().first_guess(quantile, rng)
        if not self.options.skew:
            return guess
        return Gaussian(np.append(mean, 0), linalg.block_diag(factor, self._error))

    def position_variables(self, positions: np.ndarray) -> Variables:
        variables = self.linear.variables(positions[:, : len(self.design.terms)])
        return variables | scalars({"skew": np.exp(positions[:, -1])} if self.options.skew else {})

    def draw_posterior(self, quantile: float, chains: Chains) -> tuple[Variables, Variables]:
        if self.design.sampling is None:
            return super().draw_posterior(quantile, chains)
        from bqr_jax.sampling.samplers import persistent  # BlackJAX is slow to import.

        def watch(draws: tuple[np.ndarray, MixtureParameters]) -> np.ndarray:
            beta = self.linear.units.to_beta(draws[0])
            return np.hstack([beta, self.log_scale(Mixture.of(draws[1]))])

        plane = self.first_guess(quantile, chains.rng)
        guess = weighted.guess(plane, self._start(quantile, chains.rng, plane.mean))
        step = persistent.PersistentStep(weighted.logdensity, weighted.unpack)
        sampler = persistent.PersistentSampler(step, self.posterior(quantile), guess, watch, chains)
        (_, stats, (thetas, at)), thinning = driver.sample(sampler, chains)
        variables = self.linear.variables(thetas) | self.variables(Mixture.of(at))
        return variables, scalars(stats | thinning)

    @property
    def _error(self) -> float:
        """Roughly the posterior sd of the skew's logarithm."""
        return self.design.weights.sum() ** -0.5


def _components(draw: Mapping[str, Array]) -> tuple[Array, Array]:
    return draw["stick_weights"][None], draw["atoms"][None]
