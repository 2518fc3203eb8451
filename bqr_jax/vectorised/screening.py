"""Whether a fit of unweighted rows could have one of the warnings that depend on its rows.

Wording those takes a design and milliseconds of Python, which only the flagged fits then pay.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bqr_jax.calibration.smoothed import Rows
from bqr_jax.data.dependence import FEWEST_CLUSTERS, concentration
from bqr_jax.data.jitter import Jitter
from bqr_jax.results import independence, support
from bqr_jax.terms import sorting


def may_warn(
    rows: Rows,
    value: Float[Array, " n"],
    jitter: Jitter | None,
    clusters: Array | None,
    quantile: Array,
    theta: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    jacobian: Float[Array, "p p"],
) -> Bool[Array, ""]:
    """All is in standardised units but `value`, which is the response as it was given."""
    is_real, fitted = rows.weights > 0, rows.matrix @ theta
    is_below, count = rows.value < fitted, rows.weights.sum()
    below = rows.weights @ (jitter.share_below(fitted - rows.value) if jitter else is_below)
    shares = concentration(rows.matrix, rows.weights, rows.squared_weights, clusters)
    variances = ((rows.matrix @ covariance) * rows.matrix).sum(axis=1)
    is_near = is_real & support.is_near(rows.value, fitted, variances)
    is_near &= jitter.widths == 0 if jitter else True
    is_copy = ((value == jnp.roll(value, 1)) & (fitted == jnp.roll(fitted, 1))).at[0].set(False)
    if clusters is None:
        is_dependent = independence.has_runs(is_below, is_real & ~is_copy)
    else:
        is_dependent = clusters.max() + 1 < FEWEST_CLUSTERS
    return (
        (jnp.minimum(below, count - below) < support.fewest_beyond(len(theta)))
        | support.is_rough(jacobian, shares, quantile if clusters is None else 0.5).any()
        | _has_tie(value, is_near, support.fewest_tied(count, is_near.sum(), quantile))
        | is_dependent
    )


def _has_tie(values: Array, is_counted: Array, size: Array) -> Bool[Array, ""]:
    """Whether at least `size` of the counted values are equal."""
    # The keys would tell the two signs of zero apart.
    counted = jnp.where(is_counted, jnp.where(values == 0, 0, values), jnp.inf)
    levels, _ = sorting.unpacked(sorting.sorted_keys(counted))
    ends = jnp.arange(len(values)) + jnp.ceil(size).astype(int) - 1
    return ((ends < is_counted.sum()) & (levels == levels.take(ends, mode="clip"))).any()
