"""Fit a chunk's plain `laplace` members with each stage compiled, and no InferenceData yet."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from bqr_jax.calibration import smoothed
from bqr_jax.calibration.bootstrap import Multipliers
from bqr_jax.data.dependence import are_few
from bqr_jax.fitting import describe
from bqr_jax.models.additive import QuantileFit
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.datasets import WORKING, Groups, scalars
from bqr_jax.models.laplace import plain
from bqr_jax.models.laplace.plain import Noise, PlainChains, PlainRows
from bqr_jax.models.laplace.posterior import logdensity
from bqr_jax.models.laplace.regression import LaplaceRegression, lane_stream
from bqr_jax.results import diagnostics, independence, support
from bqr_jax.results.summary import LEVEL
from bqr_jax.results.tables import estimates
from bqr_jax.sampling import direct, lanes, reductions
from bqr_jax.sampling.convergence import Convergence, convergence
from bqr_jax.sampling.direct import Plan
from bqr_jax.sampling.runtime import AnyArray, stacked
from bqr_jax.terms import linalg
from bqr_jax.terms.linear import COEFFICIENTS, TERM
from bqr_jax.terms.standardise import Standardised

# Fewer proposals are accepted in more dimensions, so a step gets one more try for so many terms.
_TERMS_PER_TRY = 4
# A lane that takes more draws than this for an effective one runs again, with more tries.
MAX_AUTOCORRELATION_TIME, _MORE_TRIES = 6, 6

Member: TypeAlias = tuple[LaplaceRegression, Settings]


class Lane(NamedTuple):
    """One member's chains at one quantile, and its calibrated coefficients."""

    chains: PlainChains
    draws: Float[AnyArray, "p sample"]


class Sampled(NamedTuple):
    """A member's lanes. The tables have a row for each quantile, and a column for each term."""

    model: LaplaceRegression
    settings: Settings
    quantiles: Sequence[float]
    fits: Sequence[PlainChains]
    draws: Float[np.ndarray, "quantile p sample"]
    mixing: Convergence

    @property
    def is_trusted(self) -> bool:
        return all(each.walk.is_trusted for each in self.fits)

    def summary(self) -> dict[str, Any]:
        """As `summarise` would give it."""
        terms = self.model.design.terms
        columns = estimates(self.draws.transpose(2, 0, 1), LEVEL)
        columns |= {"ess_bulk": self.mixing.bulk, "r_hat": self.mixing.r_hat}
        return {
            "quantile": np.repeat(self.quantiles, len(terms)),
            "term": terms * len(self.quantiles),
            **{name: values.ravel() for name, values in columns.items()},
            "interval": "calibrated",
        }

    def warnings(self) -> Iterator[str]:
        """Those of a lone fit that a plain one can have, in the same order."""
        design, quantiles = self.model.design, self.quantiles
        fitted = self.draws.mean(axis=2) @ design.rows.matrix.T + design.rows.offset
        yield from independence.weights(design)
        # Each scale is drawn afresh given the coefficients, so it has mixed if they have.
        if not diagnostics.has_mixed(self.mixing):
            scales = np.dstack([x.sigma.reshape(self.settings.chains, -1) for x in self.fits])
            judged = {
                COEFFICIENTS: (self.mixing, [quantiles, design.terms]),
                "sigma": (convergence(scales), [quantiles]),
            }
            yield from diagnostics.unmixed(diagnostics.Mixing.of(judged))
        yield from support.few_units(design, quantiles)
        for quantile, fit, own in zip(quantiles, self.fits, fitted, strict=True):
            yield from support.near_quantile(design, quantile, own, fit.variances[: len(own)])
        yield from independence.runs(design, quantiles, fitted)

    def groups(self, said: Sequence[str]) -> Groups:
        fits = list(map(_stored, self.fits))
        groups = self.model.as_groups(fits, self.quantiles, self.settings.chains)
        groups[WORKING] = chains = groups["posterior"]
        beta = self.draws.transpose(2, 0, 1).reshape(chains[COEFFICIENTS].shape)
        groups["posterior"] = chains.copy(
            data={COEFFICIENTS: beta, "sigma": chains["sigma"].values}
        )
        describe(groups, self.model, self.settings.seed, said)
        return groups


def _stored(fit: PlainChains) -> QuantileFit:
    sample = fit.walk.as_sample()
    variables = {COEFFICIENTS: ((TERM,), sample.positions), "sigma": ((), fit.sigma)}
    return QuantileFit(variables, scalars(sample.stats | {"lp": sample.logdensities}))


def takes(model: Model) -> bool:
    return isinstance(model, LaplaceRegression) and model.is_batchable


