"""ArviZ's groups of draws by rows, which are built only when asked for."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bqr_jax.calibration.sandwich import matching
from bqr_jax.data.design import Rows
from bqr_jax.data.transform import Scale, Transform
from bqr_jax.errors import InputError
from bqr_jax.models.base import Draws, Model, stream
from bqr_jax.models.datasets import SCALES, WORKING, flat
from bqr_jax.models.protocols import HasAllQuantiles
from bqr_jax.results import arguments, columns, diagnostics, left_out, sizes
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.record import Fit, chunks, data_groups
from bqr_jax.results.whole import Cases, Whole, grid_of
from bqr_jax.terms.linear import COEFFICIENTS

# From a slice of rows to their values under each draw.
OfRows = Callable[[slice], np.ndarray]


def sample_predictive(
    idata: InferenceData, data: Any = None, *, seed: int | None = None, scale: Scale = "model"
) -> InferenceData:
    """Draw one new response for each row and each draw.

    A fit of 19 or more separate quantiles joins them, as `cdf` does. With fewer, each fitted
    quantile's own errors are used, under the sampler's chains. That checks the likelihood.
    With `scale="original"`, as in `predict`, the copy's `observed_data` is on that scale too.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `posterior_predictive`, or in
    `predictions` when `data` gives new rows. Its dimensions are `(chain, draw, quantile, row)`,
    without `quantile` if one distribution holds them all.
    """
    fit = Fit.of(idata)
    rows, transform = fit.rows(data), fit.transform(scale)
    if grid_of(fit):
        whole, rng = Whole(fit, fit.num_draws), stream(arguments.seed(seed), 0.5, purpose=1)
        each = (Cases((rows.take(part),)) for part in whole.parts(len(rows.labels)))
        values = by_draw_and_row(
            (whole.at(x).sample(rng)[None] for x in each), [0.5], fit.posterior, rows
        )
        group = values.squeeze("quantile", drop=True).to_dataset(name="y")
    else:
        group = responses(fit.model, fit.working.posterior, rows, arguments.seed(seed))
        diagnostics.warn_of(diagnostics.assumed_shape(fit))
    if data is not None:
        diagnostics.warn_of(diagnostics.extrapolation(fit, rows))
    name = "posterior_predictive" if data is None else "predictions"
    # An earlier call may have left it on another scale.
    observed = data_groups(fit.model)["observed_data"]
    if transform.steps:
        observed = observed.assign_attrs(response=transform.name)
    both = {name: group, "observed_data": observed}
    return from_groups(fit.groups | {x: _mapped(y, transform) for x, y in both.items()})


def log_likelihood(idata: InferenceData) -> InferenceData:
    """Compute each row's log likelihood, times its weight, and the log prior, at each draw.

    Returns
    -------
    A copy of the fit with the variable `y` in the group `log_likelihood`. Its dimensions are
    `(chain, draw, quantile, row)`, without `quantile` for a joint model. Except in `tobit`, a
    censored row counts by its probability. `az.loo` would take quantiles for more rows, so a fit of
    several warns: use `single_quantile` or `compare`. The group `log_prior`, for ArviZ's
    sensitivity checks, has the variables whose prior depends on no other parameter.

    Both groups are at the sampler's chains, which under a working likelihood are in
    `working_posterior`. With smooth, group or shrunken terms, it is the likelihood that was
    sampled, plus a constant for each row at which `az.loo` gives the scores of `compare`.
    """
    groups = _log_densities(fit := Fit.of(idata))
    if groups["log_likelihood"].sizes.get("quantile", 1) > 1:
        message = (
            "ArviZ's loo and waic would count each row once for every quantile. Select one first, "
            f"as in bqr.single_quantile(idata, {fit.quantile():g}), or use bqr.compare."
        )
        diagnostics.warn_of([message])
    return from_groups(fit.groups | groups)


def single_quantile(idata: InferenceData, quantile: float | None = None) -> InferenceData:
    """One fitted quantile as an ordinary InferenceData, for ArviZ's and xarray's own functions.

    It has no dimension `quantile`, and it has the groups that `log_likelihood` adds. So it serves
    `az.loo`, the sensitivity checks and xarray's `.quantile()`. For ArviZ's predictive plots, give
    it what `sample_predictive` returns. This package's own functions need the whole fit.

    Parameters
    ----------
    quantile
        By default, the fitted one nearest to the median.
    """
    fit = Fit.of(idata)
    if (chosen := fit.quantile(quantile)) not in fit.quantiles():
        raise InputError(f"The fit does not hold the quantile {chosen:g}. Fit again with it.")
    groups = {
        name: group.sel(quantile=[chosen]) if "quantile" in group.dims else group
        for name, group in fit.groups.items()
    }
    groups |= _log_densities(Fit(groups, fit.model))
    groups.pop(SCALES, None)
    if fit.is_calibrated and COEFFICIENTS in fit.posterior:
        groups["posterior"] = _beside_chains(groups["posterior"], groups[WORKING])
    flat = {x: y.isel(quantile=0, drop=True, missing_dims="ignore") for x, y in groups.items()}
    return from_groups(flat)


def _beside_chains(posterior: xr.Dataset, chains: xr.Dataset) -> xr.Dataset:
    """The calibrated draws, each in the place of a draw of the chains that is like it.

    ArviZ's sensitivity checks reweight `posterior` by the chains' log densities.
    """
    ours, theirs = (flat(each, 0)[COEFFICIENTS] for each in (posterior, chains))
    sds = theirs.std(axis=0) + 1e-300
    axes = np.linalg.svd((theirs - theirs.mean(axis=0)) / sds, full_matrices=False).Vh / sds
    chain, draw = np.divmod(matching(ours @ axes.T, theirs @ axes.T), posterior.sizes["draw"])
    return posterior.copy(
        data={x: y.values[chain, draw].reshape(y.shape) for x, y in posterior.items()}
    )


def _log_densities(fit: Fit) -> dict[str, xr.Dataset]:
    fit = fit.working

    def weighted(draws: Draws) -> OfRows:
        return lambda part: left_out.log_likelihood(fit, draws, part) * fit.design.weights[part]

    values = _per_distribution(weighted, fit.model, fit.posterior, fit.design.rows)
    quantiles = fit.quantiles()[: values.sizes.get("quantile", 1)]
    each = [fit.model.log_priors(fit.draws(quantile)) for quantile in quantiles]
    like = values["y"].isel(row=0, drop=True)
    priors = {
        name: like.copy(data=np.stack([one[name] for one in each], axis=1).reshape(like.shape))
        for name in each[0]
    }
    return {"log_likelihood": values} | ({"log_prior": xr.Dataset(priors)} if priors else {})


def _mapped(group: xr.Dataset, transform: Transform) -> xr.Dataset:
    return group.copy(data={x: transform.to_original(y.values) for x, y in group.items()})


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
    functions = [prepare(read(at)) for at in quantiles]
    parts = (np.stack([x(part) for x in functions]) for part in chunks(len(rows.labels), group))
    values = by_draw_and_row(parts, quantiles, group, rows)
    return (values.squeeze("quantile", drop=True) if has_one else values).to_dataset(name="y")


def by_draw_and_row(
    parts: Iterable[np.ndarray], quantiles: Sequence[float], group: xr.Dataset, rows: Rows
) -> xr.DataArray:
    """Fill a `(chain, draw, quantile, row)` array, from `(quantile, sample, row)` parts in turn."""
    shape = group.sizes["chain"], group.sizes["draw"], len(quantiles), len(rows.labels)
    sizes.check_draws(
        math.prod(shape), "Use fewer rows or draws, as by idata.isel(draw=slice(100))."
    )
    values, end = np.empty(shape), 0
    for part in parts:
        start, end = end, end + part.shape[-1]
        values[..., start:end] = part.swapaxes(0, 1).reshape(*shape[:-1], -1)
    coords = {dim: group[dim].values for dim in ("chain", "draw")}
    coords |= {"quantile": np.array(quantiles), "row": columns.coordinate(rows.labels)}
    return xr.DataArray(values, coords, dims=list(coords))
