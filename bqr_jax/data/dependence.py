"""The variance of a sum over the rows, allowing for clusters, time and sampling weights."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, sparse

from bqr_jax.data.design import Design

# With this many clusters, comparing them allows for any dependence within each, serial or not.
FEWEST_CLUSTERS = 20
# The share by which smoothing over frequencies may understate the variance of an autoregression.
_MOST_BIAS = 0.05


class Dependence(NamedTuple):
    """Turns the rows' scores into nearly independent totals, whose squares add up to the variance.

    `members` adds the rows up within each unit: a row, a cluster or a point in time. In a series,
    only the `score_df` slowest cosine waves are kept (Lazarus, Lewis, Stock and Watson 2018).
    """

    members: sparse.csr_array
    score_df: int | None = None

    @classmethod
    def of(cls, design: Design, signal: Float[np.ndarray, " n"]) -> Self:
        """`signal` is a typical score, whose persistence sets the number of cosines."""
        if is_series(design):
            return cls._of_series(design, signal)
        if design.clusters is None:
            return cls(sparse.diags_array(np.sqrt(design.squared_weights), format="csr"))
        count = design.clusters.max() + 1
        return cls(_members(design.clusters, design.weights) * np.sqrt(count / (count - 1)))

    @classmethod
    def _of_series(cls, design: Design, signal: np.ndarray) -> Self:
        """Only the order of the times is used, so a gap can only weaken the dependence."""
        members = _members(series_places(design), design.weights)
        length, memory = members.shape[0], variance_inflation(members @ signal)
        # An autoregression with that inflation has this mean squared lag.
        squared_lag = max((memory**2 - 1) / 2, 1e-9)
        unbiased = length * np.sqrt(6 * _MOST_BIAS / squared_lag) / np.pi
        waves = int(np.clip(min(unbiased, 0.4 * length ** (2 / 3)), min(4, length - 1), None))
        # Terms that change slowly, such as a trend, use up some of those waves.
        terms = np.linalg.qr(members @ design.rows.matrix).Q
        used = min((_waves(terms, waves) ** 2).sum(), waves / 2)
        bias = min(_MOST_BIAS * (waves / unbiased) ** 2, 0.5)
        return cls(members * np.sqrt(length / (waves - used) / (1 - bias)), waves)

    def totals(self, scores: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "m k"]:
        sums = self.members @ scores
        return sums if self.score_df is None else _waves(sums, self.score_df)

    def variance(self, scores: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "k k"]:
        totals = self.totals(scores)
        return totals.T @ totals


class Clusters(NamedTuple):
    """`Dependence` for compiled code, where there is a total for each row, and most are empty."""

    codes: Int[Any, " n"]
    weights: Float[Any, " n"]
    score_df: None = None

    def totals(self, scores: Float[Any, "n k"]) -> Float[Any, "n k"]:
        count = self.codes.max() + 1.0
        return _sums(self.codes, self.weights, scores) * (count / (count - 1)) ** 0.5


def are_few(design: Design) -> bool:
    """Whether a few clusters, waves or heavily weighted rows may decide a variance."""
    return any(each is not None for each in (design.clusters, design.times, design.sampling))


def concentration(
    whitened: Float[Any, "n p"], weights: Any, squared_weights: Any, clusters: Any = None
) -> Float[Any, "p p"]:
    """The sum of the squares of each unit's share of the information, for NumPy or JAX.

    In any direction, it is about one over the number of rows or clusters that decide it.
    """
    total = weights.sum()
    if clusters is None:
        return (whitened.T * (whitened**2).sum(axis=1) * squared_weights) @ whitened / total**2
    shares = (_sums(clusters, weights * each / total, whitened) for each in whitened.T)
    return sum(each.T @ each for each in shares)


def is_series(design: Design) -> bool:
    has_many = design.clusters is not None and design.clusters.max() + 1 >= FEWEST_CLUSTERS
    return design.times is not None and not has_many


def independent_clusters(design: Design) -> Int[np.ndarray, " n"] | None:
    """The clusters, unless they are so few that they are laid end to end as one series."""
    return None if is_series(design) else design.clusters


def series_places(design: Design) -> Int[np.ndarray, " n"]:
    """Each row's place among the distinct times, with any clusters laid end to end."""
    clusters = 0 if design.clusters is None else design.clusters
    keys = clusters * len(design.weights) + np.asarray(design.times)
    return np.unique(keys, return_inverse=True)[1]


def variance_inflation(series: Float[np.ndarray, " t"]) -> float:
    """How many times the variance of its sum exceeds that of independent values (Geyer 1992)."""
    size = fft.next_fast_len(2 * len(series), real=True)
    power = abs(fft.rfft(series - series.mean(), size)) ** 2
    covariances = fft.irfft(power, size)[: len(series) // 2 * 2]
    if not covariances[:1].sum() > 0:
        return 1.0
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1))
    return max(2 * pairs[pairs > 0].sum() / covariances[0] - 1, 1.0)


def _members(units: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((weights, (units, np.arange(len(weights)))))


def _sums(units: Any, weights: Any, values: Float[Any, "n k"]) -> Float[Any, "unit k"]:
    if isinstance(values, np.ndarray):
        return _members(units, weights) @ values
    return (0 * values).at[units].add(weights[:, None] * values)


def _waves(series: Float[np.ndarray, "t k"], count: int) -> Float[np.ndarray, "count k"]:
    return fft.dct(series, axis=0, norm="ortho")[1 : count + 1]
