"""Wald tests of a whole factor or curve: that it is zero, or the same at every quantile."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, special

from bqr_jax.data.design import Design
from bqr_jax.data.syntax import Usage
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.check_loss.sandwich import square_root
from bqr_jax.models.protocols import HasCoefficients
from bqr_jax.results import questions
from bqr_jax.results.across import Across
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.calibration import Calibration
from bqr_jax.results.frames import Results
from bqr_jax.results.record import Fit, once_per_fit
from bqr_jax.terms.smooth import SmoothTerm


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def hypothesis(
    idata: InferenceData, terms: str | Sequence[str] | None = None, *, across: bool = False
) -> pd.DataFrame:
    """Test whether each term is zero, with all of a factor's levels or a curve's parts together.

    Parameters
    ----------
    terms
        Terms of the formula, such as `"education"` or `"s(age)"`; single coefficients; or a column,
        which stands for all the linear terms that read it. By default, each term but the intercept
        and any groups.
    across
        Test instead whether the term is the same at every fitted quantile, as quantreg's `anova`
        does. It is so if the term only shifts the response.

    Returns
    -------
    A frame of Wald's `statistic`, its `df` and its `p_value`, indexed by `quantile` and `term`, or
    with `across=True` by `term`. A calibrated fit's p-value allows for the noise in its covariance,
    by an F distribution. Any other's is that of a normal approximation to the posterior.
    """
    fit = Fit.of(idata)
    if not isinstance(fit.model, HasCoefficients):
        raise InputError(
            "This model has no terms to test. Use bqr.effects for a covariate's effect."
        )
    chosen, quantiles = _chosen(fit, terms), fit.quantiles()
    if across:
        if len(quantiles) < 2:
            raise InputError(
                "A test across quantiles needs at least two. Fit again with more, such as "
                "quantiles=[0.1, 0.5, 0.9]."
            )
        if not all(isinstance(term, SmoothTerm) for term in chosen.values()):
            questions.check_across(fit, "hypothesis(across=True)")
        rows = [_test(fit, term, quantiles) for term in chosen.values()]
        return Results(rows, pd.Index(chosen, name="term"))
    rows = [_test(fit, term, [at]) for at in quantiles for term in chosen.values()]
    return Results(
        rows, pd.MultiIndex.from_product([quantiles, chosen], names=["quantile", "term"])
    )


def _test(fit: Fit, term: list[int] | SmoothTerm, quantiles: list[float]) -> Test:
    """Of zero at one quantile, or of no change between several."""
    degrees = np.inf
    if isinstance(term, SmoothTerm):
        mean, covariance = _of_curve(fit, term, quantiles)
    elif fit.is_calibrated:
        joint = _across(fit, tuple(quantiles))
        mean = np.hstack([each.mean[term] for each in joint.margins])
        covariance = (joint.for_differences if len(quantiles) > 1 else joint.covariance)(term)
        degrees = min(sum(x.degrees[term].sum() for x in joint.margins), joint.most_degrees)
    else:
        model = cast(HasCoefficients, fit.model)
        draws = np.hstack([model.coefficients(fit.draws(at))[:, term] for at in quantiles])
        mean, covariance = draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
    if len(quantiles) > 1:
        steps = np.kron(
            np.diff(np.eye(len(quantiles)), axis=0), np.eye(len(mean) // len(quantiles))
        )
        mean, covariance = steps @ mean, steps @ covariance @ steps.T
    return _wald(mean, covariance, degrees, _most_degrees(fit, quantiles[0]))


@once_per_fit
def _across(fit: Fit, quantiles: tuple[float, ...]) -> Across:
    return Across.of(fit, quantiles)


def _wald(mean: np.ndarray, covariance: np.ndarray, degrees: float, units: float) -> Test:
    """With few `units` behind the covariance, this is Hotelling's test."""
    sds = np.sqrt(np.diag(covariance)) + 1e-300
    inverse, rank = linalg.pinvh(covariance / np.outer(sds, sds), rtol=1e-10, return_rank=True)
    statistic = float(mean / sds @ inverse @ (mean / sds))
    if not rank or degrees == np.inf:
        return Test(statistic, rank, special.chdtrc(rank, statistic) if rank else 1.0)
    if units < rank + 1:
        raise InputError(
            f"A test of {rank} numbers at once needs more clusters, or a longer series, than this "
            "fit has. Test fewer terms or quantiles."
        )
    share = (units - rank + 1) / units
    return Test(statistic, rank, special.fdtrc(rank, degrees * share, share * statistic / rank))


