"""Pictures with a panel for each coefficient or other parameter."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bqr_jax.errors import InputError, unknown
from bqr_jax.models.base import Settings
from bqr_jax.models.protocols import HasAllQuantiles, HasCoefficients, HasParameters
from bqr_jax.plot import canvas, fitted, legends, linear, style
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, Interval
from bqr_jax.results.summary import summary
from bqr_jax.sampling.convergence import convergence

_PRIOR_DRAWS = 2000
_TIGHT: dict[str, Any] = {"handlelength": 1, "columnspacing": 1, "borderaxespad": 0}


class Parameter(NamedTuple):
    meaning: str
    draws: np.ndarray


def coefficients(
    idata: InferenceData,
    terms: str | Sequence[str] | None = None,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    ax: Any = None,
) -> np.ndarray:
    """Each coefficient against the quantile, with a band.

    A joint model shows by default every twentieth quantile that the data reach. `terms` chooses
    among the terms, where a factor's name stands for all its levels. The other arguments are as for
    `summary`.
    """
    fit = Fit.of(idata)
    if not isinstance(fit.model, HasCoefficients):
        raise InputError(
            "This model has no coefficients by quantile. Use bqr.plot.effects or bqr.plot.fan."
        )
    names = chosen_terms(terms, fit.design.terms, linear.families(fit))
    chosen = (
        fitted.filled_in(fit, fitted.TWENTIETHS) if quantiles is None else fit.quantiles(quantiles)
    )
    table = summary(fit, quantiles=chosen, level=level, interval=interval)
    axes = canvas.panels(ax, len(names))
    is_curve = isinstance(fit.model, HasAllQuantiles) and len(chosen) > 5
    for panel, name in zip(axes, names, strict=True):
        curve = table.xs(name, level="term")
        if len(chosen) == 1:
            style.barred(panel, chosen, curve, style.INK)
        else:
            look = {"color": style.INK, "marker": "" if is_curve else "o", "markersize": 4}
            style.banded(panel, chosen, curve, look)
        style.zero(panel)
        meaning = f"Coefficient, with {style.interval(table)}"
        style.label(panel, x="Quantile", y=meaning, title=style.term(name))
        panel.set_xlim(0, 1)
    return axes


def trace(
    idata: InferenceData,
    terms: str | Sequence[str] | None = None,
    *,
    quantile: float | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Each chain's draws in order. Chains that agree overlap in one level band.

    `quantile` is by default the fitted one nearest the median. `terms` chooses among the rows of
    `summary` and parameters such as `sigma`.
    """
    fit = Fit.of(idata).working
    found, chains = parameters(fit, fit.quantile(quantile)), fit.posterior["chain"].values
    names = chosen_terms(terms, found, linear.families(fit))
    axes, looks = canvas.panels(ax, len(names)), style.lines(len(chains))
    for panel, name in zip(axes, names, strict=True):
        draws = found[name].draws.reshape(len(chains), -1)
        lines = [
            panel.plot(each, color=look["color"], linewidth=0.5, alpha=0.8, rasterized=True)[0]
            for each, look in zip(draws, looks, strict=True)
        ]
        size, _, r_hat = convergence(draws.astype(float))
        mixing = f" (R-hat {r_hat:.3f}, ESS {size:.0f})" if np.ptp(draws) else ""
        style.label(panel, x=f"Draw{mixing}", y=found[name].meaning, title=style.term(name))
        panel.margins(x=0)
        if 1 < len(chains) <= 6:
            entries = [(line, str(chain)) for line, chain in zip(lines, chains, strict=True)]
            entries[0] = (lines[0], f"Chain {chains[0]}")
            legends.add(panel, entries, ncols=len(chains), **_TIGHT)
            for handle in panel.get_legend().get_lines():
                handle.set_linewidth(3)
    return axes


