"""Run many tables through the lanes, and make fits of the results only on demand."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bqr_jax.data.design import Design
from bqr_jax.data.jitter import Jitter
from bqr_jax.models import Laplace
from bqr_jax.models.base import Model, Settings
from bqr_jax.models.datasets import WORKING, Groups
from bqr_jax.models.laplace.folded import are_paired
from bqr_jax.models.laplace.posterior import logdensity
from bqr_jax.models.laplace.problem import lane_length
from bqr_jax.models.laplace.regression import LaplaceRegression, has_room, lane_stream
from bqr_jax.results import diagnostics, independence, record, support
from bqr_jax.results.summary import LEVEL
from bqr_jax.results.tables import ESTIMATES, estimates_by_row
from bqr_jax.sampling import devices, direct, lanes, reductions
from bqr_jax.sampling.convergence import Convergence
from bqr_jax.sampling.direct import Plan, Walk
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import AnyArray, in_parallel, stacked
from bqr_jax.terms.linear import COEFFICIENTS
from bqr_jax.vectorised import lane

# Fewer proposals are accepted in more dimensions, so a step gets one more try for so many terms.
_TERMS_PER_TRY = 4
# A lane that takes more draws than this for an effective one runs again, with more tries.
MAX_AUTOCORRELATION_TIME, _MORE_TRIES = 6, 6


class Table(NamedTuple):
    """`rows` has a column for each: its terms, its response less any offset and its two weights."""

    rows: Float[np.ndarray, "... p+3 n"]
    jitter: Jitter | None
    clusters: Int[np.ndarray, "... n"] | None

    @classmethod
    def of(cls, design: Design, jitter: Jitter | None) -> "Table":
        value, weights = design.net_response.lower, (design.weights, design.squared_weights)
        return cls(np.array([*design.rows.matrix.T, value, *weights]), jitter, design.clusters)

    def take(self, places: Int[np.ndarray, " m"]) -> "Table":
        """As a table of their own, some rows of a design that `is_screened`."""
        rows = self.rows.take(places, axis=1)
        clusters = None if self.clusters is None else pd.factorize(self.clusters[places])[0]
        return Table(rows, Jitter.of_values(rows[-3]), clusters)


class Task(NamedTuple):
    quantiles: Sequence[float]
    settings: Settings
    is_survey: bool = False
    keeps_draws: bool = True


class Lanes(NamedTuple):
    """Results with a leading axis of lanes.

    `draws` is an array of objects, which spares copying them: each lane's chains and calibrated
    draws, or None.
    """

    estimates: Float[np.ndarray, "lane column p"]
    verdict: lane.Verdict
    mixing: Convergence
    is_trusted: np.ndarray
    draws: np.ndarray


class Sampled(NamedTuple):
    """One table's fit, which is in the `part` of some lanes that has its quantiles."""

    task: Task
    lanes: Lanes
    part: slice
    is_quiet: bool

    def summary(self, terms: list[str]) -> dict[str, Any]:
        """As `summarise` would give it."""
        quantiles, (bulk, _, r_hat) = self.task.quantiles, self.lanes.mixing
        columns = self.lanes.estimates[self.part].swapaxes(0, 1).reshape(len(ESTIMATES), -1)
        return {
            "quantile": np.array(quantiles).repeat(len(terms)),
            "term": terms * len(quantiles),
            **dict(zip(ESTIMATES, columns, strict=True)),
            "ess_bulk": bulk[self.part].ravel(),
            "r_hat": r_hat[self.part].ravel(),
            "interval": "calibrated",
        }

    def warnings(self, model: Model) -> Iterator[str]:
        """Those of a lone fit that this one can have, in the same order."""
        design, quantiles, matrix = model.design, self.task.quantiles, model.rows.matrix
        fitted = self.lanes.estimates[self.part, 0] @ matrix.T + design.rows.offset
        variances = ((matrix @ self.lanes.verdict.covariance[self.part]) * matrix).sum(axis=-1)
        yield from independence.weights(design)
        # Each scale is drawn afresh given the coefficients, so it has mixed if they have.
        mixing = Convergence(*(each[self.part] for each in self.lanes.mixing))
        judged = {COEFFICIENTS: (mixing, [quantiles, design.terms])}
        yield from diagnostics.unmixed(diagnostics.Mixing.of(judged))
        yield from support.few_units(design, quantiles)
        for each in zip(quantiles, fitted, variances, strict=True):
            yield from support.near_quantile(model, *each)
        yield from independence.runs(design, quantiles, fitted)

    def groups(self, model: Model, seed: int, warnings: Sequence[str]) -> Groups:
        (quantiles, settings, *_), model = self.task, cast(LaplaceRegression, model)
        walks, draws = stacked(list(self.lanes.draws[self.part]))
        fits = []
        for quantile, *walk in zip(quantiles, *walks, strict=True):
            sample = Walk(*walk).as_sample()
            sample = sample._replace(positions=model.problem.units.to_theta(sample.positions))
            target = model.problem.posterior(quantile)
            fits.append(model.finished(target, sample, lane_stream(seed, quantile)))
        groups = model.as_groups(fits, quantiles, settings.chains)
        chains, shape = groups["posterior"], groups["posterior"][COEFFICIENTS].shape
        # The chains go in as they were judged, and not as rounded by a change of units.
        for name, beta in ((WORKING, walks.positions), ("posterior", draws)):
            variables = {COEFFICIENTS: beta.transpose(2, 0, 1).reshape(shape)}
            groups[name] = chains.copy(data=variables | {"sigma": chains["sigma"].values})
        record.describe(groups, model, seed, warnings)
        return groups


