"""The posterior's mode, and the normal approximation there. `kernels/distributional.md` derives it.

Fisher scoring moves the coefficients, and Fellner and Schall's update (Wood and Fasiolo 2017) moves
the sizes. Here the coefficients are one vector, theta and then each factor's effects, and the sizes
are another, which has an independent sd for each of a factor's slopes after the blocks'.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bqr_jax.models.distributional import fisher, model
from bqr_jax.models.distributional.model import Parameters, Posterior
from bqr_jax.terms.base import DEGREES

# The smallest factors are treated as dense while their effects number no more than this.
_MOST_DENSE_EFFECTS = 200
_MOST_STEPS, _HALVINGS, _ROUGH, _TOLERANCE = 30, 12, 0.2, 0.1
# The most that a step may change any row's log scale or skew, or the errors' shape.
_LONGEST_STEP = 1.0
# The share of the rows that start within one scale of their location.
_WITHIN_START = 0.9


class Normal(NamedTuple):
    """The coefficients' covariance is about `factor @ factor.T + diag(spreads**2)`.

    `spreads` is zero but for the effects of large factors, and `solve` multiplies by the exact
    covariance. `information` is the likelihood's on each coefficient, given all the others.
    """

    factor: Float[np.ndarray, "coefficient dense"]
    spreads: Float[np.ndarray, " coefficient"]
    solve: Callable[[np.ndarray], np.ndarray]
    information: Float[np.ndarray, " coefficient"]

    @property
    def variances(self) -> Float[np.ndarray, " coefficient"]:
        return (self.factor**2).sum(axis=1) + self.spreads**2

    def moved(
        self, mean: np.ndarray, members: list[int], sds: np.ndarray, gains: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, "coefficient k"]:
        """The mean, if the prior precision `sds**-2` of these `members` grew by each share."""
        own = mean[members, None]
        if self.spreads[members].any():
            own = own / (1 + np.outer((self.variances[members] / sds**2).clip(0, 1), gains))
        else:
            rows = self.factor[members] / sds[:, None]
            shares, axes = np.linalg.eigh(rows @ rows.T)
            along = axes.T @ (own / sds[:, None]) / (1 + np.outer(shares.clip(0, 1), gains))
            own = sds[:, None] * (axes @ along)
        pulls = np.zeros((len(mean), len(gains)))
        pulls[members] = np.outer(sds**-2, gains) * own
        found = mean[:, None] - self.solve(pulls)
        found[members] = own
        return found


class Curvature:
    """A posterior laid out for Fisher scoring. `members` marks each size's coefficients.

    `near` is the mode under a slightly different prior, if that is known.
    """

    def __init__(
        self, target: Posterior, near: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.target, self._near, prior = target, near, target.prior
        rows, dense = np.arange(len(target.observed.weights)), len(prior.widths)
        # Each part's matrix, and then each factor's, with the part that it belongs to.
        self._columns = [(part, each.matrix.T) for part, each in enumerate(target.parts)]
        members, widths, scales = [prior.blocks], [prior.widths], [prior.scales]
        self.num_dense = dense
        for factor, owner in zip(target.factors, target.owners, strict=True):
            (size, _), levels = factor.columns.shape, len(factor.is_real)
            places = rows.repeat(size), (size * factor.codes[:, None] + np.arange(size)).ravel()
            matrix = sparse.csr_array(
                (factor.columns.T.ravel(), places), (len(rows), size * levels)
            )
            self._columns.append((owner.argmax(), matrix))
            members.append(np.tile(np.eye(size), levels) * ~factor.is_fixed)
            widths.append(np.full(size * levels, factor.scale if factor.is_fixed else 1))
            scales.append(np.full(size, factor.scale))
            if sum(map(len, widths)) <= dense + _MOST_DENSE_EFFECTS:
                self.num_dense += size * levels
        self.members = sparse.block_diag(list(map(sparse.coo_array, members)), "csr")
        self.members.eliminate_zeros()
        self.widths, self.scales = np.concatenate(widths), np.concatenate(scales)
        self.centres = np.pad(prior.centres, (0, len(self.widths) - dense))
        self.degrees = np.r_[prior.degrees, np.full(len(self.scales) - len(prior.scales), DEGREES)]

    @property
    def locations(self) -> np.ndarray:
        """Which of the coefficients are the location's."""
        flags = [np.full(matrix.shape[1], part == 0) for part, matrix in self._columns]
        count = len(self.target.parts)
        shape = np.zeros(len(self.widths) - sum(map(len, flags)), bool)
        return np.hstack([*flags[:count], shape, *flags[count:]])

    def sds(self, sizes: np.ndarray) -> Float[np.ndarray, " coefficient"]:
        return self.widths * np.exp(np.log(sizes) @ self.members)

    def parameters(self, coefficients: np.ndarray, sizes: np.ndarray) -> Parameters:
        prior, factors = self.target.prior, self.target.factors
        counts = [len(each.columns) for each in factors]
        lengths = [len(each.is_real) * len(each.columns) for each in factors]
        theta, *effects = np.split(coefficients, np.cumsum([len(prior.widths), *lengths])[:-1])
        own, *sds = np.split(sizes, np.cumsum([len(prior.scales), *counts])[:-1])
        effects = [each.reshape(-1, count) for each, count in zip(effects, counts, strict=True)]
        return Parameters(theta, own, tuple(effects), tuple(map(np.diag, sds)))

    @cached_property
    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the sizes whose logarithms are most probable.

        The skew and the shape wait for the rest, or they would grow around the start's misfit.
        """
        ends = np.cumsum([len(part.matrix) for part in self.target.parts])
        is_shape = np.zeros(len(self.widths), bool)
        is_shape[ends[1] : ends[2]] = is_shape[ends[-1] : len(self.target.prior.widths)] = True
        rough = self._near or self._climb(self._start(), self.scales / 3, is_shape, _ROUGH)
        return self._climb(*rough, np.zeros_like(is_shape), _TOLERANCE)

    def _climb(
        self, coefficients: np.ndarray, sizes: np.ndarray, is_held: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(_MOST_STEPS):
            variances = self.sds(sizes) ** 2
            step, normal, distance = self._scoring_step(
                coefficients, 1 / variances + 1e12 * is_held
            )
            coefficients = coefficients + step
            freedom = self.members @ (1 - normal.variances / variances).clip(0)
            pull = (self.degrees + 1) / (1 + self.degrees * (self.scales / sizes) ** 2)
            change = (self.members @ (coefficients**2 / variances) + 1) / (freedom + pull)
            change = np.where(self.members @ is_held, 1, change.clip(1 / 9, 9))
            sizes = sizes * np.sqrt(change)
            if max(distance, abs(np.log(change)).max()) < tolerance:
                break
        return coefficients, sizes

    def normal(self, coefficients: np.ndarray, sizes: np.ndarray) -> Normal:
        sums, shape = model.predictors(self.parameters(coefficients, sizes), self.target)
        return self._normal(
            *fisher.information(sums, shape, self.target.observed), self.sds(sizes) ** -2
        )

    def degrees_of_freedom(self) -> Float[np.ndarray, " coefficient"]:
        """The share of each coefficient that the data decide, at the mode."""
        coefficients, sizes = self.mode
        return 1 - self.normal(coefficients, sizes).variances / self.sds(sizes) ** 2

    def _start(self) -> Float[np.ndarray, " coefficient"]:
        """The scale starts wide, so that few rows begin far out in the tails."""
        (location, scale, *_), observed = self.target.parts, self.target.observed
        logs = np.log(fisher.distances(location.offset, observed) + 1e-9) - scale.offset
        start, wide = self.centres.copy(), np.quantile(logs[observed.weights > 0], _WITHIN_START)
        start[len(location.matrix)] = max(wide, 0) / scale.matrix[0, 0]
        return start

    def _scoring_step(
        self, coefficients: np.ndarray, precisions: np.ndarray
    ) -> tuple[np.ndarray, Normal, float]:
        """A step, the approximation before it, and the mean square of its length in sds.

        At the joint mode the errors would collapse on an overfitted location. So the likelihood is
        averaged over two values of each row's location, one sd to either side.
        """
        observed = self.target.observed

        def predictors(at: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
            return model.predictors(self.parameters(at, self.scales), self.target)

        sums, shape = predictors(coefficients)
        normal = self._normal(*fisher.information(sums, shape, observed), precisions)
        blur = np.sqrt(self._location_variances(normal))

        def averaged(at: np.ndarray) -> tuple[float, Any]:
            """The objective, and the likelihood's gradient in the sums and the shape."""
            (mu, *others), shape = predictors(at)
            both = jax.device_get(
                [fisher.gradient([mu + x, *others], shape, observed) for x in (blur, -blur)]
            )
            logs, gradient = jax.tree.map(lambda *each: sum(each) / 2, *both)
            return logs @ observed.weights - precisions @ (at - self.centres) ** 2 / 2, gradient

        start, (scores, of_shape) = averaged(coefficients)
        slopes = [scores[part] @ matrix for part, matrix in self._columns]
        slopes.insert(len(sums), of_shape)
        step = normal.solve(
            gradient := np.concatenate(slopes) - precisions * (coefficients - self.centres)
        )
        moved, new_shape = predictors(coefficients + step)
        longest = max(abs(np.subtract(moved, sums)[1:3]).max(), abs(new_shape - shape).max())
        step = step / max(longest / _LONGEST_STEP, 1)
        for _ in range(_HALVINGS):
            if averaged(coefficients + step)[0] >= start:
                return step, normal, gradient @ step / len(step)
            step = step / 2
        return 0 * step, normal, 0.0

    def _normal(
        self,
        of_parts: np.ndarray,
        with_shape: np.ndarray,
        of_shape: np.ndarray,
        precisions: np.ndarray,
    ) -> Normal:
        """The effects of large factors are eliminated by a Schur complement."""
        grid, dense = self._gram(of_parts, with_shape, of_shape), self.num_dense
        diagonals = [row[place].diagonal() for place, row in enumerate(grid)]
        information = np.hstack(diagonals)
        split = 1 + np.cumsum(list(map(len, diagonals))).searchsorted(dense)
        left = np.block([[_as_dense(each) for each in row[:split]] for row in grid])
        diagonal, across, solve = information + precisions, left[dense:], np.asarray
        if len(across):
            within = sparse.block_array([row[split:] for row in grid[split:]])
            solve = splu(sparse.csc_array(within + sparse.diags_array(precisions[dense:]))).solve
        shares = solve(across)
        schur = left[:dense] - across.T @ shares + np.diag((precisions + 1e-12 * diagonal)[:dense])
        root = linalg.cholesky(schur)
        root = linalg.lapack.dtrtri(root)[0]
        factor, blank = np.vstack([root, -shares @ root]), np.zeros(dense)
        return Normal(
            factor,
            np.r_[blank, diagonal[dense:] ** -0.5],
            lambda x: factor @ (factor.T @ x) + np.concatenate([0 * x[:dense], solve(x[dense:])]),
            information,
        )

    def _gram(
        self, of_parts: np.ndarray, with_shape: np.ndarray, of_shape: np.ndarray
    ) -> list[list[Any]]:
        """The likelihood's information, in blocks for the parts, the shape and the factors."""
        count = len(self.target.parts)
        grid: list[list[Any]] = [[None] * len(self._columns) for _ in self._columns]
        for row, (part, left) in enumerate(self._columns):
            for column, (other, right) in enumerate(self._columns[: row + 1]):
                grid[row][column] = block = left.T @ (of_parts[part, other, :, None] * right)
                grid[column][row] = block.T
        edges = [with_shape[part] @ matrix for part, matrix in self._columns]
        for blocks, edge in zip(grid, edges, strict=True):
            blocks.insert(count, edge.T)
        grid.insert(count, [*edges[:count], of_shape, *edges[count:]])
        return grid

    def _location_variances(self, normal: Normal) -> Float[np.ndarray, " n"]:
        widths = [matrix.shape[1] for _, matrix in self._columns]
        starts = np.cumsum([0, *widths[:-1]])
        starts[len(self.target.parts) :] += len(self.widths) - sum(widths)
        shared, own = np.zeros(()), np.zeros(())
        for (part, matrix), start in zip(self._columns, starts, strict=True):
            if part == 0:
                some = slice(start, start + matrix.shape[1])
                shared = shared + matrix @ normal.factor[some]
                own = own + matrix**2 @ normal.spreads[some] ** 2
        return np.einsum("nk,nk->n", shared, shared) + own


def _as_dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block
