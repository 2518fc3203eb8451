"""Student's t on the logit scale, with the quantile function that JAX lacks.

Both directions are cubic Hermite tables between logit F(t) and asinh(t), which is nearly a straight
line for any degrees of freedom. SciPy fills them once, so a value and its derivative cost a look-up
in place of the continued fraction of the incomplete beta function.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate, special, stats

from bqr_jax.sampling.runtime import AnyArray

_CELLS = 2048
# The tables reach tail probabilities of exp(-64), and go on from there as straight lines.
_LAST_LOGIT = 64


class _OddTable(NamedTuple):
    """An odd function, as cubics on cells of one width."""

    width: Float[AnyArray, ""]
    cubics: Float[AnyArray, "cell 4"]

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> "_OddTable":
        cubics = interpolate.CubicHermiteSpline(points, values, slopes).c.T
        return cls(points[1], np.vstack([cubics, [0, 0, slopes[-1], values[-1]]]))

    def __call__(self, x: Array) -> Array:
        sign = jnp.where(x < 0, -1.0, 1.0)
        cell = jnp.minimum(sign * x / self.width, _CELLS).astype(jnp.int32)
        a, b, c, d = jnp.moveaxis(jnp.take(self.cubics, cell, axis=0, mode="clip"), -1, 0)
        step = sign * x - cell * self.width
        return sign * (((a * step + b) * step + c) * step + d)


class StudentT(NamedTuple):
    """The standard t distribution, whose quantiles are good to nine digits for `df` from 0.5."""

    df: Float[AnyArray, ""]
    log_peak: Float[AnyArray, ""]
    to_value: _OddTable
    to_logit: _OddTable

    def log_prob(self, value: Array) -> Array:
        return self.log_peak - (self.df + 1) / 2 * jnp.log1p(value**2 / self.df)

    def quantile(self, logit: Array) -> Array:
        return jnp.sinh(self.to_value(logit))

    def logit(self, value: Array) -> Array:
        # This is asinh in one logarithm, where JAX's own takes two.
        sign = jnp.where(value < 0, -1.0, 1.0)
        return self.to_logit(sign * jnp.log(sign * value + jnp.sqrt(1 + value**2)))


@lru_cache(maxsize=32)
def student_t(df: float) -> StudentT:
    def exact(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """logit F, and its derivative in asinh(value)."""
        tail = special.stdtr(df, -value)
        slope = stats.t.pdf(value, df) * np.hypot(1, value) / (tail * (1 - tail))
        return -special.logit(tail), slope

    logits = np.linspace(0, _LAST_LOGIT, _CELLS + 1)
    angles = np.arcsinh(-special.stdtrit(df, special.expit(-logits)))
    # Older SciPy inverts to eight digits only, and Newton's method supplies the rest.
    for _ in range(2):
        found, slopes = exact(np.sinh(angles))
        angles -= (found - logits) / slopes
    even = np.linspace(0, angles[-1], _CELLS + 1)
    return StudentT(
        np.float64(df),
        stats.t.logpdf(0, df),
        _OddTable.of(logits, angles, 1 / slopes),
        _OddTable.of(even, *exact(np.sinh(even))),
    )
