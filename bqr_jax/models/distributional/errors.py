"""The standardised errors, whose median is zero.

An error e becomes a Student t variable, with 8 degrees of freedom, in two steps that both rise:

    u = sinh((asinh(tail cosh(skew) e + sinh(skew)) - skew) / tail),    t = T(u).

The first is Jones and Pewsey's (2009) sinh-arcsinh transform, moved so that it passes through zero
with a slope of 1. A positive skew stretches the upper side, and a tail weight above 1 stretches
both tails. T is a spline with T(0) = 0. Its slope climbs or falls from one positive level to the
next in smooth steps. Where it is steep the density is high, so it can show two peaks or an edge.

The density and the distribution function are in closed form. The density also has a continuous
derivative, without which Hamiltonian paths would need steps half as long.
"""

import math
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from bqr_jax.sampling.runtime import AnyArray

# Each step of T's slope spans two gaps between knots.
KNOTS = np.array([-3.2, -2.2, -1.5, -0.95, -0.55, -0.18, 0.18, 0.55, 0.95, 1.5, 2.2, 3.2])
_CENTRES, _HALF_WIDTHS = (KNOTS[2:] + KNOTS[:-2]) / 2, (KNOTS[2:] - KNOTS[:-2]) / 2
_T_LOG_CONSTANT = math.lgamma(4.5) - math.lgamma(4) - math.log(8 * math.pi) / 2
# An error is drawn in to this size, and log u to this, so that single precision can square them.
_FURTHEST, _MOST_LOG = 1e12, 40.0
# Without this bound, an edge as sharp as a uniform's would be too steep for any path to follow.
MOST_LOG_SLOPE = 2.0
_T_STEPS, _SPLINE_STEPS = 5, 12


class Errors(NamedTuple):
    """`slopes` are the levels of T's slope. Each method takes a value and a skew for every row."""

    tail: Float[Array, ""]
    slopes: Float[Array, " level"]

    @classmethod
    def of(cls, shape: Float[Array, " k"]) -> Self:
        """`shape` is the log tail weight, and then the spline's coefficients."""
        logs = spline_basis().astype(shape.dtype) @ shape[1:]
        return cls(jnp.exp(shape[0]), jnp.exp(MOST_LOG_SLOPE * jnp.tanh(logs / MOST_LOG_SLOPE)))

    def log_prob(self, errors: Array, skew: Array) -> Array:
        t, slope = self._to_t(errors, skew)
        return _T_LOG_CONSTANT - 4.5 * jnp.log(1 + t * t / 8) + jnp.log(slope)

    def cdf(self, errors: Array, skew: Array) -> Array:
        return _t_cdf(self._to_t(errors, skew)[0])

    def log_interval_prob(self, lower: Array, upper: Array, skew: Array) -> Array:
        """An interval above the median is reflected, so that a far tail keeps its digits."""
        start, end = self._to_t(lower, skew)[0], self._to_t(upper, skew)[0]
        sign = jnp.where(start > 0, -1, 1)
        return jnp.log(abs(_t_cdf(sign * end) - _t_cdf(sign * start)) + 1e-37)

    def angles(self, levels: Array) -> Array:
        """`tail * asinh(u)` at these quantiles. It is the same at any skew, so rows share it."""
        return self.tail * jnp.arcsinh(self._from_spline(_t_icdf(levels)))

    def _to_t(self, errors: Array, skew: Array) -> tuple[Array, Array]:
        """t, and its slope. The hyperbolic functions share their exponentials, for speed."""
        lean = jnp.exp(skew)
        cosh, sinh = (lean + 1 / lean) / 2, (lean - 1 / lean) / 2
        w = self.tail * cosh * _within(errors, _FURTHEST) + sinh
        root, sign = jnp.sqrt(1 + w * w), jnp.where(w < 0, -1, 1)
        asinh = sign * jnp.log(root + sign * w)
        growth = jnp.exp(_within((asinh - skew) * (1 / self.tail), _MOST_LOG))
        t, slope = _spline((growth - 1 / growth) / 2, self.slopes)
        return t, slope * (growth + 1 / growth) / 2 * cosh / root

    def _from_spline(self, t: Array) -> Array:
        """By Newton's method, which bisects where it would leave the bracket."""

        def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, low, high = state
            found, slope = _spline(u, self.slopes)
            low, high = jnp.where(found < t, u, low), jnp.where(found > t, u, high)
            u -= (found - t) / slope
            return jnp.where((low <= u) & (u <= high), u, (low + high) / 2), low, high

        ends = t / self.slopes.min(), t / self.slopes.max()
        start = jnp.interp(t, _spline(jnp.asarray(KNOTS), self.slopes)[0], KNOTS)
        bracket = jnp.minimum(*ends) - 1, jnp.maximum(*ends) + 1
        return jax.lax.fori_loop(0, _SPLINE_STEPS, improve, (start, *bracket))[0]


