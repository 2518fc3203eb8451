"""A design and options as the sampler's arrays, with the way back to the user's units."""

from functools import cache, cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg

from bqr_jax.data.design import Design
from bqr_jax.errors import InputError
from bqr_jax.models.polya_tree.model import TreePrior
from bqr_jax.models.polya_tree.options import DEPTHS, PolyaTree, Prior
from bqr_jax.models.polya_tree.posterior import MarginalTree, TreePosterior, TreeRows
from bqr_jax.models.polya_tree.selection import Selection
from bqr_jax.priors import Gamma
from bqr_jax.sampling.approximation import Gaussian
from bqr_jax.sampling.runtime import pad
from bqr_jax.terms import coefficient_prior
from bqr_jax.terms.coefficient_prior import CoefficientPrior, Columns
from bqr_jax.terms.standardise import Standardised, least_squares, typical_size, without_outliers

# What the response's spread is to the location's priors, this is to the scale's. A scale that
# changes by much more, for each standard deviation of a term, is negative at some row.
_SCALE_SPREAD = 0.4
_SHALLOWEST_SMOOTHED = 4
_MOST_CENSORED_COPIES = 500_000
_PRIORS = ("`prior` is for the location's terms", "`scale_prior` is for the scale's slopes")
# Methods of one object are equal, so that later fits find the code that was compiled for them.
_marginal_tree = cache(MarginalTree)


