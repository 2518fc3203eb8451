"""ArviZ's groups of draws by rows, which are built only when asked for."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bqr_jax.data.design import Rows
from bqr_jax.models.base import Draws, Model, stream
from bqr_jax.results import arguments, columns
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.record import Fit, chunks, draws_at


def sample_predictive(
    idata: InferenceData, data: Any = None, *, seed: int | None = None
) -> InferenceData:
    """Draw one new response per posterior draw and row.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `posterior_predictive`, or in
    `predictions` when `data` gives new rows. Its dimensions are `(chain, draw, quantile, row)`.
    """
    fit = Fit.of(idata)
    group = responses(fit.model, fit.posterior, fit.rows(data), arguments.seed(seed))
    name = "posterior_predictive" if data is None else "predictions"
    return from_groups(fit.groups | {name: group})


def log_likelihood(idata: InferenceData) -> InferenceData:
    """Compute each row's log likelihood, times its weight, at each draw.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `log_likelihood`. Its dimensions are
    `(chain, draw, quantile, row)`. A censored row of `laplace` counts by its probability.
    """
    fit = Fit.of(idata)

    def weighted(draws: Draws, part: slice) -> np.ndarray:
        return fit.model.log_likelihood(draws, part) * fit.design.weights[part]

    functions = {quantile: partial(weighted, fit.draws(quantile)) for quantile in fit.quantiles()}
    values = by_draw_and_row(functions, fit.posterior, fit.design.rows)
    return from_groups(fit.groups | {"log_likelihood": values.to_dataset(name="y")})


def responses(model: Model, group: xr.Dataset, rows: Rows, seed: int) -> xr.Dataset:
    """New responses under each of a group's draws."""

    def simulate(draws: Draws, rng: np.random.Generator, part: slice) -> np.ndarray:
        return model.responses(draws, rows.take(part), rng)

    functions = {
        quantile: partial(simulate, draws_at(group, quantile), stream(seed, quantile, purpose=1))
        for quantile in group["quantile"].values.tolist()
    }
    return by_draw_and_row(functions, group, rows).to_dataset(name="y")


def by_draw_and_row(
    functions: Mapping[float, Callable[[slice], np.ndarray]], group: xr.Dataset, rows: Rows
) -> xr.DataArray:
    """Fill a `(chain, draw, quantile, row)` array, from one function of some rows per quantile."""
    shape = (group.sizes["chain"], group.sizes["draw"])
    values = np.empty((*shape, len(functions), len(rows.labels)))
    for position, function in enumerate(functions.values()):
        for part in chunks(len(rows.labels), group):
            values[:, :, position, part] = function(part).reshape(*shape, -1)
    coords = {
        "chain": group["chain"].values,
        "draw": group["draw"].values,
        "quantile": list(functions),
        "row": columns.coordinate(rows.labels),
    }
    return xr.DataArray(values, coords, dims=list(coords))
