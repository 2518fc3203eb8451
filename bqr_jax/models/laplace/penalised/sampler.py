"""Gibbs sweeps, which give way to Hamiltonian paths where those are cheaper and mix well."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bqr_jax.models.laplace.penalised import hamiltonian, scale
from bqr_jax.models.laplace.penalised.hamiltonian import Coordinates, Tuning
from bqr_jax.models.laplace.penalised.model import PenalisedParameters, PenalisedPosterior
from bqr_jax.models.laplace.penalised.sweep import sweep
from bqr_jax.models.laplace.scale import sparsity_scale
from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.driver import Sampler, Thinning, Window, end_to_end
from bqr_jax.sampling.runtime import stacked

# With fewer rows times squared columns than this, paths save less than it takes to compile them.
_LEAST_WORK = 200_000
# Nor is there time to compile them this near a deadline.
_LEAST_SECONDS = 20
_FIRST_STEP_SIZE, _ACCEPTANCE = 0.25, 0.8
_PATH_LENGTH, _MOST_LEAPFROGS = 2.0, 24
# Paths are given up, as on a point mass, if it takes this many to make an effective draw or if any
# chain accepts so few.
_MOST_PATHS, _LEAST_ACCEPTANCE = 150, 0.2
_RESIDUAL_DRAWS, _LEAST_LOG_SD, _LEAST_SHARE = 10, 0.25, 0.01


class PenalisedSampler(Sampler):
    """`watch` gives what must mix, from draws laid end to end. Without `paths`, it sweeps."""

    windows = (0.1, 0.3, 0.3, 0.3)
    # Extending a run wastes nothing, whereas a thinned warm-up does.
    thinning = Thinning(most=256, aim=24)

    def __init__(
        self,
        target: PenalisedPosterior,
        starts: Sequence[PenalisedParameters],
        watch: Callable,
        chains: Chains,
    ) -> None:
        self.target, self.state, self.watch, self.rng = target, stacked(starts), watch, chains.rng
        self.may_try_paths = suits_paths(target) and chains.seconds_left > _LEAST_SECONDS
        self.paths: Tuning | None = None
        self.acceptances, self.steps_per_draw = np.ones(chains.count), 1

    def advance(self, chains: Chains, draws: int, thinning: int, window: Window | None) -> Any:
        step, given = (hamiltonian.step, self.paths) if self.paths else (sweep, self.target)
        self.state, trace = chains.run(step, self.state, given, draws, thinning, per_thread=1)
        if self.paths and trace[2].size:
            self.acceptances, self.steps_per_draw = trace[2].mean(axis=1), thinning
        return trace[:2]

    def watched(self, trace: Any) -> np.ndarray:
        return self.watch(end_to_end(trace[0])).reshape(*trace[1].shape, -1)

    def adapt(self, trace: Any, window: Window, effective_size: float) -> None:
        if self.paths:
            # At the check loss's kinks, rejections grow about in proportion to the step size.
            change = (1 - _ACCEPTANCE) / max(1 - self.acceptances.mean(), (1 - _ACCEPTANCE) / 2)
            step_size = self.paths.step_size * change**0.75
        elif self.may_try_paths and window.is_first and window.total > 2:
            self.may_try_paths, step_size = False, _FIRST_STEP_SIZE
        else:
            return
        # Where rounding leaves the curvature singular, the kernel stays as it was.
        with suppress(np.linalg.LinAlgError):
            self.paths = tune(self.target, end_to_end(trace[0]), step_size, self.rng)

    def escalate(self, autocorrelation_time: float) -> bool:
        is_slow = autocorrelation_time * self.steps_per_draw > _MOST_PATHS
        if not (self.paths and (is_slow or self.acceptances.min() < _LEAST_ACCEPTANCE)):
            return False
        self.paths = None
        return True


def suits_paths(target: PenalisedPosterior) -> bool:
    """A sweep is costly with many columns, and moves little where censoring hides the curve."""
    prior, (columns, rows) = target.prior, target.matrix.shape
    has_curves_alone = not target.factors and prior.kinds is None
    is_slow = rows * columns**2 >= _LEAST_WORK or target.upper is not None
    return has_curves_alone and len(prior.blocks) > 0 and is_slow


def tune(
    target: PenalisedPosterior,
    draws: PenalisedParameters,
    step_size: float,
    rng: np.random.Generator,
) -> Tuning:
    """A row's curvature is on average its standardised residual's density at zero."""
    scales, quantile = np.median(draws.scale) * target.spreads, target.quantile
    some = scale.some_draws(draws, _RESIDUAL_DRAWS)
    errors = np.array([scale.residuals(each, target, rng) for each in some]) / scales
    weights, count = np.broadcast_to(target.weights, errors.shape), (target.weights > 0).sum()
    suited = sparsity_scale(errors.ravel(), weights.ravel(), quantile, count)
    curvatures = quantile * (1 - quantile) / suited * target.weights / scales**2
    if target.upper is not None:
        # A censored row says little while the curve lies within its bounds.
        fitted = np.array([target.fitted(each) for each in some])
        within = ((target.lower < fitted) & (fitted < target.upper)).mean(axis=0)
        curvatures *= np.maximum(1 - within, _LEAST_SHARE * np.minimum(target.spreads, 1) ** 2)
    gram, logs = (target.matrix * curvatures) @ target.matrix.T, np.log(draws.sizes)
    log_sds = np.maximum(logs.std(axis=0), _LEAST_LOG_SD)
    return Tuning(
        target,
        target.matrix.astype(np.float32),
        Coordinates.of(gram, np.exp(logs.mean(axis=0)), log_sds, target.prior),
        np.float64(step_size),
        np.int64(min(math.ceil(_PATH_LENGTH / step_size), _MOST_LEAPFROGS)),
    )
