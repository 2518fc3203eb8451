"""Take each exact response as rounded: it counts as an interval, `resolution` wide, about itself.

No row's likelihood then exceeds 1 / resolution. So a model cannot collapse on a heap of equal
responses, and its posterior loses the spikes and funnels that such heaps make.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from bqr_jax.data.design import Design
from bqr_jax.data.response import Response
from bqr_jax.errors import InputError
from bqr_jax.terms.standardise import Standardised

# In typical residuals: the default resolutions to try in turn, and the widest that a grid can set.
_RESOLUTIONS, _COARSEST = 0.5 * 0.7 ** np.arange(5), 3
_LEVELS = np.linspace(0.05, 0.95, 19)
# In resolutions: the largest residual, and response, whose interval keeps enough of its digits.
_FURTHEST_RESIDUAL, _FURTHEST_RESPONSE = 1e9, 1e12
# The width of a heap in typical residuals, and the p-value at which it counts as one.
_WINDOW, _FALSE_ALARM = 0.25, 0.005


def settled(
    given: float | None, design: Design, units: Standardised, narrowest: float = 1
) -> float:
    """The user's resolution or the default. `narrowest` is the least spread, over the average."""
    value = design.response.value
    furthest = units.unit * abs(units.residual(value)).max()
    finest = max(furthest / _FURTHEST_RESIDUAL, abs(value).max() / _FURTHEST_RESPONSE)
    if given is None:
        harmless = narrowest * _harmless_width(design, units)
        usual = float(np.clip(_grid_step(design), harmless, _COARSEST * units.unit))
        return usual if usual >= finest else 0.0
    if 0 < given < finest:
        raise InputError(
            f"A `resolution` of {given:g} is lost in responses as large as "
            f"{abs(value).max():g}. Give at least {2 * finest:.1g}, or 0 to take them as exact."
        )
    return given


def has_heap(design: Design, unit: float) -> bool:
    """Whether mostly tied responses crowd a narrow window, far more densely than either side."""
    is_exact = design.response.is_exact
    values, places = np.unique(design.response.value[is_exact], return_inverse=True)
    counts = np.bincount(places, design.weights[is_exact])
    offsets = _WINDOW * unit * np.array([-4.5, -0.5, 0.5, 4.5])
    ends = np.searchsorted(values, values + offsets[:, None])
    left, inside, right = np.diff(np.append(0, counts.cumsum())[ends], axis=0)
    tied = np.diff(np.append(0, (counts * (counts >= 2)).cumsum())[ends], axis=0)[1]
    # Each side is four windows wide. The heap must be four times as dense, and surely twice.
    beside = np.maximum(left, right)
    chances = special.betainc(inside, beside + 1, 1 / 3)
    return bool(((2 * tied > inside) & (inside >= beside) & (chances < _FALSE_ALARM)).any())


def widened(response: Response, resolution: float) -> Response:
    half = response.is_exact * resolution / 2
    return Response(response.lower - half, response.upper + half)


def log_widths(response: Response, resolution: float) -> Float[np.ndarray, " n"]:
    """Less this, a rounded row's log probability is a log density, so that models compare."""
    return response.is_exact * np.log(resolution or 1)


def in_words(resolution: float) -> str:
    return f" Responses are taken as rounded to {resolution:.4g}." * (resolution > 0)


def _harmless_width(design: Design, units: Standardised) -> float:
    """Rounding blurs a sharp edge or peak. It may move no percentile by over a standard error."""
    is_exact = design.response.is_exact
    residuals, weights = units.residual(design.response.value)[is_exact], design.weights[is_exact]
    if not len(residuals):
        return _RESOLUTIONS[0] * units.unit
    points = np.quantile(residuals, _LEVELS, weights=weights, method="inverted_cdf")
    gaps, errors = points[:, None] - residuals, np.sqrt(_LEVELS * (1 - _LEVELS) * weights.sum())
    for width in _RESOLUTIONS:
        moved = (np.clip(gaps / width, -0.5, 0.5) - np.sign(gaps.round(9)) / 2) @ weights
        if (abs(moved) <= errors).all():
            break
    return width * units.unit


def _grid_step(design: Design) -> float:
    """Responses are taken to lie on a grid if their values are repeated twice on average."""
    is_exact = design.response.is_exact
    values = np.unique(design.response.value[is_exact])
    return np.median(np.diff(values)) if 1 < len(values) <= design.weights @ is_exact / 2 else 0
