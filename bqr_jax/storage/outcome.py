"""The outcome of each member of a batch, and the NumPy archive that stores a chunk of them."""

import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bqr_jax.errors import InputError
from bqr_jax.models.datasets import Groups
from bqr_jax.results.record import FORMAT_VERSION
from bqr_jax.storage.migration import migrated
from bqr_jax.storage.writing import replacing

# What the file format calls the fields of `Outcome`.
_KEYS = ("position", "failure", "notes", "doubts", "summary", "groups")


class Outcome(NamedTuple):
    """A fit with the columns of its default summary, or else the reason that there is none.

    `groups` is the fit itself, what builds it, the archive that holds it, or None if only the
    summary was kept. `notes` tell of rows left out. A failure that is not the member's fault is not
    final, and a resumed run tries it again.
    """

    position: int
    failure: str | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    summary: dict[str, Any] | None = None
    groups: Groups | Callable[[], Groups] | Path | None = None
    is_final: bool = True

    def opened(self) -> Groups:
        if not isinstance(self.groups, Path):
            held = self.groups() if callable(self.groups) else self.groups
            return {name: group.copy() for name, group in (held or {}).items()}
        with _reading(self.groups) as archive:
            layout = json.loads(archive[str(self.position)].item())
            groups = {name: _unpack(group, archive) for name, group in layout.items()}
        return migrated(groups, f"A fit in {self.groups}")


def write(outcomes: Sequence[Outcome], batch: str, path: Path) -> list[Outcome]:
    """Write the outcomes atomically, and return them with the file's path in place of the draws."""
    arrays: dict[str, Any] = {}
    for outcome in (each for each in outcomes if each.groups):
        layout = {
            name: _pack(group, f"{outcome.position}/{name}", arrays)
            for name, group in outcome.opened().items()
        }
        arrays[str(outcome.position)] = _as_json(layout)
    contents = [dict(zip(_KEYS, each._replace(groups=None), strict=False)) for each in outcomes]
    with replacing(path) as scratch, scratch.open("wb") as file:
        about = {"batch": batch, "fit_format": FORMAT_VERSION, "outcomes": contents}
        np.savez(file, contents=_as_json(about), **arrays)
    return [each._replace(groups=path) if each.groups else each for each in outcomes]


def read(path: Path, batch: str) -> list[Outcome]:
    """Read a chunk's outcomes. Their draws stay on disk until `Outcome.opened` is called."""
    with _reading(path) as archive:
        contents = json.loads(archive["contents"].item())
        if contents["batch"] != batch:
            raise ValueError("another batch wrote it")
        outcomes = (Outcome(*(each[key] for key in _KEYS)) for each in contents["outcomes"])
        # The summary of a fit that will be migrated is worked out again, from its new draws.
        stale: Any = {} if contents.get("fit_format") == FORMAT_VERSION else {"summary": None}
        kept = set(archive.files)
        return [
            x._replace(groups=path, **stale) if str(x.position) in kept else x for x in outcomes
        ]


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Remove it, and run the batch again to refit its groups."
        ) from error


def _as_json(value: Any) -> np.ndarray:
    return np.array(json.dumps(value, default=lambda array: array.tolist()).encode())


def _pack(group: xr.Dataset, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Move numbers to `arrays` and leave their names. Text stays, since NumPy would pickle it."""
    layout = group.to_dict(data="array")
    for name, variable in (layout["coords"] | layout["data_vars"]).items():
        if variable["data"].dtype != object:
            arrays[f"{prefix}/{name}"], variable["data"] = variable["data"], f"{prefix}/{name}"
    return layout


def _unpack(layout: dict[str, Any], archive: Any) -> xr.Dataset:
    for variable in (layout["coords"] | layout["data_vars"]).values():
        data = variable["data"]
        variable["data"] = archive[data] if isinstance(data, str) else np.array(data, dtype=object)
    return xr.Dataset.from_dict(layout)