@once_per_fit
def _most_degrees(fit: Fit, quantile: float) -> float:
    if not fit.is_calibrated:
        return np.inf
    calibration = Calibration.of(fit, quantile)
    return min(calibration.most_degrees, calibration.cosines)


def _of_curve(
    fit: Fit, term: SmoothTerm, quantiles: list[float]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """A curve's parts in the directions that the data decide, and their covariance.

    Those are as many as its effective degrees of freedom (Wood 2013). The others are held at zero
    by the penalty, and would only dilute the test.
    """
    design, basis = fit.design, term.basis(fit.design.rows.blocks[term.smooth.name])
    draws = [fit.draws(at).variables[term.name] for at in quantiles]
    sizes = []
    for at, each in zip(quantiles, draws, strict=True):
        scales = fit.groups["calibration"]["scale"].sel(quantile=at).values
        variances = ((basis @ np.cov(each.T)) * basis).sum(axis=1)
        sizes.append(at * (1 - at) * design.weights @ (variances / scales**2))
    triangle = np.linalg.qr(np.sqrt(design.weights)[:, None] * basis).R
    values = [each @ triangle.T for each in draws]
    spreads, axes = np.linalg.eigh(sum(np.cov(each.T) for each in values))
    rank = int(np.clip(np.round(np.mean(sizes)), 1, (spreads > 1e-10 * spreads[-1]).sum()))
    parts = [each @ axes[:, -rank:] for each in values]
    roots = [square_root(np.atleast_2d(np.cov(each.T))) for each in parts]
    # The signs of one row's residuals at two quantiles have this correlation.
    levels = np.array(quantiles)
    shared = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    shared /= np.sqrt(np.outer(np.diag(shared), np.diag(shared)))
    covariance = np.vstack(roots) @ np.hstack(roots) * np.kron(shared, np.ones_like(roots[0]))
    # With no curve, a part's estimate varies by only the share of its posterior that the data give.
    shares = np.minimum(spreads[-rank:] / spreads.sum() * np.mean(sizes), 1)
    return np.hstack([each.mean(axis=0) for each in parts]), shares.mean() * covariance


def _chosen(fit: Fit, wanted: str | Sequence[str] | None) -> dict[str, list[int] | SmoothTerm]:
    """By name, the places of a term's coefficients or its curve."""
    design, linear = fit.design, list(_linear_terms(fit.design))
    usual: dict[str, list[int] | SmoothTerm] = {name: places for name, places, _ in linear}
    usual |= {x.smooth.name: x for x in fit.model.terms if isinstance(x, SmoothTerm)}
    if wanted is None:
        if not usual:
            raise InputError('The formula has no term to test. Name one, as in terms="Intercept".')
        return usual
    known = {name: [place] for place, name in enumerate(design.terms)} | usual
    for column in design.formula.columns("terms"):
        readers = [x for _, places, columns in linear if column in columns for x in places]
        if readers and column not in known:
            known[column] = sorted(set(readers))
    spellings = {_loosely(name): name for name in known}
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError("`terms` is empty. Name some, or leave it out to test them all.")
    if strange := [name for name in names if _loosely(name) not in spellings]:
        raise unknown("term to test called", strange[0], known)
    return {(name := spellings[_loosely(each)]): known[name] for each in names}


def _linear_terms(design: Design) -> Iterator[tuple[str, list[int], set[str]]]:
    """Each term of the formula but the intercept, with its coefficients and its columns."""
    for spec in design.specs:
        for term, places in spec.term_indices.items():
            usage, codes = Usage(), [factor.expr for factor in term.factors]
            for code in set(codes) & set(design.formula.factors):
                design.formula.factors[code].check(design.formula.available, usage)
            if term.degree and places:
                names = [spec.column_names[place] for place in places]
                yield ":".join(codes), list(map(design.terms.index, names)), set(usage.columns)


def _loosely(name: object) -> str:
    return str(name).replace(" ", "").replace("`", "")
