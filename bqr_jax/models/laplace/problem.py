"""Set a check-loss posterior up for the sampler: its priors, its arrays and where to start."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np

from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.models.laplace.folded import MOST_UNFOLDED, Folded, are_paired, fold
from bqr_jax.models.laplace.model import ScalePrior
from bqr_jax.models.laplace.posterior import Censored, CheckLossPosterior, Clipped, logdensity
from bqr_jax.priors import InverseGamma
from bqr_jax.sampling import devices
from bqr_jax.sampling.approximation import Gaussian, find_mode, heaviest_mode, match_gradients
from bqr_jax.sampling.runtime import in_blocks, pad, padded_length, resident
from bqr_jax.terms.coefficient_prior import CoefficientPrior
from bqr_jax.terms.linear import LinearTerm
from bqr_jax.terms.standardise import Standardised, least_squares, weighted_quantile

# The default prior on the scale is worth half an observation. Its loss is a small share of the
# response's spread, which is the same for every formula, unless the residuals are smaller still.
WEAK_SHAPE, _SHARE_OF_SPREAD, _SHARE_OF_RESIDUAL = 0.5, 1e-3, 0.05
# Of the rows within the limits that bear on any one direction, those beyond the quantile.
_FEWEST_BEYOND = 5


def weak_scale(units: Standardised) -> tuple[float, float]:
    """The shape and rate of the default prior on the scale."""
    least = units.matrix.__array_namespace__().minimum
    return WEAK_SHAPE, least(_SHARE_OF_SPREAD * units.spread, _SHARE_OF_RESIDUAL * units.unit)


def lane_length(rows: int, *, is_skipped: bool) -> int:
    """Lanes are padded more coarsely than a lone fit, so that more of them share a program.

    There are only three lengths if the sampler skips padding, and on a GPU, which compiles slowly.
    """
    if is_skipped or not devices.is_cpu():
        return 128 if rows <= 128 else 512 if rows <= 512 else MOST_UNFOLDED
    return padded_length(rows, 128)


class CheckLossProblem:
    """A linear term and a prior on the scale. With `clips`, censoring is Tobit's."""

    def __init__(self, term: LinearTerm, scale: ScalePrior | None, *, clips: bool) -> None:
        self.term, self.design, self.clips, self._scale = term, term.design, clips, scale
        self.has_own_prior = term.given not in ("weak", "flat")
        self.is_observed = self.design.response.is_exact | clips

    @property
    def units(self) -> Standardised:
        return self.term.units

    @cached_property
    def scale(self) -> ScalePrior:
        if self._scale is not None or not self.term.has_proper_prior:
            return self._scale or "reference"
        return InverseGamma(*weak_scale(self.units))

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

    @cached_property
    def prior(self) -> CoefficientPrior:
        return self.term.prior.on_theta(self.units)

    def is_near_plateau(self, coefficients: np.ndarray, quantile: float) -> bool:
        """Whether few rows hold a Tobit plane off the limits, as the chains' mean has it."""
        matrix, (left, right), weights = self.units.matrix, self.limits, self.design.weights
        fitted = matrix @ self.units.to_theta(coefficients.mean(axis=0))
        rows = np.linalg.eigvalsh(
            (matrix.T * weights * (left < fitted) * (fitted < right)) @ matrix
        )
        return rows[0] < min(_FEWEST_BEYOND / (quantile * (1 - quantile)), weights.sum() / 4)

    def posterior(
        self, quantile: float, around: Gaussian | None = None, step: int = 64
    ) -> CheckLossPosterior:
        """Many rows cost less near `around`. Rows are padded by a `step` of at least this."""
        padded, weights = partial(pad, least_step=step), self.design.weights
        seen, censored = self.is_observed, None
        if not seen.all():
            lower, upper = (bound[~seen] for bound in self.bounds)
            matrix = padded(self.units.matrix[~seen].T)
            censored = Censored(matrix, padded(lower), padded(upper, 1), padded(weights[~seen]))
        observed = self._clipped(padded) if self.clips else self._folded(padded, quantile, around)
        scale, unit = self.scale, self.units.unit
        return CheckLossPosterior(
            quantile=quantile,
            observed=observed,
            censored=censored,
            num_observed=float(weights[seen].sum()),
            prior=self.prior,
            fixed_scale=scale / unit if isinstance(scale, float) else None,
            scale_shape=scale.shape if isinstance(scale, InverseGamma) else 0.0,
            scale_rate=scale.rate / unit if isinstance(scale, InverseGamma) else 0.0,
        )

    def in_lane(self, quantile: float) -> CheckLossPosterior:
        """The posterior, laid out for a batch to score thousands of proposals at once."""
        is_skipped = not self.clips and are_paired(len(self.design.terms))
        step = lane_length(len(self.value), is_skipped=is_skipped)
        return self.posterior(quantile, step=step).in_lane()

    def _clipped(self, padded: Callable) -> Clipped:
        limits = (limit if np.isfinite(limit).any() else None for limit in self.limits)
        rows = Clipped(self.units.matrix.T, self.value, self.design.weights, *limits)
        return jax.tree.map(lambda each: in_blocks(padded(each)), rows)

    def _folded(self, padded: Callable, quantile: float, around: Gaussian | None) -> Folded:
        size, seen = len(self.design.terms), self.is_observed
        rows = np.vstack([self.units.matrix.T, self.value]) * (self.design.weights / 2)
        rows = padded(rows if seen.all() else rows[:, seen])
        if around is None or rows.shape[1] <= MOST_UNFOLDED:
            return fold(rows, quantile, None)
        # The last coordinate may be the scale.
        factor = np.linalg.qr(around.factor[:size].T).R.T
        return fold(rows, quantile, Gaussian(around.mean[:size], factor))

    def log_constant(self, target: CheckLossPosterior) -> float:
        """Added to `logdensity`, gives a function whose integral is the marginal likelihood."""
        log_jacobian = np.log(np.diag(self.units.jacobian)).sum()
        return target.log_constant(self.units.unit) + self.term.prior.log_constant() + log_jacobian

    def approximate(self, target: CheckLossPosterior, rng: np.random.Generator) -> Gaussian:
        """Find the main mode, and a Gaussian that fits around it."""
        data = resident(target)
        guess, noise = self._around(find_mode(logdensity, self._starts(target), data), target)
        if self.clips and guess.factor[0, 0] < noise / 2:
            # A low fixed scale or heavy weights deepen the loss's ripples into separate modes.
            return heaviest_mode(logdensity, guess, 3 * noise, data, rng)
        return match_gradients(logdensity, guess, data, rng)

    def guess(self, target: CheckLossPosterior, rng: np.random.Generator) -> Gaussian:
        """A Gaussian some widths from the main mode. Under a weak prior, it takes no search."""
        if self.has_own_prior:
            return self.approximate(self.posterior(target.quantile), rng)
        starts, size = self._starts(target), len(self.design.terms)
        losses = [self.mean_loss(start[:size], target.quantile) for start in starts]
        return self._around(starts[np.argmin(losses)], target)[0]

    def _around(self, mode: np.ndarray, target: CheckLossPosterior) -> tuple[Gaussian, float]:
        quantile, weights = target.quantile, self.design.weights
        scale = self.mean_loss(mode[: len(self.design.terms)], quantile)
        # Large-sample widths of the estimate and of the posterior, were the errors as modelled.
        unit_width = scale / np.sqrt(quantile * (1 - quantile))
        noise = unit_width / np.sqrt(len(weights))
        width = unit_width * np.sqrt((target.fixed_scale or scale) / scale / weights.sum())
        widths = np.full(len(mode), width)
        widths[len(self.design.terms) :] = 1 / np.sqrt(weights.sum())
        return Gaussian(mode, np.diag(widths)), noise

    def likely_scale(self, position: np.ndarray, quantile: float) -> float:
        """The position's own last coordinate if it has a scale, or else its mean loss."""
        is_sampled = len(position) > len(self.design.terms)
        return np.exp(position[-1]) if is_sampled else self.mean_loss(position, quantile)

    def mean_loss(self, theta: np.ndarray, quantile: float) -> float:
        """The scale that suits these coefficients, taking censored rows at face value."""
        residuals = self.value - np.clip(self.units.matrix @ theta, *self.limits)
        return max(np.average(check_loss(residuals, quantile), weights=self.design.weights), 1e-6)

    def pilot(self, quantile: float, theta: np.ndarray | None = None) -> np.ndarray:
        """A plane, by default the rough median, moved up or down to the quantile."""
        matrix, weights = self.units.matrix, self.design.weights
        theta = np.zeros(matrix.shape[1]) if theta is None else theta
        shift = weighted_quantile(self.value - matrix @ theta, quantile, weights)
        return theta + shift * np.average(matrix, axis=0, weights=weights)

    def _starts(self, target: CheckLossPosterior) -> np.ndarray:
        """The pilot, and wherever else a mode may be."""
        starts = [self.pilot(target.quantile)]
        if self.has_own_prior:
            # A large scale can explain the data away, if they conflict with the prior.
            starts.append(np.linalg.solve(target.prior.matrix, target.prior.shift))
        if self.clips:
            seen = self.design.weights * self.design.response.is_exact
            through_seen = least_squares(self.units.matrix, self.value, seen)
            starts += [0 * through_seen, through_seen, self.pilot(target.quantile, through_seen)]
        if target.samples_scale:
            starts = [np.append(x, np.log(self.mean_loss(x, target.quantile))) for x in starts]
        return np.array(starts)
