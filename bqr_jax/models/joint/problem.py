"""A design and options in a joint model's internal units."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.data.table import first_row
from bqr_jax.errors import InputError, unknown
from bqr_jax.models import rounding
from bqr_jax.models.joint import bases
from bqr_jax.models.joint.model import Geometry, Grid, JointPrior, JointRows, LocationPrior
from bqr_jax.models.joint.options import (
    NAMED_BASES,
    BaseOptions,
    Bounded,
    CurveOptions,
    PowerPareto,
    StudentT,
)
from bqr_jax.models.joint.pilot import Pilot
from bqr_jax.models.joint.posterior import JointPosterior
from bqr_jax.models.joint.region import Region
from bqr_jax.models.joint.student_t import student_t
from bqr_jax.priors import Beta, Cauchy, Gamma
from bqr_jax.sampling.runtime import pad
from bqr_jax.terms.standardise import Standardised, typical_size, without_outliers

_WEAK_SD = 2.5
_TYPICAL_ROUGHNESS = 50
_TAIL_SD = 0.25


class Covariates:
    """The terms but the intercept, centred and whitened, and the region that they range over.

    The whitening is the symmetric one of the standardised terms, so each whitened covariate stays
    as near to its own term as it can, and the order of the terms does not matter.
    """

    def __init__(self, design: Design, domain: dict[str, tuple[float, float]]) -> None:
        if design.terms[0] != "Intercept":
            raise InputError(
                "A joint model needs an intercept, which carries the response's distribution. "
                "Remove the `0 +` or `- 1` from the formula."
            )
        self.names, given = design.terms[1:], design.rows.matrix[:, 1:]
        shares = design.weights / design.weights.sum()
        self.mean = shares @ given
        centred = given - self.mean
        self.sd = np.sqrt(shares @ centred**2)
        _, singular, axes = np.linalg.svd(centred / self.sd * np.sqrt(shares)[:, None], False)
        self.whitener = (axes.T / singular) @ axes / self.sd[:, None]

        self.to_user = np.eye(len(design.terms))
        self.to_user[0, 1:], self.to_user[1:, 1:] = -self.mean @ self.whitener, self.whitener
        self.from_user = np.eye(len(design.terms))
        self.from_user[0, 1:] = self.mean
        self.from_user[1:, 1:] = (axes.T * singular) @ axes * self.sd
        self.matrix = self.internal(design.rows.matrix)

        self._centred, self.ends = centred, np.stack([centred.min(axis=0), centred.max(axis=0)], 1)
        self._ranges = {self._column(term, *ends): ends for term, ends in domain.items()}
        for column, ends in self._ranges.items():
            self.ends[column] = np.array(ends) - self.mean[column]

    def internal(self, matrix: np.ndarray) -> np.ndarray:
        return np.column_stack([matrix[:, 0], (matrix[:, 1:] - self.mean) @ self.whitener])

    @cached_property
    def region(self) -> Region:
        ranges = {column: self.ends[column] for column in self._ranges}
        return Region.of(self._centred, ranges, self.whitener)

    def _column(self, term: str, low: float, high: float) -> int:
        if term not in self.names:
            raise unknown("term for `domain` called", term, self.names)
        column = self.names.index(term)
        least, most = self.ends[column] + self.mean[column]
        if max(low - least, most - high) > 1e-9 * (most - least):
            raise InputError(
                f"The domain of {term!r} is {low:g} to {high:g}, but the rows run from {least:g} "
                f"to {most:g}. Widen it to hold them all, or drop the rows outside it."
            )
        return column


class JointProblem:
    """Internally, the response is `(y - floor) / unit`."""

    def __init__(self, options: CurveOptions, design: Design, *, is_scale_central: bool) -> None:
        """`is_scale_central` says whether sigma is the scale at the average row or at the ends."""
        self.options, self.design = options, design
        self.covariates = Covariates(design, dict(options.domain or {}))
        base = NAMED_BASES[options.base] if isinstance(options.base, str) else options.base
        self.is_pinned = isinstance(base, PowerPareto | Bounded)
        self.has_scales = not isinstance(base, Bounded)
        self.floor = base.lower if isinstance(base, Bounded) else 0.0
        self.base = base
        self.response = self._within_support(design.response)
        self.tail_sd = self._tail_sd(base)
        self.is_base_fitted = None in vars(base).values()
        if self.is_base_fitted:
            stretch = 1 if is_scale_central else float(self.ends.mean())
            self.base = base = self.pilot.complete(base, stretch)
        self.unit: Any = base.upper - base.lower if isinstance(base, Bounded) else base.scale

    @cached_property
    def resolution(self) -> float:
        """Near the bound of a pinned base the spread vanishes, so no width is harmless there."""
        given, design = self.options.resolution, self.design
        if given == 0 or (given is None and self.is_pinned):
            return 0.0
        units = Standardised.of(without_outliers(design))
        if given is None and not rounding.has_heap(design, units.unit):
            return 0.0
        return rounding.settled(given, design, units, narrowest=self.ends[0])

    @cached_property
    def observed(self) -> Response:
        """What the likelihood takes each response to be."""
        return self._within_support(rounding.widened(self.response, self.resolution))

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot.of(self.covariates.matrix, self.response, self.design.weights)

    @cached_property
    def ends(self) -> Float[np.ndarray, " 2"]:
        """The pilot's least and greatest scale over the rows, as multiples of the average."""
        scales = self.covariates.matrix @ self.pilot.spread
        return np.array([scales.min(), scales.max()])

    def internal(self, values: np.ndarray) -> np.ndarray:
        return (values - self.floor) / self.unit

    def to_beta(self, coefficients: np.ndarray) -> np.ndarray:
        beta = self.unit * coefficients @ self.covariates.to_user.T
        beta[..., 0] += self.floor
        return beta

    @cached_property
    def geometry(self) -> Geometry:
        standard, grid = standard_base(self.base), Grid.of(self.options.grid, self.options.knots)
        nodes, log_heights = bases.at_levels(standard, grid.levels[1:-1])
        shift = np.float64(getattr(self.base, "loc", 0) / self.unit)
        return Geometry(standard, shift, grid, nodes, log_heights, self.covariates.region)

    def posterior(
        self, hyperpriors: Sequence[Gamma | Beta], shares: np.ndarray, least_correlation: float = 0
    ) -> JointPosterior:
        """`shares` is roughly how much of a row's information goes to each process."""
        grid, variance = self.geometry.grid, self.options.variance
        levels = grid.levels[1:-1]
        middle = np.maximum(0.45**2 - (levels - 0.5) ** 2, 0) * np.gradient(levels)
        gauge = middle if self.is_pinned else middle * (levels - 0.5)
        gamma = (variance.shape, variance.rate) if isinstance(variance, Gamma) else (0.0, 0.0)
        location = None if self.is_pinned else self.location_prior
        processes = np.array([astuple(prior) for prior in hyperpriors])
        rest = processes, self.tail_sd or None, np.float64(least_correlation)
        return JointPosterior(
            self.geometry,
            self._blocks(),
            JointPrior(location, np.array(gamma) if self.has_scales else None, *rest),
            self.design.weights.sum() * shares[:, None, None] * _information(grid),
            middle / middle.sum(),
            gauge / np.abs(gauge).sum(),
        )

    def start(self, target: JointPosterior) -> tuple[np.ndarray, float]:
        """The pilot's values of the plane and the log scale that the sampler moves."""
        sample = self.pilot.values if self.is_pinned else self.pilot.errors
        heights = np.quantile(sample, self.geometry.grid.levels[1:-1]) / self.unit
        plane = self.pilot.plane / self.unit + target.middle @ heights * self.pilot.spread
        return plane, np.log(max(target.gauge @ heights, 1e-3 * self.error_size))

    @property
    def error_size(self) -> float:
        return max(typical_size(self.pilot.errors) / self.unit, 1e-12)

    def to_locations(self, gamma: np.ndarray | None, count: int) -> np.ndarray:
        """The inverse of `to_beta`. A base that is pinned to a bound has no `gamma`."""
        if gamma is None:
            return np.zeros((count, len(self.design.terms)))
        return gamma @ self.covariates.from_user.T / self.unit

    @property
    def location_words(self) -> str:
        if isinstance(prior := self.options.location, Cauchy):
            terms = "the term mapped to [-1, 1]" if len(self.covariates.names) == 1 else None
            return f"Cauchy(scale={prior.scale:.4g}) on {terms or 'standardised terms'}"
        if prior == "flat":
            return "flat"
        return (
            f"normal with sd {_WEAK_SD * self.spread:.4g} on whitened terms, about a level of "
            f"{self.unit * self.location_prior.centre[0]:.4g}"
        )

    @cached_property
    def spread(self) -> float:
        """The response's standard deviation, with censored rows imputed."""
        return float(self.pilot.values.std())

    @cached_property
    def location_prior(self) -> LocationPrior:
        covariates, prior = self.covariates, self.options.location
        centre, whitener = np.zeros(len(covariates.to_user)), np.eye(len(covariates.to_user))
        if isinstance(prior, Cauchy):
            # The paper maps one covariate to [-1, 1], and standardises several.
            widths = covariates.sd
            if len(widths) == 1:
                whitener[0, 1:] = covariates.ends.mean() * covariates.whitener[0]
                widths = np.diff(covariates.ends)[0] / 2
            whitener[1:, 1:] = widths[:, None] * covariates.whitener
            return LocationPrior(centre, whitener * self.unit / prior.scale, np.True_)
        centre[0] = self.internal(self.pilot.values.mean() - getattr(self.base, "loc", 0))
        precision = 0 if prior == "flat" else self.unit / (_WEAK_SD * self.spread)
        return LocationPrior(centre, precision * whitener, np.False_)

    def _tail_sd(self, base: BaseOptions) -> float:
        """By default, a tail weight is sampled only where the user left the base's own open."""
        if (given := self.options.tail_sd) is None:
            return _TAIL_SD * (self.options.loose and isinstance(base, StudentT) and not base.df)
        if given and self.is_pinned:
            raise InputError(
                f"A {type(base).__name__} base has no tail weight to sample. Leave `tail_sd` out."
            )
        return given

    def _blocks(self) -> tuple[JointRows, ...]:
        blocks, (lower, upper) = [], map(self.internal, self.observed)
        for is_exact in (True, False):
            if len(rows := np.flatnonzero(self.observed.is_exact == is_exact)):
                # Padding repeats a real row, so it is finite wherever the likelihood is.
                weights, rows = pad(self.design.weights[rows]), pad(rows, rows[0])
                columns = np.ascontiguousarray(self.covariates.matrix[rows].T)
                ends = lower[rows], None if is_exact else upper[rows]
                blocks.append(JointRows(columns, *ends, weights))
        return tuple(blocks)

    def _within_support(self, response: Response) -> Response:
        """Refuse a response that the base rules out, and open the bounds that lie beyond it."""
        (lower, upper), base = response, self.base
        least = self.floor if self.is_pinned else -np.inf
        most = base.upper if isinstance(base, Bounded) else np.inf
        if (is_bad := (upper <= least) | (lower >= most)).any():
            raise InputError(
                f"A {type(base).__name__} base needs a response strictly between {least:g} and "
                f"{most:g}, but {self.design.formula.left_side} reaches "
                f"{self.design.response.value[is_bad][0]:g} in "
                f'{first_row(self.design.rows.labels, is_bad)}. Use other bounds, or base="t".'
            )
        lower = np.where(lower <= least, -np.inf, lower)
        return Response(lower, np.where(upper >= most, np.inf, upper))


def standard_base(base: BaseOptions) -> bases.Base:
    match base:
        case StudentT():
            return bases.Skewed(student_t(base.df), np.float64(base.skew))
        case PowerPareto():
            return bases.PowerPareto(np.float64(base.a), np.float64(base.k))
        case Bounded():
            return bases.LogitLogistic(np.float64(base.centre), np.float64(base.width))
    return bases.Gaussian()


def _information(grid: Grid) -> Float[np.ndarray, "knot knot"]:
    """A row's Fisher information on a process's knots.

    To first order, a process lowers the log density by its own value at the row's quantile level,
    less its mean. So the information is the process's variance over the levels.
    """
    across, among = (
        np.exp(-_TYPICAL_ROUGHNESS * (each[:, None] - grid.knots) ** 2)
        for each in (grid.points, grid.knots)
    )
    basis = np.linalg.solve(among + 1e-4 * np.eye(len(among)), across.T)
    return np.cov(basis)
