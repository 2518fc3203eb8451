"""Linear quantiles of a censored response, with no assumption about the errors' shape.

A censored row lies below the plane at tau with the probability P that its own quantile function
gives, between its bounds. So every plane solves sum_i x_i (tau - P_i(tau)) = 0, where P_i depends
on the other planes (Portnoy 2003). The planes are found together: they are linear in the probit z
of tau between knots, and the equations are integrated against each knot's hat function (Frumento
and Bottai 2017). That makes them smooth, so Newton's method solves them, and their sandwich allows
for the doubt about where the censored rows lie. `docs/intervals.md` has the details.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.calibration.bootstrap import Influence
from bqr_jax.data.dependence import Dependence
from bqr_jax.data.design import Design

_MOST_KNOTS, _MOST_UNKNOWNS, _CELLS_PER_KNOT = 31, 400, 4
# The penalty on bending the coefficients. It decides only where censoring leaves no rows.
_STIFFNESS = 1 / 36
# A row's slope counts as at least this share of the average, where its planes nearly cross.
_LEAST_SLOPE = 0.1
_MOST_STEPS, _LEAST_DAMPING = 60, 0.03
# In standard errors of a fit to uncensored rows.
_TOLERANCE, _MOST_MISS = 0.02, 0.3
_ROWS_AT_ONCE = 4096


class Rows(NamedTuple):
    """Whitened terms, and the bounds of each response, in standardised units."""

    matrix: Float[np.ndarray, "n p"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]

    def parts(self) -> Iterator["Rows"]:
        for start in range(0, len(self.weights), _ROWS_AT_ONCE):
            yield Rows(*(each[start : start + _ROWS_AT_ONCE] for each in self))


class Knots(NamedTuple):
    """Evenly spaced probits, and the middles of the finer cells that are integrated over."""

    probits: Float[np.ndarray, " k"]
    cells: Float[np.ndarray, " g"]

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """More knots, further out, the more bounded rows there are for each term."""
        size, is_bounded = rows.matrix.shape[1], np.isfinite(rows.upper - rows.lower)
        count = min(2.2 * (rows.weights @ is_bounded / size) ** (1 / 3), _MOST_UNKNOWNS / size)
        count = int(np.clip(count, 3, _MOST_KNOTS))
        last = -special.ndtri(np.clip(3 * size / rows.weights.sum(), 1e-3, 0.1))
        edges = np.linspace(-last, last, _CELLS_PER_KNOT * (count - 1) + 1)
        return cls(edges[::_CELLS_PER_KNOT], (edges[:-1] + edges[1:]) / 2)

    @property
    def gap(self) -> float:
        return self.probits[1] - self.probits[0]

    def hats(self, probits: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m k"]:
        """Each knot's share of a plane. Beyond the last knots the planes go on straight."""
        places = (probits - self.probits[0]) / self.gap
        below = np.clip(np.floor(places), 0, len(self.probits) - 2)[:, None]
        share, index = places[:, None] - below, np.arange(len(self.probits))
        return (1 - share) * (index == below) + share * (index == below + 1)


class QuantileProcess(NamedTuple):
    """The planes at the knots, the derivative of their equations, and how far those miss."""

    rows: Rows
    knots: Knots
    planes: Float[np.ndarray, "k p"]
    jacobian: Float[np.ndarray, "k*p k*p"]
    misses: Float[np.ndarray, " k"]

    @classmethod
    def fit(cls, rows: Rows, values: Float[np.ndarray, " n"]) -> Self:
        """Damped Newton steps, from parallel planes through the quantiles of these `values`."""
        knots, shares = Knots.of(rows), rows.weights / rows.weights.sum()
        levels = special.ndtr(knots.probits)
        heights = np.quantile(values, levels, weights=shares, method="inverted_cdf")
        planes = np.outer(heights + 0.01 * np.ptp(heights) * knots.probits, shares @ rows.matrix)
        # The equations' standard errors and, over the slopes, their derivatives, without censoring.
        noise = np.sqrt(rows.weights.sum() * levels * (1 - levels)) * knots.gap
        counts = rows.weights.sum() * knots.gap * np.exp(-(knots.probits**2) / 2) / 2.5
        dampings, before = np.ones(planes.shape), np.zeros(planes.shape)
        for _ in range(_MOST_STEPS):
            equations, jacobian, slopes = _linearised(rows, knots, planes)
            if (misses := abs(equations).max(axis=1) / noise).max() < _TOLERANCE:
                break
            # An equation that keeps changing its sign is being stepped over.
            factors, before = np.where(equations * before < 0, 3, 0.6), equations
            dampings = np.clip(dampings * factors, _LEAST_DAMPING, None)
            diagonal = np.diag((dampings * (counts / slopes)[:, None]).ravel())
            step = np.linalg.solve(jacobian + diagonal, equations.ravel()).reshape(planes.shape)
            # No plane moves more than half way to its neighbour at once.
            lengths = np.linalg.norm(step, axis=1) / slopes / knots.gap
            planes = planes + step / np.maximum(2 * lengths, 1)[:, None]
        return cls(rows, knots, planes, jacobian, misses)

    def has_converged(self, quantile: float) -> bool:
        """Whether the equations were solved at the knots about this quantile."""
        distances = abs(self.knots.probits - special.ndtri(quantile))
        return self.misses[distances <= distances.min() + self.knots.gap].max() < _MOST_MISS

    def at(self, quantile: float, design: Design) -> Influence:
        knots, size, probit = self.knots, self.planes.shape[1], special.ndtri(quantile)
        (hats,), slopes = knots.hats(np.array([probit])), _slopes(knots, self.planes)
        # How the plane at this quantile moves with each of the equations.
        pull = np.linalg.lstsq(self.jacobian.T, np.kron(hats, np.eye(size)).T, rcond=1e-13)[0]
        pulls, signals, distances = [], [], []
        for part in self.rows.parts():
            scores, ends = _scores(part, knots, self.planes, slopes)
            pulls.append(_crossed(scores, part.matrix) @ pull)
            signals.append(scores @ hats)
            distances.append(abs((ends[0].probits + ends[1].probits) / 2 - probit) / knots.gap)
        count, is_bounded = design.weights.sum(), np.isfinite(self.rows.upper - self.rows.lower)
        units = Dependence.of(design, np.concatenate(signals)).totals(np.vstack(pulls))
        # Where the penalty decides, the error is that of coefficients which do bend.
        bends = np.kron(np.diff(np.eye(len(hats)), 2, axis=0), np.eye(size)) @ pull
        # The curvature rests on the bounded rows within a knot and a half of this plane.
        nearness = is_bounded * np.maximum(1 - np.concatenate(distances) / 1.5, 0)
        return Influence(
            hats @ self.planes,
            units * np.sqrt(count / max(count - size, 1)),
            _STIFFNESS / knots.gap**1.5 * bends,
            design.squared_weights @ nearness**2 / ((design.weights @ nearness) ** 2 + 1),
        )