def sample(members: Sequence[Member], quantiles: Sequence[float]) -> list[Sampled]:
    found: dict[int, Sampled] = {}
    for terms in {len(model.design.terms) for model, _ in members}:
        some = {i: each for i, each in enumerate(members) if len(each[0].design.terms) == terms}
        found |= dict(zip(some, _sample_alike(list(some.values()), quantiles), strict=True))
    return [found[index] for index in range(len(members))]


def _sample_alike(members: Sequence[Member], quantiles: Sequence[float]) -> Iterator[Sampled]:
    """For members with as many terms, whose tables can be worked out together."""
    found, mixing = _run(members, quantiles)
    for index, (model, settings) in enumerate(members):
        own = slice(index * len(quantiles), (index + 1) * len(quantiles))
        (fits, draws), judged = (
            zip(*found[own], strict=True),
            Convergence(*(x[own] for x in mixing)),
        )
        yield Sampled(model, settings, quantiles, fits, np.array(draws), judged)


def _run(members: Sequence[Member], quantiles: Sequence[float]) -> tuple[list[Lane], Convergence]:
    """One lane for each member and quantile."""
    model, settings = members[0]
    plan = Plan(logdensity, settings.chains, settings.draws)
    count, tasks = settings.chains * settings.draws, []
    for member, own in members:
        rows = PlainRows.of(member.design)
        multipliers = Multipliers.of(own.seed, count, len(rows.value))
        tasks += [(lane_stream(own.seed, at), at, rows, multipliers) for at in quantiles]

    def run(places: Iterable[int], tries: int) -> tuple[list[Lane], Convergence, np.ndarray]:
        arguments = [
            (Noise.of(rng, rows, count), tries, at, rows, multipliers)
            for rng, at, rows, multipliers in (tasks[place] for place in places)
        ]
        found = lanes.mapped(_lane, (plan, are_few(model.design)), arguments, direct.width())
        return found, *_convergence([each.chains for each in found], plan.chains)

    tries = 1 + len(model.design.terms) // _TERMS_PER_TRY
    found, mixing, is_cut = run(range(len(tasks)), tries)
    is_slow = is_cut | (MAX_AUTOCORRELATION_TIME * np.minimum(mixing.bulk, mixing.tail) < count)
    if len(slow := np.flatnonzero((is_slow | (mixing.r_hat > diagnostics.MOST_R_HAT)).any(axis=1))):
        again, new_mixing, is_cut = run(slow, _MORE_TRIES * tries)
        for place, each in zip(slow, again, strict=True):
            found[place] = each
        for lane, term in zip(*is_cut.nonzero(), strict=True):
            draws = again[lane].chains.walk.positions[term].reshape(plan.chains, -1)
            for table, value in zip(new_mixing, convergence(draws), strict=True):
                table[lane, term] = value
        for table, values in zip(mixing, new_mixing, strict=True):
            table[slow] = values
    return found, mixing


def _lane(
    static: tuple[Plan, bool],
    noise: Noise,
    tries: Array,
    quantile: Array,
    rows: PlainRows,
    multipliers: Multipliers,
) -> Lane:
    plan, is_survey = static
    units = Standardised.of_arrays(rows.columns.T, rows.value, rows.weights)
    chains, thetas = plain.sample(plan, noise, tries, quantile, rows, units)
    # Sums and products over many lanes at once would round each by its place among them.
    calibrated = partial(_calibrated, is_survey)
    return Lane(chains, linalg.in_turn(calibrated, thetas, quantile, rows, multipliers))


def _calibrated(
    is_survey: bool,
    thetas: Float[Array, "p sample"],
    quantile: Array,
    rows: PlainRows,
    multipliers: Multipliers,
) -> Float[Array, "p sample"]:
    units = Standardised.of_arrays(rows.columns.T, rows.value, rows.weights)
    value = units.residual(rows.value)
    standard = smoothed.Rows(units.matrix, value, rows.weights, rows.squared_weights)
    found, _ = smoothed.solve(standard, quantile, thetas.mean(axis=1))
    draws = smoothed.draws(found, standard, multipliers, are_few=is_survey)
    return units.origin[:, None] + units.jacobian @ draws


def _convergence(fits: Sequence[PlainChains], chains: int) -> tuple[Convergence, np.ndarray]:
    """By lane and term, with where autocorrelations outlast the lags that were worked out.

    This is a program of its own, which serves any number of rows.
    """
    split = [x.reshape(len(x), chains, -1) for x in (fit.walk.positions for fit in fits)]
    reduced = lanes.mapped(reductions.of_each, None, [(each,) for each in split], direct.width())
    return stacked(reduced, np.array).convergence(*split[0].shape[1:])
