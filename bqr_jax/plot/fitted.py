"""What several pictures ask of a fit: which quantiles to show, and where they lie."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bqr_jax.data import cells
from bqr_jax.data.design import Rows
from bqr_jax.errors import InputError
from bqr_jax.models.protocols import HasAllQuantiles, HasParts
from bqr_jax.results import diagnostics
from bqr_jax.results.record import Fit, chunks
from bqr_jax.results.stacking import Stack

FIVE = (0.05, 0.25, 0.5, 0.75, 0.95)
CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
TWENTIETHS = tuple(step / 20 for step in range(1, 20))
# For pictures with no band. Their error is then about a twentieth of the posterior's sd.
FEW_DRAWS = 400
_VALUES = re.compile(r"^\d+ of these \d+ (quantiles|values of `grid`)")
MOST_LINES = 7
_ROWS = re.compile(r"^\d+ of these \d+ rows( \(labelled .*?\))?")


def several(fit: Fit | Stack, wanted: Any) -> list[float]:
    """By default the fitted quantiles, but a joint model that was given only one shows more."""
    if wanted is None and isinstance(fit, Fit) and len(fit.quantiles()) == 1:
        return filled_in(fit, CENTILES if isinstance(fit.model, HasParts) else FIVE)
    return fit.quantiles(wanted)


def few(quantiles: Sequence[float]) -> list[float]:
    """As many as can be told apart as lines, from the lowest to the highest."""
    places = np.linspace(0, len(quantiles) - 1, min(len(quantiles), MOST_LINES))
    return [quantiles[place] for place in places.round().astype(int)]


def filled_in(fit: Fit, more: Sequence[float]) -> list[float]:
    """The fitted quantiles, and in a joint model those of `more` that the data reach."""
    if not isinstance(fit.model, HasAllQuantiles):
        return fit.quantiles()
    return sorted({*fit.quantiles(), *more} - {*diagnostics.unseen(fit, more)})


def centres(fit: Fit, rows: Rows, quantile: float, centre: Callable[..., Any]) -> np.ndarray:
    """The mean or the median, over the draws, of a quantile at each row."""
    draws, parts = fit.draws(quantile), chunks(len(rows.labels), fit.posterior)
    return np.concatenate([centre(fit.model.quantiles(draws, rows.take(p)), axis=0) for p in parts])


def supported(fit: Fit, rows: Rows) -> np.ndarray:
    """Flag the rows in the model's region. If under two are, flag all, and a warning follows."""
    if not isinstance(fit.model, HasAllQuantiles):
        return np.ones(len(rows.labels), bool)
    is_inside = ~diagnostics.reach(fit, rows).is_outside
    return is_inside if is_inside.sum() > 1 else np.ones_like(is_inside)


def estimable(fit: Fit, data: pd.DataFrame) -> np.ndarray:
    """Flag the rows that are in no empty cell. If none is, flag all, and an error follows."""
    found = np.zeros(len(data), bool)
    for place in range(len(data) * any(map(cells.left_out, fit.design.specs))):
        with suppress(InputError):
            found[place] = bool(fit.rows(data.iloc[[place]]))
    return found if found.any() else ~found


def warn_of_grid(messages: list[str], *, is_of_rows: bool = True) -> None:
    """Pass on warnings, reworded where they count a picture's grid of rows or of responses."""
    for count in [_VALUES, _ROWS] if is_of_rows else [_VALUES]:
        messages = [count.sub("Parts of the picture", message) for message in messages]
    diagnostics.warn_of(dict.fromkeys(messages))


def some_rows(is_wanted: np.ndarray, most: int) -> np.ndarray:
    """The positions of the wanted rows, or of the same random sample of them each time."""
    found = np.flatnonzero(is_wanted)
    return found if len(found) <= most else np.random.default_rng(0).choice(found, most, False)
