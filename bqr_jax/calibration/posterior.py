"""The one step from a fit's chains to its answer, for `fit`, a batch and an older file alike."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bqr_jax.calibration import jackknife, redistribution, sandwich, smoothed
from bqr_jax.calibration.bootstrap import Influence, Multipliers
from bqr_jax.data.dependence import Dependence, are_few, independent_clusters
from bqr_jax.errors import InputError, at_quantile
from bqr_jax.models.base import Draws, Model, Settings
from bqr_jax.models.datasets import WORKING, Groups, working_scales
from bqr_jax.models.protocols import HasParts, HasWorkingLikelihood
from bqr_jax.terms.linear import COEFFICIENTS
from bqr_jax.terms.smooth import SmoothTerm

# In binomial standard errors, the weight of censored rows across the plane that is let pass. It
# bounds the bias in any direction, in standard errors of the estimate.
_MOST_ACROSS = 0.25
# A quantile lies on a heap if no row is above it in more than a few of so many draws.
_HEAP_DRAWS, _MOST_OFF_HEAP = 100, 5
_TOO_SHORT = (
    "the groups have too few rows to show that quantile within each. Their sd is likely too "
    "large, and the slopes are pulled towards the median's. That is mended under the default "
    '`prior` and `scale`, if model="distributional" can fit the same formula.'
)


def calibrate(model: Model, groups: Groups, settings: Settings) -> tuple[Groups, list[str]]:
    """Move the chains to `working_posterior`, and put calibrated draws in their place.

    Also gives any warnings. Without a working likelihood, independent rows are left as they are.
    """
    if isinstance(model, HasParts) and are_few(model.design):
        chains = groups["posterior"]
        multipliers = Multipliers.of(settings.seed, chains.sizes["chain"] * chains.sizes["draw"], 0)
        found = jackknife.draws(model, model.reader(chains)(0.5), multipliers)
        return groups | {"posterior": model.with_coefficients(chains, found), WORKING: chains}, []
    if not isinstance(model, HasWorkingLikelihood):
        return groups, []
    chains = groups["posterior"].transpose("chain", "draw", "quantile", ...)
    calibration = _Calibration(model, settings, chains.sizes["chain"] * chains.sizes["draw"])
    posterior, read = chains.copy(deep=True), model.reader(chains)
    for place, quantile in enumerate(chains["quantile"].values.tolist()):
        found = calibration.at(read(quantile), working_scales(groups, quantile))
        for name, values in found.items():
            kept = posterior.variables[name].values[:, :, place]
            kept[:] = values.reshape(kept.shape)
    return groups | {
        "posterior": posterior,
        WORKING: projected(model, chains),
    }, calibration.warnings


def projected(model: Model, chains: xr.Dataset) -> xr.Dataset:
    """With monotone curves in order. Calibration reads them free, as two projections would bias."""
    for term in filter(lambda term: isinstance(term, SmoothTerm), model.terms):
        free = chains[term.name]
        values = term.constrained(free.values.reshape(-1, free.shape[-1]))
        chains = chains.assign({term.name: free.copy(data=values.reshape(free.shape))})
    return chains


def on_heap(model: Any, chains: Draws) -> dict[str, np.ndarray] | None:
    """If the quantile is on a heap or a limit in every row, coefficients that say only that.

    Beneath the heap the terms only follow its probability, which would pass for an effect.
    """
    step = -(-len(chains.coefficients) // _HEAP_DRAWS)
    some = (
        {x: y[at : at + 1] for x, y in chains.variables.items()}
        for at in range(0, len(chains.coefficients), step)
    )
    if "Intercept" not in model.design.terms or model.design.formula.special.offsets:
        return None
    if np.max(sum(model.terms(draw, model.rows) > model.floor for draw in some)) > _MOST_OFF_HEAP:
        return None
    sizes = [name for term in model.terms for name in getattr(term, "sizes", ())]
    flat = {x: 0 * chains.variables[x] for x in (*(term.name for term in model.terms), *sizes)}
    flat[COEFFICIENTS][:, model.design.terms.index("Intercept")] = model.floor
    return flat


class _Calibration:
    """What the quantiles of a fit share: the multipliers, and any censored rows' places."""

    def __init__(self, model: Any, settings: Settings, draws: int) -> None:
        self.model, self.design, self.warnings = model, model.design, list[str]()
        # `sandwich.py` has a unit for each row's sign, and up to as many again for the scores.
        self._settings, self._sizes = settings, (settings.seed, draws, 2 * len(self.design.weights))
        self._multipliers = Multipliers.of(*self._sizes)

    def at(self, chains: Draws, scales: np.ndarray | None) -> dict[str, np.ndarray]:
        model = self.model
        if model.floor is not None and (flat := on_heap(model, chains)):
            return flat
        if not model.has_short_groups(chains.quantile):
            return self._from_chains(chains, scales)
        if not self._short_groups:
            self.warnings += at_quantile(chains.quantile, _TOO_SHORT)
            return self._from_chains(chains, scales)
        imputed = self._short_groups.draws(chains.quantile, self._multipliers)
        if not model.shows_effects(chains.quantile):
            return imputed
        # The chains assume less about the effects, and only the bias is taken from the imputation.
        found = self._from_chains(chains, scales)
        bias = (found[COEFFICIENTS] - imputed[COEFFICIENTS]).mean(axis=0)
        return found | {COEFFICIENTS: found[COEFFICIENTS] - bias}

    def _from_chains(self, chains: Draws, scales: np.ndarray | None) -> dict[str, np.ndarray]:
        model, design = self.model, self.design
        if model.estimates_by_chains(chains) or not (found := self._linear(chains)):
            scales = model.row_scales(chains) if scales is None else scales
            multipliers = self._multipliers, Multipliers.of(*self._sizes, purpose=1)
            return sandwich.draws(model, chains, scales, model.independent_units(), multipliers)
        dependence: Any = {"are_few": are_few(design), "clusters": independent_clusters(design)}
        thetas = smoothed.draws(found, self._rows, self._multipliers, **dependence)
        return {COEFFICIENTS: model.linear.units.to_beta(thetas.T)}

    def _linear(self, chains: Draws) -> Influence | None:
        """In standardised units, or None where censored rows can be placed only by the chains."""
        design, term, tau, rows = self.design, self.model.linear, chains.quantile, self._rows
        start, prior = term.units.to_theta(chains.coefficients.mean(axis=0)), term.prior
        prior, dependence = prior.on_theta(term.units), None
        if design.clusters is not None or design.times is not None:
            fitted = np.clip(rows.matrix @ start, *(rows.limits or (None, np.inf)))
            dependence = Dependence.of(design, tau - (rows.value <= fitted))
        # The weak prior follows the response's spread, so it would pull a far quantile inwards.
        is_needed = term.given != "weak" or rows.limits is not None
        found, widths = smoothed.solve(rows, tau, start, prior if is_needed else None, dependence)
        if rows.limits is not None or design.response.is_exact.all():
            return found

        # A censored row that is wholly on one side of the plane counts just as an exact one would.
        fitted, weights = rows.matrix @ found.estimate, design.weights
        past_lower, past_upper = (special.ndtr((fitted - end) / widths) for end in self._bounds)
        across = weights * ~design.response.is_exact * (past_lower - past_upper) @ rows.matrix
        if np.linalg.norm(across) <= _MOST_ACROSS * np.sqrt(weights.sum() * tau * (1 - tau)):
            return found
        # Some change of the coefficients must raise every row, as the intercept's does.
        if (rows.matrix @ np.average(rows.matrix, axis=0, weights=weights) < 0).any():
            self.warnings += at_quantile(
                tau,
                "the censored rows are placed by the asymmetric Laplace shape, which may bias the "
                "fit. Without an intercept the quantiles cross, so nothing else can place them. "
                "Add one.",
            )
            return None
        if not self._process.has_converged(tau):
            self.warnings += at_quantile(
                tau,
                "the censored rows could not be placed consistently, so the estimates may be "
                'biased. Use fewer terms, or model="joint".',
            )
        return smoothed.with_prior(self._process.at(tau, design), prior)

    @cached_property
    def _short_groups(self) -> Any:
        """None under a prior or a scale of the user's own, which it would not respect."""
        from bqr_jax.calibration.short_groups import ShortGroups  # It is slow to import.

        options = self.model.options
        if (
            options.scale is not None
            or options.prior not in ("weak", "flat")
            or self.design.is_wide
        ):
            return None
        try:
            found = ShortGroups(self.model, self._settings)
        except InputError:
            return None
        if not found.has_converged:
            self.warnings.append(
                "The chains that impute the short groups' effects disagree. Do not rely on this "
                "fit: raise `draws`, or simplify the model."
            )
        return found

    @cached_property
    def _rows(self) -> smoothed.Rows:
        design, units = self.design, self.model.linear.units
        limits: Any = tuple(map(units.residual, design.rows.limits)) if self.model.limits else None
        value = units.residual(design.response.value)
        rows = smoothed.Rows(units.matrix, value, design.weights, design.squared_weights, limits)
        return rows.spread(self.model.jitter, units.unit)

    @cached_property
    def _bounds(self) -> list[np.ndarray]:
        shifts, steps = self.model.jitter or (0, 0)
        lower, upper = self.design.response
        ends = lower + shifts - steps / 2, upper + shifts + steps / 2
        return list(map(self.model.linear.units.residual, ends))

    @cached_property
    def _process(self) -> redistribution.QuantileProcess:
        (matrix, value, weights, *_), (lower, upper) = self._rows, self._bounds
        return redistribution.QuantileProcess.fit(
            redistribution.Rows(matrix, lower, upper, weights), value
        )
