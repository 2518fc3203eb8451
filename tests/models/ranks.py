"""What every simulation-based calibration (Talts et al. 2018) shares.

Parameters are drawn from the prior and data from the model. If the sampler is right, the rank of
each true value among its posterior draws is uniform.
"""

import numpy as np
from scipy import stats

# The chance that a right sampler fails one case.
FALSE_ALARM = 1e-3


def rank_of_first(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where the first row ranks in each column, within (0, 1)."""
    below, tied = (values < values[0]).sum(axis=0), (values == values[0]).sum(axis=0)
    return (below + tied * rng.uniform(size=len(below))) / len(values)


def uniformity(ranks: np.ndarray) -> float:
    """The least p-value for a shift, a wrong width or any other departure, times their number."""
    scores, simulations = stats.norm.ppf(ranks), len(ranks)
    shift = 2 * stats.norm.sf(np.abs(scores.sum(axis=0)) / simulations**0.5)
    width = stats.chi2.cdf((scores**2).sum(axis=0), simulations)
    shape = stats.ks_1samp(ranks, stats.uniform.cdf).pvalue
    values = np.concatenate([shift, 2 * np.minimum(width, 1 - width), shape])
    return min(1.0, values.min() * len(values))
