"""Calibrated intervals for linear functions of the coefficients, from a fit's sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from bqr_jax.data.dependence import is_series
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.base import Draws
from bqr_jax.results.record import Fit, once_per_fit
from bqr_jax.results.tables import ESTIMATES
from bqr_jax.terms.linear import COEFFICIENTS

_INTERVALS = ("auto", "calibrated", "posterior")
# The degrees of freedom use only this many rows. If more have influence, the t is nearly normal.
_MOST_ROWS = 1000
MOST_SKEW = 0.7


class StudentT(NamedTuple):
    """The calibrated distributions of some linear functions.

    In a far tail one half is wider, by the factor `exp(|skew|)`: the upper one if that is positive.
    """

    mean: Float[np.ndarray, " m"]
    error: Float[np.ndarray, " m"]
    degrees: Float[np.ndarray, " m"]
    skew: Float[np.ndarray, " m"]

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        count = special.stdtrit(self.degrees, (1 + level) / 2)
        below, above = count * self._error_towards(-1), count * self._error_towards(1)
        return self.mean - below, self.mean + above

    @property
    def p_positive(self) -> np.ndarray:
        return special.stdtr(self.degrees, self.mean / self._error_towards(-np.sign(self.mean)))

    def estimates(self, level: float) -> dict[str, np.ndarray]:
        """The columns of a summary."""
        values = self.mean, self.error, *self.interval(level), self.p_positive
        return dict(zip(ESTIMATES, values, strict=True))

    def _error_towards(self, side: Any) -> np.ndarray:
        return self.error * np.exp(np.maximum(side * self.skew, 0))


def interval_kind(fit: Fit, interval: str) -> str:
    """Resolve the `interval` argument to "calibrated" or "posterior" for this fit."""
    if interval not in _INTERVALS:
        raise unknown("interval", interval, _INTERVALS)
    if interval == "calibrated" and not fit.is_calibrated:
        raise InputError(
            "This fit holds no calibration. Only those of laplace, tobit and laplace_mixture do, "
            "and not with a learnt prior, crossed factors or under 20 groups. Leave `interval` out."
        )
    return "calibrated" if interval != "posterior" and fit.is_calibrated else "posterior"


@dataclass(frozen=True)
class Calibration:
    """The estimate and its covariance at one quantile. A root R stands for the covariance R R'.

    `near` are the rows close to the fitted plane, multiplied by `curvature_root`. Their
    `curvature` has the weights folded in, and `clusters` adds them up over each cluster. `cosines`
    is the degrees of freedom of a series' scores, and `skew` is as in `StudentT`, for the average
    row's quantile. `followers` are the variables of the other terms.
    """

    mean: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]
    posterior_root: Float[np.ndarray, "p p"]
    curvature_root: Float[np.ndarray, "p p"]
    near: Float[np.ndarray, "k p"]
    curvature: Float[np.ndarray, " k"]
    clusters: sparse.csr_array | None
    most_degrees: float
    cosines: float
    skew: float
    followers: Sequence[str]

    @classmethod
    def of(cls, fit: Fit, quantile: float) -> "Calibration":
        design, stored = fit.design, _stored(fit, quantile)
        curvature, whitened = stored["curvature"], design.rows.matrix @ stored["curvature_root"]
        influence = np.abs(curvature) * np.sqrt(design.weights) * (whitened**2).sum(axis=1)
        near = np.argsort(-influence)[:_MOST_ROWS]
        weights = design.weights[near]
        if design.clusters is None or is_series(design):
            # Copies of a row count as separate rows, so their squares add.
            units, weights = None, np.sqrt(design.squared_weights[near])
            most_degrees = design.weights.sum() - len(design.terms)
        else:
            labels = np.unique(design.clusters[near], return_inverse=True)[1]
            units = sparse.csr_array((np.ones(len(near)), (labels, np.arange(len(near)))))
            most_degrees = design.clusters.max()
            if len(influence) > _MOST_ROWS:
                # The rows that are kept stand for their clusters' others.
                weights = weights * (influence.sum() / (influence[near].sum() or 1))
        return cls(
            mean=coefficients(fit, quantile),
            root=stored["root"],
            posterior_root=stored["posterior_root"],
            curvature_root=stored["curvature_root"],
            near=whitened[near],
            curvature=weights * curvature[near],
            clusters=units,
            most_degrees=max(float(most_degrees), 1),
            cosines=float(stored["cosines"]),
            skew=float(stored["skew"]),
            followers=[term.name for term in fit.model.terms[1:] if term.follows_coefficients],
        )

    def of_functions(self, functions: Float[np.ndarray, "m p"]) -> StudentT:
        """The distribution of each `function @ beta`.

        Its posterior variance is a sum over the few rows near the plane, and so is itself noisy.
        The degrees of freedom are the effective number of rows, or clusters, in that sum. In
        a series, that sum and the scores' variance each add the noise of so many cosines.
        """
        xp, whitened = self.root.__array_namespace__(), functions @ self.curvature_root
        pulls = self.near @ whitened.T
        parts = self.curvature[:, None] * pulls**2
        parts = parts if self.clusters is None else self.clusters @ parts
        with np.errstate(all="ignore"):
            noise = ((parts / (whitened**2).sum(axis=1)) ** 2).sum(axis=0) + 2 / self.cosines
            degrees = xp.clip(xp.nan_to_num(1 / noise, nan=1), 1, self.most_degrees)
        errors = xp.linalg.norm(functions @ self.root, axis=1)
        return StudentT(functions @ self.mean, errors, degrees, self._skews(pulls))

    def _skews(self, pulls: Float[np.ndarray, "k m"]) -> Float[np.ndarray, " m"]:
        """A function is as skewed as its rows' pulls on it are: a level fully, a slope little."""
        if (xp := pulls.__array_namespace__()) is np and not self.skew:
            return np.zeros(pulls.shape[1])
        shares = abs(self.curvature) / xp.maximum(abs(self.curvature).sum(), 1e-300)
        skewness = shares @ pulls**3 / xp.maximum(shares @ pulls**2, 1e-100) ** 1.5
        return xp.clip(self.skew * skewness, -MOST_SKEW, MOST_SKEW)

    def stretch(self, draws: Draws) -> Draws:
        """Posterior draws, moved to have the calibrated mean and covariance.

        The other terms move by their regression on the coefficients.
        """
        beta, variables = draws.coefficients, dict(draws.variables)
        whitened = np.linalg.solve(self.posterior_root, (beta - beta.mean(axis=0)).T)
        variables[COEFFICIENTS] = self.mean + (self.root @ whitened).T
        change = np.linalg.solve(self.posterior_root, (variables[COEFFICIENTS] - beta).T)
        for name in self.followers:
            slopes = np.tensordot(whitened, variables[name], 1) / len(beta)
            variables[name] = variables[name] + np.tensordot(change.T, slopes, 1)
        return draws._replace(variables=variables)


