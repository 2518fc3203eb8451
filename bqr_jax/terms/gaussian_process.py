"""`gp(a, b, ...)`: a Gaussian process of several numbers and factors.

Its covariance is Matérn's with smoothness 3/2, in the distance between rows once each covariate is
divided by its length scale. Two levels of a factor are 1 apart. The length scales are estimated
once, by a Gaussian marginal likelihood on some of the rows, and are then held.

The process is represented by its values at a bounded number of landmarks, from which it is
interpolated, so the cost is linear in the rows. The landmarks are rows chosen by randomly pivoted
Cholesky (Chen, Epperly, Tropp and Webber 2022).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from bqr_jax.data import encoding, limits, special
from bqr_jax.data.blocks import Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.special import Sample, SpecialTerm
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError
from bqr_jax.terms.base import Context, PenalisedTerm, variable_name

_USUAL_SIZE, _SIZES, _SIZE_STEP = 400, range(4, 1001), 20
# The rows that the length scales are estimated on, and that the landmarks are chosen from.
_ESTIMATION_ROWS, _CANDIDATES = 600, 4000
# No more landmarks are taken once the variance that they miss is this share of the noise's.
_NEGLIGIBLE = 0.01
# The log length scales, in standard deviations, and the log variances have normal priors.
_PRIOR_SD, _BOUNDS, _STRAYS = 1.5, (-5, 5), 0.005
_LANDMARKS_PER_COMPONENT, _JITTER, _PROBES = 4, 1e-10, 5


@dataclass(frozen=True)
class GaussianProcess(SpecialTerm):
    """`size` is the most landmarks. Its knots are the length scales, and then the landmarks."""

    name: str
    covariates: tuple[Expression, ...]
    size: int

    @classmethod
    def parse(cls, expression: Expression, curves: int) -> Self:
        call: Any = expression.tree
        covariates = tuple(Expression(node, expression.aliases) for node in call.args)
        given = {each.arg: getattr(each.value, "value", None) for each in call.keywords}
        if (
            not covariates
            or len(set(map(str, covariates))) < len(covariates)
            or given.keys() - {"k"}
        ):
            raise InputError(
                f"Cannot read {expression}. Name each covariate once, as in gp(a, b) or "
                "gp(a, b, k=100)."
            )
        if (size := given.get("k", _USUAL_SIZE)) not in _SIZES:
            raise InputError(f"In {expression}, `k` must be a whole number from 4 to 1000.")
        return cls(str(expression), covariates, int(cast(int, size)))

    @property
    def covariates_read(self) -> tuple[Expression, ...]:
        return self.covariates

    def columns(self, frame: pd.DataFrame) -> tuple[Any, list[Expression]]:
        return special.columns_of(self.covariates), []

    def learn(self, sample: Sample) -> list[list[float]]:
        points, owners, is_level = _coordinates(sample.spec, sample.values)
        fix = "Lower its `k`."
        limits.check(self.size * len(points), limits.CELLS, f"{self.name} makes {{}} numbers", fix)
        # Sorted distinct rows and a seed of their own make the choices independent of row order.
        rng, both = np.random.default_rng(0), np.column_stack([points, sample.residuals])
        rows = rng.permutation(np.unique(both, axis=0))[:_CANDIDATES]
        points, residuals = rows[:, :-1], rows[:, -1]
        for place, covariate in enumerate(self.covariates):
            if not np.ptp(both[:, :-1][:, owners == place], axis=0).any():
                raise InputError(f"{covariate} is the same in every row. Remove it from {self}.")
        units = np.where(is_level, np.sqrt(2), both[:, :-1].std(axis=0) + 1e-300)
        some = slice(_ESTIMATION_ROWS)
        lengths, noise, errors = _length_scales(points[some] / units, owners, residuals[some])
        if not sample.is_location:
            # A process for the scale or the skew learns from the sizes of the errors instead.
            sizes = np.log(abs(errors) + abs(errors).mean() / 10)
            lengths, noise, _ = _length_scales(points[some] / units, owners, sizes)
        lengths = lengths[owners] * units
        chosen = _landmarks(points / lengths, self.size, _NEGLIGIBLE * noise, rng)
        return [lengths.tolist(), *points[chosen].tolist()]

    def bind(self, design: Design, encoder: Encoder, context: Context) -> "GaussianProcessTerm":
        return GaussianProcessTerm(design, encoder, context)


class GaussianProcessTerm(PenalisedTerm):
    """Its coefficients are its values at the landmarks. It averages zero over the fitted rows."""

    def __init__(self, design: Design, encoder: Encoder, context: Context) -> None:
        self.encoder, self._design = encoder, design
        self.name, self.unit = context.prefix + variable_name(encoder.term.name), context.unit
        self.scale = context.scale("smooth_sd", encoder.term.name)
        self._lengths, *landmarks = np.array(encoder.knots)
        # Each landmark was the best next choice, so the first few serve a coarser process.
        count = _LANDMARKS_PER_COMPONENT * context.inherited or None
        self._landmarks = np.array(landmarks[:count]) / self._lengths
        self._shares = design.weights / design.weights.sum()
        self.blocks = np.ones((1, len(self._landmarks)), bool)
        self.sizes, self.straight = [f"sd({self.name})"], np.empty((len(design.weights), 0))

    @property
    def coords(self) -> dict[str, Any]:
        return {f"{self.name} basis": range(len(self._landmarks))}

    @property
    def prior_words(self) -> str:
        owners, is_level = _coordinates(self.encoder.spec, self._fitted[:1])[1:]
        lengths = dict(zip(owners, self._lengths / np.where(is_level, np.sqrt(2), 1), strict=True))
        held = (f"{x} {lengths[i]:.3g}" for i, x in enumerate(self.encoder.term.covariates_read))
        return (
            f"a Matérn 3/2 process on {len(self._landmarks)} landmarks, with sd ~ HalfStudentT(3, "
            f"{self.scale:.4g}) and length scales that were estimated and held ({', '.join(held)})"
        )

    @cached_property
    def transform(self) -> Float[np.ndarray, "k k"]:  # type: ignore[override]
        """Over the fitted rows theta's columns are uncorrelated, with a total mean square of 1."""
        whitened = self.columns(self._design.rows) @ self._root
        squares, rotation = np.linalg.eigh((whitened.T * self._shares) @ whitened)
        return self._root @ rotation / np.sqrt(squares.sum())

    @property
    def matrix(self) -> Float[np.ndarray, "n k"]:
        return self.columns(self._design.rows) @ self.transform

    def columns(self, rows: Rows) -> Float[np.ndarray, "n k"]:
        covariances = self._covariances(rows.blocks[self.encoder.term.name].values) - self._means
        return linalg.cho_solve((self._root, True), covariances.T, check_finite=False).T

    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        return variables[self.name][..., :_PROBES]

    @property
    def _fitted(self) -> np.ndarray:
        return self._design.rows.blocks[self.encoder.term.name].values

    @cached_property
    def _means(self) -> Float[np.ndarray, " k"]:
        return self._shares @ self._covariances(self._fitted)

    @cached_property
    def _root(self) -> Float[np.ndarray, "k k"]:
        covariances = _matern(self._landmarks, self._landmarks)
        return np.linalg.cholesky(covariances + _JITTER * np.eye(len(covariances)))

    def _covariances(self, values: np.ndarray) -> Float[np.ndarray, "n k"]:
        return _matern(_coordinates(self.encoder.spec, values)[0] / self._lengths, self._landmarks)


