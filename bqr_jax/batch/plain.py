"""Fit a chunk's plain `laplace` members with each stage compiled, and no InferenceData yet."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bqr_jax.fitting import describe
from bqr_jax.models.additive import QuantileFit
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.check_loss import plain, scale, warnings
from bqr_jax.models.check_loss.plain import Noise, PlainFit, PlainRows
from bqr_jax.models.check_loss.posterior import logdensity
from bqr_jax.models.check_loss.regression import LaplaceRegression, lane_stream
from bqr_jax.models.datasets import Groups, scalars
from bqr_jax.results import diagnostics, independence
from bqr_jax.results.calibration import Calibration, StudentT
from bqr_jax.results.summary import LEVEL
from bqr_jax.sampling import direct, lanes, reductions
from bqr_jax.sampling.convergence import Convergence, convergence
from bqr_jax.sampling.direct import Plan
from bqr_jax.sampling.runtime import stacked
from bqr_jax.terms.linear import COEFFICIENTS, TERM

# Fewer proposals are accepted in more dimensions, so a step gets one more try for so many terms.
_TERMS_PER_TRY = 4
# A lane that takes more draws than this for an effective one runs again, with more tries.
_MOST_TIME, _MORE_TRIES = 6, 6

Member: TypeAlias = tuple[LaplaceRegression, Settings]


class Sampled(NamedTuple):
    """A member's lanes. The tables have a row for each quantile, and a column for each term."""

    model: LaplaceRegression
    settings: Settings
    quantiles: Sequence[float]
    fits: Sequence[PlainFit]
    estimates: dict[str, np.ndarray]
    degrees: np.ndarray
    mixing: Convergence

    @property
    def is_final(self) -> bool:
        """Whether its draws can be trusted, and need no second run at another scale."""
        return all(map(self._is_final, self.quantiles, self.fits))

    def summary(self) -> dict[str, Any]:
        """As `summarise` would give it."""
        terms = self.model.design.terms
        columns = self.estimates | {"ess_bulk": self.mixing.bulk, "r_hat": self.mixing.r_hat}
        return {
            "quantile": np.repeat(self.quantiles, len(terms)),
            "term": terms * len(self.quantiles),
            **{name: values.ravel() for name, values in columns.items()},
            "interval": "calibrated",
        }

    def warnings(self) -> Iterator[str]:
        """Those of a lone fit that a plain one can have, in the same order."""
        design, quantiles = self.model.design, self.quantiles
        fitted = self.estimates["mean"] @ design.rows.matrix.T + design.rows.offset
        residuals = design.response.lower - fitted
        for quantile, fit, own in zip(quantiles, self.fits, residuals, strict=True):
            yield from warnings.at_level(
                quantile,
                warnings.tied_rows(design, quantile, own, fit.variances[: len(own)]),
                warnings.too_few_beyond(design, own, own),
            )
        yield from independence.weights(design)
        # Each scale is drawn afresh given the coefficients, so it has mixed if they have.
        if not diagnostics.has_mixed(self.mixing):
            scales = np.dstack([x.sigma.reshape(self.settings.chains, -1) for x in self.fits])
            judged = {
                COEFFICIENTS: (self.mixing, [quantiles, design.terms]),
                "sigma": (convergence(scales), [quantiles]),
            }
            yield from diagnostics.unmixed(diagnostics.Mixing.of(judged))
        yield from diagnostics.rough_intervals(design, quantiles, self.degrees)
        yield from diagnostics.crossing(fitted, quantiles, "the fitted")
        yield from independence.runs(design, quantiles, fitted)

    def groups(self, said: Sequence[str]) -> Groups:
        fits = list(map(self._stored, self.fits))
        groups = self.model.as_groups(fits, self.quantiles, self.settings.chains)
        describe(groups, self.model, self.settings.seed, said)
        return groups

    def _is_final(self, quantile: float, fit: PlainFit) -> bool:
        if not fit.walk.is_trusted or fit.is_clearly_suited:
            return bool(fit.walk.is_trusted)
        problem = self.model.problem
        theta, size = problem.units.to_theta(fit.mean), np.median(fit.sigma) / problem.units.unit
        return not scale.is_unsuited(problem, quantile, theta, size)

    def _stored(self, fit: PlainFit) -> QuantileFit:
        sample, square = fit.walk.as_sample(), (TERM, "axis")
        calibration = {
            "root": (square, fit.root),
            "posterior_root": (square, fit.posterior_root),
            "curvature_root": (square, fit.posterior_root),
            "centre": ((TERM,), np.full_like(fit.mean, np.nan)),
            "curvature": (("row",), fit.curvature[: len(self.model.design.weights)]),
            "cosines": ((), np.float64(np.inf)),
            "skew": ((), fit.skew),
        }
        variables = {COEFFICIENTS: ((TERM,), sample.positions), "sigma": ((), fit.sigma)}
        stats = scalars(sample.stats | {"lp": sample.logdensities})
        return QuantileFit(variables, stats, (), calibration)


