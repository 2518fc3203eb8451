"""One check for every model that assumes a shape: does it agree with `laplace`, which does not?

`laplace` puts a plane where the rows' signs balance: where `sum x (tau - [y < x'beta])` is zero.
That sum at another model's planes is their distance from it, and standardised it is in `laplace`'s
standard errors. If the model is right, a draw from its posterior is as good as the truth, and the
standardised sum there has a variance of 1 (Johnson 2007). Some of that varies between the draws, so
their mean has only the rest. This is Hausman's (1978) test, with no density to estimate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.data.dependence import Dependence
from bqr_jax.data.response import Limits
from bqr_jax.models.base import Draws
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.models.response import PerDrawAndRow
from bqr_jax.results.record import Fit, chunks

_DRAWS = 400
# For all the quantiles and terms of a fit together.
_FALSE_ALARMS = 0.05
# The variance is a difference of two estimates, and is not trusted below this.
_LEAST_VARIANCE = 0.3
# With fewer rows expected beyond a quantile, their count is far from normal.
_FEWEST_BEYOND = 5


class Gaps(NamedTuple):
    """How far `laplace` lies above the fit, in its standard errors, and the variance by chance.

    The first of each is for the average row, and the rest are for the coefficients.
    """

    sizes: Float[np.ndarray, " 1+p"]
    variances: Float[np.ndarray, " 1+p"]


def warnings(fit: Fit) -> Iterator[str]:
    levels, design = set(fit.quantiles()), fit.design
    if isinstance(fit.model, HasAllQuantiles):
        levels |= {0.1, 0.5, 0.9}
    some, total = fit.thinned(_DRAWS), design.weights.sum()
    found = {
        at: gaps(some, at) for at in sorted(levels) if min(at, 1 - at) * total >= _FEWEST_BEYOND
    }
    most = -special.ndtri(_FALSE_ALARMS / 2 / max(len(found) * (1 + len(design.terms)), 1))
    names, faults = ["the average row's quantile", *map(repr, design.terms)], []
    for quantile, (sizes, variances) in found.items():
        scores = abs(sizes) / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        if scores[worst := scores.argmax()] > most:
            faults.append(f"{names[worst]} at {quantile:g} by {abs(sizes[worst]):.1f}")
    if faults:
        yield (
            'The fit disagrees with model="laplace", which assumes no shape, by more than chance: '
            f"{', '.join(faults)} standard errors. So it may be biased there. "
            f"{fit.model.misfit_advice}"
        )


def gaps(fit: Fit, quantile: float) -> Gaps:
    design, draws, rng = fit.design, fit.draws(quantile), np.random.default_rng(0)
    matrix, weights = design.rows.matrix, design.weights
    roots = np.sqrt(weights)[:, None]
    # How far each row pulls on the average fitted value, and on each coefficient.
    basis, triangle = np.linalg.qr(roots * matrix)
    pulls = basis @ np.column_stack([basis.T @ roots, np.linalg.inv(triangle).T]) / roots
    pulls /= np.maximum(np.sqrt(quantile * (1 - quantile) * weights @ pulls**2), 1e-300)

    sums, signs = np.zeros((len(draws.coefficients), pulls.shape[1])), np.empty(len(weights))
    for part in chunks(len(weights), fit.posterior):
        drawn = quantile - _shares_below(fit, draws, part, rng)
        sums += (drawn * weights[part]) @ pulls[part]
        signs[part] = drawn[0]
    inflation = np.ones(pulls.shape[1])
    if any(each is not None for each in (design.clusters, design.times, design.sampling)):
        totals = Dependence.of(design, signs).totals(signs[:, None] * pulls)
        inflation = np.maximum((totals**2).sum(axis=0), 1)
    return Gaps(sums.mean(axis=0) / inflation**0.5, 1 - sums.var(axis=0) / inflation)


def _shares_below(fit: Fit, draws: Draws, part: slice, rng: np.random.Generator) -> PerDrawAndRow:
    """Each copy of a rounded or censored row that lies across the plane gets a side at random."""
    model, design = fit.model, fit.design
    rows, (lower, upper) = model.rows.take(part), (bound[part] for bound in model.observed)
    fitted = model.terms(draws.variables, rows)
    if (lower == upper).all():
        return 1.0 * (lower < fitted)
    start, end, at = lower, upper, fitted
    if not (is_exact := design.response.is_exact[part]).all():
        # Within a rounded row the density is taken to be flat, and within others the model's.
        latent = model.response(draws, rows._replace(limits=Limits.none(len(lower))))
        levels = (
            np.where(np.isinf(x), x > 0, latent.cdf(np.where(np.isinf(x), 0, x)))
            for x in (lower, upper)
        )
        pairs: Any = zip((lower, upper, fitted), (*levels, draws.quantile), strict=True)
        start, end, at = (np.where(is_exact, *pair) for pair in pairs)
    with np.errstate(all="ignore"):
        chances = np.clip(np.nan_to_num((at - start) / (end - start)), 0, 1)
    copies = np.ceil(design.weights[part]).astype(int)
    return rng.binomial(copies, chances) / copies
