"""Calibrated intervals for linear functions of the coefficients, from a fit's sandwich."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from bqr_jax.errors import InputError, unknown
from bqr_jax.results.record import Fit, once_per_fit

_INTERVALS = ("auto", "calibrated", "posterior")
# The degrees of freedom use only this many rows. If more have influence, the t is nearly normal.
_MOST_ROWS = 1000


class StudentT(NamedTuple):
    """The calibrated distributions of some linear functions."""

    mean: Float[np.ndarray, " m"]
    error: Float[np.ndarray, " m"]
    degrees: Float[np.ndarray, " m"]

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = special.stdtrit(self.degrees, (1 + level) / 2) * self.error
        return self.mean - half, self.mean + half

    @property
    def p_positive(self) -> np.ndarray:
        return special.stdtr(self.degrees, self.mean / self.error)


def interval_kind(fit: Fit, interval: str) -> str:
    """Resolve the `interval` argument to "calibrated" or "posterior" for this fit."""
    if interval not in _INTERVALS:
        raise unknown("interval", interval, _INTERVALS)
    if interval == "calibrated" and "calibration" not in fit.groups:
        raise InputError(
            "This fit holds no calibration, as only laplace and tobit do. Leave `interval` out."
        )
    return "calibrated" if interval != "posterior" and "calibration" in fit.groups else "posterior"


@dataclass(frozen=True)
class Calibration:
    """The sandwich covariance at one quantile. A root R stands for the covariance R R'.

    `near` are the rows close to the fitted plane, times `posterior_root`. Their `curvature` has the
    weights folded in, and `clusters` adds them up over each cluster.
    """

    mean: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]
    posterior_root: Float[np.ndarray, "p p"]
    near: Float[np.ndarray, "k p"]
    curvature: Float[np.ndarray, " k"]
    clusters: sparse.csr_array | None
    most_degrees: float

    @classmethod
    def of(cls, fit: Fit, quantile: float) -> "Calibration":
        design, stored = fit.design, fit.groups["calibration"]
        at = {"quantile": stored.variables["quantile"].values.tolist().index(quantile)}
        root, posterior_root, curvature = (
            stored.variables[name].isel(at).values
            for name in ("root", "posterior_root", "curvature")
        )
        whitened = design.rows.matrix @ posterior_root
        influence = np.abs(curvature) * np.sqrt(design.weights) * (whitened**2).sum(axis=1)
        near = np.argsort(-influence)[:_MOST_ROWS]
        weights = design.weights[near]
        if design.clusters is None:
            # Copies of a row count as separate rows, so their squares add.
            units, weights = None, np.sqrt(weights)
            most_degrees = design.weights.sum() - len(design.terms)
        else:
            labels = np.unique(design.clusters[near], return_inverse=True)[1]
            units = sparse.csr_array((np.ones(len(near)), (labels, np.arange(len(near)))))
            most_degrees = design.clusters.max()
        return cls(
            mean=fit.draws(quantile).coefficients.mean(axis=0),
            root=root,
            posterior_root=posterior_root,
            near=whitened[near],
            curvature=weights * curvature[near],
            clusters=units,
            most_degrees=max(float(most_degrees), 1),
        )

    def of_functions(self, functions: Float[np.ndarray, "m p"]) -> StudentT:
        """The distribution of each `function @ beta`.

        Its posterior variance is a sum over the few rows near the plane, and so is itself noisy.
        The degrees of freedom are the effective number of rows, or clusters, in that sum.
        """
        whitened = functions @ self.posterior_root
        parts = self.curvature[:, None] * (self.near @ whitened.T) ** 2
        parts = parts if self.clusters is None else self.clusters @ parts
        with np.errstate(all="ignore"):
            noise = ((parts / (whitened**2).sum(axis=1)) ** 2).sum(axis=0)
            degrees = np.clip(np.nan_to_num(1 / noise, nan=1), 1, self.most_degrees)
        errors = np.linalg.norm(functions @ self.root, axis=1)
        return StudentT(functions @ self.mean, errors, degrees)

    def stretch(self, beta: Float[np.ndarray, "sample p"]) -> Float[np.ndarray, "sample p"]:
        """Posterior draws, moved about their mean to have the calibrated covariance."""
        whitened = np.linalg.solve(self.posterior_root, (beta - self.mean).T)
        return self.mean + (self.root @ whitened).T


@once_per_fit
def of_coefficients(fit: Fit, quantile: float) -> StudentT:
    return Calibration.of(fit, quantile).of_functions(np.eye(len(fit.design.terms)))
