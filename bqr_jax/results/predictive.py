"""ArviZ's groups of draws by rows, which are built only when asked for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bqr_jax.data.design import Rows
from bqr_jax.models.base import Draws, Model, stream
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.results import arguments, columns, diagnostics, sizes
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.record import Fit, chunks

# From a slice of rows to their values under each draw.
OfRows = Callable[[slice], np.ndarray]


def sample_predictive(
    idata: InferenceData, data: Any = None, *, seed: int | None = None
) -> InferenceData:
    """Draw one new response per posterior draw and row.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `posterior_predictive`, or in
    `predictions` when `data` gives new rows. Its dimensions are `(chain, draw, quantile, row)`,
    without `quantile` for a joint model.
    """
    fit = Fit.of(idata)
    rows = fit.rows(data)
    group = responses(fit.model, fit.posterior, rows, arguments.seed(seed))
    diagnostics.warn_of(diagnostics.assumed_shape(fit))
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit, rows))
    name = "posterior_predictive" if data is None else "predictions"
    return from_groups(fit.groups | {name: group})


def log_likelihood(idata: InferenceData) -> InferenceData:
    """Compute each row's log likelihood, times its weight, at each draw.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `log_likelihood`. Its dimensions are
    `(chain, draw, quantile, row)`, without `quantile` for a joint model. Except in `tobit`, a
    censored row counts by its probability. `az.loo` would take quantiles for more rows, so a fit of
    several warns: select one first, or use `compare`.
    """
    fit = Fit.of(idata)

    def weighted(draws: Draws) -> OfRows:
        return lambda part: fit.model.log_likelihood(draws, part) * fit.design.weights[part]

    values = _per_distribution(weighted, fit.model, fit.posterior, fit.design.rows)
    if values.sizes.get("quantile", 1) > 1:
        message = (
            "ArviZ's loo and waic would count each row once for every quantile. Select one first, "
            f"as in bqr.log_likelihood(idata.sel(quantile=[{fit.quantile():g}])), or use "
            "bqr.compare."
        )
        diagnostics.warn_of([message])
    return from_groups(fit.groups | {"log_likelihood": values})


def responses(model: Model, group: xr.Dataset, rows: Rows, seed: int) -> xr.Dataset:
    """New responses under each of a group's draws."""

    def simulate(draws: Draws) -> OfRows:
        rng = stream(seed, 0.5 if isinstance(model, HasAllQuantiles) else draws.quantile, purpose=1)
        return lambda part: model.response(draws, rows.take(part)).sample(rng)

    return _per_distribution(simulate, model, group, rows)


def _per_distribution(
    prepare: Callable[[Draws], OfRows], model: Model, group: xr.Dataset, rows: Rows
) -> xr.Dataset:
    """Evaluate by draw and row: once for a joint model, and at each quantile for any other."""
    read, has_one = model.reader(group), isinstance(model, HasAllQuantiles)
    quantiles = group["quantile"].values[: 1 if has_one else None].tolist()
    values = by_draw_and_row({at: prepare(read(at)) for at in quantiles}, group, rows)
    return (values.squeeze("quantile", drop=True) if has_one else values).to_dataset(name="y")


def by_draw_and_row(
    functions: Mapping[float, OfRows], group: xr.Dataset, rows: Rows
) -> xr.DataArray:
    """Fill a `(chain, draw, quantile, row)` array, from one function of some rows per quantile."""
    shape = (group.sizes["chain"], group.sizes["draw"])
    count = shape[0] * shape[1] * len(functions) * len(rows.labels)
    sizes.check_draws(count, "Use fewer rows or draws, as by idata.isel(draw=slice(100)).")
    values = np.empty((*shape, len(functions), len(rows.labels)))
    for position, function in enumerate(functions.values()):
        for part in chunks(len(rows.labels), group):
            values[:, :, position, part] = function(part).reshape(*shape, -1)
    coords = {dim: group[dim].values for dim in ("chain", "draw")}
    coords |= {"quantile": np.array(list(functions)), "row": columns.coordinate(rows.labels)}
    return xr.DataArray(values, coords, dims=list(coords))
