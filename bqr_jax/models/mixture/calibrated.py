"""`laplace_mixture` as a model: its skew, its sandwich, and sampling weights."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist
from scipy import linalg

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.errors import InputError
from bqr_jax.models.additive import QuantileFit, tobit_limits
from bqr_jax.models.check_loss.calibration import Calibrated, of_new_run
from bqr_jax.models.check_loss.sandwich import Sandwich, sandwich
from bqr_jax.models.check_loss.warnings import at_level
from bqr_jax.models.datasets import scalars, values_of
from bqr_jax.models.mixture import laplace, model, weighted
from bqr_jax.models.mixture.errors import Errors
from bqr_jax.models.mixture.families import ScaleMixture
from bqr_jax.models.mixture.model import MixtureParameters
from bqr_jax.models.mixture.options import LaplaceMixture
from bqr_jax.models.mixture.posterior import Mixture, MixturePosterior
from bqr_jax.models.mixture.regression import in_words
from bqr_jax.models.protocols import HasCalibration
from bqr_jax.models.unconstrained import POSITIVE, Unknown
from bqr_jax.sampling import driver
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.runtime import map_draws, pad
from bqr_jax.terms.base import Variables
from bqr_jax.terms.standardise import typical_size


class LaplaceMixtureRegression(ScaleMixture, HasCalibration):
    """M1. In its Tobit form, a row at its limit counts by its probability.

    By its density, as in `tobit`, every such row under the limit would be an error of exactly zero,
    and a component of vanishing scale would make the likelihood infinite.
    """

    description = (
        "Each quantile is a linear function of the terms, fitted by itself. The errors mix "
        "asymmetric Laplace densities, so the data choose their tails (Kottas and Krnjajić). The "
        "likelihood is only a working one, so the raw posterior's intervals need calibration."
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

    def sample_at(self, quantile: float, chains: Chains) -> QuantileFit:
        fit = super().sample_at(quantile, chains)
        draws = values_of(fit.posterior)
        thetas = self.linear.units.to_theta(draws[self.linear.name])
        if self.options.skew:
            # The density's jump makes the posterior narrower than any curvature would, so there is
            # no sandwich, and it does not mend the bias. The answer is then the check loss's own.
            answer = of_new_run(self.problem, quantile, chains)
            fit = fit._replace(warnings=[*fit.warnings, *at_level(quantile, answer.warning)])
        else:
            answer = Calibrated(None, self._sandwich(quantile, thetas, draws))
        return fit._replace(calibration=answer.variables(self.problem, quantile, thetas))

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

    def _sandwich(self, quantile: float, thetas: np.ndarray, draws: Mapping[str, Any]) -> Sandwich:
        problem, weights, atoms = self.problem, draws["stick_weights"], draws["atoms"] / self.unit
        each = {"stick_weights": weights, "atoms": atoms, "theta": thetas}
        rows = jax.tree.map(pad, (problem.units.matrix.T, problem.bounds, problem.limits))

        def scores(some: np.ndarray) -> np.ndarray:
            chosen = {name: values[some] for name, values in each.items()}
            return map_draws(_scores, chosen, quantile, *rows)[:, None, : len(problem.value)]

        # At zero, each component counts by its density there.
        scales = (weights / atoms).sum(axis=1) / (weights / atoms**2).sum(axis=1)
        return sandwich(problem, quantile, thetas, scores, np.median(scales))


def _components(draw: Mapping[str, Array]) -> tuple[Array, Array]:
    return draw["stick_weights"][None], draw["atoms"][None]


def _scores(
    draw: Mapping[str, Array], quantile: float, matrix: Array, bounds: tuple, limits: tuple
) -> Float[Array, " n"]:
    """The slope of each row's log likelihood in its fitted value."""
    weights, atoms = _components(draw)

    def total(fitted: Array) -> Array:
        lower, upper = (bound - jnp.clip(fitted, *limits) for bound in bounds)
        return model.laplace_log_likelihood(lower, upper, quantile, weights, atoms[..., None]).sum()

    return jax.grad(total)(draw["theta"] @ matrix)
