"""One sandwich across quantiles that were fitted apart (Koenker and Bassett 1982).

Each estimate is, to first order, a sum of the rows' scores. The same rows serve every quantile, so
the estimates are correlated as those sums are, over the rows, clusters or waves of a series. Only
that correlation is measured here. Each quantile keeps the covariance that `summary` gives it.

That covariance is cautious. It counts a row whose sign differs between draws at its full variance,
though the estimate depends only on its mean sign. Differences between quantiles leave that part
out, since their tests would otherwise reject about half as often as they should.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from bqr_jax.data.dependence import Dependence
from bqr_jax.models.protocols import HasCalibration
from bqr_jax.results.calibration import (
    MOST_SKEW,
    Calibration,
    StudentT,
    fitted_values,
    of_coefficients,
)
from bqr_jax.results.record import Fit, once_per_fit

_SIMULATIONS = 10_000


class Across(NamedTuple):
    """The calibrated coefficients at several quantiles.

    The estimates at q and r have the covariance `influences[q].T @ influences[r]`, unless q is r.
    """

    margins: Sequence[StudentT]
    roots: Sequence[Float[np.ndarray, "p p"]]
    influences: Sequence[Float[np.ndarray, "unit p"]]
    shares: Sequence[float]
    most_degrees: float

    @classmethod
    def of(cls, fit: Fit, quantiles: Sequence[float]) -> "Across":
        each = [Calibration.of(fit, at) for at in quantiles]
        influences, shares = zip(*(_influences(fit, at) for at in quantiles), strict=True)
        return cls(
            [of_coefficients(fit, at) for at in quantiles],
            [one.root for one in each],
            influences,
            shares,
            min(min(one.most_degrees, one.cosines / 2) for one in each),
        )

    def covariance(self, terms: Sequence[int]) -> Float[np.ndarray, "quantile*k quantile*k"]:
        """Of these terms' coefficients, one quantile after another."""
        # A series has its own number of waves at each quantile, and the slowest ones are shared.
        units = max(map(len, self.influences))
        padded = [np.pad(x[:, terms], [(0, units - len(x)), (0, 0)]) for x in self.influences]
        own = [
            root[terms] @ root[terms].T - x.T @ x
            for root, x in zip(self.roots, padded, strict=True)
        ]
        return np.hstack(padded).T @ np.hstack(padded) + linalg.block_diag(*own)

    def for_differences(self, terms: Sequence[int]) -> Float[np.ndarray, "quantile*k quantile*k"]:
        """The same, without the part that is the draws' own."""
        roots = np.repeat(np.sqrt(self.shares), len(terms))
        return self.covariance(terms) * np.outer(roots, roots)

    def difference(self) -> StudentT:
        """Each coefficient at the first of two quantiles, less the same one at the second."""
        first, second = self.margins
        signs, terms = np.array([1, -1]), range(len(first.mean))
        errors = np.sqrt([max(signs @ self.for_differences([j]) @ signs, 0) for j in terms])
        # Welch and Satterthwaite's rule.
        noise = sum(each.error**4 / each.degrees for each in self.margins)
        degrees = np.minimum((first.error**2 + second.error**2) ** 2 / noise, self.most_degrees)
        skew = (first.skew * first.error**3 - second.skew * second.error**3) / errors**3
        return StudentT(first.mean - second.mean, errors, degrees, skew.clip(-MOST_SKEW, MOST_SKEW))

    def simulate(self) -> Float[np.ndarray, "quantile sample p"]:
        """Draws of each term's coefficients, with `summary`'s margins. Terms are drawn apart."""
        mean, error, degrees, skew = np.array(self.margins).swapaxes(0, 1)[:, :, None]
        half = np.random.default_rng(0).standard_normal((len(mean), _SIMULATIONS // 2))
        normals = []
        for term in range(mean.shape[-1]):
            sizes, axes = np.linalg.eigh(self.covariance([term]))
            normals.append(axes * np.sqrt(sizes.clip(0)) @ half / error[..., term])
        scores = special.stdtrit(degrees, special.ndtr(np.stack(normals, axis=-1)))
        scores = np.hstack([scores, -scores])
        return mean + scores * error * np.exp(np.maximum(np.sign(scores) * skew, 0))


@once_per_fit
def _influences(fit: Fit, quantile: float) -> tuple[Float[np.ndarray, "unit p"], float]:
    """Each independent unit's pull on the coefficients, scaled to their calibrated covariance.

    Also gives the share of the scores' variance that is not the draws' own.
    """
    model, calibration = cast(HasCalibration, fit.model), Calibration.of(fit, quantile)
    design, fitted = model.independent_units(), fitted_values(fit, quantile)
    (lower, upper), (left, right) = design.response, fit.model.rows.limits
    spreads = design.rows.matrix @ calibration.curvature_root
    widths = np.maximum(np.linalg.norm(spreads, axis=1), 1e-300)
    below = np.where(lower == upper, special.ndtr((fitted - upper) / widths), upper <= fitted)
    # A censored row that lies across the plane, or one whose quantile is cut off, has no sign.
    is_signed = ~((lower < fitted) & (fitted < upper)) & (left < fitted) & (fitted < right)
    signs, doubts = is_signed * (quantile - below), is_signed * below * (1 - below)

    if (pulls := model.redistributed_pulls(fit.draws(quantile))) is None:
        levers = np.linalg.solve(calibration.root, calibration.curvature_root) @ spreads.T
        whitened, noise = (signs * levers).T, (levers**2 @ (design.squared_weights * doubts)).sum()
    else:
        whitened, noise = np.linalg.solve(calibration.root, pulls.T).T, 0
    units, sizes, axes = np.linalg.svd(Dependence.of(design, signs).totals(whitened), False)
    orthonormal = (units * (sizes > 1e-8 * sizes[0])) @ axes
    return orthonormal @ calibration.root.T, 1 - noise / max(sizes @ sizes + noise, 1e-300)