class TreeProblem:
    """`coefficients` are the location's and then the scale's slopes, which start `theta`."""

    def __init__(self, options: PolyaTree, design: Design) -> None:
        self.options, self.design = options, design
        self.location, self.scale = design.parts[0], design.parts[-1]
        _check(design, self.scale)
        self.size, self.shares = len(self.location.terms), design.weights / design.weights.sum()
        self.units = Standardised.of(without_outliers(self.location))

        slopes = self.scale.rows.matrix[:, 1:]
        self.anchor = self.shares @ slopes * (options.anchor == "average")
        self.slopes = slopes - self.anchor
        triangle = np.linalg.qr(self.slopes * np.sqrt(self.shares)[:, None]).R
        self.jacobian = linalg.block_diag(self.units.jacobian, np.linalg.inv(triangle))
        self.origin = np.append(self.units.origin, np.zeros(len(triangle)))

        terms, zeros = self.scale.terms[1:], np.zeros(len(triangle))
        given = options.prior, options.scale_prior
        columns = (
            Columns.of(self.location, self.units),
            Columns(terms, self.slopes, self.shares, triangle, zeros, _SCALE_SPREAD, 0),
        )
        self.priors, self.words = zip(*map(_resolve, _PRIORS, given, columns), strict=True)
        self.inclusions = list(map(coefficient_prior.inclusions, given, [x.terms for x in columns]))
        self.ratios = [getattr(prior, "ratio", 1.0) for prior in given]
        self.is_selected = np.concatenate(self.inclusions) < 1
        self.residuals = self.units.residual(design.response.value)
        usual = self.units.unit * np.sqrt(self.shares @ self.residuals**2)
        self.sigma = options.sigma or Gamma(0.5, 0.5 / usual)
        self.is_smooth = options.depth is None if options.smooth is None else options.smooth
        self.precision = options.precision or Gamma(0.5, 4 if self.is_smooth else 0.5)
        self.depth = options.depth or self._usual_depth()
        self.marginal = _marginal_tree(self.depth, options.tree == "mean", self.is_smooth)

    def to_coefficients(self, theta: np.ndarray) -> Float[np.ndarray, "... d"]:
        return self.origin + theta[..., :-2] @ self.jacobian.T

    @cached_property
    def prior(self) -> TreePrior:
        """The priors of both parts' coefficients together, in the user's units."""
        matrices, *rest = zip(*self.priors, strict=True)
        slab = CoefficientPrior(linalg.block_diag(*matrices), *map(np.concatenate, rest))
        ratios = np.repeat(self.ratios, [self.size, len(self.anchor)])
        by_term = np.concatenate(self.inclusions), ratios
        return TreePrior(slab, *by_term, self.sigma, self.precision)

    @cached_property
    def posterior(self) -> TreePosterior:
        """With a spike and slab, every term is in its slab until `Selection.about` frees them."""
        slab, inclusion, ratio, _, precision = self.prior
        offset, selection = slab.matrix @ self.origin, None
        prior = slab._replace(matrix=slab.matrix @ self.jacobian, shift=slab.shift - offset)
        if self.is_selected.any():
            by_term = np.pad(prior.matrix, ((0, 0), (0, 2))), offset, slab.shift, ratio, inclusion
            selection = Selection.all_included(*(each[self.is_selected] for each in by_term))

        is_exact, weights = self.design.response.is_exact, self.design.weights
        bounds = self.units.residual(np.stack(self.design.response))
        copies = np.repeat(np.flatnonzero(~is_exact), weights[~is_exact].astype(int))
        return TreePosterior(
            self._part(np.flatnonzero(is_exact), bounds[:1], weights),
            self._part(copies, bounds, np.ones(len(weights))),
            prior,
            np.array([self.sigma.shape, precision.shape]),
            np.array([self.sigma.rate * self.units.unit, precision.rate]),
            selection,
        )

    def guess(self) -> Gaussian:
        """Roughly where `theta` lies, by a normal model's information. Its mean has a density."""
        target, weights = self.posterior, self.design.weights
        matrix, slopes = self.units.matrix, self._whitened_slopes
        sizes = np.minimum(np.abs(self.residuals), 4 * typical_size(self.residuals, self.shares))
        line = least_squares(np.insert(slopes, 0, 1, axis=1), sizes, self.shares)
        gamma = self._positive(line[1:] / max(line[0], 0.1 * self.shares @ sizes))
        scales = 1 + slopes @ gamma
        errors = self.residuals / scales
        sigma = np.sqrt(self.shares @ errors**2)

        spreads = 1.5 * typical_size(errors, self.shares) * scales
        gradients = np.column_stack([slopes / scales[:, None], np.ones(len(scales))])
        information = linalg.block_diag(
            (matrix.T * weights / spreads**2) @ matrix, (gradients.T * weights) @ gradients, 1
        )
        # The tree can make up for a wrong sigma, so that is less sure than under a normal model.
        covariance = np.linalg.inv(information)
        covariance[-2, -2] += 1 / np.sqrt(weights.sum()) / 2
        information = np.linalg.inv(covariance)
        mean = np.concatenate([np.zeros(self.size), gamma, [np.log(sigma), 0]])

        prior = target.prior
        pull = prior.matrix.T @ (prior.shift * (prior.is_normal + prior.is_laplace))
        pull = np.append(pull, target.shapes * np.log(target.shapes / target.rates))
        total = information + linalg.block_diag(prior.information(), np.diag(target.shapes))
        mean = np.linalg.solve(total, information @ mean + pull)
        mean[self.size : -2] = self._positive(mean[self.size : -2])
        # A censored row's probability underflows at about 38 sigma.
        errors = (self.residuals - matrix @ mean[: self.size]) / (1 + slopes @ mean[self.size : -2])
        mean[-2] = max(mean[-2], np.log(np.abs(errors).max() / 20))
        return Gaussian(mean, np.linalg.cholesky(np.linalg.inv(total)))

    @cached_property
    def _whitened_slopes(self) -> Float[np.ndarray, "n q"]:
        return self.slopes @ self.jacobian[self.size :, self.size :]

    def _usual_depth(self) -> int:
        """Equal responses count once: much finer cells would read their rounding as spikes.

        A smoothed tree's cells are about as wide as a fitted value is uncertain. Long tails widen
        the baseline, and so each of its cells, which more levels make up for.
        """
        response, weights = self.design.response, self.design.weights
        count = len(np.unique(response.lower[response.is_exact])) + weights @ ~response.is_exact
        depth = np.log2(count)
        if self.is_smooth:
            typical = typical_size(self.residuals, self.shares)
            stretch = (self.shares @ self.residuals**2) ** 0.5 / typical
            depth = min(depth, max((depth + 1) / 2 + np.log2(stretch), _SHALLOWEST_SMOOTHED))
        return int(np.clip(round(depth), 2, DEPTHS[-1]))

    def _positive(self, gamma: np.ndarray) -> np.ndarray:
        """Shrink the scale's whitened slopes until no row has under a tenth of the anchor's."""
        return gamma * 0.9 / max(-(self._whitened_slopes @ gamma).min(), 0.9)

    def _part(self, rows: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> TreeRows | None:
        if not len(rows):
            return None
        # Padding repeats a real row, so that its scale is positive whenever theirs are.
        weights, rows = pad(weights[rows]), pad(rows, rows[0])
        matrices = self.units.matrix[rows].T, self._whitened_slopes[rows].T, bounds[:, rows]
        return TreeRows(*map(np.ascontiguousarray, (*matrices, weights)))


def _resolve(which: str, prior: Prior, columns: Columns) -> tuple[CoefficientPrior, str]:
    try:
        return coefficient_prior.resolve(prior, columns)
    except InputError as error:
        raise InputError(f"{which}. {error}") from None


def _check(design: Design, scale: Design) -> None:
    if scale.terms[0] != "Intercept":
        raise InputError(
            "The scale needs an intercept. Leave out the `0 +` or `- 1`, or put the scale's terms "
            'after a | without it: "y ~ 0 + x | 1" has one scale for every row.'
        )
    copies = design.weights[~design.response.is_exact]
    if (copies != copies.round()).any() or copies.sum() > max(_MOST_CENSORED_COPIES, len(copies)):
        raise InputError(
            "A Pólya tree draws an error for each copy of a censored row, so their weights must be "
            f'whole numbers, adding up to {_MOST_CENSORED_COPIES:,} at most. Use model="joint".'
        )
