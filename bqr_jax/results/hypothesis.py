"""Wald tests of a whole factor or curve: that it is zero, or the same at every quantile."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, special

from bqr_jax.calibration.posterior import calibrate
from bqr_jax.data.dependence import Dependence, is_series
from bqr_jax.data.design import Design
from bqr_jax.data.syntax import Usage
from bqr_jax.errors import InputError, unknown
from bqr_jax.models import registry
from bqr_jax.models.base import Settings
from bqr_jax.models.datasets import working_scales
from bqr_jax.models.protocols import HasCoefficients, HasParts
from bqr_jax.results import questions
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.frames import Results
from bqr_jax.results.record import Fit, once_per_fit
from bqr_jax.terms.smooth import Smooth, SmoothTerm

# Across more quantiles than this, neighbouring ones are averaged into this many bands.
_MOST_BANDS = 5


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def hypothesis(
    idata: InferenceData, terms: str | Sequence[str] | None = None, *, across: bool = False
) -> pd.DataFrame:
    """Test whether each term is zero, with all of a factor's levels or a curve's parts together.

    To test a monotone curve, the model is fitted again with that curve free.

    Parameters
    ----------
    terms
        Terms of the formula, such as `"education"` or `"s(age)"`; single coefficients; or a column,
        which stands for all the linear terms that read it. By default, each term but the intercept
        and any groups.
    across
        Test instead whether the term is the same at every fitted quantile, as quantreg's `anova`
        does. It is so if the term only shifts the response. More than five quantiles are averaged
        into five bands of neighbours first.

    Returns
    -------
    A frame of Wald's `statistic`, its `df` and its `p_value`, indexed by `quantile` and `term`, or
    with `across=True` by `term`. The statistic has the mean and covariance of the draws, and
    its F distribution follows their tails.

    For `distributional` the index is `part` and `term`, and `across=True` tests a term in all the
    parts after the location. A test of a term that is shrunk rejects less often than its level.
    """
    fit = Fit.of(idata)
    if isinstance(fit.model, HasParts):
        return _of_parts(fit, _chosen(fit, terms), across)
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
        questions.check_across(fit, "hypothesis(across=True)")
        rows = [_test(fit, term, sorted(quantiles)) for term in chosen.values()]
        return Results(rows, pd.Index(chosen, name="term"))
    rows = [_test(fit, term, [at]) for at in quantiles for term in chosen.values()]
    return Results(
        rows, pd.MultiIndex.from_product([quantiles, chosen], names=["quantile", "term"])
    )


def _test(fit: Fit, term: list[int] | SmoothTerm, quantiles: list[float]) -> Test:
    """Of zero at one quantile, or of no change between several."""
    if isinstance(term, SmoothTerm):
        fit = _unconstrained(fit) if term.smooth.direction else fit
        draws = _of_curve(fit, term, quantiles)
    else:
        model = cast(HasCoefficients, fit.model)
        draws = np.stack([model.coefficients(fit.draws(at))[:, term] for at in quantiles])
    if len(quantiles) > 1:
        bands = np.array_split(draws, min(len(draws), _MOST_BANDS))
        draws = np.diff([each.mean(axis=0) for each in bands], axis=0)
    return _wald(np.hstack(list(draws)), _independent_units(fit))


def _of_parts(fit: Fit, chosen: dict[str, list[int] | SmoothTerm], across: bool) -> pd.DataFrame:
    is_monotone = any(isinstance(x, SmoothTerm) and x.smooth.direction for x in fit.model.terms)
    free, units = _unconstrained(fit) if is_monotone else fit, _independent_units(fit)
    variables, found = free.draws(0.5).variables, {}
    for part, (linear, *others) in cast(Any, free.model).parts.items():
        curves = {x.smooth.name: x for x in others if isinstance(x, SmoothTerm)}
        for name, term in chosen.items():
            if isinstance(term, list):
                if (is_own := np.isin(linear.labels, np.take(fit.design.terms, term))).any():
                    found[part, name] = variables[part][:, is_own]
            elif curve := curves.get(name):
                size = curve.degrees_of_freedom(variables)
                found[part, name] = _leading(fit.design, curve, variables[curve.name][None], size)[
                    0
                ]
    if not across:
        rows = [_wald(draws, units) for draws in found.values()]
        return Results(rows, pd.MultiIndex.from_tuples(found, names=["part", "term"]))
    later = (
        [x for (part, own), x in found.items() if part != "location" and own == name]
        for name in chosen
    )
    rows = [_wald(np.hstack(each), units) if each else Test(0.0, 0, 1.0) for each in later]
    return Results(rows, pd.Index(chosen, name="term"))


def _wald(draws: Float[np.ndarray, "sample k"], units: float) -> Test:
    """The draws are taken as Student's t, with the degrees of freedom that their kurtosis gives.

    With few `units` behind their covariance, this is Hotelling's test.
    """
    standard = draws / (draws.std(axis=0) + 1e-300)
    centred = standard - (mean := standard.mean(axis=0))
    inverse, rank = linalg.pinvh(centred.T @ centred / len(draws), rtol=1e-10, return_rank=True)
    if not rank:
        return Test(0.0, 0, 1.0)
    if units < rank + 1:
        raise InputError(
            f"A test of {rank} numbers at once needs more clusters, or a longer series, than this "
            "fit has. Test fewer terms or quantiles."
        )
    statistic, distances = float(mean @ inverse @ mean), ((centred @ inverse) * centred).sum(axis=1)
    degrees = 4 + 2 / max(np.mean(distances**2) / (rank * (rank + 2)) - 1, 1e-6)
    ratio = statistic / rank * degrees / (degrees - 2) * (share := 1 - (rank - 1) / units)
    return Test(statistic, rank, special.fdtrc(rank, degrees * share, ratio))


@once_per_fit
def _independent_units(fit: Fit) -> float:
    """The clusters or a series' waves behind the draws' covariance."""
    if not is_series(design := fit.design):
        return np.inf if design.clusters is None else design.clusters.max()
    is_below = design.response.value < fit.fitted_values(fit.quantile())
    return cast(int, Dependence.of(design, 1.0 * is_below).score_df)


@once_per_fit
def _unconstrained(fit: Fit) -> Fit:
    """The fit again with its monotone curves set free, since projection pushes one from zero."""
    encoders = tuple(
        replace(x, term=replace(x.term, direction=0)) if isinstance(x.term, Smooth) else x
        for x in fit.design.encoders
    )
    model = registry.bind(fit.model.options, replace(fit.design, encoders=encoders))
    sizes, seed = fit.posterior.sizes, int(fit.posterior.attrs["seed"])
    settings = Settings(sizes["chain"], sizes["draw"], model.default_warmup, seed, progress="auto")
    return Fit(calibrate(model, model.sample(fit.quantiles(), settings)[0], settings)[0], model)


def _of_curve(
    fit: Fit, term: SmoothTerm, quantiles: list[float]
) -> Float[np.ndarray, "quantile sample k"]:
    """Its effective degrees of freedom are the sum of its leverages."""
    design, basis = fit.design, term.columns(fit.design.rows)
    draws = np.stack([fit.draws(at).variables[term.name] for at in quantiles])
    sizes = []
    for at, each in zip(quantiles, draws, strict=True):
        variances = ((basis @ np.cov(each.T)) * basis).sum(axis=1)
        scales: Any = working_scales(fit.groups, at)
        sizes.append(at * (1 - at) * design.weights @ (variances / scales**2))
    return _leading(design, term, draws, np.mean(sizes))


def _leading(
    design: Design, term: SmoothTerm, draws: Float[np.ndarray, "quantile sample p"], size: Any
) -> Float[np.ndarray, "quantile sample k"]:
    """Draws of a curve's parts in the directions that the data decide.

    Those are as many as its effective degrees of freedom, `size` (Wood 2013). The others are held
    at zero by the penalty, and would only dilute the test.
    """
    basis = term.columns(design.rows)
    values = draws @ np.linalg.qr(np.sqrt(design.weights)[:, None] * basis).R.T
    spreads, axes = np.linalg.eigh(sum(np.cov(each.T) for each in values))
    rank = max(int(min(np.round(size), (spreads > 1e-10 * spreads[-1]).sum())), 1)
    parts = values @ axes[:, -rank:]
    if len(draws) > 1 or not spreads.any():
        return parts
    # A posterior's variance is the data's part plus the prior's. With no curve, the estimate varies
    # by the data's part alone, so the draws are drawn in to that.
    share = np.minimum(spreads[-rank:] / spreads.sum() * size, 1).mean()
    return (mean := parts.mean(axis=1)) + np.sqrt(share) * (parts - mean)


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
