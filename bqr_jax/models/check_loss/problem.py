"""Set a check-loss posterior up for the sampler: its priors, its arrays and where to start."""

from functools import cached_property

import jax
import numpy as np
from scipy.linalg import block_diag

from bqr_jax.data.design import Design
from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models import coefficient_prior
from bqr_jax.models.check_loss.options import CheckLossOptions
from bqr_jax.models.check_loss.target import Censored, Observed, Target, log_constant, logdensity
from bqr_jax.models.priors import InverseGamma
from bqr_jax.models.standardise import Standardised, least_squares, weighted_quantile
from bqr_jax.sampling.approximation import Gaussian, find_mode, heaviest_mode, match_gradients
from bqr_jax.sampling.runtime import in_blocks, pad

# The default prior on the scale is worth half an observation. Its loss is a small share of the
# response's spread, which is the same for every formula, unless the residuals are smaller still.
_WEAK_SHAPE, _SHARE_OF_SPREAD, _SHARE_OF_RESIDUAL = 0.5, 1e-3, 0.05


class Problem:
    """One design under one set of priors. With `clips`, censoring is Tobit's."""

    def __init__(
        self,
        options: CheckLossOptions,
        design: Design,
        *,
        clips: bool,
        units: Standardised | None = None,
    ) -> None:
        self.design, self.clips = design, clips
        self.has_own_prior = options.prior not in ("weak", "flat")
        self.units = units or Standardised.of(design)
        columns = coefficient_prior.Columns.of(design, self.units)
        self.prior, self.prior_words = coefficient_prior.resolve(options.prior, columns)
        self.scale = options.scale
        if self.scale is None:
            rate = min(_SHARE_OF_SPREAD * self.units.spread, _SHARE_OF_RESIDUAL * self.units.unit)
            self.scale = InverseGamma(_WEAK_SHAPE, rate) if self.prior.is_proper else "reference"
        self.is_observed = design.response.is_exact | clips

    @cached_property
    def value(self) -> np.ndarray:
        return self.units.residual(self.design.response.value)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """What the fitted values are clipped to."""
        left, right = self.design.rows.limits
        if not self.clips:
            left, right = np.full_like(left, -np.inf), np.full_like(right, np.inf)
        return self.units.residual(left), self.units.residual(right)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.design.response
        return self.units.residual(lower), self.units.residual(upper)

    def target(self, quantile: float) -> Target:
        matrix, weights, seen = self.units.matrix.T, self.design.weights, self.is_observed
        left, right = (pad(limit) if np.isfinite(limit).any() else None for limit in self.limits)
        observed = Observed(
            pad(matrix[:, seen]), pad(self.value[seen]), pad(weights[seen]), left, right
        )
        lower, upper = (bound[~seen] for bound in self.bounds)
        censored = Censored(pad(matrix[:, ~seen]), pad(lower), pad(upper, 1), pad(weights[~seen]))
        scale, unit = self.scale, self.units.unit
        return Target(
            quantile=quantile,
            observed=jax.tree.map(in_blocks, observed),
            censored=None if seen.all() else censored,
            num_observed=float(weights[seen].sum()),
            prior=self.prior.on_theta(self.units),
            fixed_scale=scale / unit if isinstance(scale, float) else None,
            scale_shape=scale.shape if isinstance(scale, InverseGamma) else 0.0,
            scale_rate=scale.rate / unit if isinstance(scale, InverseGamma) else 0.0,
        )

    def log_constant(self, target: Target) -> float:
        """Added to `logdensity`, gives a function whose integral is the marginal likelihood."""
        log_jacobian = np.log(np.diag(self.units.jacobian)).sum()
        return log_constant(target, self.units.unit) + self.prior.log_constant() + log_jacobian

    def approximate(self, target: Target, rng: np.random.Generator) -> Gaussian:
        """Find the main mode, and a Gaussian that fits around it."""
        quantile, weights = target.quantile, self.design.weights
        starts = self._starts(target)
        if target.samples_scale:
            log_scales = np.log([self.mean_loss(start, quantile) for start in starts])
            starts = np.column_stack([starts, log_scales])
        data = jax.device_put(target)
        mode = find_mode(logdensity, starts, data)
        scale = self.mean_loss(mode[: len(self.design.terms)], quantile)
        # Large-sample widths of the estimate and of the posterior, were the errors as modelled.
        unit_width = scale / np.sqrt(quantile * (1 - quantile))
        noise = unit_width / np.sqrt(len(weights))
        width = unit_width * np.sqrt((target.fixed_scale or scale) / scale / weights.sum())
        widths = np.full(len(mode), width)
        widths[len(self.design.terms) :] = 1 / np.sqrt(weights.sum())
        guess = Gaussian(mode, np.diag(widths))
        if self.clips and width < noise / 2:
            # A low fixed scale or heavy weights deepen the loss's ripples into separate modes.
            return heaviest_mode(logdensity, guess, 3 * noise, data, rng)
        return match_gradients(logdensity, guess, data, rng)

    def with_scale(self, target: Target, guess: Gaussian) -> Gaussian:
        """Extend a Gaussian of the coefficients by the log of a scale that was integrated out."""
        shape = target.scale_shape + target.num_observed
        rate = target.scale_rate + target.num_observed * self.mean_loss(guess.mean, target.quantile)
        mean = np.append(guess.mean, np.log(rate / shape))
        return Gaussian(mean, block_diag(guess.factor, shape**-0.5))

    def mean_loss(self, theta: np.ndarray, quantile: float) -> float:
        """The scale that suits these coefficients."""
        return max(np.average(self.row_losses(theta, quantile), weights=self.design.weights), 1e-6)

    def row_losses(self, theta: np.ndarray, quantile: float) -> np.ndarray:
        """Each row's check loss, taking the censored rows of `laplace` at face value."""
        return check_loss(self.value - np.clip(self.units.matrix @ theta, *self.limits), quantile)

    def pilot(self, quantile: float, theta: np.ndarray | None = None) -> np.ndarray:
        """A plane, by default the rough median, moved up or down to the quantile."""
        matrix, weights = self.units.matrix, self.design.weights
        theta = np.zeros(matrix.shape[1]) if theta is None else theta
        shift = weighted_quantile(self.value - matrix @ theta, quantile, weights)
        return theta + shift * np.average(matrix, axis=0, weights=weights)

    def _starts(self, target: Target) -> np.ndarray:
        """The pilot, and wherever else a mode may be."""
        starts = [self.pilot(target.quantile)]
        if self.has_own_prior:
            # A large scale can explain the data away, if they conflict with the prior.
            starts.append(np.linalg.solve(target.prior.matrix, target.prior.shift))
        if self.clips:
            seen = self.design.weights * self.design.response.is_exact
            through_seen = least_squares(self.units.matrix, self.value, seen)
            starts += [0 * through_seen, through_seen, self.pilot(target.quantile, through_seen)]
        return np.array(starts)
