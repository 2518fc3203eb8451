"""The pictures that suit a fit, with words on how to read them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from bqr_jax.data.special import Grouping
from bqr_jax.models.protocols import HasCoefficients, HasErrors, has_assumed_shape
from bqr_jax.plot import checks, curves, distributions, parameters, terms
from bqr_jax.plot.covariates import covariates
from bqr_jax.results.record import Fit

_MOST_FANS, _MOST_PANELS = 6, 24


class Topic(NamedTuple):
    """A section of the report. Each of its `drawings` is a function that takes `ax`."""

    heading: str
    words: str
    drawings: Sequence[Callable[..., Any]]


def topics(fit: Fit, quantiles: Any, level: float, interval: Any) -> Iterator[Topic]:
    model, columns = fit.model, covariates(fit)
    labels = {x.factor_name for x in fit.design.formula.special.terms if isinstance(x, Grouping)}
    columns = [each for each in columns if not {each.name, f"C({each.name})"} & labels]
    bands = {"quantiles": quantiles, "level": level, "interval": interval}
    if columns:
        yield Topic(
            "Quantiles over the data",
            "Nine in ten outcomes should lie below quantile 0.9, and half below quantile 0.5. An "
            "interval is the uncertainty of a quantile, and not a range for new outcomes. The "
            "points are all the rows, whatever their other covariates."
            + _first(_MOST_FANS, columns, "covariates"),
            [partial(curves.fan, fit, each.name, **bands) for each in columns[:_MOST_FANS]],
        )
    if not isinstance(model, HasCoefficients) and sum(not each.is_factor for each in columns) > 1:
        yield Topic(
            "Two covariates at once",
            "Each line joins the places where the quantile has one value. Darker is higher.",
            [partial(curves.surface, fit)],
        )
    if curved := list(terms.panels_of_smooths(fit)):
        yield Topic(
            "Smooth terms",
            "What each term adds to each quantile, beside the other terms. Only a curve's shape "
            "matters, since its level is in the intercept."
            + _first(_MOST_PANELS, curved, "curves"),
            [partial(terms.smooths, fit, curved[:_MOST_PANELS], **bands)],
        )
    if grouped := list(terms.panels_of_groups(fit)):
        yield Topic(
            "Groups",
            "How far each group's quantile lies from that of a typical group, from least to "
            "greatest. A group with few rows is drawn towards zero, unless its effect is fixed.",
            [partial(terms.groups, fit, grouped[:_MOST_PANELS], level=level)],
        )
    if isinstance(model, HasCoefficients):
        yield Topic(
            "Coefficients",
            "How far one unit of each term moves each quantile. A slope that changes from left to "
            "right means that the term changes the outcome's spread or shape, and not only its "
            "level." + _first(_MOST_PANELS, fit.design.terms, "terms"),
            [partial(parameters.coefficients, fit, fit.design.terms[:_MOST_PANELS], **bands)],
        )
    # A working likelihood only assumes a shape, which would be taken here for a finding.
    if not has_assumed_shape(model):
        shapes: list[Callable[..., Any]] = [distributions.density]
        shapes += [distributions.survival] * (not fit.design.response.is_exact.all())
        shapes += [distributions.error_density] * isinstance(model, HasErrors)
        yield Topic(
            "The outcome's distribution",
            "The shape that the model has learnt. Where a density is high, outcomes are common.",
            [partial(shape, fit, level=level) for shape in shapes],
        )
    yield Topic(
        "Does the model follow the data?",
        "In each group of rows, the share below a fitted quantile should be near that quantile. A "
        "few points outside their grey bands are chance, and many mean that the model misses. A "
        "bar spans the shares that censoring leaves possible.",
        [partial(checks.calibration, fit, quantiles=quantiles, level=level)],
    )
    names = list(parameters.parameters(fit, fit.quantile()))
    yield Topic(
        "Traces",
        "Each chain's draws, in order. They should overlap in one level band, with no drift."
        + _first(_MOST_PANELS, names, "parameters"),
        [partial(parameters.trace, fit, names[:_MOST_PANELS])],
    )
    if model.has_proper_prior:
        rows = list(model.summarised(fit.draws(fit.quantile())))
        yield Topic(
            "Prior against posterior",
            "Where the prior is low and flat beside the posterior, the data decided the answer."
            + _first(_MOST_PANELS, rows, "terms"),
            [partial(parameters.prior_posterior, fit, rows[:_MOST_PANELS])],
        )


def _first(most: int, items: Sequence[Any], noun: str) -> str:
    return f" These are the first {most} of {len(items)} {noun}." * (len(items) > most)
