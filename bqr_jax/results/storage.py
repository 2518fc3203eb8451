"""Fits as netCDF files."""

import os
from pathlib import Path

import xarray as xr

from bqr_jax.data.files import replacing
from bqr_jax.errors import FitWarning, InputError, warn
from bqr_jax.results.arviz_compat import InferenceData, from_groups
from bqr_jax.results.fits import Fits
from bqr_jax.results.folder import DESCRIPTION, Folder
from bqr_jax.results.record import Fit


def save(idata: InferenceData, path: str | os.PathLike[str]) -> None:
    """Write a fit, with the columns that it used, to a netCDF file.

    A file already at `path` is replaced only once the new one is complete.
    """
    tree = xr.DataTree.from_dict(Fit.of(idata).groups)
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> InferenceData:
    """Read a fit that `save` wrote, wholly into memory, or open the folder of a `fit_many`.

    This runs no code from the file.
    """
    file = Path(path).expanduser()
    if (file / DESCRIPTION).is_file():
        return _load_batch(Folder.open(file.resolve()))
    if not file.is_file():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path} as a fit: {error}. It is damaged, or bqr.save did not write it."
        ) from error
    return from_groups(Fit.from_groups(groups, str(path)).groups)


def _load_batch(folder: Folder) -> Fits:
    fits = Fits(folder.keys, folder.finished(), folder.inputs["seed"])
    if waiting := len(folder.keys) - len(fits) - len(fits.failures):
        warn(
            f"{waiting} of the {len(folder.keys)} groups in {folder.path} are not fitted yet. Run "
            "the batch again to finish it.",
            FitWarning,
        )
    return fits
