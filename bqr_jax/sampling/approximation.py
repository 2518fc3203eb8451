"""A Gaussian approximation to a posterior, which whitens it for the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.sampling.compilation import program

# (position, data) -> log density. A plain function, so that its compiled forms are found again.
LogDensity = Callable[[Array, Any], Array]

BATCH = 32
_DESCENT_STEPS = 120
_MOST_ROUNDS = 25
_RESTARTS = 32


class Gaussian(NamedTuple):
    """The distribution of `mean + factor @ z` for standard normal `z`."""

    mean: Float[np.ndarray, " d"]
    factor: Float[np.ndarray, "d d"]

    def colour(self, whitened: Any) -> Any:
        return self.mean + whitened @ self.factor.T

    def whiten(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.mean) @ np.linalg.inv(self.factor).T

    def first(self, size: int) -> "Gaussian":
        """The marginal distribution of the first `size` coordinates."""
        rows = self.factor[:size]
        return Gaussian(self.mean[:size], np.linalg.cholesky(rows @ rows.T))

    def updated(self, shift: Any, axes: Any, variances: Any) -> "Gaussian":
        """Move and stretch it, in its own whitened coordinates."""
        return Gaussian(self.colour(shift), self.factor @ (axes * variances**0.5) @ axes.T)


@program(static=1)
def _score(logdensity: LogDensity, positions: Array, data: Any) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(logdensity), (0, None))(positions, data)


def score(
    logdensity: LogDensity, positions: np.ndarray, data: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Log densities and gradients at any number of points, in batches of one compiled size."""
    count, size = positions.shape
    batches = np.resize(positions, (-(-count // BATCH), BATCH, size))
    values, gradients = zip(*(_score(logdensity, batch, data) for batch in batches), strict=True)
    return np.concatenate(values)[:count], np.concatenate(gradients)[:count]


@program(static=1)
def _climb(logdensity: LogDensity, start: Array, data: Any) -> Array:
    import optax  # Only tracing needs it, and a run that finds its compiled code does not trace.

    # A check loss has no curvature for a line search to use; Adam with a shrinking step needs none.
    optimiser = optax.adam(optax.exponential_decay(0.3, _DESCENT_STEPS, 0.01), b1=0.7, b2=0.9)

    def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        position, state = carry
        updates, state = optimiser.update(-jax.grad(logdensity)(position, data), state)
        return optax.apply_updates(position, updates), state

    return jax.lax.fori_loop(0, _DESCENT_STEPS, step, (start, optimiser.init(start)))[0]


def find_mode(logdensity: LogDensity, starts: np.ndarray, data: Any) -> np.ndarray:
    """The best point reached from any of `starts`, which should be a few units from it at most."""
    ends = np.vstack([starts, *(_climb(logdensity, start, data) for start in starts)])
    return ends[np.nanargmax(score(logdensity, ends, data)[0])]


def match_gradients(
    logdensity: LogDensity, guess: Gaussian, data: Any, rng: np.random.Generator
) -> Gaussian:
    """Improve `guess` until, under it, whitened gradients have mean zero and unit covariance.

    One round is exact for a Gaussian target. For a kinked one it averages over the kinks, where a
    Hessian would be zero, and it needs far fewer evaluations than moments of draws would.
    """
    size = len(guess.mean)
    half = rng.standard_normal((BATCH * -(-size // 8), size))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    points = np.vstack([half, -half])
    for _ in range(_MOST_ROUNDS):
        gradients = score(logdensity, guess.colour(points), data)[1] @ guess.factor
        if not np.isfinite(gradients).all():
            guess = guess._replace(factor=guess.factor / 2)
            continue
        slope = gradients.mean(axis=0)
        squares, axes = np.linalg.eigh((gradients - slope).T @ (gradients - slope) / len(points))
        # Growth and movement are capped: the gradients say nothing of places far from the points.
        variances = np.maximum(squares, 1 / 16**2) ** -0.5
        shift = axes @ np.clip(variances * (slope @ axes), -2, 2)
        guess = guess.updated(shift, axes, variances)
        if np.abs(np.log(variances)).max() < 0.15 and np.abs(shift).max() < 0.15:
            break
    return guess


def heaviest_mode(
    logdensity: LogDensity, guess: Gaussian, reach: float, data: Any, rng: np.random.Generator
) -> Gaussian:
    """Climb from points scattered `reach` around `guess`, and fit the mode with the most mass."""
    size = len(guess.mean)
    starts = guess.mean + reach * rng.standard_normal((_RESTARTS, size))
    peaks = [np.asarray(_climb(logdensity, start, data)) for start in starts]
    modes = [match_gradients(logdensity, guess._replace(mean=peak), data, rng) for peak in peaks]
    points = rng.standard_normal((4 * BATCH, size))

    def evidence_bound(mode: Gaussian) -> float:
        values = score(logdensity, mode.colour(points), data)[0]
        return np.nan_to_num(values.mean() + np.linalg.slogdet(mode.factor)[1], nan=-np.inf)

    return max(modes, key=evidence_bound)


def match_draws(guess: Gaussian, whitened: np.ndarray, effective_size: float) -> Gaussian:
    """Move `guess` to the moments of draws, in the directions where they differ beyond noise."""
    size = whitened.shape[-1]
    draws = whitened.reshape(-1, size)
    shift = draws.mean(axis=0)
    variances, axes = np.linalg.eigh((draws - shift).T @ (draws - shift) / len(draws))
    # Were the guess exact, eigenvalues would still spread this far (Marchenko and Pastur).
    noise = np.sqrt(size / effective_size)
    is_noise = np.abs(np.sqrt(np.abs(variances)) - 1) < noise
    variances = np.where(is_noise, 1, np.maximum(variances, 0.1))
    trust = 1 - noise**2 / max(shift @ shift, noise**2)
    return guess.updated(trust * shift, axes, variances)


def match_scores(guess: Gaussian, whitened: np.ndarray, gradients: np.ndarray) -> Gaussian:
    """Move `guess` until draws and the gradients at them, whitened by it, have one covariance.

    This minimises the Fisher divergence from a standard normal, as in nutpie (Seyboldt, Carlson
    and Carpenter 2026). For a Gaussian target it is exact as soon as there are more draws than
    dimensions, even if the chains have not yet spread out.
    """
    size = whitened.shape[-1]
    draws, scores = whitened.reshape(-1, size), gradients.reshape(-1, size)
    if not (scores.std(axis=0) > 0).all():
        return guess
    widths = np.sqrt(draws.std(axis=0) / scores.std(axis=0))
    ridge = 0.2 * size / len(draws) * np.diag(draws.std(axis=0) * scores.std(axis=0))
    spread, stiffness = np.cov((draws / widths).T) + ridge, np.cov((scores * widths).T) + ridge
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    factor = guess.factor * widths @ _power(covariance, 0.5)
    return Gaussian(guess.colour(draws.mean(axis=0)), factor)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ axes.T
