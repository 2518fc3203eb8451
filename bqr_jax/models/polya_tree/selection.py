"""Spike-and-slab indicators as coordinates of the position, so that any move can flip them.

A spike is far narrower than a proposal, and dropping one term shifts the others. So the position
holds whitened coefficients, which are coloured by a Gaussian that depends on the indicators: an
approximation to the posterior with every term in its slab, times the ratio of spike to slab for
the terms that are out. Each indicator is whether one more coordinate lies below a threshold. This
is a change of variables, so a poor approximation costs speed and never accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg
from jaxtyping import Array, Float
from scipy import special

from bqr_jax.sampling.approximation import Gaussian

# However sure the approximation is of an indicator, the other value is proposed this often.
_LEAST_CHANCE = 0.02


class Selection(NamedTuple):
    """In its slab, each of `matrix @ theta + offset` is normal about `slab_mean`, of variance 1.

    In its spike it has mean zero and the standard deviation `ratio`.
    """

    matrix: Float[np.ndarray, "k d"]
    offset: Float[np.ndarray, " k"]
    slab_mean: Float[np.ndarray, " k"]
    ratio: Float[np.ndarray, " k"]
    inclusion: Float[np.ndarray, " k"]
    in_slabs: Gaussian
    thresholds: Float[np.ndarray, " k"]
    log_chances: Float[np.ndarray, "2 k"]

    @classmethod
    def all_included(
        cls, matrix: np.ndarray, offset: np.ndarray, *priors: np.ndarray
    ) -> "Selection":
        """For the pilot run, whose position starts with `theta` itself."""
        count, size = matrix.shape
        identity = Gaussian(np.zeros(size), np.eye(size))
        slab_mean, ratio, inclusion = priors
        unreachable = np.full(count, np.inf), np.zeros((2, count))
        return cls(matrix, offset, slab_mean, ratio, inclusion, identity, *unreachable)

    def about(self, in_slabs: Gaussian) -> "Selection":
        """Set each threshold by the Savage-Dickey odds of dropping that term alone."""
        mean = self.matrix @ in_slabs.mean + self.offset
        variance = ((self.matrix @ in_slabs.factor) ** 2).sum(axis=1) + self.ratio**2
        log_factor = (mean**2 / variance + np.log(variance) - self.slab_mean**2) / 2
        chances = special.expit(special.logit(self.inclusion) + log_factor)
        chances = np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        thresholds, logs = special.ndtri(chances), np.log([1 - chances, chances])
        return self._replace(in_slabs=in_slabs, thresholds=thresholds, log_chances=logs)

    def unpack(self, position: Array) -> tuple[Array, Array, Array]:
        """`theta`, the indicators, and what to add to its log density under the slabs."""
        whitened, switches = jnp.split(position, [self.matrix.shape[1]])
        is_in = switches < self.thresholds
        mean = self.matrix @ self.in_slabs.mean + self.offset
        slopes = self.matrix @ self.in_slabs.factor
        stiffness = jnp.where(is_in, 0, self.ratio**-2 - 1)
        pull = -(stiffness * mean + jnp.where(is_in, 0, self.slab_mean)) @ slopes
        root = jnp.linalg.cholesky(jnp.eye(whitened.size) + slopes.T * stiffness @ slopes)
        shifted = linalg.solve_triangular(root, pull, lower=True) + whitened
        theta = self.in_slabs.colour(linalg.solve_triangular(root, shifted, lower=True, trans=1))

        values = self.matrix @ theta + self.offset
        spike = ((values - self.slab_mean) ** 2 - (values / self.ratio) ** 2) / 2
        spike += jnp.log((1 - self.inclusion) / self.inclusion / self.ratio)
        terms = jnp.where(is_in, -self.log_chances[1], spike - self.log_chances[0])
        return theta, is_in, (terms - switches**2 / 2).sum() - jnp.log(jnp.diag(root)).sum()