class _End(NamedTuple):
    """One bound of each row: its probit, and how fast the row's scores grow with its value."""

    probits: Float[np.ndarray, " n"]
    rates: Float[np.ndarray, "n k"]


def _linearised(rows: Rows, knots: Knots, planes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The penalised equations, their Jacobian with its sign turned, and each knot's mean slope."""
    slopes, size = _slopes(knots, planes), planes.shape[1]
    at_knots = np.interp(np.arange(len(planes)), np.arange(len(slopes)) + 0.5, slopes)
    bends = np.diff(np.eye(len(planes)), 2, axis=0)
    penalty = _STIFFNESS / knots.gap**3 * (bends.T / at_knots[1:-1]) @ bends
    equations, jacobian = -penalty @ planes, np.kron(penalty, np.eye(size))
    for part in rows.parts():
        scores, ends = _scores(part, knots, planes, slopes)
        weighted = part.matrix * part.weights[:, None]
        equations += scores.T @ weighted
        for probits, rates in ends:
            jacobian += _crossed(rates, weighted).T @ _crossed(knots.hats(probits), part.matrix)
    return equations, jacobian, at_knots


def _scores(
    rows: Rows, knots: Knots, planes: np.ndarray, mean_slopes: np.ndarray
) -> tuple[Float[np.ndarray, "n k"], list[_End]]:
    """The integral of tau - P against each hat, per row."""
    heights, step = rows.matrix @ planes.T, knots.cells[1] - knots.cells[0]
    in_order = np.sort(heights, axis=1)
    (start, start_slopes), (end, end_slopes) = (
        _probits(bound, in_order, knots, mean_slopes) for bound in (rows.lower, rows.upper)
    )
    # A row fills at least one cell, so that its scores are continuous in the planes.
    spare = np.maximum(step - (end - start), 0) / 2
    start, end, levels = start - spare, end + spare, special.ndtr(knots.cells)
    least, masses = special.ndtr(start), special.ndtr(end) - special.ndtr(start)
    shares, tests = (levels - least[:, None]) / masses[:, None], step * knots.hats(knots.cells)
    # Where a row's planes cross, one that is clearly beyond a bound counts so, whatever its rank.
    fitted, margin = heights @ tests.T / step, step * np.maximum(start_slopes, end_slopes)
    shares[fitted < (rows.lower - margin)[:, None]] = 0
    shares[fitted > (rows.upper + margin)[:, None]] = 1
    is_inside, ends = (shares > 0) & (shares < 1), []
    for probits, slopes, parts in ((start, start_slopes, 1 - shares), (end, end_slopes, shares)):
        speeds = np.exp(-(probits**2) / 2) / np.sqrt(2 * np.pi) / masses / slopes
        ends.append(_End(probits, (is_inside * parts) @ tests * speeds[:, None]))
    return (levels - shares.clip(0, 1)) @ tests, ends


def _probits(
    values: np.ndarray, heights: Float[np.ndarray, "n k"], knots: Knots, mean_slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's sorted `heights` reach its value, and their slope there."""
    rows = np.arange(len(values))
    below = np.clip((heights <= values[:, None]).sum(axis=1) - 1, 0, len(knots.probits) - 2)
    slopes = (heights[rows, below + 1] - heights[rows, below]) / knots.gap + 1e-100
    probits = knots.probits[below] + (values - heights[rows, below]) / slopes
    return probits.clip(-6, 6), np.maximum(slopes, _LEAST_SLOPE * mean_slopes[below])


def _slopes(knots: Knots, planes: np.ndarray) -> Float[np.ndarray, " k-1"]:
    """Between each pair of knots, the root mean square over the rows."""
    return np.maximum(np.linalg.norm(np.diff(planes, axis=0), axis=1) / knots.gap, 1e-9)


def _crossed(by_knot: np.ndarray, matrix: np.ndarray) -> Float[np.ndarray, "n k*p"]:
    return (by_knot[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