def coefficients(fit: Fit, quantile: float) -> Float[np.ndarray, " p"]:
    """The estimate that `summary` gives by default."""
    if has_own_centre(fit, quantile):
        return _stored(fit, quantile)["centre"]
    return fit.draws(quantile).coefficients.mean(axis=0)


@once_per_fit
def fitted_values(fit: Fit, quantile: float) -> Float[np.ndarray, " n"]:
    """The sum of the terms at that estimate, in each fitted row, before any limit cuts it off."""
    terms, variables = fit.model.terms, fit.draws(quantile).variables
    means = {term.name: variables[term.name].mean(axis=0) for term in terms[1:]}
    return terms(means | {COEFFICIENTS: coefficients(fit, quantile)}, fit.design.rows)


def has_own_centre(fit: Fit, quantile: float) -> bool:
    """Whether calibration moved the estimate away from the posterior mean."""
    return fit.is_calibrated and not np.isnan(_stored(fit, quantile)["centre"]).any()


def working_scales(fit: Fit, quantile: float) -> Float[np.ndarray, " n"] | None:
    """Each row's scale in the likelihood that was sampled, if that was not the fit's `sigma`."""
    if "scale" not in fit.groups.get("calibration", ()) or fit.model.options.scale is not None:
        return None
    return fit.groups["calibration"]["scale"].sel(quantile=quantile).values


@once_per_fit
def _stored(fit: Fit, quantile: float) -> dict[str, Any]:
    """The calibration at one quantile, with what fits before format 4 lack."""
    variables = fit.groups["calibration"].variables
    index = variables["quantile"].values.tolist().index(quantile)
    found = {str(name): x.values[index] for name, x in variables.items() if "quantile" in x.dims}
    usual = {
        "centre": np.nan,
        "curvature_root": found["posterior_root"],
        "cosines": np.inf,
        "skew": 0,
    }
    return usual | found


@once_per_fit
def of_coefficients(fit: Fit, quantile: float) -> StudentT:
    return Calibration.of(fit, quantile).of_functions(np.eye(len(fit.design.terms)))
