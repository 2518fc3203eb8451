"""From a formula and a table to InferenceData."""

import math
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic
from typing import Any, Literal

from bqr_jax.calibration.posterior import calibrate
from bqr_jax.data import limits
from bqr_jax.data.design import build_design
from bqr_jax.errors import InputError
from bqr_jax.models import registry
from bqr_jax.models.base import Model, Settings, stream
from bqr_jax.models.datasets import Groups
from bqr_jax.models.protocols import HasAllQuantiles, HasWorkingLikelihood
from bqr_jax.priors import number
from bqr_jax.results import arguments, diagnostics, record, sizes
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.predictive import responses
from bqr_jax.sampling import devices

_DRAWS, _FEWEST_DRAWS = 1000, 10
_FEWEST_IN_LANES = 19


def fit(
    formula: str,
    data: Any,
    *,
    quantiles: float | Sequence[float] = 0.5,
    model: Any = "laplace",
    weights: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    time: Any = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    progress: bool | Literal["auto"] = "auto",
    device: Any = "auto",
    max_seconds: float | None = None,
) -> InferenceData:
    """Fit a Bayesian quantile regression.

    Parameters
    ----------
    formula
        Such as `"y ~ x + I(x**2)"`. Censoring goes on the left: `censored(y, left=0)`,
        `censored(y, right=limit)`, `censored(y, event=died)` or `interval(lower, upper)`.
        In `polya_tree` and `distributional`, `"y ~ x | z"` gives the scale its own terms, and in
        `distributional` a second `|` starts the skew's.
    data
        A pandas or Polars frame, an Arrow table or a mapping of arrays. Rows with a missing value
        are dropped, with a warning, except that `density` uses those that lack only covariates.
    quantiles
        One or more numbers between 0 and 1. A joint model gives any others later, without a refit.
    model
        "laplace", "tobit", "laplace_mixture", "uniform_mixture", "dependent_mixture",
        "polya_tree", "joint", "joint_planes", "density", "distributional", or options from
        `bqr_jax.models`.
    weights
        A column's name or one number per row. A weight of 3 counts as three copies of the row.
        The mixtures and `density` take only whole numbers, as does `polya_tree` for censored rows.
    cluster
        A column's name or one label per row. Calibrated intervals then allow for dependence
        within clusters. This and the next two are for `laplace`, `tobit`, `laplace_mixture` and
        `distributional`.
    sampling_weights
        Survey weights, as a column's name or one number per row. Only their ratios matter.
    time
        A column of numbers or dates that orders the rows, within `cluster` if there is one.
        Calibrated intervals then allow for serial dependence.
    chains, draws, warmup
        The number of chains, and of draws to keep and to tune with in each. The defaults are the
        model's: 1,000 draws, after 500 for `laplace` and `tobit` and 300 for the others.
    seed
        The same seed gives the same draws on a CPU. Without one, one is chosen and recorded.
    progress
        Whether to show a progress bar. "auto" shows it for long fits in a terminal or notebook.
    device
        "cpu", "gpu", or some of `jax.devices()`. "auto" takes the CPU, unless you gave JAX a
        default device. Chains are shared out among several devices.
    max_seconds
        Stop sampling this long after the call, and return the draws so far. The fit warns if they
        have not converged. Compiling and the diagnostics cannot be cut short, so it takes longer.

    Returns
    -------
    ArviZ InferenceData (an `xarray.DataTree` under ArviZ 1), where `posterior["beta"]` has
    dimensions `(chain, draw, quantile, term)`. `density` and `distributional` have no coefficients
    by quantile, and hold quantiles at typical covariates in `posterior["fitted"]`. Under a working
    likelihood `posterior` is calibrated, jointly over the quantiles, and `working_posterior` has
    the chains.

    Raises
    ------
    InputError
        Before any sampling, if the input cannot be used.
    """
    deadline = math.inf
    if max_seconds is not None:
        deadline = monotonic() + number(max_seconds, "`max_seconds`", is_positive=True)
    levels, options = arguments.quantiles(quantiles), registry.options_of(model)
    settings = settings_of(registry.model_of(options), chains, draws, warmup, seed, progress)
    settings = replace(settings, deadline=deadline)
    per_row = weights, cluster, sampling_weights, time
    design = build_design(formula, data, *per_row, kind=registry.design_kind(options))
    with devices.using(devices.resolve(device)):
        bound = registry.bind(options, design)
        check_size(bound, levels, settings)
        groups, warnings = _in_lanes(bound, levels, settings) or _in_turn(bound, levels, settings)
    diagnostics.warn_of(warnings)
    return from_groups(groups | record.data_groups(bound))