def quantiles(angles: AnyArray, skew: AnyArray, tail: AnyArray) -> AnyArray:
    """The errors at `Errors.angles`, for NumPy's arrays or JAX's."""
    xp = angles.__array_namespace__()
    return (xp.sinh(angles) + xp.tanh(skew) * (xp.cosh(angles) - 1)) / tail


@cache
def spline_basis() -> Float[np.ndarray, "level k"]:
    """Log slopes that are a random walk, if the coefficients are independent.

    A constant and a line are taken out, since the scale and the skew do their work. The
    columns are uncorrelated over the errors, and their mean squares sum to 1.
    """
    roots = np.sqrt(np.diff(np.r_[0, special.stdtr(8, _CENTRES), 1]))[:, None]
    known = np.linalg.qr(roots * np.vander(np.arcsinh((KNOTS[1:] + KNOTS[:-1]) / 2), 2)).Q
    walk = roots * np.tri(len(roots))
    axes, sizes, _ = np.linalg.svd(walk - known @ known.T @ walk)
    basis = (axes * sizes / np.linalg.norm(sizes))[:, :-2] / roots
    return basis * np.sign(basis[0])


@jax.custom_jvp
def _spline(u: Float[Array, " n"], slopes: Float[Array, " level"]) -> tuple[Array, Array]:
    """T(u) and its slope."""
    ramps, steps, _ = _steps(u)
    return slopes[0] * u + jnp.diff(slopes) @ ramps, slopes[0] + jnp.diff(slopes) @ steps


@_spline.defjvp
def _spline_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """As products of matrices, this is four times as quick as JAX's own derivative."""
    (u, slopes), (du, change) = primals, tangents
    (t, slope), (t_change, slope_change) = _spline(u, slopes), _spline.fun(u, change)
    bend = jnp.diff(slopes) @ _steps(u)[2]
    return (t, slope), (t_change + slope * du, slope_change + bend * du)


def _steps(u: Float[Array, " n"]) -> tuple[Float[Array, "step n"], ...]:
    """Each step's integral from zero, its value and its slope."""

    def at(u: AnyArray) -> tuple[AnyArray, ...]:
        centres, widths = (each.astype(u.dtype)[:, None] for each in (_CENTRES, _HALF_WIDTHS))
        x = ((u - centres) * (1 / widths)).clip(-1, 1)
        ramps = widths / 16 * (x + 1) ** 3 * (3 - x) + (u - centres - widths).clip(0)
        return ramps, (x + 1) ** 2 * (2 - x) / 4, 0.75 / widths * (1 - x * x)

    ramps, *others = at(u)
    return ramps - at(np.zeros(1, u.dtype))[0], *others


def _within(values: Array, most: float) -> Array:
    """As `clip`, whose derivative is slower."""
    return jnp.where(abs(values) > most, jax.lax.stop_gradient(values.clip(-most, most)), values)


def _t_cdf(t: Array) -> Array:
    """With 8 degrees of freedom, this is Beta(4, 4)'s distribution function at p."""
    root = jnp.sqrt(8 + t * t)
    p = 4 / (root * (root + jnp.where(t < 0, -t, t)))
    tail = p**4 * _cubic(p)
    return jnp.where(t < 0, tail, 1 - tail)


def _t_icdf(levels: Array) -> Array:
    """By Newton's method on the fourth root of `_t_cdf`, which is nearly straight in p."""
    wanted = jnp.sqrt(jnp.sqrt(jnp.minimum(levels, 1 - levels).clip(1e-300)))
    p = wanted / 35**0.25
    for _ in range(_T_STEPS):
        root = jnp.sqrt(jnp.sqrt(cubic := _cubic(p)))
        p -= (p * root - wanted) * cubic / (35 * root * (1 - p) ** 3)
    return jnp.sign(levels - 0.5) * (1 - 2 * p) * jnp.sqrt(2 / (p * (1 - p)))


def _cubic(p: Array) -> Array:
    return 35 - p * (84 - p * (70 - 20 * p))
