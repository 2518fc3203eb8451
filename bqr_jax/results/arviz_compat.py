"""The only module that knows ArviZ: 0.x has `InferenceData`, and 1.x uses `xarray.DataTree`."""

import warnings
from functools import cache
from importlib import import_module, metadata
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

InferenceData: TypeAlias = Any


@cache
def _is_old() -> bool:
    return metadata.version("arviz").startswith("0.")


@cache
def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        # 0.x announces 1.x on import, which is nothing for our users to act on.
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            # It records the date of that notice in the user's cache, and fails if it cannot.
            from unittest import mock

            with TemporaryDirectory() as spare, mock.patch("platformdirs.user_cache_dir") as folder:
                folder.return_value = spare
                return import_module("arviz")


def from_groups(groups: dict[str, xr.Dataset]) -> InferenceData:
    """Wrap the groups for the installed ArviZ. Only 0.x needs its slow import for that."""
    return _arviz().InferenceData(**groups) if _is_old() else xr.DataTree.from_dict(groups)


def to_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of either generation's container, and none for anything else."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata.groups()}
    return {}


def leave_one_out(logs: Float[np.ndarray, "sample n"]) -> tuple[np.ndarray, np.ndarray]:
    """Compute each row's PSIS leave-one-out log weights and Pareto k, from log likelihoods."""
    log_weights, run = -logs - logsumexp(-logs, axis=0), int(len(logs) ** 0.5)
    # No Pareto fits a tail with a long tie, as on Tobit's plateau. Those rows keep their raw
    # weights, which are in doubt if they leave under a tenth of the draws' worth.
    pareto_k = np.where(np.exp(2 * log_weights).sum(axis=0) * len(logs) > 10, np.inf, 0)
    tail = np.sort(logs, axis=0)[: 4 * run]
    if (has_tail := (tail[run:] - tail[:-run]).min(axis=0) > 1e-9).any():
        with np.errstate(all="ignore"):
            if _is_old():
                smoothed, shapes = _arviz().psislw(-logs[:, has_tail].T)
            else:
                from arviz_stats.base import array_stats

                smoothed, shapes = array_stats.psislw(logs[:, has_tail].T)
        log_weights[:, has_tail], pareto_k[has_tail] = smoothed.T, shapes
    return log_weights, pareto_k
