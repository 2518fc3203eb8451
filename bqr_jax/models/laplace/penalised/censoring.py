"""Censored rows are divided between the sides of a curve by the errors' own distribution.

The likelihood would divide them by the asymmetric Laplace shape, which biases a quantile on the
censored side. As in Portnoy's (2003) redistribution, only a row that lies across the curve matters.
"""

import numpy as np
from jaxtyping import Float

from bqr_jax.models.laplace.penalised.model import PenalisedPosterior

_ITERATIONS = 20
_LEAST_LEVEL = 1e-4


def redraw(
    errors: Float[np.ndarray, "sample n"],
    bounds: tuple[Float[np.ndarray, "sample n"], ...],
    weights: Float[np.ndarray, " n"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "sample n"]:
    """Draw the censored errors again, from Turnbull's (1976) self-consistent estimate.

    Its atoms are all the `errors`, so a tail that no row reaches keeps the shape that it came with.
    """
    errors, weights = errors.clip(*bounds), np.broadcast_to(weights, errors.shape)
    is_hidden, order = (bounds[0] < bounds[1]) & (weights > 0), errors.argsort(axis=None)
    atoms, masses = errors.ravel()[order], weights.ravel()[order]
    seen = np.where(is_hidden.ravel()[order], 0, masses)
    starts = np.searchsorted(atoms, bounds[0][is_hidden], "left")
    ends = np.searchsorted(atoms, bounds[1][is_hidden], "right")
    for _ in range(_ITERATIONS):
        totals = np.r_[0, masses.cumsum()]
        shares = weights[is_hidden] / (totals[ends] - totals[starts])
        opened, closed = (np.bincount(each, shares, len(totals)) for each in (starts, ends))
        masses = seen + masses * np.maximum((opened - closed).cumsum()[:-1], 0)
    totals = np.r_[0, masses.cumsum()]
    places = np.searchsorted(totals, rng.uniform(totals[starts], totals[ends])) - 1
    errors[is_hidden] = atoms[places.clip(starts, ends - 1)]
    return errors


def with_matched_bounds(
    target: PenalisedPosterior, medians: Float[np.ndarray, " n"], errors: np.ndarray
) -> PenalisedPosterior:
    """Move the bounds of each row that lies across the quantile, to their Laplace equivalents.

    The responses are taken as `medians + spreads * errors`. A moved bound has the same probability
    below it under the likelihood as it had under those, so the row is divided as they divide it.
    """
    if target.upper is None:
        return target
    tau, order = target.quantile, errors.argsort(axis=None)
    atoms, totals = errors.ravel()[order], np.resize(target.weights, errors.size)[order].cumsum()
    bounds, levels = np.stack([target.lower, target.upper]), totals / totals[-1]
    below, above = np.interp((bounds - medians) / target.spreads, atoms, levels)
    down = np.log(np.maximum(below / tau, _LEAST_LEVEL)) / (1 - tau)
    up = -np.log(np.maximum((1 - above) / (1 - tau), _LEAST_LEVEL)) / tau
    quantiles = medians + target.spreads * np.interp(tau, levels, atoms)
    moved = quantiles + target.weighted_scales(target.fixed_scale) * np.stack([down, up])
    lower, upper = np.where((below < tau) & (tau < above) & np.isfinite(bounds), moved, bounds)
    return target._replace(lower=lower, upper=upper)
