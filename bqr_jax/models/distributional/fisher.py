"""What each row says of the parts' sums and of the errors' shape, for Fisher scoring."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from bqr_jax.models.distributional import model
from bqr_jax.models.distributional.errors import Errors, quantiles
from bqr_jax.models.distributional.model import Observed
from bqr_jax.sampling.compilation import program

_NODES, _SKEWS = 200, 7
# A row is far out in a tail beyond this many scales.
_FAR = 3.0


@program()
def gradient(sums: list[Array], shape: Array, observed: Observed) -> tuple[Array, Any]:
    """Each row's log likelihood, and their weighted sum's gradient in the sums and the shape."""
    logs, pull_back = jax.vjp(partial(model.row_log_likelihoods, observed=observed), sums, shape)
    return logs, pull_back(observed.weights)


@program()
def _quadrature(skews: Float[Array, " skew"], shape: Array) -> Float[Array, "skew k k"]:
    """One exact row's information on its location, log scale, skew and the shape, at each skew."""
    errors, levels = Errors.of(shape), (jnp.arange(_NODES) + 0.5) / _NODES
    nodes = quantiles(errors.angles(levels), skews[:, None], errors.tail).ravel()
    skews = skews.repeat(_NODES)

    def logs(change: Array) -> Array:
        sums = [change[0], change[1], skews + change[2]]
        return model.row_log_likelihoods(
            sums, shape + change[3:], Observed(nodes, None, None, 1, 0, -1e3)
        )

    scores = jax.jacfwd(logs)(jnp.zeros(3 + len(shape))).reshape(_SKEWS, _NODES, -1)
    return scores.mT @ scores / _NODES


def information(
    sums: list[np.ndarray], shape: np.ndarray, observed: Observed
) -> tuple[
    Float[np.ndarray, "part part n"], Float[np.ndarray, "part k n"], Float[np.ndarray, "k k"]
]:
    """Fisher's, among the parts, between them and the shape, and in total within the shape.

    It is found by quadrature at a few skews. An interval counts by the probability outside it.
    A row far out in a tail says less of its location, as in reweighted least squares.
    """
    count, skews = len(sums), np.linspace(sums[2].min(), sums[2].max(), _SKEWS)
    nearest = np.interp(sums[2], skews, np.arange(_SKEWS)).round().astype(int)
    table = np.moveaxis(np.asarray(_quadrature(skews, shape)), 0, -1)
    weights = observed.weights * (1 if observed.on_heap is None else 1 - observed.on_heap)
    if observed.upper is not None:
        logs = np.asarray(gradient(sums, shape, observed)[0])
        logs = logs if observed.on_heap is None else logs + np.logaddexp(0, sums[3])
        weights = weights * np.where(
            observed.lower == observed.upper, 1, 1 - np.exp(logs.clip(None, 0))
        )
    units = np.ones((3, 1, len(weights)))
    units[0] /= np.maximum(np.exp(sums[1]) + observed.floor, distances(sums[0], observed) / _FAR)
    of_parts, with_shape = (np.zeros((count, k, len(weights))) for k in (count, len(shape)))
    of_parts[:3, :3] = weights * units * units[:, 0] * table[:3, :3, nearest]
    with_shape[:3] = weights * units * table[:3, 3:, nearest]
    if observed.on_heap is not None:
        of_parts[3, 3] = observed.weights * special.expit(sums[3]) * special.expit(-sums[3])
    return of_parts, with_shape, table[3:, 3:] @ np.bincount(nearest, weights, _SKEWS)


def distances(locations: np.ndarray, observed: Observed) -> Float[np.ndarray, " n"]:
    """From each location to the nearest response that its row allows."""
    upper = observed.lower if observed.upper is None else observed.upper
    return abs(locations.clip(observed.lower, upper) - locations)