def prior_posterior(
    idata: InferenceData,
    terms: str | Sequence[str] | None = None,
    *,
    quantile: float | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The densities of draws from the prior and from the posterior. Otherwise as `trace`.

    A wide prior is only a low line across the posterior's range, so the legend gives its extent.
    """
    fit = Fit.of(idata)
    if not fit.model.has_proper_prior:
        raise InputError(
            f"An improper prior cannot be drawn ({fit.model.priors}) Fit with a proper one."
        )
    chosen = fit.quantile(quantile)
    drawn = fit.model.sample_prior([chosen], Settings(1, _PRIOR_DRAWS, 0, 0, False))
    before = parameters(Fit(fit.groups | {"posterior": drawn}, fit.model), chosen)
    after = {name: each for name, each in parameters(fit, chosen).items() if name in before}
    names = chosen_terms(terms, after, linear.families(fit))
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        prior, posterior = (each[name].draws.astype(float) for each in (before, after))
        prior = prior[np.isfinite(prior)]
        grid, (low, high) = _shared_grid(prior, posterior), np.quantile(prior, [0.025, 0.975])
        ours = panel.fill_between(grid, _kde(posterior, grid), color=style.INK, alpha=0.45)
        theirs = panel.plot(grid, _kde(prior, grid), "k--", clip_on=False, zorder=3)[0]
        extent = f"Prior, 95% in [{style.value(low)}, {style.value(high)}]"
        panel.margins(x=0)
        panel.set_ylim(bottom=0)
        legends.add(panel, [(ours, "Posterior"), (theirs, extent)], handlelength=2)
        style.label(panel, x=after[name].meaning, y="Density", title=style.term(name))
        panel.locator_params("x", nbins=5)
    return axes


def parameters(fit: Fit, quantile: float) -> dict[str, Parameter]:
    """The rows of `summary` at one quantile, and the model's scalar parameters."""
    draws, model = fit.draws(quantile), fit.model
    meaning = f"Coefficient at quantile {quantile:g}"
    if not isinstance(model, HasCoefficients):
        meaning = f"Quantile {quantile:g} of {style.response(fit)}"
    found = {name: Parameter(meaning, each) for name, each in model.summarised(draws).items()}
    scalars = {name: each for name, each in draws.variables.items() if each.ndim == 1}
    if isinstance(model, HasParameters):
        scalars = model.parameters(fit.posterior) | scalars
    for name, each in scalars.items():
        found[f"{name} (parameter)" if name in found else name] = Parameter("Value", each)
    return found


def chosen_terms(
    terms: str | Sequence[str] | None, known: Collection[str], families: Mapping[str, list[str]]
) -> list[str]:
    """Check the names of panels. Each name in `families` stands for several."""
    if terms is None:
        return list(known)
    members = {name: [x for x in each if x in known] for name, each in families.items()}
    members = {name: each for name, each in members.items() if each} | {x: [x] for x in known}
    spellings = {style.term(x).replace(" ", ""): each for x, each in members.items()} | members
    if not (wanted := list(terms) if np.ndim(terms) else [str(terms)]):
        raise InputError("`terms` is empty. Name some, or leave it out to draw them all.")
    chosen = []
    for name in wanted:
        found = spellings.get(name) or spellings.get(style.term(str(name)).replace(" ", ""))
        if not found:
            raise unknown("term", name, members)
        chosen += found
    return list(dict.fromkeys(chosen))


def _shared_grid(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Choose a grid over both densities, or the posterior's alone if it would become a spike."""
    least, most = np.quantile(posterior, [0.002, 0.998])
    low, high = np.quantile(prior, [0.025, 0.975])
    width = most - least or high - low or 1
    if max(most, high) - min(least, low) < 8 * width:
        least, most = min(least, low), max(most, high)
    start = least - width / 2
    return np.linspace(max(start, 0) if prior.min() >= 0 else start, most + width / 2, 200)


def _kde(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Estimate a density by kernels. Silverman's rule uses the IQR, as a prior may have no sd."""
    width = max(0.9 * stats.iqr(draws, scale="normal") * len(draws) ** -0.2, grid[1] - grid[0])
    return np.array([stats.norm.pdf(at, draws, width).mean() for at in grid])