def sample_prior(
    formula: str,
    data: Any,
    *,
    quantiles: float | Sequence[float] = 0.5,
    model: Any = "laplace",
    weights: Any = None,
    draws: int = 500,
    seed: int | None = None,
) -> InferenceData:
    """Draw parameters and responses from the prior that `fit` would use with these arguments.

    Returns
    -------
    InferenceData with the groups `prior` and `prior_predictive`, of one chain.
    """
    levels, options = arguments.quantiles(quantiles), registry.options_of(model)
    bound = registry.prepare(options, formula, data, weights)
    if not bound.has_proper_prior:
        raise InputError(
            f"An improper prior has no draws ({bound.priors}) Use a proper one, as by default."
        )
    settings = Settings(1, arguments.count(draws, "draws", 1), 0, arguments.seed(seed), False)
    check_size(bound, levels, settings, rows=len(bound.design.frame))
    prior = bound.sample_prior(levels, settings)
    prior.attrs = record.description(bound, settings.seed)
    predictive = responses(bound, prior, bound.rows, settings.seed)
    return from_groups({"prior": prior, "prior_predictive": predictive} | record.data_groups(bound))


def settings_of(
    kind: type[Model], chains: Any, draws: Any, warmup: Any, seed: Any, progress: Any
) -> Settings:
    if progress not in (True, False, "auto"):
        raise InputError(f'`progress` must be True, False or "auto", not {progress!r}.')
    chains = arguments.count(chains, "chains", 1)
    limits.check(chains, sizes.CHAINS, "There are {} chains", "Four are usually enough.")
    return Settings(
        chains,
        arguments.count(_DRAWS if draws is None else draws, "draws", _FEWEST_DRAWS),
        arguments.count(kind.default_warmup if warmup is None else warmup, "warmup", 0),
        arguments.seed(seed),
        progress,
    )


def finish(
    model: Model, groups: Groups, warnings: list[str], settings: Settings
) -> tuple[record.Fit, list[str]]:
    """Calibrate the draws, diagnose them, and add their description."""
    was_stopped = monotonic() >= settings.deadline
    groups, of_calibration = calibrate(model, groups, settings)
    finished = record.Fit(groups, model)
    warnings = [
        *warnings,
        *of_calibration,
        *diagnostics.warnings(finished, was_stopped=was_stopped),
    ]
    record.describe(groups, model, settings.seed, warnings)
    return finished, warnings


def _in_turn(model: Model, levels: Sequence[float], settings: Settings) -> tuple[Groups, list[str]]:
    finished, warnings = finish(model, *model.sample(levels, settings), settings)
    return finished.groups, warnings


def _in_lanes(
    model: Model, levels: Sequence[float], settings: Settings
) -> tuple[Groups, list[str]] | None:
    """Run a small table's quantiles and proposals at once. On a CPU, only a grid repays that."""
    if devices.is_cpu() and (len(levels) < _FEWEST_IN_LANES or settings.deadline < math.inf):
        return None
    from bqr_jax.vectorised import fits

    if not fits.takes(model):
        return None
    task = fits.Task(levels, settings, is_survey=model.design.sampling is not None)
    seed = int(stream(settings.seed, 0.5).integers(2**63))
    if not (sampled := fits.sample(task, [fits.Table.of(model.design, model.jitter)], [seed])[0]):
        return None
    warnings = list(sampled.warnings(model))
    return sampled.groups(model, settings.seed, warnings), warnings


def check_size(model: Model, levels: Sequence[float], settings: Settings, rows: int = 0) -> None:
    """Refuse draws that would not fit in memory, with new responses at this many `rows`."""
    count = settings.chains * settings.draws * draw_size(model, levels, rows)
    sizes.check_draws(count, "Use fewer `draws` or `quantiles`.")


def draw_size(model: Model, levels: Sequence[float], rows: int = 0) -> int:
    distributions = 1 if isinstance(model, HasAllQuantiles) else len(levels)
    size = len(levels) * len(model.design.terms) + distributions * (model.shape_size + rows)
    return size * (2 if isinstance(model, HasWorkingLikelihood) and not rows else 1)