def _matern(first: Float[np.ndarray, "n d"], second: Float[np.ndarray, "k d"]) -> np.ndarray:
    distances = np.sqrt(3) * cdist(first, second)
    return (1 + distances) * np.exp(-distances)


def _coordinates(spec: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns with an indicator for every level, each one's covariate, and which are levels."""
    levels, columns, are_levels = encoding.levels_of([spec]), [], []
    for term, places in spec.term_indices.items():
        own, count = values[:, places], len(levels.get(term.factors[0].expr, ()))
        columns.append(np.column_stack([1 - own.sum(axis=1), own]) if len(places) < count else own)
        are_levels.append(bool(count))
    owners = np.repeat(np.arange(len(columns)), [each.shape[1] for each in columns])
    return np.hstack(columns), owners, np.array(are_levels)[owners]


def _length_scales(
    points: Float[np.ndarray, "n d"], owners: Int[np.ndarray, " d"], residuals: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The most probable length scales, the noise's variance over the process's, and the errors.

    Those are each row's with that row left out.
    """
    response = residuals.clip(*np.quantile(residuals, [_STRAYS, 1 - _STRAYS]))
    response = (response - response.mean()) / (response.std() + 1e-300)
    points, count = points - points.mean(axis=0), owners.max() + 1
    usual = np.r_[np.full(count, np.log(1.5 * np.sqrt(count))), 0, -1]

    errors = np.empty(len(response))

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, and its gradient (Rasmussen and Williams 2006, 5.9)."""
        scaled, (signal, noise) = np.sqrt(3) * points / np.exp(logs[owners]), np.exp(logs[-2:])
        decays = signal * np.exp(-(distances := cdist(scaled, scaled)))
        covariance = (1 + distances) * decays
        root = linalg.cholesky(covariance + noise * np.eye(len(scaled)), lower=True)
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        weights = inverse @ response
        errors[:] = weights / inverse.diagonal()
        slopes = (inverse - np.outer(weights, weights)) / 2
        pulls = slopes * decays
        of_columns = 2 * (pulls.sum(axis=1) @ scaled**2 - (scaled * (pulls @ scaled)).sum(axis=0))
        of_variances = np.vdot(slopes, covariance), noise * slopes.trace()
        gaps = (logs - usual) / _PRIOR_SD
        value = (response @ weights + gaps @ gaps) / 2 + np.log(root.diagonal()).sum()
        return value, np.r_[np.bincount(owners, of_columns), of_variances] + gaps / _PRIOR_SD

    bounds, settings = usual[:, None] + _BOUNDS, {"ftol": 1e-4, "maxiter": 50}
    logs = optimize.minimize(loss, usual, jac=True, bounds=bounds, options=settings).x
    return np.exp(logs[:count]), np.exp(logs[-1] - logs[-2]), errors


def _landmarks(
    points: Float[np.ndarray, "n d"], most: int, tolerance: float, rng: np.random.Generator
) -> list[int]:
    """Each is drawn in proportion to the variance that the earlier ones leave unexplained."""
    factor, left, chosen = np.zeros((most, len(points))), np.ones(len(points)), list[int]()
    for count in range(most):
        # Stopping at only a few sizes lets more fits share their compiled code.
        is_enough = count % _SIZE_STEP == 0 and count and left.mean() < tolerance
        if is_enough or left.max() < 100 * _JITTER:
            break
        chosen.append(pivot := int(rng.choice(len(points), p=left / left.sum())))
        column = _matern(points[[pivot]], points)[0] - factor[:count, pivot] @ factor[:count]
        factor[count] = column / np.sqrt(left[pivot])
        left = np.maximum(left - factor[count] ** 2, 0)
        left[left < 100 * _JITTER] = 0
    return chosen
