"""The only module that knows ArviZ: 0.x has `InferenceData`, and 1.x uses `xarray.DataTree`."""

import warnings
from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Float

InferenceData: TypeAlias = Any


@cache
def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        # 0.x announces 1.x on import, which is nothing for our users to act on.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def from_groups(groups: dict[str, xr.Dataset]) -> InferenceData:
    if _arviz().__version__.startswith("0."):
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def to_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of either generation's container, and none for anything else."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata.groups()}
    return {}


def convergence(draws: Float[np.ndarray, "chain draw ..."]) -> tuple[np.ndarray, np.ndarray]:
    """Bulk effective size and rank-normalised split R-hat of each element."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    elements = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    with np.errstate(all="ignore"):
        sizes = [_arviz().ess(element, method="bulk") for element in elements]
        r_hats = [_arviz().rhat(element, method="rank") for element in elements]
    return np.reshape(sizes, draws.shape[2:]), np.reshape(r_hats, draws.shape[2:])
