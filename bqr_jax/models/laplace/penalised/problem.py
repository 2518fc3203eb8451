"""From a design and options to the sampler's arrays, and from its draws to the user's units."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg

from bqr_jax.data import limits
from bqr_jax.data.design import Design
from bqr_jax.data.jitter import Jitter
from bqr_jax.data.response import Response
from bqr_jax.models.factors import Factor
from bqr_jax.models.laplace.options import CheckLossOptions
from bqr_jax.models.laplace.penalised.heap import lowest_heap
from bqr_jax.models.laplace.penalised.model import (
    DensePrior,
    PenalisedParameters,
    PenalisedPosterior,
)
from bqr_jax.priors import InverseGamma
from bqr_jax.sampling.runtime import pad
from bqr_jax.terms import coefficient_prior
from bqr_jax.terms.base import DEGREES, Context, Variables
from bqr_jax.terms.group import GroupTerm
from bqr_jax.terms.linear import COEFFICIENTS, TERM, LinearTerm
from bqr_jax.terms.standardise import without_outliers

# The posterior's variable for the size that a learnt lasso or a horseshoe shares.
SHRINKAGE = "shrinkage"
# The inverse gamma prior on sigma where the user gives none, which is as weak as `laplace`'s.
_SCALE_PRIOR = 0.5, 1e-3
_MOST_COPIES = 500_000


class PenalisedProblem:
    """The response is measured in `unit`, from the plane that the linear prior is centred on.

    theta is the linear term's elements, in the basis of its prior, and then each smooth term's.
    """

    def __init__(self, options: CheckLossOptions, design: Design) -> None:
        self.options, self.design = options, design
        self.shrinkage = coefficient_prior.shrinkage(options.prior, design)
        tamed = None if design.is_wide else LinearTerm(without_outliers(design))
        self.linear = LinearTerm(design, options.prior, scaled_by=tamed)
        self.unit, prior = self.linear.magnitudes.spread, self.linear.prior
        # Under a flat prior any basis would do, and a whitened one keeps its digits.
        whitened = prior if prior.is_proper else LinearTerm(design, "weak", tamed).prior
        self._to_beta = np.linalg.inv(whitened.matrix)
        self._origin = self._to_beta @ whitened.shift
        straight = design.rows.matrix[:, : 1 if design.is_wide else None]
        self.terms = Context(options, self.unit, straight).bind(design, design.encoders)
        self.groups = [term for term in self.terms if isinstance(term, GroupTerm)]
        self.smooths = [term for term in self.terms if not isinstance(term, GroupTerm)]
        self.jitter = Jitter.of(design, options.resolution)
        is_usual = options.scale is None and options.resolution != 0
        has_pilot = is_usual and not (self.shrinkage or design.is_wide)
        self.heap = lowest_heap(design, self.jitter) if has_pilot else None
        lower, upper = design.response
        self.response = Response(np.where(upper == self.heap, -np.inf, lower), upper)
        self.rows = self._copies()
        columns = len(self._origin) + sum(term.transform.shape[1] for term in self.smooths)
        fix = "Lower a smooth term's `k`."
        limits.check(columns, limits.TERMS, "The formula makes {} terms", fix)

    @property
    def sizes(self) -> list[str]:
        """The variables that say how large the terms are."""
        return [SHRINKAGE] * bool(self.shrinkage) + [x for term in self.terms for x in term.sizes]

    def posterior(self, quantile: float) -> PenalisedPosterior:
        """With the user's scale, or else with one constant scale to be sampled."""
        scale, target = self.options.scale, self._posterior._replace(quantile=np.float64(quantile))
        if isinstance(scale, float):
            return target._replace(fixed_scale=np.float64(scale / self.unit))
        if isinstance(scale, InverseGamma):
            return target._replace(scale_prior=np.array([scale.shape, scale.rate / self.unit]))
        return target._replace(scale_prior=np.zeros(2)) if scale == "reference" else target

    def start(self, rng: np.random.Generator) -> PenalisedParameters:
        """Flat curves and equal groups, with sizes of the chain's own choice."""
        prior, factors = self._posterior.prior, self._posterior.factors
        theta = np.zeros(len(prior.widths))
        sds = [each.scale * (1 if each.is_fixed else rng.uniform(0.1, 1)) for each in factors]
        return PenalisedParameters(
            theta,
            prior.scales * rng.uniform(0.1, 1, len(prior.scales)),
            None if prior.kinds is None else np.ones(len(theta)),
            tuple(np.zeros((len(each.is_real), len(each.columns))) for each in factors),
            tuple(sd**2 * np.eye(len(each.columns)) for sd, each in zip(sds, factors, strict=True)),
            np.float64(0.2),
        )

    def coefficients(self, thetas: Float[np.ndarray, "sample p"]) -> Float[np.ndarray, "sample p"]:
        """From the linear term's elements of theta to beta."""
        return self._origin + thetas @ self._to_beta.T

    def variables(self, draws: PenalisedParameters) -> Variables:
        """All but sigma, as a fit holds them. Fixed effects are measured from their average."""
        widths = [len(self._origin), *(term.transform.shape[1] for term in self.smooths)]
        counts = [int(bool(self.shrinkage)), *(len(term.sizes) for term in self.smooths)]
        own, *thetas = np.split(draws.theta, np.cumsum(widths)[:-1], axis=1)
        shared, *sizes = np.split(draws.sizes, np.cumsum(counts)[:-1], axis=1)
        beta = self.coefficients(own)
        variables: Variables = {COEFFICIENTS: ((TERM,), beta)}
        variables |= {SHRINKAGE: ((), shared[:, 0])} if self.shrinkage else {}
        for smooth, theta, sds in zip(self.smooths, thetas, sizes, strict=True):
            variables |= smooth.variables(theta, sds)
        for group, *each in zip(self.groups, draws.effects, draws.covariances, strict=True):
            variables |= group.variables(*each)
            if group.is_fixed:
                effects = variables[group.name][1]
                average = effects @ group.counts / group.counts.sum()
                effects -= average[:, None]
                beta[:, 0] += average
        return variables

    def by_row(self, values: Float[np.ndarray, " padded"]) -> Float[np.ndarray, " n"]:
        """From the sampler's rows to the design's, with the mean over any copies."""
        return np.bincount(self.rows, values[: len(self.rows)]) / np.bincount(self.rows)

    def _copies(self) -> np.ndarray:
        """The sampler's rows, where each copy of a censored or spread row has its own response."""
        copies = np.maximum(np.round(self.design.copies), 1)
        copies[self.design.response.is_exact] = 1
        extra = copies.sum() - len(copies)
        fix = "Give them as `sampling_weights`, or use bs(x) and `cluster` in place of those terms."
        what = "With smooth, group or shrunken terms, `weights` make {} copies of censored rows"
        limits.check(int(extra), _MOST_COPIES, what, fix)
        copies = copies * (self.jitter.fewest_points(self.design) if self.jitter else 1)
        return np.repeat(np.arange(len(copies)), copies.astype(int))

    @cached_property
    def _posterior(self) -> PenalisedPosterior:
        design, response = self.design, self.response
        # Padding repeats a real row, so that its values are always in range.
        rows, weights = pad(self.rows, 0), design.weights / np.bincount(self.rows)
        linear = design.rows.matrix @ self._to_beta / self.unit
        matrix = np.hstack([linear, *(term.matrix for term in self.smooths)])
        known = design.rows.matrix @ self._origin + design.rows.offset
        moves = pad(self.jitter.points(design, self.rows)) if self.jitter else 0
        lower, upper = (((bound - known)[rows] + moves) / self.unit for bound in response)
        return PenalisedPosterior(
            np.float64(0.5),
            np.ascontiguousarray(matrix[rows].T),
            lower,
            None if response.is_exact.all() else upper,
            pad(weights[self.rows]),
            np.ones(len(rows)),
            np.float64(0),
            np.array(_SCALE_PRIOR),
            self._dense_prior(len(matrix.T)),
            tuple(Factor.of(term, rows) for term in self.groups),
        )

    def _dense_prior(self, size: int) -> DensePrior:
        prior, count = self.linear.prior, len(self._origin)
        widths, kinds = np.ones(size), np.zeros((2, size))
        widths[:count] = 1 if prior.is_proper else np.inf
        kinds[int(self.shrinkage == "horseshoe"), :count] = prior.is_laplace
        shared: Any = np.tile(prior.is_laplace, (int(bool(self.shrinkage)), 1))
        blocks = linalg.block_diag(shared, *(term.blocks for term in self.smooths))
        degrees = np.r_[np.ones(len(shared)), np.full(len(blocks) - len(shared), DEGREES)]
        scales = [1.0] * len(shared) + [x.scale / self.unit for x in self.smooths for _ in x.sizes]
        shrunken = kinds if kinds.any() else None
        return DensePrior(widths, blocks, degrees, np.array(scales), shrunken)
