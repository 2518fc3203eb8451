"""Between xarray's datasets and plain arrays whose chains are laid end to end."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from bqr_jax.terms.base import Variables

Groups: TypeAlias = dict[str, xr.Dataset]
# Under a working likelihood: the sampler's chains, and any scale that each row was sampled at.
WORKING, SCALES = "working_posterior", "calibration"


def working_scales(groups: Groups, quantile: float) -> np.ndarray | None:
    return groups[SCALES]["scale"].sel(quantile=quantile).values if SCALES in groups else None


def flat(group: xr.Dataset, position: int | None = None) -> dict[str, np.ndarray]:
    """Each variable, with its chains laid end to end, at any one position along `quantile`."""
    found = {}
    for name in group:
        variable = group.variables[name]
        if variable.dims[:2] != ("chain", "draw"):
            variable = variable.transpose("chain", "draw", ...)
        values = variable.values
        if position is not None and "quantile" in variable.dims:
            values = values.take(position, axis=variable.dims.index("quantile"))
        found[str(name)] = values.reshape(-1, *values.shape[2:])
    return found


def by_chain(variables: Variables, coords: Mapping[str, Any], chains: int) -> xr.Dataset:
    """The inverse of `flat`. `coords` labels the other dimensions."""
    split = {
        name: (("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
        for name, (dims, values) in variables.items()
    }
    draws = next(iter(split.values()))[1].shape[1]
    return labelled(split, {"chain": range(chains), "draw": range(draws), **coords})


def by_quantile(parts: Sequence[Variables], chains: int) -> Variables:
    """Stack the draws of separate fits. If a deadline left some shorter, all are cut to match."""

    def stack(arrays: list[np.ndarray]) -> np.ndarray:
        split = [each.reshape(chains, -1, *each.shape[1:]) for each in arrays]
        stacked = np.stack([each[:, : min(map(len, arrays)) // chains] for each in split], axis=2)
        return stacked.reshape(-1, *stacked.shape[2:])

    return {
        name: (("quantile", *dims), stack([part[name][1] for part in parts]))
        for name, (dims, _) in parts[0].items()
    }


def labelled(variables: Variables, coords: Mapping[str, Any]) -> xr.Dataset:
    """A dataset of arrays whose dimensions are all named, with the `coords` that it uses."""
    used = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims if dim in coords)
    labels = (each if isinstance(each := coords[dim], range) else tuple(each) for dim in used)
    layout = tuple((name, tuple(dims), np.shape(x)) for name, (dims, x) in variables.items())
    return _blank(layout, *zip(used, labels, strict=True)).copy(data={**values_of(variables)})


def scalars(arrays: Mapping[str, np.ndarray]) -> Variables:
    """Arrays of one number per draw, as variables."""
    return {name: ((), values) for name, values in arrays.items()}


def values_of(variables: Variables) -> dict[str, np.ndarray]:
    return {name: values for name, (_, values) in variables.items()}


@lru_cache(maxsize=16)
def _blank(layout: tuple[tuple[str, tuple, tuple], ...], *labels: tuple) -> xr.Dataset:
    """The groups of a batch fill in copies of this, which spares aligning their variables."""
    empty = {name: (dims, np.broadcast_to(0.0, shape)) for name, dims, shape in layout}
    return xr.Dataset(empty, _coordinates(*labels))


@lru_cache(maxsize=16)
def _coordinates(*labels: tuple[str, Sequence]) -> xr.Coordinates:
    """The groups of a batch share these, and indexing them costs as much as a small fit's draws."""
    return xr.Coordinates(
        {dim: np.array(x, object if isinstance(x[0], str) else None) for dim, x in labels}
    )
