"""Pictures of smooth terms and of groups' effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bqr_jax.data.blocks import Block
from bqr_jax.errors import InputError
from bqr_jax.models.protocols import HasParts
from bqr_jax.plot import canvas, fitted, legends, style
from bqr_jax.plot.parameters import chosen_terms
from bqr_jax.results import arguments
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit, Interval, most_central
from bqr_jax.results.tables import BAND, band
from bqr_jax.terms.group import GroupTerm
from bqr_jax.terms.smooth import SmoothTerm

_PARTS = {"scale": "the log scale", "skew": "the skew", "heap": "the heap's log odds"}
_ALONG, _ACROSS = 120, 40
_MOST_NAMED, _MOST_GROUPS, _MOST_TICKS = 25, 300, 500


def smooths(
    idata: InferenceData,
    terms: str | Sequence[str] | None = None,
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    ax: Any = None,
) -> np.ndarray:
    """What each smooth term adds to each quantile, with a band.

    A term with a factor as its `by` has a panel for each category, such as "s(x, by=g)[a]". A
    surface is drawn as contours, at the quantile nearest the median. In `distributional` each part
    has its own panels. The other arguments are as for `summary`.
    """
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    if not (found := panels_of_smooths(fit)):
        raise InputError("This fit has no smooth terms. Add s(x), or draw bqr.plot.fan.")
    names, fit = _chosen(terms, found), fit.with_interval(interval)
    has_parts = isinstance(fit.model, HasParts)
    draws = {at: fit.draws(at) for at in ([0.5] if has_parts else fit.quantiles(quantiles))}
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        term, code = found[name]
        values, codes = fit.design.rows.blocks[term.smooth.name]
        seen = values[codes == code, : len(term.smooth.covariates)]
        coefficients = {at: each.variables[term.name] for at, each in draws.items()}
        if seen.shape[1] == 1:
            period = term.smooth.period
            rug = seen[:, 0] % period if period else seen[:, 0]
            grid = np.linspace(0 if period else rug.min(), period or rug.max(), _ALONG)
            basis = _basis(term, code, grid[:, None])
            entries = curves(panel, grid, basis, coefficients, rug, level)
            style.label(panel, x=str(term.smooth.covariates[0]), y=_meaning(fit, term), title=name)
            if panel is axes[0] or isinstance(ax, canvas.Sheets):
                entries = [(entries[0][0], "Mean")] if has_parts else entries
                legends.add(panel, entries, f"{100 * level:g}% intervals")
        else:
            central = most_central(coefficients)
            _surface(panel, term, code, seen, coefficients[central].mean(axis=0))
            x, y = map(str, term.smooth.covariates)
            style.label(panel, x=x, y=y, title=name + f" at quantile {central:g}" * (not has_parts))
    return axes


def groups(
    idata: InferenceData,
    terms: str | Sequence[str] | None = None,
    *,
    quantile: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Each group's effect with its interval, from least to greatest.

    There is a panel for each thing that varies, such as "1 | school" and "ses | school". `quantile`
    is by default the fitted one nearest the median. At most 300 groups are shown, evenly spaced.
    """
    fit, level = Fit.of(idata), arguments.probability(level, "`level`")
    if not (found := panels_of_groups(fit)):
        raise InputError("This fit has no group terms. Add one, as in y ~ x + (1 | g).")
    names, chosen = _chosen(terms, found), fit.quantile(quantile)
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        term, slope = found[name]
        effects = term.effects(fit.draws(chosen).variables)[..., slope]
        ranks = np.unique(np.linspace(0, effects.shape[1] - 1, _MOST_GROUPS).round().astype(int))
        shown = np.argsort(effects.mean(axis=0))[ranks]
        mean, lower, upper = band(effects[:, shown], level)
        is_named = len(shown) <= _MOST_NAMED
        panel.axvline(0, color=style.GREY, linewidth=0.8, linestyle="--")
        panel.hlines(1 + ranks, lower, upper, style.GREY, linewidth=1.2 if is_named else 0.4)
        panel.plot(mean, 1 + ranks, "o", color=style.INK, markersize=4 if is_named else 1.5)
        if is_named:
            labels = [style.text(term.encoder.levels[code], 20) for code in shown]
            panel.set_yticks(1 + ranks, labels, fontsize="x-small")
        factor = term.grouping.factor_name
        where = f" at {chosen:g}" * (not isinstance(fit.model, HasParts))
        meaning = f"Effect{where}, with {100 * level:g}% intervals"
        style.label(panel, x=meaning, y=factor if is_named else f"Rank of {factor}", title=name)
    return axes


