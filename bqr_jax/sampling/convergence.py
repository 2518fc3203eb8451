"""Effective sizes and R-hat (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's. It takes one quantity at a time, which costs more than a small fit's sampling.
BlackJAX's would add a quarter to that fit's time, and compile for seconds on each new shape.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

_NUMBERS_AT_ONCE = 2**18
_FIRST_LAGS = 24
_PERCENTILES = np.array([5, 50, 95])


class Convergence(NamedTuple):
    """Effective sizes in the bulk and at the 5% and 95% points, and rank-normalised split R-hat."""

    bulk: Any
    tail: Any
    r_hat: Any


def convergence(draws: Float[np.ndarray, "chain draw ..."]) -> Convergence:
    """The diagnostics of each element, which are NaN where any draw is."""
    halves = split_chains(draws)
    elements = np.moveaxis(halves.reshape(*halves.shape[:2], -1), -1, 0)
    found = np.full((3, len(elements)), np.nan)
    step = max(1, _NUMBERS_AT_ONCE // max(1, halves.shape[0] * halves.shape[1]))
    for start in range(0, len(elements) if halves.shape[1] > 1 else 0, step):
        some = np.ascontiguousarray(elements[start : start + step], dtype=float)
        with np.errstate(all="ignore"):
            scores, (low, median, high) = _normal_scores(some)
            r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(some - median))[0]))
            tail = _size(np.vstack([some <= low, some <= high], dtype=np.float32))
            each = [_size(scores), tail.reshape(2, -1).min(axis=0), r_hat]
            found[:, start : start + step] = np.where(np.isnan(some).any(axis=(1, 2)), np.nan, each)
    return Convergence(*found.reshape(3, *draws.shape[2:]))


def autocorrelation_time(draws: Float[np.ndarray, "chain draw d"]) -> float:
    """Draws per effective draw, for the slowest coordinate."""
    count = draws[..., 0].size
    with np.errstate(all="ignore"):
        times = _time(np.moveaxis(draws, -1, 0))
    return float(np.clip(np.nan_to_num(times, nan=count).max(), 1, count))


def _normal_scores(values: Float[np.ndarray, "k chain draw"]) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantile of each value's rank, with ties averaged, and three percentiles."""
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    order = (flat.argsort(axis=1) + count * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    is_edge = np.r_[True, ordered[1:] != ordered[:-1], True]
    is_edge[::count] = True
    edges = np.flatnonzero(is_edge)
    lengths, scores = np.diff(edges), np.empty(flat.size)
    by_rank = by_half_rank(count, len(flat))
    scores[order] = by_rank[edges[:-1] + edges[1:] - 1].repeat(lengths)
    return scores.reshape(values.shape), percentiles(ordered.reshape(flat.shape)).T[..., None, None]


def percentiles(ordered: Float[Any, "... n"]) -> Float[Any, "... 3"]:
    """The 5%, 50% and 95% points of sorted values."""
    below, rest = np.divmod((ordered.shape[-1] - 1) * _PERCENTILES, 100)
    lower, upper, xp = ordered[..., below], ordered[..., below + 1], ordered.__array_namespace__()
    return xp.where(rest == 50, (lower + upper) / 2, lower + (upper - lower) * rest / 100)


@lru_cache(maxsize=4)
def by_half_rank(count: int, repeats: int = 1) -> np.ndarray:
    """The normal score of each rank, and of each tie between two."""
    return np.tile(special.ndtri((1 + np.arange(2 * count) / 2 - 3 / 8) / (count + 1 / 4)), repeats)


def split_chains(draws: Float[Any, "chain draw ..."]) -> Float[Any, "half draw ..."]:
    """Each chain as two, and a lone one as four."""
    half = draws.shape[1] // 2
    halves = draws.__array_namespace__().concat(
        [draws[:, :half], draws[:, draws.shape[1] - half :]]
    )
    return halves if len(draws) > 1 else split_chains(halves)


def r_hat_of(means: Float[Any, "k chain"], squares: Float[Any, "k chain"], length: int) -> Any:
    """From each chain's mean, and its sum of squares about that."""
    within = squares.mean(axis=1) / (length - 1)
    return (means.var(axis=1, ddof=1) / within + 1 - 1 / length) ** 0.5


def most_lags(length: int) -> int:
    return 2 * max(1, (length - 1) // 2)


def _r_hat(values: Float[np.ndarray, "k chain draw"]) -> np.ndarray:
    length = values.shape[2]
    return r_hat_of(values.mean(axis=2), length * values.var(axis=2), length)


def _size(scores: Float[np.ndarray, "k chain draw"]) -> np.ndarray:
    return effective_sizes(_time(scores), scores[0].size)


def effective_sizes(times: Any, count: int) -> Any:
    xp = times.__array_namespace__()
    return count / xp.maximum(xp.nan_to_num(times, nan=1), 1 / np.log10(count))


def _time(values: Float[np.ndarray, "k chain draw"]) -> np.ndarray:
    """Draws per effective draw. Most sequences end early, and only the rest need every lag."""
    _, chains, length = values.shape
    means, lags = values.mean(axis=2, keepdims=True), most_lags(length)
    centred, between = values - means, means.var(axis=1, ddof=int(chains > 1))
    times, is_cut = geyer(_first_lags(centred, min(lags, _FIRST_LAGS)), between, length)
    if is_cut.any():
        times[is_cut], _ = geyer(_every_lag(centred[is_cut])[:, :lags], between[is_cut], length)
    return times


def _first_lags(centred: Float[np.ndarray, "k chain draw"], lags: int) -> np.ndarray:
    """Autocovariances as dot products, over the chains laid end to end with zeros between."""
    count, chains, length = centred.shape
    spaced = np.zeros((count, chains, length + lags), centred.dtype)
    spaced[..., :length] = centred
    joined = spaced.reshape(count, -1)
    shifted = sliding_window_view(joined, joined.shape[1] - lags + 1, axis=1)
    return np.vecdot(shifted[:, :1], shifted) / (chains * length)


def _every_lag(centred: Float[np.ndarray, "k chain draw"]) -> np.ndarray:
    length = centred.shape[2]
    spectra = fft.rfft(centred, padded := fft.next_fast_len(2 * length, real=True))
    return fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1), padded) / length


def geyer(
    covariances: Float[Any, "k lag"], between: Float[Any, "k 1"], length: int
) -> tuple[Any, Any]:
    """Sum Geyer's initial monotone sequence, and say whether it ran to the last of these lags.

    `between` is the variance of the chains' means. The arrays may be NumPy's or JAX's.
    """
    xp, total = covariances.__array_namespace__(), covariances[:, :1] + between
    later = 1 - (covariances[:, :1] * length / max(length - 1, 1) - covariances[:, 1:]) / total
    correlations = xp.hstack([total / total, later])
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    least, places = xp.minimum.accumulate(pairs, axis=1), np.arange(pairs.shape[1])
    is_kept = (least > 0) & (places < places[-1])
    evens = xp.where(pairs >= 0, correlations[:, ::2], xp.maximum(correlations[:, ::2], 0))
    last = xp.where(places == is_kept.sum(axis=1, keepdims=True), evens, 0)
    return xp.where(is_kept, 2 * least, last).sum(axis=1) - 1, least[:, -1] > 0
