"""The convex set of covariates over which quantiles are kept from crossing."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import spatial

from bqr_jax.sampling.runtime import pad

# The number of facets that Qhull builds explodes beyond this many dimensions.
_MOST_HULL_DIMENSIONS = 5
_MOST_CATEGORIES = 4
_BLOCK = 64


class Region(NamedTuple):
    """Every convex combination of `corners`, plus or minus up to one of each of `sweeps`."""

    corners: Float[np.ndarray, "block corner p"]
    sweeps: Float[np.ndarray, "k p"]

    @classmethod
    def of(
        cls, covariates: np.ndarray, ranges: dict[int, tuple[float, float]], to_internal: np.ndarray
    ) -> "Region":
        """The rows' hull, with each column in `ranges` free to take any value in its range."""
        points, sweeps = covariates.copy(), np.zeros((len(ranges), covariates.shape[1]))
        for sweep, (column, (low, high)) in zip(sweeps, ranges.items(), strict=True):
            points[:, column], sweep[column] = (low + high) / 2, (high - low) / 2
        corners = _extreme(points) @ to_internal
        order = pad(np.arange(len(corners))).reshape(-1, _BLOCK)
        return cls(corners[order], sweeps @ to_internal)

    def reach(self, directions: Float[Array, "k p"]) -> Float[Array, " k"]:
        """The greatest `direction @ x` over the region."""
        # A maximum is far cheaper to find than its place, so first find the block that holds it.
        peaks = (self.corners @ jax.lax.stop_gradient(directions).T).max(axis=1)
        block = jnp.asarray(self.corners)[peaks.argmax(axis=0)]
        furthest = jnp.einsum("kcp,kp->kc", block, directions).max(axis=1)
        return furthest + jnp.abs(directions @ self.sweeps.T).sum(axis=1)

    def extent(self, directions: Float[np.ndarray, "k p"]) -> Float[np.ndarray, " k"]:
        """`reach` in NumPy, for many directions."""
        furthest = reduce(np.maximum, ((x @ directions.T).max(axis=0) for x in self.corners))
        return furthest + np.abs(directions @ self.sweeps.T).sum(axis=1)


def _extreme(points: np.ndarray) -> np.ndarray:
    """The points without repeats and, where it is cheap to tell, without inner ones."""
    points = np.unique(points, axis=0)
    varying = points[:, np.ptp(points, axis=0) > 0]
    if len(points) <= varying.shape[1] + 1:
        return points
    if varying.shape[1] == 1:
        return points[[0, -1]]
    if varying.shape[1] > _MOST_HULL_DIMENSIONS:
        # A point inside the hull of its own category is inside the whole one.
        column = min(varying.T, key=lambda column: len(np.unique(column)))
        if len(values := np.unique(column)) > _MOST_CATEGORIES:
            return points
        return np.vstack([_extreme(points[column == value]) for value in values])
    try:
        whitened = np.linalg.qr(varying - varying.mean(axis=0))[0]
        return points[np.sort(spatial.ConvexHull(whitened).vertices)]
    except spatial.QhullError:
        return points