def takes(model: Model) -> bool:
    return isinstance(model, LaplaceRegression) and model.is_plain


def sample(members: Sequence[Member], quantiles: Sequence[float]) -> list[Sampled]:
    found: dict[int, Sampled] = {}
    for terms in {len(model.design.terms) for model, _ in members}:
        some = {i: each for i, each in enumerate(members) if len(each[0].design.terms) == terms}
        found |= dict(zip(some, _sample_alike(list(some.values()), quantiles), strict=True))
    return [found[index] for index in range(len(members))]


def _sample_alike(members: Sequence[Member], quantiles: Sequence[float]) -> Iterator[Sampled]:
    """For members with as many terms, whose tables can be worked out together."""
    fits, intervals, mixing = _run(members, quantiles)
    estimates = intervals.estimates(LEVEL)
    for index, (model, settings) in enumerate(members):
        own = slice(index * len(quantiles), (index + 1) * len(quantiles))
        columns = {name: values[own] for name, values in estimates.items()}
        judged = Convergence(*(each[own] for each in mixing))
        yield Sampled(
            model, settings, quantiles, fits[own], columns, intervals.degrees[own], judged
        )


def _run(
    members: Sequence[Member], quantiles: Sequence[float]
) -> tuple[list[PlainFit], StudentT, Convergence]:
    """One lane for each member and quantile."""
    given = [(settings.seed, PlainRows.of(model.design)) for model, settings in members]
    tasks = [(lane_stream(seed, at), at, rows) for (seed, rows), at in product(given, quantiles)]
    model, settings = members[0]
    plan, count = (
        Plan(logdensity, settings.chains, settings.draws),
        settings.chains * settings.draws,
    )

    def run(places: Iterable[int], tries: int) -> tuple[list, list, Convergence, np.ndarray]:
        chosen = (tasks[place] for place in places)
        arguments = [(Noise.of(rng, rows, count), tries, at, rows) for rng, at, rows in chosen]
        found = lanes.mapped(_lane, plan, arguments, direct.width())
        fits, intervals = map(list, zip(*found, strict=True))
        return fits, intervals, *_convergence(fits, plan.chains)

    tries = 1 + len(model.design.terms) // _TERMS_PER_TRY
    fits, intervals, mixing, is_cut = run(range(len(tasks)), tries)
    is_slow = is_cut | (_MOST_TIME * np.minimum(mixing.bulk, mixing.tail) < count)
    if len(slow := np.flatnonzero((is_slow | (mixing.r_hat > diagnostics.MOST_R_HAT)).any(axis=1))):
        new_fits, new_intervals, new_mixing, is_cut = run(slow, _MORE_TRIES * tries)
        for place, fit, interval in zip(slow, new_fits, new_intervals, strict=True):
            fits[place], intervals[place] = fit, interval
        for lane, term in zip(*is_cut.nonzero(), strict=True):
            draws = new_fits[lane].walk.positions[term].reshape(plan.chains, -1)
            for table, value in zip(new_mixing, convergence(draws), strict=True):
                table[lane, term] = value
        for table, values in zip(mixing, new_mixing, strict=True):
            table[slow] = values
    return fits, stacked(intervals, np.array), mixing


def _lane(
    plan: Plan, noise: Noise, tries: Array, quantile: Array, rows: PlainRows
) -> tuple[PlainFit, StudentT]:
    found, size = plain.fit(plan, noise, tries, quantile, rows), len(rows.columns)
    calibration = Calibration(
        mean=found.mean,
        root=found.root,
        posterior_root=found.posterior_root,
        curvature_root=found.posterior_root,
        near=rows.columns.T @ found.posterior_root,
        curvature=jnp.sqrt(rows.squared_weights) * found.curvature,
        clusters=None,
        most_degrees=(rows.weights.sum() - size).clip(1),
        cosines=np.inf,
        skew=found.skew,
        followers=(),
    )
    return found, calibration.of_functions(np.eye(size))


def _convergence(fits: Sequence[PlainFit], chains: int) -> tuple[Convergence, np.ndarray]:
    """By lane and term, with where autocorrelations outlast the lags that were worked out.

    This is a program of its own, which serves any number of rows.
    """
    split = [fit.walk.positions.reshape(len(fit.mean), chains, -1) for fit in fits]
    reduced = lanes.mapped(reductions.of_each, None, [(each,) for each in split], direct.width())
    return stacked(reduced, np.array).convergence(*split[0].shape[1:])