def panels_of_smooths(fit: Fit) -> dict[str, tuple[SmoothTerm, int]]:
    """Each panel's term, and the category of its `by`."""
    return {
        term.name + f"[{label}]" * bool(label): (term, code)
        for term in fit.model.terms
        if isinstance(term, SmoothTerm)
        for code, label in enumerate(term.encoder.levels or [""])
    }


def panels_of_groups(fit: Fit) -> dict[str, tuple[GroupTerm, int]]:
    """Each panel's term, and which of its slopes."""
    return {
        term.name if term.is_fixed else term.label(slope): (term, place)
        for term in fit.model.terms
        if isinstance(term, GroupTerm)
        for place, slope in enumerate(term.slopes)
    }


def _chosen(terms: str | Sequence[str] | None, found: dict[str, Any]) -> list[str]:
    """A term's own name stands for all its panels."""
    owners = {name: term.name for name, (term, _) in found.items()}
    families = {x: [name for name in owners if owners[name] == x] for x in owners.values()}
    return chosen_terms(terms, found, families)


def _meaning(fit: Fit, term: SmoothTerm) -> str:
    is_slope = term.smooth.by and not term.encoder.levels
    whole = _PARTS.get(term.name.partition(": ")[0], style.response(fit))
    return f"Slope on {term.smooth.by}" if is_slope else f"Added to {whole}"


def _basis(term: SmoothTerm, code: int, points: np.ndarray) -> np.ndarray:
    """Any numeric `by` is 1."""
    values = np.ones((len(points), len(term.encoder.spec.column_names)))
    values[:, : points.shape[1]] = points
    return term.basis(Block(values, np.full(len(points), code)))


def curves(
    ax: Axes,
    grid: np.ndarray,
    basis: np.ndarray,
    coefficients: dict[float, np.ndarray],
    seen: np.ndarray,
    level: float,
) -> list[tuple[Any, str]]:
    """Draw a basis times each quantile's draws, over a rug. Gives the legend's entries."""
    quantiles, entries = fitted.few(list(coefficients)), []
    looks = style.lines(len(quantiles), solid=quantiles.index(most_central(quantiles)))
    for quantile, look in zip(quantiles, looks, strict=True):
        curve = pd.DataFrame(band(coefficients[quantile] @ basis.T, level).T, columns=BAND)
        entries.append((style.banded(ax, grid, curve, look), f"Quantile {quantile:g}"))
    ticks = np.sort(seen)[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_TICKS)).astype(int)]
    ax.vlines(ticks, 0, 0.025, style.GREY, linewidth=0.5, transform=ax.get_xaxis_transform())
    return entries[::-1]


def _surface(
    ax: Axes, term: SmoothTerm, code: int, seen: np.ndarray, coefficients: np.ndarray
) -> None:
    x, y = np.meshgrid(*np.linspace(seen.min(axis=0), seen.max(axis=0), _ACROSS).T)
    heights = _basis(term, code, np.column_stack([x.ravel(), y.ravel()])) @ coefficients
    field = x, y, heights.reshape(x.shape)
    filled = ax.contourf(*field, levels=9, cmap=style.SHADES)
    contours = ax.contour(*field, filled.levels, colors="black", linewidths=0.8, linestyles="-")
    ax.clabel(contours, fmt=style.value, fontsize="small")
    ax.plot(*seen[:: 1 + len(seen) // _MOST_TICKS].T, ".", color=style.GREY, markersize=2)
