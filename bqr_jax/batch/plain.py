"""Fit a chunk's plain `laplace` members with each stage compiled, and no InferenceData yet."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.data.design import Design
from bqr_jax.fitting import describe
from bqr_jax.models.additive import QuantileFit
from bqr_jax.models.base import Settings
from bqr_jax.models.check_loss import plain, warnings
from bqr_jax.models.check_loss.plain import Noise, PlainFit, PlainRows
from bqr_jax.models.check_loss.posterior import logdensity
from bqr_jax.models.check_loss.regression import LaplaceRegression, lane_stream
from bqr_jax.models.datasets import Groups, scalars
from bqr_jax.results import diagnostics, independence
from bqr_jax.results.calibration import Calibration, StudentT
from bqr_jax.results.outcome import Unassembled
from bqr_jax.results.summary import LEVEL
from bqr_jax.sampling import direct, lanes, reductions
from bqr_jax.sampling.convergence import Convergence, convergence
from bqr_jax.sampling.direct import Plan
from bqr_jax.sampling.runtime import stacked
from bqr_jax.terms.linear import COEFFICIENTS, TERM

# Fewer proposals are accepted in more dimensions, so a step gets one more try for each so many terms.
_TERMS_PER_TRY = 4
# A lane that takes more draws than this for an effective one runs again, with more tries.
_MOST_TIME, _MORE_TRIES = 6, 6

Member: TypeAlias = tuple[LaplaceRegression, Settings]


class Finished(NamedTuple):
    warnings: list[str]
    summary: dict[str, Any]
    groups: Unassembled


def fit(members: Sequence[Member], quantiles: Sequence[float]) -> list[Finished | None]:
    """None stands for a member that needs more than one run at some quantile."""
    found = {}
    for terms in {len(model.design.terms) for model, _ in members}:
        some = {i: each for i, each in enumerate(members) if len(each[0].design.terms) == terms}
        found |= dict(zip(some, _fit_alike(list(some.values()), quantiles), strict=True))
    return [found[index] for index in range(len(members))]


def _fit_alike(members: Sequence[Member], quantiles: Sequence[float]) -> Iterator[Finished | None]:
    """Of members with as many terms, so that each table has axes of member, quantile and term."""
    results, tables = _run(members, quantiles)
    intervals, mixing = jax.tree.map(lambda x: x.reshape(len(members), len(quantiles), -1), tables)
    columns = intervals.estimates(LEVEL) | {"ess_bulk": mixing.bulk, "r_hat": mixing.r_hat}
    for index, (model, settings) in enumerate(members):
        fits = results[index * len(quantiles) : (index + 1) * len(quantiles)]
        if not all(each.is_final for each in fits):
            yield None
            continue
        own, terms = Convergence(*(each[index] for each in mixing)), model.design.terms
        said = list(
            _warnings(model.design, quantiles, settings, fits, own, intervals.degrees[index])
        )
        summary = {"quantile": np.repeat(quantiles, len(terms)), "term": terms * len(quantiles)}
        summary |= {name: values[index].ravel() for name, values in columns.items()}
        groups = Unassembled(partial(_groups, model, quantiles, fits, settings, said), model)
        yield Finished(said, summary | {"interval": "calibrated"}, groups)


def _run(
    members: Sequence[Member], quantiles: Sequence[float]
) -> tuple[list[PlainFit], tuple[StudentT, Convergence]]:
    """One lane for each member and quantile. One that mixes slowly runs again."""
    (model, settings), given = (
        members[0],
        [(own.seed, PlainRows.of(x.design)) for x, own in members],
    )
    tasks = [(lane_stream(seed, at), at, rows) for seed, rows in given for at in quantiles]
    chains, draws, terms = settings.chains, settings.draws, len(model.design.terms)

    def run(places: Iterable[int], tries: int) -> tuple[list, list, Convergence]:
        chosen = (tasks[place] for place in places)
        arguments = [(Noise.of(rng, x, chains * draws), tries, at, x) for rng, at, x in chosen]
        found = lanes.mapped(_lane, Plan(logdensity, chains, draws), arguments, direct.width())
        fits, intervals = map(list, zip(*found, strict=True))
        return fits, intervals, _convergence([each.walk.positions for each in fits], chains)

    fits, intervals, mixing = run(range(len(tasks)), tries := 1 + terms // _TERMS_PER_TRY)
    is_slow = _MOST_TIME * np.minimum(mixing.bulk, mixing.tail) < chains * draws
    if len(slow := np.flatnonzero((is_slow | (mixing.r_hat > diagnostics.MOST_R_HAT)).any(axis=1))):
        new_fits, new_intervals, new_mixing = run(slow, _MORE_TRIES * tries)
        for old, new in zip(
            (fits, intervals, *mixing), (new_fits, new_intervals, *new_mixing), strict=True
        ):
            for place, value in zip(slow, new, strict=True):
                old[place] = value
    return fits, (stacked(intervals, np.array), mixing)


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
        most_degrees=jnp.maximum(rows.weights.sum() - size, 1),
        cosines=np.inf,
        skew=found.skew,
        followers=(),
    )
    return found, calibration.of_functions(jnp.eye(size))


def _convergence(samples: Sequence[Float[np.ndarray, "p sample"]], chains: int) -> Convergence:
    """By lane and term. This is a program of its own, which serves any number of rows."""
    split = [each.reshape(len(each), chains, -1) for each in samples]
    reduced = lanes.mapped(reductions.of_each, None, [(each,) for each in split], direct.width())
    found, is_cut = stacked(reduced, np.array).convergence(*split[0].shape[1:])
    for lane, term in zip(*is_cut.nonzero(), strict=True):
        for table, value in zip(found, convergence(split[lane][term]), strict=True):
            table[lane, term] = value
    return found


def _warnings(
    design: Design,
    quantiles: Sequence[float],
    settings: Settings,
    fits: Sequence[PlainFit],
    mixing: Convergence,
    degrees: np.ndarray,
) -> Iterator[str]:
    """Those of a lone fit that a plain one can have, in the same order."""
    fitted = np.array([each.mean for each in fits]) @ design.rows.matrix.T
    for quantile, fit, residuals in zip(
        quantiles, fits, design.response.lower - fitted, strict=True
    ):
        yield from warnings.at_level(
            quantile,
            warnings.tied_rows(design, quantile, residuals, fit.variances[: len(residuals)]),
            warnings.too_few_beyond(design, residuals, residuals),
        )
    yield from independence.weights(design)
    # Each scale is drawn afresh given the coefficients, so it has mixed if they have.
    if not diagnostics.has_mixed(mixing):
        scales = np.dstack([each.sigma.reshape(settings.chains, -1) for each in fits])
        judged = {
            COEFFICIENTS: (mixing, [quantiles, design.terms]),
            "sigma": (convergence(scales), [quantiles]),
        }
        yield from diagnostics.unmixed(diagnostics.Mixing.of(judged))
    yield from diagnostics.rough_intervals(design, quantiles, degrees)
    yield from diagnostics.crossing(fitted, quantiles, "the fitted")
    yield from independence.runs(design, quantiles, fitted)


def _groups(
    model: LaplaceRegression,
    quantiles: Sequence[float],
    fits: Sequence[PlainFit],
    settings: Settings,
    said: list[str],
) -> Groups:
    def stored(fit: PlainFit) -> QuantileFit:
        sample, matrix = fit.walk.as_sample(), (TERM, "axis")
        calibration = {
            "root": (matrix, fit.root),
            "posterior_root": (matrix, fit.posterior_root),
            "curvature_root": (matrix, fit.posterior_root),
            "centre": ((TERM,), np.full_like(fit.mean, np.nan)),
            "curvature": (("row",), fit.curvature[: len(model.design.weights)]),
            "cosines": ((), np.float64(np.inf)),
            "skew": ((), fit.skew),
        }
        variables = {COEFFICIENTS: ((TERM,), sample.positions), "sigma": ((), fit.sigma)}
        stats = scalars(sample.stats | {"lp": sample.logdensities})
        return QuantileFit(variables, stats, (), calibration)

    groups = model.as_groups(list(map(stored, fits)), quantiles, settings.chains)
    describe(groups, model, settings.seed, said)
    return groups
