"""Fits as netCDF files."""

import io
import json
import os
from pathlib import Path

import pandas as pd
import xarray as xr

from bqr_jax.errors import FitWarning, InputError, warn
from bqr_jax.models.datasets import Groups
from bqr_jax.results.arviz_compat import InferenceData, from_groups, to_groups
from bqr_jax.results.record import Fit, newer_format
from bqr_jax.results.stacking import Stack
from bqr_jax.storage.fits import Fits
from bqr_jax.storage.folder import DESCRIPTION, Folder
from bqr_jax.storage.migration import migrated
from bqr_jax.storage.writing import replacing

_STACK, _STACK_VERSION = "bqr_jax_stack", 1


def save(idata: InferenceData | Stack, path: str | os.PathLike[str]) -> None:
    """Write a fit or a stack, with the columns that it used, to a netCDF file.

    A file already at `path` is replaced only once the new one is complete.
    """
    tree = (
        _tree_of(idata) if isinstance(idata, Stack) else xr.DataTree.from_dict(Fit.of(idata).groups)
    )
    # HDF5 can crash the process when a write fails, so it writes only to memory.
    # The buffer is ours, since Python 3.13 can fail to collect one that xarray has lent a view of.
    with replacing(path) as scratch:
        tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
        scratch.write_bytes(content.getvalue())


def load(path: str | os.PathLike[str]) -> InferenceData:
    """Read what `save` wrote, wholly into memory, or open the folder of a `fit_many`.

    This runs no code from the file.
    """
    file = Path(path).expanduser()
    if (file / DESCRIPTION).is_file():
        return _load_batch(Folder.open(file.resolve()))
    if not file.is_file():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path} as a fit: {error}. It is damaged, or bqr.save did not write it."
        ) from error
    if _STACK in tree.attrs:
        return _load_stack(tree, str(path))
    return from_groups(_opened(to_groups(tree), str(path)).groups)


def _opened(groups: Groups, source: str) -> Fit:
    return Fit.from_groups(migrated(groups, source), source)


def _tree_of(stack: Stack) -> xr.DataTree:
    """Each fit is a group of its own, laid out as in a file of one fit."""
    fits = enumerate(stack.members.values())
    tree = xr.DataTree.from_dict(
        {f"fit_{i}/{x}": y for i, fit in fits for x, y in fit.groups.items()}
    )
    about = {"weights": stack.weights.to_dict(), "quantiles": stack.fitted_quantiles}
    tree.attrs[_STACK] = json.dumps({"format_version": _STACK_VERSION} | about)
    return tree


def _load_stack(tree: xr.DataTree, source: str) -> Stack:
    try:
        about = json.loads(tree.attrs[_STACK])
        version, weights, quantiles = (about[x] for x in ("format_version", "weights", "quantiles"))
        groups = {name: to_groups(tree[f"fit_{i}"]) for i, name in enumerate(weights)}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged ({error!r}). Make the stack again.") from error
    if version > _STACK_VERSION:
        raise newer_format(source, version, _STACK_VERSION)
    members = {name: _opened(each, source) for name, each in groups.items()}
    return Stack(members, pd.Series(weights, name="weight").rename_axis("model"), quantiles)


def _load_batch(folder: Folder) -> Fits:
    fits = Fits(folder.keys, folder.finished(), folder.inputs["seed"])
    if waiting := len(folder.keys) - len(fits) - len(fits.failures):
        warn(
            f"{waiting} of the {len(folder.keys)} groups in {folder.path} are not fitted yet. Run "
            "the batch again to finish it.",
            FitWarning,
        )
    return fits