def suits(options: Any, design: Design) -> bool:
    """Whether the lanes can fit these rows, or any of them for which a lane `has_room`."""
    is_linear = not (design.encoders or design.is_wide) and len(design.specs) == 1
    is_exact = bool(design.response.is_exact.all())
    return options == Laplace() and is_linear and is_exact and design.times is None


def takes(model: Model) -> bool:
    return suits(model.options, model.design) and has_room(*model.design.rows.matrix.shape)


def is_screened(design: Design) -> bool:
    """Whether a fit of these rows, or of some of them, has no warning if it `is_quiet`."""
    is_unweighted = design.sampling is None and bool((design.weights == 1).all())
    return is_unweighted and not design.formula.special.offsets


def sample(task: Task, tables: Sequence[Table], seeds: Sequence[int]) -> list[Sampled | None]:
    """Each table's fit, or None where the posterior does not suit the lanes' sampler."""
    by_shape, count = defaultdict(list), len(task.quantiles)
    for index, (rows, jitter, _) in enumerate(tables):
        length = lane_length(rows.shape[1], is_skipped=are_paired(len(rows) - 3))
        by_shape[length, len(rows), jitter is None].append(index)
    fits: list[Sampled | None] = [None] * len(tables)
    for (length, *_), places in by_shape.items():
        padded = stacked([tables[x] for x in places], partial(_padded, length))
        found = _with_retries(task, padded, np.array([seeds[x] for x in places], np.uint64))
        is_sound = diagnostics.has_mixed(found.mixing).all(axis=1) & ~found.verdict.may_warn
        flags = np.reshape([found.is_trusted, is_sound], (2, -1, count))
        is_trusted, is_quiet = np.array(flags.all(axis=2))
        for rank in np.flatnonzero(is_trusted).tolist():
            part = slice(rank * count, (rank + 1) * count)
            fits[places[rank]] = Sampled(task, found, part, is_quiet[rank])
    return fits


def _padded(length: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    padded = np.zeros((len(arrays), *arrays[0].shape[:-1], length), arrays[0].dtype)
    for room, each in zip(padded, arrays, strict=True):
        room[..., : each.shape[-1]] = each
    return padded


def _with_retries(task: Task, tables: Table, seeds: np.ndarray) -> Lanes:
    """A lane for each table and quantile, where the quantile varies the faster."""
    tries = 1 + (tables.rows.shape[1] - 3) // _TERMS_PER_TRY
    found = _run(task, tables, seeds, np.arange(len(seeds) * len(task.quantiles)), tries, attempt=0)
    bulk, tail, r_hat = found.mixing
    times = task.settings.chains * task.settings.draws / np.minimum(bulk, tail)
    is_slow = (times > MAX_AUTOCORRELATION_TIME) | (r_hat > diagnostics.MOST_R_HAT)
    if len(slow := np.flatnonzero(is_slow.any(axis=1) | ~found.is_trusted)):
        again = _run(task, tables, seeds, slow, _MORE_TRIES * tries, attempt=1)
        for whole, values in zip(*map(jax.tree.leaves, (found, again)), strict=True):
            whole[slow] = values
    return found


def _run(
    task: Task,
    tables: Table,
    seeds: np.ndarray,
    chosen: Int[np.ndarray, " lane"],
    tries: int,
    attempt: int,
) -> Lanes:
    chains, draws = task.settings.chains, task.settings.draws
    plan, quantiles = Plan(logdensity, chains, draws), np.array(task.quantiles)
    # A lane's keys are its table's, flipped in bits that depend on the quantile alone.
    keys = np.column_stack([seeds >> 32, seeds]).astype(np.uint32)
    flips = np.array([direct.keys_from(lane_stream(attempt, at)) for at in task.quantiles])

    def fit(some: np.ndarray) -> tuple:
        owners, levels = np.divmod(some, len(quantiles))
        (table, jitter, clusters), key = jax.tree.map(lambda each: each[owners], (tables, keys))
        quantile = quantiles[levels]
        own = key[:, None] ^ flips[levels], np.full(len(some), tries), quantile, table
        walk, located = lanes.across(lane.sample, plan, *own)
        mixing, is_cut = lanes.across(reductions.of_each, chains, walk.positions)
        given = key, quantile, table[:, -3], jitter, clusters, located
        calibrated, verdict = lanes.across(lane.calibrate, (chains * draws, task.is_survey), *given)
        kept = (
            lanes.unstacked((walk, calibrated), len(some))
            if task.keeps_draws
            else [None] * len(some)
        )
        found = _estimates(calibrated), verdict, mixing, is_cut, walk.share
        return *jax.tree.map(np.asarray, found), np.fromiter(kept, object)

    width = direct.width(tables.rows.shape[1] - 3, plan)
    sets = [np.resize(chosen[at:][:width], width) for at in range(0, len(chosen), width)]
    parts = in_parallel(fit, sets, Progress(0, show=False), None if devices.is_cpu() else 1)
    estimates, verdict, mixing, is_cut, shares, kept = stacked(
        parts, lambda each: np.concatenate(each)[: len(chosen)]
    )
    return Lanes(estimates, verdict, mixing, direct.is_trusted(shares) & ~is_cut.any(axis=1), kept)


def _estimates(draws: Float[AnyArray, "lane p sample"]) -> Float[AnyArray, "lane column p"]:
    """NumPy sorts several times faster than XLA does on a CPU."""
    if devices.is_cpu():
        return estimates_by_row(LEVEL, np.asarray(draws)).swapaxes(0, 1)
    return lanes.across(estimates_by_row, LEVEL, draws)
