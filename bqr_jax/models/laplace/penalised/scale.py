"""The scale of each row at which the posterior is about as wide as its estimate is uncertain.

That is tau (1 - tau) / f_i, for the density f_i of the row's response at its quantile. At the
likelihood's own scale, which is far smaller in a tail, noise is taken for bends and for differences
between groups. Fasiolo and others (2021) also let the scale follow the rows, in qgam.

Short chains fit the median, then the log sizes of its residuals on the same terms, and then the
median again. The residuals are those of the draws, which unlike the mean's are not overfitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bqr_jax.models.laplace.penalised import censoring
from bqr_jax.models.laplace.penalised.model import PenalisedParameters, PenalisedPosterior
from bqr_jax.models.laplace.penalised.sweep import errors_between, sweep
from bqr_jax.models.laplace.scale import sparsity_scale
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import stacked
from bqr_jax.terms.standardise import weighted_quantile

_BURN_IN, _DRAWS, _THINNING = 100, 25, 4
# The log size of an error is best known at about this quantile, where this scale suits it.
_SIZE_QUANTILE, _SIZE_SCALE = 0.75, 0.45
# The prior sd of all that the straight terms add to a log spread, and the most that it can be.
_STRAIGHT_SD, MOST_LOG_SPREAD = 0.7, 3.0
# In the response's sd. On a point mass the suited scale is zero, where no chain could move.
_SMALLEST = 1e-6
_MOST_ROUNDS = 6


class Pilot(NamedTuple):
    """Each row's median and relative spread, some draws' residuals over that, and the last draw.

    `blur` is the fitted values' total variance over the scale. Times the residuals' density at
    zero, which is `1 / (4 s)` for the suited scale s, that is the sum of the leverages.
    """

    medians: Float[np.ndarray, " n"]
    spreads: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, "sample n"]
    weights: Float[np.ndarray, " n"]
    blur: float
    last: PenalisedParameters

    @classmethod
    def of(cls, median: PenalisedPosterior, start: Callable, rng: np.random.Generator) -> "Pilot":
        pilot = cls._of_median(median, start(rng), rng)
        for _ in range(_MOST_ROUNDS):
            # An outlier or a long tail inflates the likelihood's own scale, which blurs the fit.
            if (suited := max(pilot._sparsity_scale(0.5), _SMALLEST)) > pilot.last.scale / 2:
                break
            median = median._replace(fixed_scale=np.float64(suited))
            pilot = cls._of_median(median, pilot.last, rng)
        sizes = np.log(np.mean(pilot.errors**2, axis=0) + _SMALLEST**2) / 2
        spreads = np.exp(_log_spreads(median, sizes, start(rng), rng))
        return cls._of_median(median._replace(spreads=spreads), pilot.last, rng)

    @classmethod
    def _of_median(
        cls, target: PenalisedPosterior, start: PenalisedParameters, rng: np.random.Generator
    ) -> "Pilot":
        last, draws = _run(target, start, rng)
        errors = np.array([residuals(draw, target, rng) for draw in draws]) / target.spreads
        fitted = np.array([target.fitted(draw) for draw in draws])
        if target.upper is not None:
            bounds = tuple((x - fitted) / target.spreads for x in (target.lower, target.upper))
            errors = censoring.redraw(errors, bounds, target.weights, rng)
        blur = (fitted / target.spreads).var(axis=0, ddof=1) @ target.weights / last.scale
        return cls(fitted.mean(axis=0), target.spreads, errors, target.weights, blur, last)

    def scaled(self, target: PenalisedPosterior) -> PenalisedPosterior:
        parameters = self.blur / (4 * self._sparsity_scale(0.5))
        scale = lowered(self._sparsity_scale(target.quantile), target, parameters)
        return target._replace(spreads=self.spreads, fixed_scale=scale)

    def are_below(self, target: PenalisedPosterior) -> Float[np.ndarray, " n"]:
        """The chance that each row lies below the quantile."""
        real = self.errors[:, self.weights > 0]
        return (self.errors < np.quantile(real, target.quantile)).mean(axis=0)

    def with_bounds(self, target: PenalisedPosterior) -> PenalisedPosterior:
        return censoring.with_matched_bounds(target, self.medians, self.errors)

    def start(self, at: PenalisedParameters) -> PenalisedParameters:
        return at._replace(theta=self.last.theta, effects=self.last.effects)

    def _sparsity_scale(self, quantile: float) -> float:
        weights, count = np.broadcast_to(self.weights, self.errors.shape), (self.weights > 0).sum()
        count = min(count, self.weights.sum())
        return sparsity_scale(self.errors.ravel(), weights.ravel(), quantile, count)


def lowered(scale: float, target: PenalisedPosterior, parameters: float) -> np.float64:
    """With few rows beyond the quantile for each effective parameter, the scale is lowered.

    The posterior would otherwise have a long tail outwards, and its mean would follow it.
    """
    beyond = min(target.quantile, 1 - target.quantile) * target.weights.sum()
    return np.float64(max(scale * beyond / (beyond + min(parameters, 3 * beyond)), _SMALLEST))


def residuals(
    at: PenalisedParameters, target: PenalisedPosterior, rng: np.random.Generator
) -> np.ndarray:
    """Those of censored rows are drawn."""
    fitted = target.fitted(at)
    if target.upper is None:
        return target.lower - fitted
    ends = target.lower - fitted, target.upper - fitted
    uniforms = rng.uniform(size=(2, len(fitted)))
    return errors_between(uniforms, *ends, at.scale * target.spreads, target.quantile)


def some_draws(draws: PenalisedParameters, count: int) -> list[PenalisedParameters]:
    places = range(0, len(draws.theta), max(1, len(draws.theta) // count))
    return [jax.tree.map(lambda each, place=place: each[place], draws) for place in places]


def _log_spreads(
    median: PenalisedPosterior,
    sizes: np.ndarray,
    start: PenalisedParameters,
    rng: np.random.Generator,
) -> Float[np.ndarray, " n"]:
    """The arrays keep their shapes, so that the same compiled sweep serves."""
    prior, shares = median.prior, median.weights / median.weights.sum()
    sizes = sizes - weighted_quantile(sizes, _SIZE_QUANTILE, shares)
    is_straight = prior.blocks.sum(axis=0) == 0
    widths = _STRAIGHT_SD / np.sqrt(max(is_straight.sum(), 1) * median.matrix**2 @ shares)
    target = median._replace(
        quantile=np.float64(_SIZE_QUANTILE),
        lower=sizes,
        upper=None if median.upper is None else sizes,
        fixed_scale=np.float64(_SIZE_SCALE),
        prior=prior._replace(
            widths=np.where(is_straight, widths, 1), scales=0 * prior.scales + 0.5
        ),
        factors=tuple(
            x._replace(scale=np.float64(0.2), is_fixed=np.False_) for x in median.factors
        ),
    )
    logs = np.mean([target.fitted(draw) for draw in _run(target, start, rng)[1]], axis=0)
    return np.clip(logs - shares @ logs, -MOST_LOG_SPREAD, MOST_LOG_SPREAD)


def _run(
    target: PenalisedPosterior, start: PenalisedParameters, rng: np.random.Generator
) -> tuple[PenalisedParameters, list[PenalisedParameters]]:
    chain, count = Chains(1, rng, Progress(0, show=False)), _BURN_IN // _THINNING + _DRAWS
    last, (draws, _) = chain.run(sweep, stacked([start]), target, count, _THINNING, per_thread=1)
    kept = jax.tree.map(lambda each: each[0, -_DRAWS:], draws)
    return jax.tree.map(lambda each: each[0], last), some_draws(kept, _DRAWS)
