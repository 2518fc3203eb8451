"""How far to spread tied values, on which a component's variance would otherwise fall to zero."""

import numpy as np
from jaxtyping import Float

# In standard deviations, so that a repeated outlier does not get the whole gap beside it.
_WIDEST = 2


def widths(values: Float[np.ndarray, " n"], weights: np.ndarray) -> Float[np.ndarray, " n"]:
    """The width of the cell that each value stands for, which is zero unless it is tied.

    A rounded value's cell reaches as far as its nearest neighbour. A heap's is wider: the share of
    the rows that it holds, times the standard deviation, so that it is no denser than the rest.
    """
    found, is_seen = np.zeros(len(values)), ~np.isnan(values)
    distinct, place = np.unique(values[is_seen], return_inverse=True)
    if len(distinct) < 2:
        return found
    counts = np.bincount(place, weights[is_seen])
    shares = counts / counts.sum()
    sd = np.sqrt(shares @ (distinct - shares @ distinct) ** 2)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(np.minimum(gaps[:-1], gaps[1:]), _WIDEST * sd)
    found[is_seen] = np.where(counts > 1, np.maximum(nearest, shares * sd), 0)[place]
    return found
