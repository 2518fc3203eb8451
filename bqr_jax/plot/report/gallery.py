"""The pictures that suit a fit, with words on how to read them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from bqr_jax.data.transform import Scale
from bqr_jax.models.protocols import HasCoefficients, HasErrors, HasParts
from bqr_jax.plot import checks, curves, distributions, parameters, terms
from bqr_jax.plot.covariates import covariates
from bqr_jax.plot.report import splines
from bqr_jax.plot.report.page import Topic, first
from bqr_jax.results.record import Fit, most_central
from bqr_jax.results.whole import grid_of, has_distribution
from bqr_jax.terms.group import Grouping

_MOST_FANS, _MOST_PANELS = 6, 24


def curves_of(
    fit: Fit, quantiles: list[float], level: float, interval: Any, scale: Scale
) -> Iterator[Topic]:
    """The pictures of the fitted quantiles, which come before the table."""
    model, columns = fit.model, covariates(fit)
    labels = {x.factor_name for x in fit.design.formula.special.terms if isinstance(x, Grouping)}
    columns = [each for each in columns if not {each.name, f"C({each.name})"} & labels]
    bands: dict[str, Any] = {"quantiles": quantiles, "level": level, "interval": interval}
    if columns:
        yield Topic(
            "Quantiles over the data",
            f"About {100 * quantiles[-1]:g}% of outcomes should lie below quantile "
            f"{quantiles[-1]:g}. An interval is the uncertainty of a quantile, and not a range for "
            "new outcomes."
            + " The points are all the rows, whatever their other covariates." * (len(columns) > 1)
            + first(_MOST_FANS, columns, "covariates"),
            [partial(curves.fan, fit, x.name, scale=scale, **bands) for x in columns[:_MOST_FANS]],
        )
    if not isinstance(model, HasCoefficients) and sum(not each.is_factor for each in columns) > 1:
        yield Topic(
            "Two covariates at once",
            "Each line joins the places where the quantile has one value. Darker is higher.",
            [partial(curves.surface, fit, quantile=most_central(quantiles), scale=scale)],
        )
    smooth, fixed = list(terms.panels_of_smooths(fit)), splines.drawable(fit)
    if smooth or fixed:
        drawings: list[Callable[..., Any]] = []
        drawings += [partial(terms.smooths, fit, smooth[:_MOST_PANELS], **bands)] * bool(smooth)
        drawings += [partial(splines.draw, fit, term, **bands) for term in fixed[:_MOST_PANELS]]
        yield Topic(
            "Smooth terms",
            f"What each term adds to each {'part' if isinstance(model, HasParts) else 'quantile'}, "
            "beside the other terms. Only a curve's shape matters, since its level is in the "
            "intercept."
            + first(_MOST_PANELS, smooth, "penalised curves")
            + first(_MOST_PANELS, fixed, "splines"),
            drawings,
        )


def details_of(
    fit: Fit, quantiles: Any, level: float, interval: Any, scale: Scale
) -> Iterator[Topic]:
    """The pictures that follow the table."""
    model, bands = fit.model, {"quantiles": quantiles, "level": level, "interval": interval}
    curved = {name for term in splines.drawable(fit) for name in term.coefficients}
    if grouped := list(terms.panels_of_groups(fit)):
        yield Topic(
            "Groups",
            "How far each group's quantile lies from that of a typical group, from least to "
            "greatest. A group with few rows is drawn towards zero, unless its effect is fixed.",
            [partial(terms.groups, fit, grouped[:_MOST_PANELS], level=level)],
        )
    straight = [name for name in fit.design.terms if name not in curved]
    if isinstance(model, HasCoefficients) and straight:
        yield Topic(
            "Coefficients",
            "How far one unit of each term moves each quantile. A slope that changes from left to "
            "right means that the term changes the outcome's spread or shape, and not only its "
            "level." + first(_MOST_PANELS, straight, "terms"),
            [partial(parameters.coefficients, fit, straight[:_MOST_PANELS], **bands)],
        )
    # A working likelihood only assumes a shape, which would be taken here for a finding.
    if has_distribution(fit):
        shapes: list[Callable[..., Any]] = [partial(distributions.density, scale=scale)]
        if not fit.design.response.is_exact.all():
            shapes.append(partial(distributions.survival, scale=scale))
        shapes += [distributions.error_density] * (
            isinstance(model, HasErrors) and not grid_of(fit)
        )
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
    names = sorted(parameters.parameters(fit, fit.quantile()), key=curved.__contains__)
    yield Topic(
        "Traces",
        "Each chain's draws, in order. They should overlap in one level band, with no drift."
        + first(_MOST_PANELS, names, "parameters"),
        [partial(parameters.trace, fit, names[:_MOST_PANELS])],
    )
    rows = [name for name in model.summarised(fit.draws(fit.quantile())) if name not in curved]
    if model.has_proper_prior and rows:
        yield Topic(
            "Prior against posterior",
            "Where the prior is low and flat beside the posterior, the data decided the answer."
            + first(_MOST_PANELS, rows, "terms"),
            [partial(parameters.prior_posterior, fit, rows[:_MOST_PANELS])],
        )
