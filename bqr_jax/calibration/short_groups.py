"""Quantiles within groups that have too few rows to show them.

An effect that is fitted to a few rows by the check loss soaks up their residuals. That pulls a
tail's slopes towards the median's, narrows their intervals and inflates the groups' sd. So here the
effects are imputed by the `distributional` model, which learns the errors' distribution, much as
Arellano and Bonhomme (2016) impute them. Each of its draws of the quantile is projected on the
terms. The linear coefficients then take one Newton step of the check loss, averaged over the
imputations, which corrects them where that model's shape is wrong.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from bqr_jax.calibration import jackknife
from bqr_jax.calibration.bootstrap import Influence, Multipliers, matrix_power
from bqr_jax.data.dependence import are_few
from bqr_jax.data.design import Rows
from bqr_jax.models.base import Draws, Settings
from bqr_jax.models.datasets import values_of
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.models.distributional.regression import DistributionalRegression, Whole
from bqr_jax.models.distributional.response import DistributionalResponse
from bqr_jax.models.laplace.penalised.regression import PenalisedRegression
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.runtime import float64
from bqr_jax.terms.group import GroupTerm
from bqr_jax.terms.linear import COEFFICIENTS

# With this many rows for each effect, groups differ in their spread as well as in their location.
_ROWS_FOR_SPREAD = 8
_DRAW_SHARE, _FEWEST_DRAWS, _MOST_R_HAT = 0.4, 200, 1.05
_NUMBERS_AT_ONCE = 2**21
# The density is read across this share of the nearer tail, on each side of the quantile.
_BANDWIDTH = 0.3
# The least share of a step's variance that is not in the posterior.
_LEAST_OWN = 0.1


class ShortGroups:
    """One run of `distributional` serves all the quantiles, and makes their draws joint."""

    def __init__(self, model: PenalisedRegression, settings: Settings) -> None:
        self.model, self.design, options = model, model.design, model.options
        rows = self.design.weights.sum()
        self._spreading = [x for x in model.problem.groups if rows >= _ROWS_FOR_SPREAD * x.size]
        left_out = {
            (part, term.grouping.name)
            for term in model.problem.groups
            for part in ["skew", "scale"][: 1 if term in self._spreading else 2]
        }
        # A row on a heap counts as censored there, so that the terms still add up.
        wanted = Distributional(
            smooth_sd=options.smooth_sd,
            group_sd=options.group_sd,
            bounds=(model.heap, None),
            resolution=options.resolution,
            heap=False,
        )
        self._whole = DistributionalRegression(wanted, self.design, left_out)
        draws = max(int(_DRAW_SHARE * settings.draws), _FEWEST_DRAWS)
        settings = replace(settings, draws=draws, warmup=self._whole.default_warmup)
        with float64(), settings.progress_bar() as progress:
            found, _ = self._whole.draw_posterior(settings.chains_at(0.5, progress))
        self._chains, self._count = values_of(found), len(found["location"][1])
        by_chain = self._chains["location"].reshape(settings.chains, -1, len(self.design.terms))
        self.has_converged = bool(convergence(by_chain).r_hat.max() <= _MOST_R_HAT)
        self._calibrated = self._chains
        if are_few(self.design):
            chains = Draws(0.5, settings.chains, self._chains, lambda: self._chains)
            multipliers = Multipliers.of(settings.seed, self._count, 0, purpose=2)
            moved = jackknife.draws(self._whole, chains, multipliers)
            self._calibrated = self._whole.with_parts(self._chains, moved)

    def draws(self, quantile: float, multipliers: Multipliers) -> dict[str, np.ndarray]:
        """Of every term's coefficients, and of the groups' sds and correlations."""
        densities = self._densities(quantile)
        found = self._projected(self._chains, quantile, densities)
        step = self._newton_step(found, quantile, densities)
        if self._calibrated is not self._chains:
            found = self._projected(self._calibrated, quantile, densities)
        found[COEFFICIENTS] = found[COEFFICIENTS] + step.estimate
        places = np.arange(len(multipliers.normals)) * self._count // len(multipliers.normals)
        found = {name: values[places] for name, values in found.items()}
        found[COEFFICIENTS] += multipliers.errors(step).T
        return found | {term.name: term.constrained(found[term.name]) for term in self.model.terms}

    def _projected(
        self, whole: Whole, quantile: float, densities: Float[np.ndarray, " n"]
    ) -> dict[str, np.ndarray]:
        """The location's own coefficients, plus a regression of the quantile's gap from it."""
        problem, weights = self.model.problem, self.design.weights * densities
        matrix = np.hstack([self.design.rows.matrix, *(term.matrix for term in problem.smooths)])
        totals, of_groups = 0.0, dict.fromkeys(self._spreading, 0.0)
        for part, rows in self._parts():
            gaps = _gaps(self._whole.given(whole, self._typical(rows)), quantile)
            totals += (gaps * weights[part]) @ matrix[part]
            for term, spreads in self._spreads(whole, rows):
                of_groups[term] += (gaps * (spreads - 1) * weights[part]) @ term.sparse_columns(
                    rows
                )

        # A loose prior holds a curve where it has no rows.
        size = len(self.design.terms)
        ridge = (np.arange(len(matrix.T)) >= size) / (densities.mean() * (2 * problem.unit) ** 2)
        thetas = totals @ _inverse((matrix.T * weights) @ matrix + np.diag(ridge))
        bases = linalg.block_diag(np.eye(size), *(term.transform for term in problem.smooths))
        ends = np.cumsum([size, *(len(term.transform) for term in problem.smooths)])
        linear, *curves = np.split(thetas @ bases.T, ends[:-1], axis=1)
        found = {COEFFICIENTS: whole["location"] + linear}
        found |= {x.name: whole[x.name] + y for x, y in zip(problem.smooths, curves, strict=True)}
        for term in problem.groups:
            found |= {name: whole[name] for name in (term.name, *term.sizes)}
            if term in of_groups:
                found |= self._with_spread(term, whole, of_groups[term], weights)
        return found

    def _with_spread(
        self, term: GroupTerm, whole: Whole, totals: Any, weights: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Add what the groups' own spreads do to the quantile. Their sds grow with the effects."""
        columns = term.sparse_columns(self.design.rows)
        gram = (columns.T * weights) @ columns
        gram = sparse.csc_array(gram + sparse.diags_array(1e-3 * gram.diagonal() + 1e-300))
        before = term.effects(whole)
        after = before + sparse.linalg.splu(gram).solve(totals.T).T.reshape(before.shape)
        growths = np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1)
        sds = {name: whole[name] * each for name, each in zip(term.sizes, growths.T, strict=False)}
        return {term.name: after.reshape(whole[term.name].shape)} | sds

    def _newton_step(
        self, found: Mapping[str, np.ndarray], quantile: float, densities: np.ndarray
    ) -> Influence:
        """The mean of the draws' steps.

        Its variance is what a step would have if the effects were known, less that between the
        draws' steps, which the posterior holds already.
        """
        design, model = self.design, self.model
        is_used = np.ones(len(densities), bool)
        if model.heap is not None or model.limits:
            # As in Powell's estimator, a row says nothing while its quantile lies past a limit.
            fitted = model.fitted_values(Draws(quantile, 1, found), model.rows)
            is_used = model.rows.limits.clip(fitted) == fitted
        columns = design.rows.matrix * is_used[:, None]
        levers = columns @ _inverse((columns.T * design.weights * densities) @ columns)
        steps, pulls = np.zeros(found[COEFFICIENTS].shape), []
        for part, rows in self._parts():
            scores = quantile - self._below(model.terms(found, rows), quantile, part, rows)
            steps += (scores * design.weights[part]) @ levers[part]
            pulls.append(np.sign(scores.mean(axis=0)) * np.sqrt((scores**2).mean(axis=0)))
        units = levers * (np.hstack(pulls) * np.sqrt(design.squared_weights))[:, None]
        sizes = np.linalg.norm(units, axis=0) + 1e-300
        variance = (units / sizes).T @ (units / sizes)
        whitening = matrix_power(variance, -0.5)
        shares, axes = np.linalg.eigh(np.atleast_2d(np.cov((steps / sizes @ whitening).T)))
        rest = (axes * np.sqrt(np.maximum(1 - shares, _LEAST_OWN))) @ axes.T
        units = units / sizes @ whitening @ rest @ whitening @ variance * sizes
        return Influence(steps.mean(axis=0), units, 0 * units[:1])

    def _below(self, fitted: np.ndarray, quantile: float, part: slice, rows: Rows) -> np.ndarray:
        """The chance that each row lies below each draw of its quantile."""
        lower, upper = (bound[part] for bound in self.design.response)
        below = (upper < fitted).astype(float)
        if jitter := self.model.jitter:
            below = type(jitter)(*(each[part] for each in jitter)).share_below(fitted - upper)
        if (is_across := (lower < fitted) & (fitted < upper)).any():
            at = self._whole.given(self._chains, rows)
            start, end = (at.cdf(np.broadcast_to(x, fitted.shape)) for x in (lower, upper))
            shares = np.clip((quantile - start) / np.maximum(end - start, 1e-12), 0, 1)
            below = np.where(is_across, shares, below)
        return below

    def _densities(self, quantile: float) -> Float[np.ndarray, " n"]:
        """Of each row's response at its quantile, in a typical group."""
        means = {name: values.mean(axis=0, keepdims=True) for name, values in self._chains.items()}
        levels = quantile + _BANDWIDTH * min(quantile, 1 - quantile) * np.array([-1, 1])
        at = self._whole.given(means, self._typical(self.design.rows))
        start, end = at.latent_quantiles(levels)
        return np.ptp(levels) / (end - start)[0]

    def _spreads(self, whole: Whole, rows: Rows) -> Iterator[tuple[GroupTerm, np.ndarray]]:
        """How many times each term's groups stretch the errors."""
        own = {x.grouping.name: x for x in self._whole.parts["scale"] if isinstance(x, GroupTerm)}
        return ((x, np.exp(own[x.grouping.name].values(whole, rows))) for x in self._spreading)

    def _typical(self, rows: Rows) -> Rows:
        absent = (term.encoder for term in self.model.problem.groups)
        blocks = {each.term.name: each.absent(len(rows.labels)) for each in absent}
        return rows._replace(blocks={**rows.blocks, **blocks})

    def _parts(self) -> Iterator[tuple[slice, Rows]]:
        step = max(_NUMBERS_AT_ONCE // self._count, 1)
        for start in range(0, len(self.design.weights), step):
            yield (part := slice(start, start + step)), self.design.rows.take(part)


def _gaps(at: DistributionalResponse, quantile: float) -> Float[np.ndarray, "sample n"]:
    return at.latent_quantiles(np.array([quantile]))[0] - at.location


def _inverse(gram: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Whatever the columns' units. It leaves out a direction that no row informs."""
    sizes = np.outer(roots := np.sqrt(np.diag(gram)) + 1e-150, roots)
    return np.linalg.pinv(gram / sizes, 1e-14, hermitian=True) / sizes
