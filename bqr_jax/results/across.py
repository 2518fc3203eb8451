"""One sandwich across quantiles that were fitted apart (Koenker and Bassett 1982).

Each estimate is, to first order, a sum of the rows' scores. The same rows serve every quantile, so
the estimates are correlated as those sums are, over the rows, clusters or waves of a series. Only
that correlation is measured here. Each quantile keeps the covariance that `summary` gives it.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from bqr_jax.data.dependence import Dependence
from bqr_jax.models.protocols import HasCalibration
from bqr_jax.results.calibration import Calibration, StudentT, fitted_values
from bqr_jax.results.record import Fit, once_per_fit

_SIMULATIONS = 10_000


class Across(NamedTuple):
    """The calibrated coefficients at several quantiles.

    The estimates at q and r have the covariance `influences[q].T @ influences[r]`, unless q is r.
    """

    margins: Sequence[StudentT]
    roots: Sequence[Float[np.ndarray, "p p"]]
    influences: Sequence[Float[np.ndarray, "unit p"]]
    most_degrees: float

    @classmethod
    def of(cls, fit: Fit, quantiles: Sequence[float]) -> "Across":
        each, size = [Calibration.of(fit, at) for at in quantiles], len(fit.design.terms)
        return cls(
            [one.of_functions(np.eye(size)) for one in each],
            [one.root for one in each],
            [_influences(fit, at) for at in quantiles],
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

    def difference(self) -> StudentT:
        """Each coefficient at the first of two quantiles, less the same one at the second."""
        first, second = self.margins
        signs, terms = np.array([1, -1]), range(len(first.mean))
        errors = np.sqrt([max(signs @ self.covariance([j]) @ signs, 0) for j in terms])
        # Welch and Satterthwaite's rule.
        noise = sum(each.error**4 / each.degrees for each in self.margins)
        degrees = np.minimum((first.error**2 + second.error**2) ** 2 / noise, self.most_degrees)
        skew = (first.skew * first.error**3 - second.skew * second.error**3) / errors**3
        return StudentT(first.mean - second.mean, errors, degrees, skew.clip(-0.7, 0.7))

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
def _influences(fit: Fit, quantile: float) -> Float[np.ndarray, "unit p"]:
    """Each independent unit's pull on the coefficients, scaled to their calibrated covariance."""
    model, calibration = cast(HasCalibration, fit.model), Calibration.of(fit, quantile)
    design, fitted = model.independent_units(), fitted_values(fit, quantile)
    (lower, upper), (left, right) = design.response, fit.model.rows.limits
    # A censored row that lies across the plane, or one whose quantile is cut off, has no sign.
    is_signed = ~((lower < fitted) & (fitted < upper)) & (left < fitted) & (fitted < right)
    signs = is_signed * (quantile - (upper <= fitted))
    pulls = model.redistributed_pulls(fit.draws(quantile))
    if pulls is None:
        half = calibration.curvature_root
        pulls = signs[:, None] * design.rows.matrix @ (half @ half.T)
    totals = Dependence.of(design, signs).totals(pulls)
    # The nearest orthonormal columns to the whitened totals.
    units, sizes, axes = np.linalg.svd(np.linalg.solve(calibration.root, totals.T).T, False)
    return (units * (sizes > 1e-8 * sizes[0])) @ axes @ calibration.root.T
