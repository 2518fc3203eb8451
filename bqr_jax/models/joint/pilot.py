"""A rough location-scale fit, which completes the base and starts the chains."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from bqr_jax.data.response import Response
from bqr_jax.models.joint.options import (
    WIDEST,
    BaseOptions,
    Bounded,
    Gaussian,
    PowerPareto,
    StudentT,
)
from bqr_jax.terms.standardise import least_squares, median_plane, resistant_plane, typical_size

LEVELS = np.linspace(0.05, 0.95, 19)
_DEGREES = (1, 30)
_SKEWS = (-1.5, 1.5)
_IMPUTED_LEVELS = np.linspace(0.1, 0.9, 5)
_IMPUTATION_ROUNDS = 12
_MOST_RESIDUALS = 2000


@dataclass(frozen=True)
class Pilot:
    """`y = matrix @ plane + (matrix @ spread) * error`, where `spread[0]` is 1.

    `errors` and `values` are evenly spaced quantiles of the error and of the response.
    """

    plane: Float[np.ndarray, " p"]
    spread: Float[np.ndarray, " p"]
    errors: Float[np.ndarray, " k"]
    values: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, matrix: np.ndarray, response: Response, weights: np.ndarray) -> "Pilot":
        """`matrix` is a column of ones and centred, whitened covariates."""
        rows, value, shares = _completed(matrix, response, weights / weights.sum())
        plane = resistant_plane(rows, value, shares)[0]
        residuals = value - rows @ plane
        sizes = np.minimum(np.abs(residuals), 3 * typical_size(residuals, shares))
        spread = least_squares(rows, sizes, shares)
        spread /= spread[0]
        spread[1:] *= 0.8 / max(0.8, 1 - (matrix @ spread).min())
        count = int(np.clip(weights.sum().round(), 50, _MOST_RESIDUALS))
        levels = (np.arange(count) + 0.4999) / count
        errors, values = (
            np.quantile(each, levels, weights=shares, method="inverted_cdf")
            for each in (residuals / (rows @ spread), value)
        )
        return cls(plane, spread, errors, values)

    def complete(self, base: BaseOptions, stretch: float) -> BaseOptions:
        """Fill in what the user left open. `stretch` multiplies a scale found from the errors."""
        if isinstance(base, Bounded):
            return base if base.width is not None else self._bounded(base)
        if isinstance(base, PowerPareto):
            return base if base.scale is not None else self._power_pareto()
        if isinstance(base, Gaussian):
            return replace(base, scale=base.scale or stretch * float(self.errors.std()))
        df, skew, scale = self._student_t(base)
        return replace(base, df=df, skew=skew, scale=base.scale or stretch * scale)

    def _student_t(self, base: StudentT) -> tuple[float, float, float]:
        """The most likely degrees of freedom, skew and scale, about the errors' median."""
        size = typical_size(self.errors)
        errors = (self.errors - np.median(self.errors)) / size

        def loss(position: np.ndarray) -> float:
            (df, scale), skew = np.exp(position[:2]), position[2]
            values = errors / scale + np.sinh(skew)
            symmetric = np.sinh(np.arcsinh(values) - skew)
            rows = np.log1p(symmetric**2) - np.log1p(values**2)
            rows -= (df + 1) * np.log1p(symmetric**2 / df)
            return np.log(scale * df**0.5) + special.betaln(0.5, df / 2) - rows.mean() / 2

        # Heavy ties would drive the scale to zero, were there no floor.
        floor = max(1e-2 * np.quantile(np.abs(errors), 0.9), 1e-6)
        degrees = _DEGREES if base.df is None else [base.df] * 2
        skews = _SKEWS if base.skew is None else [base.skew] * 2
        bounds = np.array([np.log(degrees), np.log([floor, 10]), skews])
        start = np.clip([1.5, 0, 0], *bounds.T)
        log_df, log_scale, skew = optimize.minimize(loss, start, bounds=bounds, tol=1e-11).x
        # Rounding makes the base the same in any units, and lets fits share its tables.
        df, scale = (float(f"{np.exp(each):.2g}") for each in (log_df, log_scale))
        return base.df or df, round(skew, 2) if base.skew is None else base.skew, scale * size

    def _power_pareto(self) -> PowerPareto:
        """Given `a`, the log quantiles are linear in log(scale) and 1 / k."""
        logs = np.log(np.quantile(self.values[self.values > 0], LEVELS))
        fits = {
            a: np.polyfit(np.log((1 - LEVELS) ** (-1 / a) - 1), logs, 1, full=True)
            for a in 2 ** np.linspace(-2, 4, 25)
        }
        a = min(fits, key=lambda a: fits[a][1].sum())
        slope, intercept = fits[a][0]
        return PowerPareto(a=a, k=1 / max(slope, 1e-3), scale=np.exp(intercept))

    def _bounded(self, base: Bounded) -> Bounded:
        shares = (np.quantile(self.values, LEVELS) - base.lower) / (base.upper - base.lower)
        logits = special.logit(np.clip(shares, 1e-9, 1 - 1e-9))
        width, centre = np.polyfit(special.logit(LEVELS), logits, 1)
        return replace(base, centre=centre, width=float(np.clip(width, 1e-6, 0.75 * WIDEST)))


def _completed(
    matrix: np.ndarray, response: Response, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread each censored row over its conditional quantiles under a logistic regression error."""
    is_exact, copies = response.is_exact, len(_IMPUTED_LEVELS)
    if is_exact.all():
        return matrix, response.value, shares
    hidden = np.flatnonzero(~is_exact)
    order = np.r_[np.flatnonzero(is_exact), np.repeat(hidden, copies)]
    rows, value = matrix[order], response.value[order]
    shares = np.where(is_exact, shares, shares / copies)[order]
    lower, upper = (bound[hidden, None] for bound in response)
    for _ in range(_IMPUTATION_ROUNDS):
        plane, size = median_plane(rows, value, shares, smallest=1e-12 * np.ptp(value))
        centre, scale = (matrix[hidden] @ plane)[:, None], size / np.log(4)
        start, end = (special.expit((bound - centre) / scale) for bound in (lower, upper))
        levels = np.clip(start + (end - start) * _IMPUTED_LEVELS, 1e-9, 1 - 1e-9)
        imputed = np.clip(centre + scale * special.logit(levels), lower, upper)
        value[is_exact.sum() :] = imputed.ravel()
    return rows, value, shares
