"""From the user's rows and priors to the sampler's, and from its draws back to the user's units."""

from collections.abc import Iterator
from dataclasses import astuple
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from bqr_jax.data import checks
from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.kernels.stick_breaking import StickBreakingState
from bqr_jax.models.density import ties
from bqr_jax.models.density.evaluation import alike
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.model import Base, DensityPrior, DensityRows
from bqr_jax.models.density.options import DEGREES, Density
from bqr_jax.models.density.posterior import Atoms, Block, MixingDistribution, features
from bqr_jax.models.density.sweep import DensityPosterior, DensityState
from bqr_jax.sampling import devices
from bqr_jax.sampling.runtime import pad
from bqr_jax.terms.base import Variables
from bqr_jax.terms.standardise import least_squares

# Rows per block on a CPU. A larger one is spread over the threads that other chains are using.
_BLOCK = 256
_COUNT_RATE_SHAPE = 3
_FEWEST_ROWS = 3
# Every value is blurred by this many spreads, so that rows on a plane leave no singular covariance.
LEAST_BLUR = 1e-4


class DensityProblem:
    """Normal variables are standardised by section 2.3's h and H, as `centre` and `sd`."""

    def __init__(self, options: Density, design: CovariateDesign, kernel: Kernel) -> None:
        self.options, self.design, self.kernel = options, design, kernel
        self.values = np.vstack([kernel.continuous(design.rows), design.response.value])
        self.discrete = kernel.discrete(design.rows)
        self._check()
        weights = design.weights * ~np.isnan(self.values)
        means = np.nansum(weights * self.values, axis=1) / weights.sum(axis=1)
        self._filled = np.where(np.isnan(self.values), means[:, None], self.values)
        self.centre = self._by_variable("centre", means)
        self.ranges = np.nanmax(self.values, axis=1) - np.nanmin(self.values, axis=1)
        self.sd = self._by_variable("sd", self.ranges / 4)
        self.spreads = np.array([ties.spread(each, design.weights) for each in self.values])
        self.prior = self._prior()

    def posterior(self) -> DensityPosterior:
        is_partial = np.isnan(self.values)
        is_partial[-1] = ~self.design.response.is_exact
        blocks = [self._blocks(is_partial.any(axis=0) == kind) for kind in (False, True)]
        complete = None if blocks[0] is None else features(blocks[0].lower, blocks[0])
        hidden = np.flatnonzero(is_partial.any(axis=1))
        return DensityPosterior(complete, blocks[1], hidden, self.prior)

    def start(self, target: DensityPosterior, count: int, rng: np.random.Generator) -> DensityState:
        """Many small components, at rows of the chain's own choice. Spare ones soon empty."""
        size, prior = len(self.sd), self.prior
        filled = (self._filled.T - self.centre) / self.sd
        variances = np.average((filled - filled.mean(axis=0)) ** 2, 0, self.design.weights) / 3
        weights = (1 - 5 / (5 + count)) ** np.arange(count)
        shares = prior.level_shapes / (prior.level_shapes @ prior.siblings)
        count_rates = prior.count_rates[0] / prior.count_rates[1]
        logs = -np.log(variances).sum(), np.log(shares), np.log(prior.count_shape / count_rates)
        each = np.diag(1 / variances), *logs
        mixture = MixingDistribution(
            StickBreakingState(weights / weights.sum(), np.divide(*prior.concentration)),
            Atoms(rng.choice(filled, count), *(np.stack([one] * count) for one in each)),
            Base(np.zeros(size), np.eye(size), np.diag(variances), count_rates),
            np.int64(count),
        )
        imputed = None if target.partial is None else np.clip(0, *target.partial[:2])
        return DensityState(mixture, target.no_labels, imputed)

    def variables(self, mixture: MixingDistribution) -> Variables:
        """Draws along one axis, in the user's units."""
        sticks, atoms, base, occupied = mixture
        units, pair = np.outer(self.sd, self.sd), ("variable", "other_variable")
        covariances = np.linalg.inv(atoms.precision)
        covariances *= units
        variables: Variables = {
            "concentration": ((), np.asarray(sticks.concentration)),
            "components": ((), occupied),
            "base_mean": (pair[:1], self.centre + self.sd * base.mean),
            "base_covariance": (pair, units * np.linalg.inv(base.precision)),
            "base_scale": (pair, units * base.scale),
            "base_rate": (("count",), base.count_rates),
            "stick_weights": (("component",), np.asarray(sticks.weights)),
            "means": (("component", "variable"), self.centre + self.sd * atoms.mean),
            "covariances": (("component", *pair), covariances),
            "probabilities": (("component", "level"), np.exp(atoms.log_probabilities)),
            "rates": (("component", "count"), np.exp(atoms.log_rates)),
        }
        return {name: each for name, each in variables.items() if np.size(each[1])}

    def prior_words(self) -> str:
        kernel, prior = self.kernel, self.prior
        sds = self.centre, self.sd, self.sd * np.sqrt(prior.variances)
        normal = ", ".join(
            f"{name} (centre {centre:.4g}, sd {sd:.4g}, component sd {within:.4g})"
            for name, centre, sd, within in zip(kernel.normal, *sds, strict=True)
        )
        words = [f"normal: {normal}, with degrees of freedom {_numbers(prior.degrees)}"]
        for name, shapes in zip(kernel.levels, prior.by_covariate(prior.level_shapes), strict=True):
            words.append(f"{name}: {kernel.kinds[name]}, from Dirichlet({_numbers(shapes)})")
        for name, rate in zip(kernel.counts, prior.count_rates.T, strict=True):
            words.append(
                f"{name}: poisson, from Gamma({prior.count_shape:.4g}, rate) with the rate from "
                f"Gamma({_numbers(rate)})"
            )
        words.append(
            f"concentration: Gamma({_numbers(prior.concentration)}), truncated at "
            f"{self.options.components} components."
        )
        return ". ".join(words)

    def rows(self) -> Iterator[tuple[DensityRows, np.ndarray]]:
        """The rows as `model.py` takes them, grouped by what they lack, with their weights."""
        lower, upper, blur = self._cells
        covariates = np.where(lower == upper, lower, np.nan)[:-1]
        counts = self.kernel.columns(self.design.rows, self.kernel.counts)
        levels = self.discrete[: len(self.prior.siblings)]
        columns = covariates, lower[-1], upper[-1], blur, levels, counts
        for some in alike(covariates.T):
            yield DensityRows(*(each.T[some] for each in columns)), self.design.weights[some]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bounds of every normal value, and the variance of its rounding."""
        lower, upper = (
            np.vstack([np.nan_to_num(self.values[:-1], nan=end), bound])
            for end, bound in zip((-np.inf, np.inf), self.design.response, strict=True)
        )
        centre, sd = self.centre[:, None], self.sd[:, None]
        blur = self._blur(np.where(lower == upper, lower, np.nan))
        return (lower - centre) / sd, (upper - centre) / sd, blur

    def _blocks(self, is_chosen: np.ndarray) -> Block | None:
        """Every copy of the chosen rows. Padding repeats a real row, so that it is in range."""
        rows = np.repeat(np.arange(len(is_chosen)), self.design.weights.astype(int) * is_chosen)
        if not len(rows):
            return None
        lower, upper, blur = self._cells

        length = len(pad(rows))
        count = -(-length // _BLOCK) if devices.is_cpu() else 1
        order = np.arange(count * -(-length // count))
        is_real = (order < len(rows)).astype(float)
        columns = (each[:, rows[order % len(rows)]] for each in (lower, upper, blur, self.discrete))
        return Block(*(np.stack(np.split(each, count, -1)) for each in (*columns, is_real[None])))

    def _blur(self, exact: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "d n"]:
        weights, pairs = self.design.weights, zip(exact, self.spreads, strict=True)
        widths = np.stack([ties.widths(values, weights, spread) for values, spread in pairs])
        widths[:-1] *= 1 + self._are_inert(widths[:-1])[:, None]
        least = (LEAST_BLUR * self.spreads[:, None]) ** 2
        return (least + self.options.spread_ties * widths**2 / 12) / self.sd[:, None] ** 2

    def _are_inert(self, widths: Float[np.ndarray, "d-1 n"]) -> Bool[np.ndarray, " d-1"]:
        """The covariates whose tied values get cells of twice the width.

        With narrow cells, components may each hold one value or span several. Chains pass between
        those two states very slowly, and wider cells leave only the second.
        """
        weights = self.design.weights
        *columns, response = (self._filled - self.centre[:, None]) / self.sd[:, None]
        matrix = np.vstack([*columns, self.discrete, np.ones_like(response)]).T
        slopes = least_squares(matrix, response, weights)
        residuals, cells = response - matrix @ slopes, widths / self.sd[:-1, None]
        each = zip(columns, cells, slopes, strict=False)
        return np.array([ties.is_inert(*one, residuals, weights) for one in each], bool)

    def _prior(self) -> DensityPrior:
        options, size, levels = self.options, len(self.sd), self.kernel.levels
        # The paper's a_S is 2 (d + 1) too, which holds the components wider and smooths more.
        defaults = zip(DEGREES, (2.0 * size + 2, 2.0 * size + 2, float(size)), strict=True)
        degrees = [getattr(options, field) or default for field, default in defaults]
        bounds = size + 1, size + 1, size - 1
        for field, value, least in zip(DEGREES, degrees, bounds, strict=True):
            if value <= least:
                raise InputError(
                    f"With {size} normal variables, `{field}` must exceed {least}, so that the "
                    "prior has a mean."
                )
        owners = np.repeat(np.arange(len(levels)), [len(each) for each in levels.values()])
        totals = self.discrete @ self.design.weights
        ends = np.cumsum([len(owners), len(self.kernel.counts)])
        seen, events, exposures = np.split(totals, ends)
        rates = np.full(len(events), float(_COUNT_RATE_SHAPE))
        rates = np.stack([rates, (rates - 1) * events / exposures / options.count_shape])
        if options.count_rate is not None:
            rates[:] = np.array(astuple(options.count_rate))[:, None]
        return DensityPrior(
            np.array(astuple(options.concentration)),
            np.array(degrees),
            (self._by_variable("component_sd", self.sd) / self.sd) ** 2,
            self._level_shapes(owners, seen),
            np.equal.outer(owners, owners).astype(float),
            np.float64(options.count_shape),
            rates,
        )

    def _level_shapes(self, owners: np.ndarray, seen: np.ndarray) -> Float[np.ndarray, " level"]:
        shapes = (1 + seen) * (np.bincount(owners) / np.bincount(owners, 1 + seen))[owners]
        names = list(self.kernel.levels)
        for given, chosen in (self.options.dirichlet or {}).items():
            if (name := self.design.named(given)) not in names:
                raise unknown("Bernoulli or multinomial covariate", name, names)
            if len(chosen) != len(codes := self.kernel.levels[name]):
                labels = listing(self.kernel.label(name, code) for code in codes)
                raise InputError(
                    f"`dirichlet` needs one shape for each of {labels}, in that order."
                )
            shapes[owners == names.index(name)] = chosen
        return shapes

    def _by_variable(self, field: str, default: np.ndarray) -> Float[np.ndarray, " d"]:
        values = dict(zip(self.kernel.normal, default, strict=True))
        for name, value in (getattr(self.options, field) or {}).items():
            if name not in values:
                raise unknown(f"normal variable for `{field}` called", name, values)
            values[name] = value
        return np.array(list(values.values()))

    def _check(self) -> None:
        """Variables that lie in a plane would leave every covariance singular."""
        if self.design.weights.sum() < _FEWEST_ROWS:
            raise InputError(f"A density needs at least {_FEWEST_ROWS} rows. Add more.")
        is_whole = ~np.isnan(self.values).any(axis=0)
        if np.unique(self.values[:, is_whole][:, :1000], axis=1).shape[1] > 3 * len(self.values):
            matrix = np.column_stack([np.ones(is_whole.sum()), self.values[:-1, is_whole].T])
            response = Response(*(bound[is_whole] for bound in self.design.response))
            terms = ["Intercept", *self.kernel.normal[:-1]]
            checks.check_terms(matrix, terms, response, self.kernel.response)


def _numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
