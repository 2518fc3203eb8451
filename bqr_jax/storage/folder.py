"""A batch on disk: a description, and a file per finished chunk. See `docs/file-format.md`."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from bqr_jax.errors import InputError, listing
from bqr_jax.results import columns
from bqr_jax.results.record import newer_format
from bqr_jax.storage import outcome
from bqr_jax.storage.outcome import Outcome
from bqr_jax.storage.writing import replacing

FORMAT_VERSION = 3
DESCRIPTION = "batch.json"
# What a folder of version 1 was fitted with.
_WHEN_ABSENT: dict[str, Any] = {"summary_only": False}


@dataclass(frozen=True)
class Folder:
    """A batch's folder. `inputs` is all that decides the draws, with a hash for the data."""

    path: Path
    inputs: dict[str, Any]
    keys: pd.Index

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            about = json.loads((path / DESCRIPTION).read_bytes())
            if (version := about["format_version"]) <= FORMAT_VERSION:
                keys = columns.decode(xr.Dataset.from_dict(about["keys"]), about["key_types"])
                return cls(path, dict(about["inputs"]), keys.index)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {path} as a batch ({error!r}). Its {DESCRIPTION} is damaged, or "
                "bqr.fit_many did not write it."
            ) from error
        raise newer_format(path, version, FORMAT_VERSION)

    @classmethod
    def begin(
        cls, out: str | os.PathLike[str], inputs: dict[str, Any], keys: pd.Index, *, any_seed: bool
    ) -> Self:
        """Create the folder, or reopen it to resume a batch with the same inputs."""
        path, inputs = Path(out).expanduser().resolve(), json.loads(json.dumps(inputs))
        if (path / DESCRIPTION).exists():
            folder = cls.open(path)
            inputs = inputs | {"seed": folder.inputs["seed"]} if any_seed else inputs
            before = _WHEN_ABSENT | folder.inputs
            # An option that is newer than the folder counts as left at its default.
            fields = before["model"]["fields"]
            newer = {x: None for x in inputs["model"]["fields"] if x not in fields}
            before["model"] = before["model"] | {"fields": fields | newer}
            if changed := [name for name in inputs if inputs[name] != before.get(name)]:
                raise InputError(
                    f"Cannot resume in {path}: its batch had other {listing(changed)}. Choose "
                    f"another folder, or go back to the inputs in its {DESCRIPTION}."
                )
            for unfinished in path.glob(".chunk-*.tmp"):
                unfinished.unlink()
            return folder
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {out} ({error}). Choose another.") from error
        variables, types = columns.encode(pd.DataFrame(index=keys))
        about = {"format_version": FORMAT_VERSION, "inputs": inputs, "key_types": types}
        with replacing(path / DESCRIPTION) as scratch:
            scratch.write_text(json.dumps(about | {"keys": xr.Dataset(variables).to_dict()}))
        return cls(path, inputs, keys)

    def finished(self) -> list[Outcome]:
        files = sorted(self.path.glob("chunk-*.npz"))
        return [each for file in files for each in outcome.read(file, self._batch_hash)]

    def add(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        if not all(each.is_final for each in outcomes):
            return list(outcomes)
        name = f"chunk-{_digest(sorted(each.position for each in outcomes))}.npz"
        return outcome.write(outcomes, self._batch_hash, self.path / name)

    @cached_property
    def _batch_hash(self) -> str:
        return _digest(self.inputs)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
